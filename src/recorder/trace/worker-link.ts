import { MessageChannel, receiveMessageOnPort, type MessagePort, type Worker } from 'node:worker_threads';
import { ConntraceError, messageOf } from '../../model/errors.js';
import type { Drops } from '../../model/sink.js';
import { clearTimeout, setTimeout } from '../../runtime/clock.js';
import { startThread } from '../../runtime/thread.js';
import { warn } from '../../runtime/warn.js';
import type { Outlet } from './channel.js';
import {
  Count,
  dropsIn,
  EXPORT_STOP_MS,
  Slot,
  Stop,
  STORE_STOP_MS,
  Vital,
  type FromWorker,
  type ToWorker,
  type WorkerData,
} from '../control.js';
import { createRing, RingWriter } from '../ring.js';

/** About half a second of records at 50,000 requests a second. */
const RING_BYTES = 16 * 1024 * 1024;
/**
 * V8 sizes a heap by its limits. From 2,048 MB up, it lets one grow to four times what is alive, and below that to twice.
 * An open connection takes about 1.5 KB of it.
 */
const OLD_HEAP_MB = 2000;
/** V8's own 48 would mostly hold garbage, but a batch of spans needs it. */
const YOUNG_HEAP_MB = { storing: 12, exporting: 48 };
const RESTART_MS = { first: 100, most: 10_000 };
const STOP_MS = STORE_STOP_MS + EXPORT_STOP_MS + 2000;
/** A worker that has not drained for this long is taken for dead by a producer that waits for it. */
const DRAIN_PATIENCE_MS = 60_000;
const START_PATIENCE_MS = 20_000;

export type WorkerSetup = Omit<WorkerData, 'ring' | 'slots' | 'counts' | 'vitals'> & { ringBytes?: number };

/** The main thread's end of the worker: starts it, starts it again if it dies, and stops it. */
export class WorkerLink implements Outlet {
  readonly ring: RingWriter;
  readonly vitals = new Float64Array(new SharedArrayBuffer(Object.keys(Vital).length * 8));
  /** Called when a new worker is ready, and knows of no connection. */
  onRestart: () => void = () => {};

  readonly #data: WorkerData;
  #worker: Worker | undefined;
  #restartTimer: NodeJS.Timeout | undefined;
  #restarting: Promise<void> | undefined;
  #deaths = 0;
  #stuck = false;
  #flushes = 0;
  readonly #flushing = new Map<number, () => void>();

  constructor({ ringBytes = RING_BYTES, ...setup }: WorkerSetup) {
    const ring = createRing(ringBytes);
    const slots = new Int32Array(new SharedArrayBuffer(20));
    this.#data = { ...setup, ring, slots, vitals: this.vitals, counts: new Float64Array(new SharedArrayBuffer(24)) };
    this.ring = new RingWriter(ring, () => this.wake());
  }

  /** @internal For tests of its death. */
  get worker(): Worker | undefined {
    return this.#worker;
  }

