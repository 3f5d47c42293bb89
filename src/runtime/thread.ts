// Starts conntrace's own threads, so that the process around them notices as little as it can.
import { Worker, type ResourceLimits, type TransferListItem } from 'node:worker_threads';
import { installed } from './installation.js';

/** V8 would reserve 512 MB of address space for each thread's compiled code. Ours comes to a few. */
const CODE_RANGE_MB = 64;

export interface ThreadOptions {
  name: string;
  workerData: unknown;
  transferList?: TransferListItem[];
  resourceLimits?: ResourceLimits;
}

/** `module` is a path under dist/. It must import thread-output.ts before anything else. */
export function startThread(module: string, options: ThreadOptions): Worker {
  return new Worker(installed(`dist/${module}`), {
    ...options,
    // Without the application's preloads, which would trace the thread itself, and without its coverage reports.
    env: { ...process.env, NODE_OPTIONS: '', NODE_V8_COVERAGE: '' },
    execArgv: [],
    // Otherwise Node opens process.stdout to pipe these into it, and that makes a pipe behind it non-blocking.
    stdout: true,
    stderr: true,
    resourceLimits: { codeRangeSizeMb: CODE_RANGE_MB, ...options.resourceLimits },
  });
}
