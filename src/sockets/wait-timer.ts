import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { Wait } from '../model/wait.js';
import { clearTimeout, performance, setImmediate, setTimeout } from '../runtime/clock.js';

/** A timer, and the cause that it gives a connection when it fires. */
export interface Limit {
  readonly timer: string;
  readonly timeoutMs: number;
  readonly cause: CloseCause;
}

export type TimedWait = Wait & Partial<Limit>;

export const factsOf = ({ timer, timeoutMs }: Limit): Facts => ({ setting: timer, limit: timeoutMs });

/** The trace of whatever waits: a connection, or one of its streams. */
interface Waiter {
  wait(wait: Wait, dueInMs?: number): void;
}

interface Deadline {
  readonly limit: Limit;
  readonly at: number;
}

/**
 * What one connection waits for, and until when. The same call sets the timer and tells the trace, so they agree.
 * A request only moves a number: the one timer is left running, and looks at that number when it fires.
 */
export class WaitTimer {
  wait: TimedWait | undefined;

  readonly #trace: Waiter;
  readonly #onExpiry: (limit: Limit) => void;
  #waitEndsAt = Infinity;
  /** The earliest of the deadlines that hold whatever the wait is. */
  #overall: Deadline | undefined;
  #deadlines: Deadline[] = [];
  #foreseen: Deadline | undefined;
  #timer: NodeJS.Timeout | undefined;
  #firesAt = Infinity;
  #holdsProcess = false;
  #stopped = false;

  constructor(trace: Waiter, onExpiry: (limit: Limit) => void) {
    this.#trace = trace;
    this.#onExpiry = onExpiry;
  }

  /** Does nothing if this is the current wait. */
  enter(wait: TimedWait): void {
    if (wait !== this.wait) this.restart(wait);
  }

  /** Gives the wait its full time. */
  restart(wait: TimedWait): void {
    const { timeoutMs = 0 } = wait;
    this.wait = wait;
    this.#waitEndsAt = timeoutMs > 0 ? performance.now() + timeoutMs : Infinity;
    if (this.#overall || this.#foreseen) return this.#publish();
    this.#trace.wait(wait);
    this.#arm(this.#waitEndsAt);
  }

  /** Starts a timer that runs across waits. */
  impose(limit: Limit): void {
    if (limit.timeoutMs > 0)
      this.#setDeadlines([...this.#deadlines, { limit, at: performance.now() + limit.timeoutMs }]);
  }

  lift(timer: string): void {
    if (this.#overall) this.#setDeadlines(this.#deadlines.filter(({ limit }) => limit.timer !== timer));
  }

  /** Tells of a timer that someone else has just started, and will act on. Waits that it will end are recorded with it. */
  foresee(limit: Limit | undefined): void {
    this.#foreseen = limit && limit.timeoutMs > 0 ? { limit, at: performance.now() + limit.timeoutMs } : undefined;
    if (this.#foreseen && this.wait && this.#waitEndsAt === Infinity) this.#publish();
  }

  /** A socket that is not being read keeps no process alive, which would then exit in the middle of a shutdown. */
  keepProcessAlive(): void {
    this.#holdsProcess = true;
    this.#timer?.ref();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #setDeadlines(deadlines: Deadline[]): void {
    this.#deadlines = deadlines.sort((a, b) => a.at - b.at);
    this.#overall = deadlines[0];
    if (this.wait) this.#publish();
  }

  #next(): Deadline {
    const overall = this.#overall;
    return overall && overall.at < this.#waitEndsAt ? overall : { limit: this.wait as Limit, at: this.#waitEndsAt };
  }

  #publish(): void {
    const own = this.#next();
    const foreseen = this.#waitEndsAt === Infinity ? this.#foreseen : undefined;
    const { limit, at } = foreseen && foreseen.at < own.at ? foreseen : own;
    const { state, on } = this.wait!;
    this.#trace.wait({ state, on, timer: limit.timer, timeoutMs: limit.timeoutMs }, at - performance.now());
    this.#arm(own.at);
  }

  #arm(at: number): void {
    if (at >= this.#firesAt || this.#stopped) return;
    clearTimeout(this.#timer);
    this.#firesAt = at;
    // Timers run before reads. After a stall of our own, what the client sent in time must be read first.
    const ms = Math.max(1, Math.ceil(at - performance.now()));
    this.#timer = setTimeout(() => setImmediate(() => this.#check(at)), ms);
    if (!this.#holdsProcess) this.#timer.unref();
  }

  #check(armedFor: number): void {
    if (this.#stopped || armedFor !== this.#firesAt) return;
    this.#firesAt = Infinity;
    const { limit, at } = this.#next();
    if (at <= armedFor && at <= performance.now()) {
      if (limit === this.wait) this.#waitEndsAt = Infinity;
      else this.lift(limit.timer);
      this.#onExpiry(limit);
    }
    this.#arm(this.#next().at);
  }
}
