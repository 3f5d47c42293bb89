// Shows that the application's event loop turns. A timer notes in shared memory when it is next due, so the worker sees a
// stall while it lasts; the first sign of life afterwards goes into the ring, ahead of whatever the stall held up.
import { clearInterval, hostClock, performance, setInterval } from '../../runtime/clock.js';
import { Vital } from '../control.js';
import { RecordType, type StallNews } from '../protocol.js';
import type { Channel } from './channel.js';

export const BEAT_MS = 50;
/** What lay unread is read within this many beats: a connection is accepted in one turn, and read in a later one. */
const CATCH_UP_BEATS = 2;
const BEATS_PER_INSPECTOR_CHECK = 20;

export class Pulse {
  /** From this `performance.now()` on, there is a stall to tell of. */
  lateAt = Infinity;

  readonly #channel: Channel;
  readonly #vitals: Float64Array;
  #timer: NodeJS.Timeout | undefined;
  #stallMs = Infinity;
  #dueAt = Infinity;
  #beats = 0;
  #caughtUpAt = Infinity;

  constructor(channel: Channel, vitals: Float64Array) {
    this.#channel = channel;
    this.#vitals = vitals;
  }

  /** `stallMs` is how late the loop must be. */
  start(stallMs: number): void {
    this.#stallMs = stallMs;
    this.#timer = setInterval(() => this.#beat(), BEAT_MS).unref();
    this.#expect(performance.now());
  }

  stop(): void {
    clearInterval(this.#timer);
    this.lateAt = Infinity;
    this.#vitals[Vital.dueAt] = 0;
  }

  /** The handler of this request is on the stack; or with zeros, none is. */
  running(connection: number, exchange: number): void {
    this.#vitals[Vital.connection] = connection;
    this.#vitals[Vital.exchange] = exchange;
  }

  /** Call it before a record that is made after `lateAt`. The loop has still not turned. */
  late(now: number): void {
    this.lateAt = now + BEAT_MS;
    this.#tell(now, false);
  }

  #beat(): void {
    const now = performance.now();
    if (now - this.#dueAt > this.#stallMs) {
      this.#tell(now, true);
      this.#caughtUpAt = this.#beats + CATCH_UP_BEATS;
    } else if (this.#beats >= this.#caughtUpAt && this.#channel.tell(RecordType.caughtUp, null)) {
      this.#caughtUpAt = Infinity;
    }
    this.#beats++;
    this.#expect(now);
  }

  #expect(now: number): void {
    const vitals = this.#vitals;
    this.#dueAt = now + BEAT_MS;
    this.lateAt = this.#dueAt + this.#stallMs;
    vitals[Vital.dueAtEpoch] = this.#channel.clockOrigin() + this.#dueAt;
    vitals[Vital.dueAt] = hostClock() + BEAT_MS;
    if (this.#beats % BEATS_PER_INSPECTOR_CHECK === 0) vitals[Vital.inspector] = Number(isInspectorOpen());
  }

  #tell(now: number, over: boolean): void {
    const vitals = this.#vitals;
    vitals[Vital.inspector] = Number(isInspectorOpen());
    this.#channel.tell(RecordType.stall, { ...stallIn(vitals, now - this.#dueAt), over } satisfies StallNews);
  }
}

/** The stall that the vitals show, once it has lasted `ms`. */
export const stallIn = (vitals: Float64Array, ms: number): StallNews => ({
  at: vitals[Vital.dueAtEpoch]!,
  ms,
  hostAt: vitals[Vital.dueAt]!,
  running: [vitals[Vital.connection]!, vitals[Vital.exchange]!],
  over: false,
});

function isInspectorOpen(): boolean {
  try {
    return process.getBuiltinModule('node:inspector').url() !== undefined;
  } catch {
    // This Node was built without it, or its permission model forbids it.
    return false;
  }
}
