import type { Sampler, SpanContext } from '../model/traceparent.js';
import type { RingWriter } from './ring.js';

const RESYNC_MS = 100;
/** Closed connections and pools that may wait for room in the ring. Open connections are bounded by their sockets. */
const MAX_BACKLOG = 20_000;
/** A difference from the wall clock beyond this is a step or a suspend, not jitter. */
const CLOCK_STEP_MS = 250;

/** The main thread's share of span export. */
export interface SpanOptions {
  sampler: Sampler;
  nest: boolean;
  hasContextManager(): boolean;
  activate<R>(context: SpanContext, run: () => R): R;
}

/** The way to the worker. */
export interface Outlet {
  ring: RingWriter;
  /** Called when the ring is full. Returns true once it is worth trying again, or false to drop the record. */
  waitForRoom(): boolean;
  dropped(): void;
}

interface Resyncable {
  resync(): boolean;
}

/** What all the traces of one recorder share: the ring, the clock, and the repair of what a full ring lost. */
export class Channel {
  #outlet: Outlet | undefined;
  #origin = performance.timeOrigin;
  #timer: NodeJS.Timeout | undefined;
  readonly #open = new Set<Resyncable>();
  readonly #backlog = new Set<Resyncable>();

  /** Without an outlet, nothing is recorded. */
  constructor(
    readonly tag: string,
    outlet?: Outlet,
    readonly spans?: SpanOptions,
  ) {
    this.#outlet = outlet;
  }

  get recording(): boolean {
    return this.#outlet !== undefined;
  }

  /** What to add to `performance.now()`. It follows a step of the wall clock, for the connections opened after it. */
  clockOrigin(): number {
    const origin = Date.now() - performance.now();
    if (Math.abs(origin - this.#origin) > CLOCK_STEP_MS) this.#origin = origin;
    return this.#origin;
  }

  begin(type: number, words: number, essential: boolean): RingWriter | undefined {
    const outlet = this.#outlet;
    if (!outlet) return undefined;
    do {
      if (outlet.ring.begin(type, words, essential)) return outlet.ring;
    } while (outlet.waitForRoom());
    return undefined;
  }

  opened(trace: Resyncable): void {
    if (this.#outlet) this.#open.add(trace);
  }

  closed(trace: Resyncable): void {
    this.#open.delete(trace);
  }

  /** A record of `trace` was dropped. */
  missed(trace: Resyncable): void {
    this.#outlet?.dropped();
    this.resyncSoon(trace);
  }

  resyncSoon(trace: Resyncable): void {
    if (!this.#outlet || this.#backlog.size >= MAX_BACKLOG + this.#open.size) return;
    this.#backlog.add(trace);
    this.#timer ??= setTimeout(() => this.resync(), RESYNC_MS).unref();
  }

  /** For a new worker, which knows no connection. */
  resyncAll(): void {
    for (const trace of this.#open) this.#backlog.add(trace);
    this.resync();
  }

  /** Returns whether the worker has now been told everything. */
  resync(): boolean {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const trace of this.#backlog) {
      if (!trace.resync()) {
        this.resyncSoon(trace);
        return false;
      }
      this.#backlog.delete(trace);
    }
    return true;
  }

  stop(): void {
    this.resync();
    clearTimeout(this.#timer);
    this.#outlet = undefined;
    this.#open.clear();
    this.#backlog.clear();
  }
}
