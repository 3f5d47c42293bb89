import type { Worker } from 'node:worker_threads';
import { requireRoom } from '../runtime/room.js';
import { startThread } from '../runtime/thread.js';

/** Starts one of this folder's workers. */
export function spawn(name: string, workerData: unknown): Worker {
  requireRoom();
  return startThread(`api/${name}.js`, { name: `conntrace ${name}`, workerData });
}
