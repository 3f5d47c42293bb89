import {
  goawayEnd,
  http2Left,
  isGraceful,
  isGrpc,
  isPastGoaway,
  WINDOW_STALL_MS,
  TAKES_SLOT_MS,
} from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import {
  errorName,
  inertText,
  LIMIT_NAMES,
  type Goaway,
  type Http2End,
  type Http2Info,
  type Http2Limits,
} from '../../model/http2.js';
import type { RareEventType, Role, Side } from '../../model/terms.js';
import type { Wait } from '../../model/wait.js';
import type { ConnectionTrace } from './connection-trace.js';
import type { ExchangeTrace, RequestInfo } from './exchange-trace.js';
import { StreamTrace, type StreamHost, type StreamInfo } from './stream-trace.js';

/** Events of one type that a connection records, however many frames come. Its summary counts on. */
export const MAX_EVENTS = 16;
/** The summary is written at every change so many times, and after that only once in SUMMARY_MS, and at the end. */
const FREE_SUMMARIES = 64;
const SUMMARY_MS = 250;

const IDLE: Wait = { state: 'idle_keep_alive' };
const LIMITS = Object.keys(LIMIT_NAMES) as (keyof Http2Limits)[];

interface Pings {
  firstAt: number;
  /** When the oldest that is still unanswered was sent, or the last answer came. */
  waitingSince: number | undefined;
}

/**
 * How every source tells of an HTTP/2 connection: it says which frames passed, and this works out waits, outcomes and the
 * cause of the close. A source that knows the cause better calls `trace.blame` before `hangup`, and still closes the trace.
 */
export class Http2Trace {
  /** What the connection waits for while it has no stream. A source with an idle timer names it here. */
  idle: Wait = IDLE;

  readonly #trace: ConnectionTrace;
  readonly #role: Role;
  readonly #host: StreamHost;
  readonly #streams = new Map<number, StreamTrace>();
  /** At the client: streams that it holds back until the server's limit allows them, oldest first. */
  readonly #queue = new Set<StreamTrace>();
  /** Streams that count against the server's limit on concurrent streams. */
  #active = 0;
  #fullSince: number | undefined;
  #slotFreedAt = -Infinity;

  readonly #info: Http2Info & Record<Side, Http2End> = { client: {}, server: {} };
  readonly #pings: Partial<Record<Side, Pings>> = {};
  /** Who sent the first GOAWAY, or else the first with an error. */
  #leaver: Side | undefined;
  #hungUp = false;
  readonly #events: Partial<Record<RareEventType, number>> = {};
  #summaries = 0;
  #summaryAt = -Infinity;
  #summaryStale = false;

