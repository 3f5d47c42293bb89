import { parentPort, workerData } from 'node:worker_threads';
import { messageOf } from '../../model/errors.js';
import { Slot, type FromWorker, type WorkerData } from '../control.js';

const { slots, startPort } = workerData as WorkerData;
let announced = false;

/** Tells the main thread, which may be blocked until then, how the start went. */
export function announce(outcome: FromWorker): void {
  announced = true;
  parentPort!.postMessage(outcome);
  startPort?.postMessage(outcome);
  Atomics.store(slots, Slot.started, 1);
  Atomics.notify(slots, Slot.started);
}

/** Once the start is over, it throws the error, and the main thread hears of that as of any death. */
export function announceFailure(error: unknown): void {
  if (announced) throw error;
  announce({ failed: messageOf(error) });
}
