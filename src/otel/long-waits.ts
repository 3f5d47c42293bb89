// Which open connections are stuck, and which of them have yet to be reported.
import type { Waiter } from '../model/sink.js';
import type { WaitingState } from '../model/terms.js';
import { Allowance } from './allowance.js';

export const WAIT_RATE = { perSecond: 10, burst: 100 };
/** Back ends search by a span's start, so a wait of hours is found among recent spans only if it gets new ones. */
export const REMINDER_MS = 5 * 60_000;

/** `silence`: a transfer may take as long as it likes while bytes move. `never`: nothing is owed by either end. */
const STUCK_BY: Record<WaitingState, 'time' | 'silence' | 'never'> = {
  queued: 'time',
  resolving: 'time',
  connecting: 'time',
  tls_handshake: 'time',
  awaiting_first_byte: 'never',
  reading_head: 'time',
  reading_body: 'silence',
  in_handler: 'time',
  streaming: 'silence',
  write_blocked: 'silence',
  stream_queued: 'time',
  window_shut: 'time',
  connection_window_shut: 'time',
  swallowing: 'silence',
  idle_keep_alive: 'never',
  upgraded: 'never',
  connected: 'never',
  half_closed: 'silence',
  awaiting_response: 'time',
  response_unread: 'time',
  unaccepted: 'time',
  unread: 'time',
  unacknowledged: 'time',
  lingering: 'never',
  unknown: 'never',
};

export interface Stretch {
  waiter: Waiter;
  from: number;
  until: number;
}

export class LongWaits {
  readonly #thresholdMs: number;
  readonly #allowance = new Allowance(WAIT_RATE);
  /** By exchange, or else by connection: which wait was last reported, and up to when. */
  readonly #reported = new WeakMap<object, { since: number; until: number }>();

  constructor(thresholdMs: number) {
    this.#thresholdMs = thresholdMs;
  }

  /** What to report now. What the rate leaves out is due again next time, and news goes before reminders. */
  due(waiters: Iterable<Waiter>, now: number): Stretch[] {
    const news: Stretch[] = [];
    const reminders: Stretch[] = [];
    for (const waiter of waiters) {
      // A capture has a clock of its own.
      const until = waiter.connection.seenUntil ?? now;
      if (!this.#isStuck(waiter, until)) continue;
      const last = this.#reported.get(waiter.exchange ?? waiter.connection);
      if (last?.since !== waiter.wait.since) news.push({ waiter, from: waiter.wait.since, until });
      else if (until - last.until >= REMINDER_MS) reminders.push({ waiter, from: last.until, until });
    }

    const stretches: Stretch[] = [];
    for (const stretch of news.concat(reminders)) {
      if (!this.#allowance.take()) break;
      const { exchange, connection, wait } = stretch.waiter;
      this.#reported.set(exchange ?? connection, { since: wait.since, until: stretch.until });
      stretches.push(stretch);
    }
    return stretches;
  }

  #isStuck({ connection, wait }: Waiter, now: number): boolean {
    const by = STUCK_BY[wait.state];
    const since = by === 'silence' ? Math.max(wait.since, connection.lastByteAt ?? 0) : wait.since;
    return by !== 'never' && now - since >= this.#thresholdMs;
  }
}