  /** `onOver` hears of each stream that is over, whatever ended it. */
  constructor(trace: ConnectionTrace, role: Role, onOver?: (stream: StreamTrace) => void) {
    this.#trace = trace;
    this.#role = role;
    this.#host = {
      role,
      now: () => trace.now(),
      pingWaitedMs: (by) => this.#pingWaitedMs(by),
      windowOpened: (stream, reader, shutMs) => this.#windowOpened(stream, reader, shutMs),
      finished: (stream) => {
        onOver?.(stream);
        this.#finished(stream);
      },
    };
    trace.update({ protocol: 'http/2' });
  }

  /** Those that are not over, by id, oldest first. */
  get streams(): ReadonlyMap<number, StreamTrace> {
    return this.#streams;
  }

  /** A request's head was read or sent, or a push promised. A client's stream past the server's limit waits for a slot. */
  open(info: StreamInfo): StreamTrace {
    const grpc = isGrpc(info.contentType);
    const queued = this.#role === 'client' && info.streamId % 2 === 1 && this.#isFull();
    // In place, since a copy costs as much as the rest of opening a stream.
    const request: StreamInfo & Partial<RequestInfo> = info;
    request.version = '2';
    request.grpc = grpc;
    const exchange = this.#trace.parse(request as RequestInfo);
    const stream = new StreamTrace(this.#host, exchange, info, { grpc, queued });
    this.#streams.set(stream.id, stream);
    if (queued) {
      this.#queue.add(stream);
      this.#countQueued();
      this.#summarize();
    } else if (!stream.pushed) this.#takeSlot(stream.openedAt);

    const { goaway } = this.#info[stream.pushed ? 'client' : 'server'];
    if (goaway && isPastGoaway(stream.id, goaway)) this.#refuse(goaway, [stream]);
    return stream;
  }

  /** The h2c upgrade makes stream 1 of the HTTP/1 request that asked for it. */
  upgraded(exchange: ExchangeTrace, method: string | null): StreamTrace {
    exchange.becomeStream(1);
    const info = { streamId: 1, method, target: null, ended: true };
    const stream = new StreamTrace(this.#host, exchange, info, { grpc: false, queued: false });
    this.#streams.set(stream.id, stream);
    this.#takeSlot(stream.openedAt);
    return stream;
  }

  /** An observer has missed some frames. Any stream may have ended among them, and any ping have been answered. */
  loseSight(): void {
    this.#leaveFull();
    this.#summaryStale ||= !this.#info.partial;
    this.#info.partial = true;
    for (const stream of this.#streams.values()) stream.loseSight();
    if (this.#streams.size === 0 && !this.#hungUp) this.#trace.wait(this.idle);
    this.#summarize();
  }

  /** SETTINGS. Values that do not limit are passed over, so Node's settings object will do. */
  settings(by: Side, settings: Http2Limits): void {
    const end = this.#info[by];
    const changed = LIMITS.filter((name) => settings[name] !== undefined && settings[name] !== end[name]);
    if (changed.length === 0) return;
    for (const name of changed) {
      const limit = settings[name];
      if (end[name] !== undefined) this.#event('settings', { by, setting: LIMIT_NAMES[name], limit });
      end[name] = limit;
    }
    this.#summaryStale = true;
    this.#fillSlots();
    this.#summarize();
  }

  /** At a client that has learnt of a limit only after it opened streams past it: those that are `unsent` wait for a slot. */
  holdBack(unsent: (stream: StreamTrace) => boolean): void {
    const excess = this.#active - (this.#info.server.maxConcurrentStreams ?? Infinity);
    if (excess <= 0) return;
    const held = [...this.#streams.values()].filter((stream) => !stream.queued && !stream.pushed && unsent(stream));
    for (const stream of held.slice(-excess)) {
      if (this.#info.peakStreams === this.#active--) this.#info.peakStreams = this.#active;
      this.#queue.add(stream);
      this.#countQueued();
      stream.holdBack();
    }
    this.#summarize();
  }

  /** PING. A source that cannot see the answer, since its own stack gives it, follows this with `pingAnswered`. */
  ping(by: Side): void {
    const now = this.#trace.now();
    const end = this.#info[by];
    const pings = (this.#pings[by] ??= { firstAt: now, waitingSince: undefined });
    pings.waitingSince ??= now;
    if (end.pings) end.pingEveryMs = (now - pings.firstAt) / end.pings;
    end.pings = (end.pings ?? 0) + 1;
    this.#event('ping', { by });
    this.#summaryStale = true;
    this.#summarize();
  }

  /** `by` sent the ping, not the answer. */
  pingAnswered(by: Side): void {
    const end = this.#info[by];
    const pings = this.#pings[by];
    if (pings?.waitingSince === undefined) return;
    end.pingsAnswered = (end.pingsAnswered ?? 0) + 1;
    pings.waitingSince = end.pingsAnswered === end.pings ? undefined : this.#trace.now();
    // The last summary must not be left saying that a ping is unanswered.
    const shownUnanswered = !this.#summaryStale;
    this.#summaryStale = true;
    this.#summarize(shownUnanswered && pings.waitingSince === undefined);
  }

  /** GOAWAY, with its code's number. It ends the streams that it refuses. `known` goes to the close: a `callSite`, say. */
  goaway(by: Side, code: number, lastStream?: number, debug?: Uint8Array, known?: Facts): void {
    const earlier = this.#info[by].goaway;
    const sent: Goaway = { by, code: errorName(code), lastStream, debug: debug && inertText(debug) };
    // A stack repeats its GOAWAY as it closes, without the reason that it gave the first time.
    const keepsReason = earlier && (!isGraceful(earlier) || (isGraceful(sent) && sent.debug === undefined));
    const goaway = { ...(keepsReason ? earlier : sent), refused: earlier?.refused };
    goaway.lastStream =
      lastStream === undefined ? earlier?.lastStream : Math.min(lastStream, earlier?.lastStream ?? Infinity);
    const isNews = goaway.code !== earlier?.code || goaway.lastStream !== earlier.lastStream;
    if (!isNews && goaway.debug === earlier?.debug) return;

    this.#info[by].goaway = goaway;
    const leaving = this.#leaving();
    if (!leaving || (isGraceful(leaving) && !isGraceful(goaway))) this.#leaver = by;
    this.#event('goaway', { goaway: sent });
    if (known && this.#leaver === by) this.#trace.addFacts(known);
    // A stream that the client still holds back can never be sent.
    const isRefused = (stream: StreamTrace): boolean =>
      isPastGoaway(stream.id, goaway) || (by === 'server' && this.#queue.has(stream));
    // Newest first, or a queued stream would take the slot of one that is refused.
    this.#refuse(goaway, [...this.#streams.values()].filter(isRefused).reverse());
    if (isGraceful(goaway) || this.#hungUp) return;
    this.#noteOpenStreams();
    this.#trace.blame('goaway_error');
  }

  /** Writes what the summary has held back, for a source that looks at its connection now and then. */
  catchUp(): void {
    this.#summarize(true);
  }

  /** The first FIN or RST. Streams that are still open end with the connection, so report none of them as reset. */
  hangup(by: Side, how: 'fin' | 'rst'): void {
    if (this.#hungUp) return;
    const trace = this.#trace;
    const { cause, facts, certainty } = http2Left(by, how, {
      goaway: this.#leaving(),
      openStreams: this.#unanswered(),
      pingWaitedMs: this.#pingWaitedMs(by),
    });
    this.end();
    // A server that was only stalled still answers, to a client that has already failed its calls.
    if (cause === 'ping_timeout') for (const stream of this.#streams.values()) stream.forsake();
    trace.blame(cause, facts, certainty);
    trace.shut(by, how);
  }

  /** Brings the records up to date. For a connection that ends, or is lost from sight, with no `hangup`. */
  end(): void {
    if (!this.#hungUp) this.#noteOpenStreams();
    this.#hungUp = true;
    for (const stream of this.#streams.values()) if (stream.outOfSight) stream.exchange.loseSight();
    this.#leaveFull();
    this.#summarize(true);
  }

  #pingWaitedMs(by: Side): number | undefined {
    const since = this.#info.partial ? undefined : this.#pings[by]?.waitingSince;
    return since === undefined ? undefined : this.#trace.now() - since;
  }

  #leaving(): Goaway | undefined {
    return this.#leaver && this.#info[this.#leaver].goaway;
  }

  #unanswered(): number {
    let count = 0;
    for (const stream of this.#streams.values()) if (!stream.responseEnded && !stream.outOfSight) count++;
    return count;
  }

  #noteOpenStreams(): void {
    // A GOAWAY with an error is the end, whatever is then done to the streams that it found open.
    if (this.#trace.cause === 'goaway_error') return;
    this.#trace.addFacts({ openStreams: this.#unanswered() || undefined });
  }

  #refuse(goaway: Goaway, streams: StreamTrace[]): void {
    // One that is being answered has been processed, whatever the GOAWAY says.
    const refused = streams.filter((stream) => stream.pushed || !stream.responseBegun);
    if (refused.length > 0 && goaway.by === 'server') goaway.refused = (goaway.refused ?? 0) + refused.length;
    this.#trace.addFacts({ goaway: this.#leaving() });
    for (const stream of refused) stream.abort(goawayEnd({ ...goaway, refused: undefined }));
    this.#summaryStale = true;
    this.#summarize();
  }

  #isFull(): boolean {
    return !this.#info.partial && this.#active >= (this.#info.server.maxConcurrentStreams ?? Infinity);
  }

  #takeSlot(now: number): void {
    this.#active++;
    if (this.#info.partial) return;
    if (this.#active > (this.#info.peakStreams ?? 0)) {
      this.#info.peakStreams = this.#active;
      // A connection that carries one stream at a time is not worth a record.
      this.#summaryStale ||= this.#active > 1;
    }
    if (this.#role !== 'client' && now - this.#slotFreedAt <= TAKES_SLOT_MS) this.#countQueued();
    if (this.#isFull()) {
      this.#fullSince ??= now;
      this.#slotFreedAt = -Infinity;
    }
    this.#summarize();
  }

  #countQueued(): void {
    this.#info.queued = (this.#info.queued ?? 0) + 1;
    this.#summaryStale = true;
  }

  #leaveFull(): void {
    if (this.#fullSince === undefined) return;
    this.#slotFreedAt = this.#trace.now();
    this.#info.fullMs = (this.#info.fullMs ?? 0) + this.#slotFreedAt - this.#fullSince;
    this.#fullSince = undefined;
    this.#summaryStale = true;
  }

  #fillSlots(): void {
    if (this.#isFull()) return void (this.#fullSince ??= this.#active > 0 ? this.#trace.now() : undefined);
    this.#leaveFull();
    for (const stream of this.#queue) {
      if (this.#isFull()) return;
      this.#dequeue(stream);
      stream.admit();
      this.#takeSlot(this.#trace.now());
    }
  }

  #dequeue(stream: StreamTrace): void {
    this.#queue.delete(stream);
    this.#info.longestQueuedMs = Math.max(this.#info.longestQueuedMs ?? 0, this.#trace.now() - stream.openedAt);
    this.#summaryStale = true;
  }

  #finished(stream: StreamTrace): void {
    this.#streams.delete(stream.id);
    if (this.#queue.has(stream)) this.#dequeue(stream);
    else if (!stream.pushed) this.#active--;
    this.#fillSlots();
    const idle = this.#streams.size === 0;
    if (idle && !this.#hungUp) this.#trace.wait(this.idle);
    this.#summarize(idle);
  }

  #windowOpened(stream: StreamTrace, reader: Side, shutMs: number): void {
    if (shutMs < WINDOW_STALL_MS) return;
    const end = this.#info[reader];
    end.windowShutMs = Math.max(end.windowShutMs ?? 0, shutMs);
    if (this.#mayRecord('flowStall')) stream.exchange.event('flowStall', { by: reader, tookMs: shutMs });
    this.#summaryStale = true;
    this.#summarize();
  }

  #mayRecord(type: RareEventType): boolean {
    return (this.#events[type] = (this.#events[type] ?? 0) + 1) <= MAX_EVENTS;
  }

  #event(type: RareEventType, facts: Facts): void {
    if (this.#mayRecord(type)) this.#trace.event(type, facts);
  }

  #summarize(atOnce = false): void {
    if (!this.#summaryStale) return;
    const now = this.#trace.now();
    if (!atOnce && this.#summaries >= FREE_SUMMARIES && now - this.#summaryAt < SUMMARY_MS) return;
    this.#summaries++;
    this.#summaryAt = now;
    this.#summaryStale = false;
    this.#trace.update({ http2: this.#info });
  }
}
