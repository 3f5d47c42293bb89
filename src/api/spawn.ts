import { Worker } from 'node:worker_threads';

/** Starts one of this folder's workers. */
export function spawn(name: string, workerData: unknown): Worker {
  // By way of dist/, so that it is also found when this module runs from src/.
  const file = new URL(`../../dist/api/${name}.js`, import.meta.url);
  // Without the application's --import and --require, which would trace the dashboard itself.
  const env = { ...process.env, NODE_OPTIONS: '' };
  return new Worker(file, { workerData, env, execArgv: [], name: `conntrace ${name}` });
}