  get drops(): Drops {
    return dropsIn(this.#data.counts);
  }

  async start(death?: string): Promise<void> {
    await this.#watch(this.#spawn(death));
  }

  /** For a preload, which cannot await. The thread takes a while to start, and `meanwhile` can use that time. */
  startNow<T>(meanwhile: () => T): T {
    const { port1, port2 } = new MessageChannel();
    const worker = this.#spawn(undefined, port2);
    // The outcome is taken from the port, since no event can come while this thread waits.
    this.#watch(worker).catch(() => {});
    worker.unref();
    let result: T;
    try {
      result = meanwhile();
    } catch (error) {
      void worker.terminate();
      throw error;
    }
    Atomics.wait(this.#data.slots, Slot.started, 0, START_PATIENCE_MS);
    const outcome = receiveMessageOnPort(port1)?.message as FromWorker | undefined;
    port1.close();
    if (outcome && 'ready' in outcome) this.#worker = worker;
    else {
      void worker.terminate();
      throw new ConntraceError(
        outcome && 'failed' in outcome ? outcome.failed : "The recorder's worker did not start.",
      );
    }
    return result;
  }

  #spawn(death?: string, startPort?: MessagePort): Worker {
    const workerData: WorkerData = { ...this.#data, death, startPort };
    return startThread('recorder/worker/boot.cjs', {
      name: 'conntrace',
      workerData,
      transferList: startPort && [startPort],
      resourceLimits: {
        maxOldGenerationSizeMb: OLD_HEAP_MB,
        maxYoungGenerationSizeMb: YOUNG_HEAP_MB[this.#data.telemetry ? 'exporting' : 'storing'],
      },
    });
  }

  #watch(worker: Worker): Promise<void> {
    return new Promise((resolve, reject) => {
      let reason = 'it exited';
      worker.on('error', (error) => (reason = messageOf(error)));
      worker.on('message', (message: FromWorker) => {
        if ('flushed' in message) this.#flushed(message.flushed);
        else if ('ready' in message) {
          this.#worker = worker;
          worker.unref();
          resolve();
        } else {
          if ('failed' in message) reason = message.failed;
          void worker.terminate();
        }
      });
      worker.on('exit', () => (this.#worker === worker ? this.#exited(reason) : reject(new ConntraceError(reason))));
    });
  }

  waitForRoom(): boolean {
    if (!this.#data.lossless || this.#stuck || !this.#worker) return false;
    const { slots } = this.#data;
    const drained = Atomics.load(slots, Slot.drained);
    this.wake();
    this.#stuck = Atomics.wait(slots, Slot.drained, drained, DRAIN_PATIENCE_MS) === 'timed-out';
    return !this.#stuck;
  }

  dropped(): void {
    this.#data.counts[Count.ringDrops]!++;
  }

  flush(): Promise<void> {
    const worker = this.#worker;
    if (!worker) return Promise.resolve();
    worker.ref();
    worker.postMessage({ flush: ++this.#flushes } satisfies ToWorker);
    return new Promise((resolve) => this.#flushing.set(this.#flushes, resolve));
  }

  async stop(): Promise<void> {
    // A restart that is under way must finish first, or its worker would outlive the stop.
    clearTimeout(this.#restartTimer);
    await this.#restarting;
    const worker = this.#worker;
    this.#signalStop(Stop.closing);
    if (!worker) return;
    worker.ref();
    const timer = setTimeout(() => void worker.terminate(), STOP_MS);
    await new Promise((resolve) => worker.once('exit', resolve));
    clearTimeout(timer);
  }

  /** For an 'exit' listener, where nothing asynchronous runs on this thread. */
  stopNow(): void {
    this.#signalStop(Stop.exiting);
    if (this.#worker) Atomics.wait(this.#data.slots, Slot.stopped, 0, STOP_MS);
  }

  #signalStop(how: number): void {
    clearTimeout(this.#restartTimer);
    Atomics.compareExchange(this.#data.slots, Slot.stop, Stop.no, how);
    this.wake();
  }

  /** Has the worker drain the ring now. */
  wake(): void {
    Atomics.add(this.#data.slots, Slot.wake, 1);
    Atomics.notify(this.#data.slots, Slot.wake);
  }

  #flushed(number: number): void {
    this.#flushing.get(number)?.();
    this.#flushing.delete(number);
    if (this.#flushing.size === 0 && !this.#stopping) this.#worker?.unref();
  }

  get #stopping(): boolean {
    return Atomics.load(this.#data.slots, Slot.stop) !== Stop.no;
  }

  #exited(reason: string): void {
    this.#worker = undefined;
    for (const number of this.#flushing.keys()) this.#flushed(number);
    if (this.#stopping) return;
    const death = `the recorder's worker died (${reason})`;
    if (this.#deaths === 0) warn(`${death}. Traffic is not affected, and recording resumes by itself.`);
    // The worker lost at least the batch that it was on. How many records is not known, so one is counted.
    this.#data.counts[Count.storeDrops]!++;
    this.#restartLater(death);
  }

  #restartLater(death: string): void {
    if (this.#stopping) return;
    const delayMs = Math.min(RESTART_MS.most, RESTART_MS.first * 2 ** this.#deaths++);
    this.#restartTimer = setTimeout(() => {
      this.#restarting = this.start(death).then(this.onRestart, () => this.#restartLater(death));
    }, delayMs).unref();
  }
}
