// Tells each request and each close of the stalls that held it up. They go into its own records, so they are stored,
// exported and removed with it, and a stall that touched no connection leaves nothing behind.
import { kindOfStall } from '../../lifecycle/index.js';
import type { ExchangeRecord, WaitRecord } from '../../model/records.js';
import { endOfStall, MAX_STALLS_A_REQUEST, type Stall } from '../../model/stall.js';
import { Allowance } from '../../otel/allowance.js';
import { hostClock } from '../../runtime/clock.js';
import { Vital } from '../control.js';
import type { StallNews } from '../protocol.js';
import { BEAT_MS, stallIn } from '../trace/pulse.js';
import type { Changes } from './changes.js';
import type { LiveConnection } from './live-connection.js';
import { ThreadUsage } from './thread-usage.js';

/** An overloaded loop is late at every turn, and an event for each of its requests would add to the load. */
const EVENT_RATE = { perSecond: 200, burst: 5000 };
/** A connection that is accepted this long after a stall was not waiting during it, however slow the loop is. */
const MAX_CATCH_UP_MS = 1000;
const START_UP_MS = 60_000;
const MAX_NAME = 120;

export interface StallOptions {
  vitals: Float64Array;
  /** How late the loop must be, or -1 where it is not watched. */
  stallMs: number;
  changes: Changes;
  open: ReadonlyMap<number, LiveConnection>;
}

/** What one connection has had of one stall. */
interface Touch {
  stallAt: number;
  overdue?: Stall['overdue'];
  /** The connection has an event for the stall. */
  told?: boolean;
  /** A request has since been answered on it, so its close was not held up. */
  movedOn?: boolean;
}

export class Stalls {
  /** From the first sign of life after a stall, until what lay unread has been read. */
  recent: Stall | undefined;
  /** The connection that the newest record was about. */
  last: LiveConnection | undefined;

  readonly #options: StallOptions;
  readonly #usage: ThreadUsage | undefined;
  readonly #allowance = new Allowance(EVENT_RATE);
  readonly #touches = new WeakMap<LiveConnection, Touch>();
  readonly #told = new WeakMap<ExchangeRecord, { stallAt: number; count: number }>();
  readonly #startedAt = Date.now();
  #firstRequestAt = Infinity;
  #over = false;
  /** The silence that the next record ends, and who was heard last before it. */
  #silence: { from: number; after: LiveConnection | undefined } | undefined;

  constructor(options: StallOptions) {
    this.#options = options;
    this.#usage = options.stallMs > 0 ? new ThreadUsage() : undefined;
  }

  /** Call it before each drain of the ring. */
  look(sleptMs: number): void {
    this.#usage?.look(sleptMs, this.#options.vitals[Vital.dueAt]!);
  }

  /** Call it after each drain, which brings the request that may be running. */
  checkPulse(): void {
    const { vitals, stallMs, changes } = this.#options;
    const dueAt = vitals[Vital.dueAt]!;
    const lateMs = dueAt === 0 ? 0 : hostClock() - dueAt;
    const stall = stallMs > 0 && lateMs > stallMs ? this.#stallOf(stallIn(vitals, lateMs)) : undefined;
    const gist = (each: Stall | undefined): string => [each?.at, each?.kind, each?.request?.name].join();
    changes.processChanged ||= gist(stall) !== gist(changes.stall);
    changes.stall = stall;
  }

