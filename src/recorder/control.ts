// How the main thread and the worker signal each other. It is shared memory, so it works while either's event loop is
// blocked, and in an 'exit' listener.
import type { MessagePort } from 'node:worker_threads';
import type { Drops } from '../model/sink.js';
import type { RecorderSettings } from './options.js';

export const Slot = {
  /** The main thread adds one, and notifies, to have the worker run now. */
  wake: 0,
  /** The worker adds one, and notifies, after each drain. */
  drained: 1,
  /** Becomes a `Stop`, once. */
  stop: 2,
  /** The worker sets this, and notifies, when it has stored all and exported what it could. */
  stopped: 3,
  /** The worker sets this, and notifies, when it is ready or has failed to start. */
  started: 4,
} as const;

export const Stop = { no: 0, closing: 1, exiting: 2 } as const;

/** Totals that outlive a worker. Each has one writer: the first the main thread, the others the worker. */
export const Count = { ringDrops: 0, storeDrops: 1, spanDrops: 2 } as const;

export const dropsIn = (counts: Float64Array): Drops => ({
  records: counts[Count.ringDrops]! + counts[Count.storeDrops]!,
  spans: counts[Count.spanDrops]!,
});

/** What the pulse shows of the application's thread. Only that thread writes them. */
export const Vital = {
  /** When the next beat is due, by the host's clock and as an epoch time. The first is 0 while there is no pulse. */
  dueAt: 0,
  dueAtEpoch: 1,
  /** The numbers of the request whose handler is on the stack, or zeros. */
  connection: 2,
  exchange: 3,
  /** 1 or 0. */
  inspector: 4,
} as const;

/** The longest that stopping waits for the store, and then for a collector. */
export const STORE_STOP_MS = 3000;
export const EXPORT_STOP_MS = 3000;

export interface WorkerData {
  ring: SharedArrayBuffer;
  slots: Int32Array;
  counts: Float64Array;
  vitals: Float64Array;
  settings: RecorderSettings & { service: string };
  tag: string;
  command: string;
  /** Whether to start the OpenTelemetry SDK. */
  telemetry: boolean;
  /** The worker stops draining, instead of dropping, while the store cannot be written. */
  lossless: boolean;
  sqliteAt?: string;
  /** Why the worker before this one died. */
  death?: string;
  /** Also gets the outcome of the start, for a main thread that is blocked until then. */
  startPort?: MessagePort;
}

export type ToWorker = { flush: number };
export type FromWorker = { ready: true } | { failed: string } | { flushed: number } | { stopped: true };
