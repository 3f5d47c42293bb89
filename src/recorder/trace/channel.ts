import type { Context } from '@opentelemetry/api';
import type { Sampler, SpanContext } from '../../model/traceparent.js';
import { Propagation } from '../../otel/propagation.js';
import { clearTimeout, performance, setTimeout, wallClock } from '../../runtime/clock.js';
import { Roster } from '../../runtime/roster.js';
import { RecordType, toJson } from '../protocol.js';
import { wordsFor, type RingWriter } from '../ring.js';
import type { Pulse } from './pulse.js';

const RESYNC_MS = 100;
/** Closed connections and pools that may wait for room in the ring. Open connections are bounded by their sockets. */
const MAX_BACKLOG = 20_000;
/** A difference from the wall clock beyond this is a step or a suspend, not jitter. */
const CLOCK_STEP_MS = 250;

/** The main thread's share of span export. */
export interface SpanOptions {
  sampler: Sampler;
  /** Whether a request that was not sampled still gets a span if it fails. */
  keepsTrouble: boolean;
  nest: boolean;
  withSpan(context: Context, span: SpanContext): Context;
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
  /** Set while the event loop is watched. */
  pulse: Pulse | undefined;

  #outlet: Outlet | undefined;
  #origin = performance.timeOrigin;
  #overflowed = false;
  #timer: NodeJS.Timeout | undefined;
  readonly #open = new Roster<Resyncable>();
  readonly #backlog = new Set<Resyncable>();

  /** Without an outlet, nothing is recorded. */
  constructor(
    readonly tag: string,
    outlet?: Outlet,
    readonly spans?: SpanOptions,
    readonly propagation = new Propagation(),
  ) {
    this.#outlet = outlet;
  }

  get recording(): boolean {
    return this.#outlet !== undefined;
  }

  /** What to add to `performance.now()`. It follows a step of the wall clock, for the connections opened after it. */
  clockOrigin(): number {
    const origin = wallClock() - performance.now();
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

  /** A record about the process itself. False if there is no room for it. */
  tell(type: number, value: unknown): boolean {
    const json = toJson(value);
    const ring = this.begin(type, wordsFor(json), true);
    ring?.string(json);
    ring?.commit();
    return ring !== undefined;
  }

  /** Returns the trace's seat among the open ones, for `closed`. */
  opened(trace: Resyncable): number {
    return this.#outlet ? this.#open.add(trace) : 0;
  }

  closed(trace: Resyncable, seat: number): void {
    this.#open.remove(trace, seat);
  }

  /** A record of `trace` was dropped. */
  missed(trace: Resyncable): void {
    this.#outlet?.dropped();
    this.resyncSoon(trace);
  }

  resyncSoon(trace: Resyncable): void {
    if (!this.#outlet) return;
    if (this.#backlog.size < MAX_BACKLOG + this.#open.size) this.#backlog.add(trace);
    else this.#overflowed = true;
    this.#timer ??= setTimeout(() => this.resync(), RESYNC_MS).unref();
  }

  /** Tells the worker of every open connection, so that it can also tell which are no longer open. */
  rollCall(): boolean {
    this.#overflowed = false;
    const open = this.#open.list();
    for (const trace of open) this.#backlog.delete(trace);
    const calls = [this.#marker(RecordType.rollCall), ...open, this.#marker(RecordType.rollCallEnd)];
    for (const call of calls) this.#backlog.add(call);
    return this.resync();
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
    return !this.#overflowed || this.rollCall();
  }

  stop(): void {
    this.pulse?.stop();
    this.pulse = undefined;
    this.resync();
    clearTimeout(this.#timer);
    this.#outlet = undefined;
    this.#open.clear();
    this.#backlog.clear();
  }

  #marker(type: number): Resyncable {
    return {
      resync: () => {
        const ring = this.begin(type, 0, true);
        ring?.commit();
        return ring !== undefined;
      },
    };
  }
}