  heard(news: StallNews): void {
    const quietFrom = this.recent?.at === news.at ? endOfStall(this.recent) : news.at;
    this.recent = this.#stallOf(news);
    this.#over = news.over;
    const wasSilent = !news.over && news.at + news.ms - quietFrom > Math.max(BEAT_MS * 2, news.ms / 2);
    this.#silence = wasSilent ? { from: quietFrom, after: this.last } : undefined;
    if (!news.over) return;
    for (const live of this.#options.open.values()) for (const exchange of live.inFlight) this.tell(live, exchange);
  }

  /** A request has begun. `exchange` is undefined for one that is not kept. */
  begun(live: LiveConnection, at: number, exchange: ExchangeRecord | undefined): void {
    if (at < this.#firstRequestAt && live.record.role === 'server') this.#firstRequestAt = at;
    // During a stall, the request is told when it or the stall ends, by when more of the stall's length is known.
    if (exchange && this.recent && this.#over) this.tell(live, exchange);
  }

  // The calls below are for while there is a `recent` stall.

  /** Before any record is applied. `answers`: it is part of a response. */
  stirred(live: LiveConnection, answers: boolean): void {
    const stall = this.recent!;
    if (this.#silence && answers && !stall.request) stall.request = this.#guess(live, this.#silence);
    this.#silence = undefined;
    this.#touchOf(live);
  }

  /** A request is about to finish, or the stall has. */
  tell(live: LiveConnection, exchange: ExchangeRecord): void {
    const stall = this.recent!;
    const { stallAt, count = 0 } = this.#told.get(exchange) ?? {};
    if (stallAt === stall.at || count === MAX_STALLS_A_REQUEST || !this.#concerns(live)) return;
    this.#told.set(exchange, { stallAt: stall.at, count: count + 1 });
    this.#event(live, exchange.number);
  }

  answered(live: LiveConnection, exchange: ExchangeRecord): void {
    this.tell(live, exchange);
    this.#touchOf(live).movedOn = true;
  }

  /** The first sign of a close. Returns the stall, if that held it up. */
  closing(live: LiveConnection): Stall | undefined {
    for (const exchange of live.inFlight) this.tell(live, exchange);
    const { movedOn, told } = this.#touchOf(live);
    if (movedOn || !this.#concerns(live)) return undefined;
    if (!told) this.#event(live, null);
    return this.#asSeenBy(live);
  }

  /** What a client opened once the stall had ended lost nothing by it. What a server then accepted may have. */
  #concerns({ record: { source, role, openedAt } }: LiveConnection): boolean {
    const slackMs = role === 'client' ? -BEAT_MS : MAX_CATCH_UP_MS;
    return source !== 'capture' && openedAt < endOfStall(this.recent!) + slackMs;
  }

  #event(live: LiveConnection, exchange: number | null): void {
    if (!this.#allowance.take()) return;
    const stall = this.#asSeenBy(live);
    this.#touchOf(live).told = true;
    live.event({ type: 'stall', at: Math.max(stall.at, live.record.openedAt), exchange, facts: { stall } });
    this.#options.changes.add(live);
  }

  #asSeenBy(live: LiveConnection): Stall {
    return { ...this.recent!, overdue: this.#touchOf(live).overdue };
  }

  /** The first call for a stall finds the connection still in the wait that it had during it. */
  #touchOf(live: LiveConnection): Touch {
    const stall = this.recent!;
    let touch = this.#touches.get(live);
    if (touch?.stallAt !== stall.at) {
      this.#touches.set(live, (touch = { stallAt: stall.at, overdue: overdueIn(live.record.wait, stall) }));
    }
    return touch;
  }

  #stallOf({ at, ms, hostAt, running: [connection, number] }: StallNews): Stall {
    const usage = this.#usage?.since(hostAt);
    const inspectorOpen = this.#options.vitals[Vital.inspector] === 1;
    const stall: Stall = { at, ms, ...(usage ? kindOfStall(ms, { ...usage, inspectorOpen }) : { kind: 'blocked' }) };
    if (at < this.#firstRequestAt && at - this.#startedAt < START_UP_MS) stall.startUp = true;
    if (!isOwnDoing(stall)) return stall;

    const exchange = this.#options.open.get(connection)?.find(number);
    const seen = exchange && requestIn(exchange, at, at + ms, false);
    const known = [
      seen,
      ...[this.#options.changes.stall, this.recent].map((each) => (each?.at === at ? each.request : undefined)),
    ];
    const [request] = known.filter((each) => each !== undefined).sort((a, b) => b.ms - a.ms);
    return request && request.ms >= ms / 3 ? { ...stall, request } : stall;
  }

  /**
   * A handler's code after an `await` is not seen to run. But a request that is answered the moment a silence ends, before
   * the loop has turned, probably made that silence, if it was also the last to be heard of or the only one in flight.
   */
  #guess(live: LiveConnection, { from, after }: { from: number; after: LiveConnection | undefined }): Stall['request'] {
    const [exchange, another] = live.inFlight;
    if (!exchange || another || live.record.role !== 'server' || !isOwnDoing(this.recent!)) return undefined;
    const isRival = (other: LiveConnection): boolean =>
      other !== live && other.record.role === 'server' && other.inFlight.length > 0;
    if (after !== live && [...this.#options.open.values()].some(isRival)) return undefined;
    return requestIn(exchange, from, endOfStall(this.recent!), true);
  }
}

const isOwnDoing = ({ kind }: Stall): boolean => kind !== 'paused' && kind !== 'starved';

function requestIn(exchange: ExchangeRecord, from: number, to: number, inferred: boolean): Stall['request'] {
  const { method, route, path, wait, startedAt } = exchange;
  const name = `${method} ${route ?? path?.split('?')[0] ?? ''}`.slice(0, MAX_NAME).toWellFormed();
  const handledFrom = wait?.state === 'in_handler' ? wait.since : (exchange.parsedAt ?? startedAt);
  return { name, ms: Math.round(to - Math.max(from, handledFrom)), inferred };
}

function overdueIn(wait: WaitRecord | null, stall: Stall): Stall['overdue'] {
  const deadline = wait?.deadline;
  return deadline && deadline.at > stall.at - BEAT_MS && deadline.at < endOfStall(stall) - BEAT_MS
    ? deadline
    : undefined;
}
