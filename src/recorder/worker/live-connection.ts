import { outcomeOf } from '../../lifecycle/index.js';
import { beginEnding } from '../../model/abandon.js';
import type { Facts } from '../../model/facts.js';
import { MAX_OPEN_STREAMS } from '../../model/http2.js';
import { isRaw } from '../../model/protocols.js';
import type { ConnectionRecord, EndingRecord, EventRecord, ExchangeRecord, WaitRecord } from '../../model/records.js';
import { FIRST_EXCHANGES, MAX_SPAN_EVENTS, type Sink } from '../../model/sink.js';
import { withoutRawFacts } from '../../model/transport.js';
import { STATES } from '../../model/waiting.js';
import type { ConnectionChange } from '../../store/write/index.js';
import type { Abort, ConnectionUpdate } from '../protocol.js';
import type { ToldWait } from './decode.js';

/** Exchanges that may be unfinished at once. Past it, the oldest is taken as finished. */
const MAX_IN_FLIGHT = 1024;
/** Sources tell of a busy stream's bytes only a few times a second, so a shorter pause may be none. */
const MIN_SILENCE_MS = 500;
const OPEN_ENDED: readonly unknown[] = ['streaming', 'upgraded', 'connected'];
const NO_EVENTS: readonly EventRecord[] = [];

/** One connection in the worker: its record, and what the store has yet to get. */
export class LiveConnection implements ConnectionChange {
  key: number | null | undefined = undefined;
  done = false;
  /** Whether it is among the assembler's changes. */
  changed = false;
  finished: ExchangeRecord[] = [];
  readonly inFlight: ExchangeRecord[] = [];
  events: EventRecord[] = [];

  readonly #sink: Sink | undefined;
  readonly #first: ExchangeRecord[] = [];
  #spanEvents: EventRecord[] = [];
  /** The connection's own wait, which the record shows unless a stream is waiting. */
  #wait: WaitRecord | null = null;
  /** The exchange count when the current wait began. */
  #waitRequests = 0;
  #shedCount = 0;
  /** When the last idle time began, if a slow head has since changed the state. */
  #idleFrom: number | undefined;

  constructor(
    readonly record: ConnectionRecord,
    sink: Sink | undefined,
  ) {
    this.#sink = sink;
  }

  moved(at: number, bytesToServer: number, bytesToClient: number): void {
    const { record } = this;
    if (record.seenUntil !== null) record.seenUntil = at;
    if (bytesToServer === record.bytesToServer && bytesToClient === record.bytesToClient) return;
    record.bytesToServer = bytesToServer;
    record.bytesToClient = bytesToClient;
    this.#noteSilence(at - (record.lastByteAt ?? at));
    record.lastByteAt = at;
    // A plain socket has no requests to wait for, so its wait counts from its last byte.
    if (this.#wait?.state === 'connected') this.#wait.since = at;
  }

  /** Its trace has said again what it is: after a gap, or as a plain socket turned out to carry HTTP. */
  announced({ protocol, client, server, listener, pool, callSite }: ConnectionRecord): void {
    const { record } = this;
    if (isRaw(record) && protocol !== record.protocol)
      Object.assign(record, { transport: record.transport && withoutRawFacts(record.transport), maxIdleMs: null });
    Object.assign(record, { protocol, client, server, listener, pool, callSite });
  }

  update({ transport, ...rest }: ConnectionUpdate): void {
    Object.assign(this.record, rest);
    if (transport) this.record.transport = { ...this.record.transport, ...transport };
  }

  wait(at: number, { state, on, deadline }: ToldWait): void {
    const { record } = this;
    const inTurn = this.inFlight[0]?.streamId === null ? this.inFlight[0] : undefined;
    const exchange = inTurn?.number ?? null;
    const previous = this.#wait;
    // A pipelined request does not restart the wait for the one before it.
    const same =
      previous?.state === state &&
      previous.exchange === exchange &&
      (exchange !== null || this.#waitRequests === record.requests);
    on ??= STATES[state].on(record.role, record.ending?.by ?? 'unknown');
    this.#wait = { state, on, since: same && previous.on === on ? previous.since : at, exchange, deadline };
    if (inTurn) inTurn.wait = this.#wait;
    this.#showWait();
    this.#waitRequests = record.requests;
    if (!same && previous?.state === 'idle_keep_alive') this.#idleFrom = previous.since;
    // Whole exchanges may have passed unseen.
    if (state === 'unknown') this.#idleFrom = undefined;
  }

  waitIn(exchange: ExchangeRecord, at: number, { state, on, deadline }: ToldWait): void {
    on ??= STATES[state].on(this.record.role, this.record.ending?.by ?? 'unknown');
    const previous = exchange.wait;
    const since = previous?.state === state && previous.on === on ? previous.since : at;
    exchange.wait = { state, on, since, exchange: exchange.number, deadline };
    this.#showWaitAfter(exchange);
  }

  trouble(exchange: ExchangeRecord, at: number, aborted: Abort | null, facts: Facts): void {
    exchange.facts = { ...exchange.facts, ...facts };
    // A response that had ended was answered, whatever is then done to its stream.
    if (aborted && exchange.endedAt === null) Object.assign(exchange, { abortedAt: at, outcome: aborted });
    if (aborted) this.finish(exchange);
  }

  /** `exchange` is undefined for one that is counted but not kept. */
  begin(number: number, startedAt: number, exchange: ExchangeRecord | undefined): void {
    const { record } = this;
    const stillIdle = this.#wait?.state === 'idle_keep_alive';
    const idleFrom = stillIdle ? this.#wait!.since : this.#idleFrom;
    record.lastIdleMs = idleFrom === undefined || number === 1 ? null : Math.max(0, startedAt - idleFrom);
    record.requests = number;
    record.lastStatus = null;
    if (stillIdle) record.wait = this.#wait = null;
    this.#idleFrom = undefined;
    if (!exchange) return;
    const most = exchange.streamId === null ? MAX_IN_FLIGHT : MAX_OPEN_STREAMS;
    if (this.inFlight.length >= most) this.#finishIncomplete(this.inFlight[0]!);
    this.inFlight.push(exchange);
  }

  find(number: number): ExchangeRecord | undefined {
    // They are in order, and streams may be thousands.
    const { inFlight } = this;
    let [low, high] = [0, inFlight.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (inFlight[middle]!.number < number) low = middle + 1;
      else high = middle;
    }
    return inFlight[low]?.number === number ? inFlight[low] : undefined;
  }

  answered(number: number, status: number): void {
    const { record } = this;
    if (number !== record.requests) return;
    record.lastStatus = status;
    if (record.lastIdleMs !== null) record.maxIdleMs = Math.max(record.maxIdleMs ?? 0, record.lastIdleMs);
  }

  finish(exchange: ExchangeRecord): void {
    if (this.inFlight.at(-1) === exchange) this.inFlight.pop();
    else this.inFlight.splice(this.inFlight.indexOf(exchange), 1);
    exchange.outcome = outcomeOf(this.record, exchange);
    if (exchange.endedAt !== null) exchange.wait = null;
    if (exchange.streamId !== null && !this.done) this.#showWaitAfter(exchange);
    this.finished.push(exchange);
    if (!this.#sink) return;

    if (this.#first.length < FIRST_EXCHANGES) this.#first.push(exchange);
    let events = NO_EVENTS;
    if (this.#spanEvents.length > 0) {
      events = this.#spanEvents.filter((event) => event.exchange === exchange.number);
      this.#spanEvents = this.#spanEvents.filter((event) => event.exchange !== exchange.number);
    }
    this.#sink.exchangeFinished(this.record, exchange, events);
  }

  event(event: EventRecord): void {
    this.events.push(event);
    if (this.#sink && this.#spanEvents.length < MAX_SPAN_EVENTS) this.#spanEvents.push(event);
  }

  /** Records were dropped: what it waits for is unknown, and exchanges may have ended unseen. */
  gap(at: number, requests: number, gaps: number): void {
    const { record } = this;
    for (const exchange of this.inFlight.slice()) {
      if (exchange.number < requests) this.#finishIncomplete(exchange);
      else Object.assign(exchange, { incomplete: true, wait: null });
    }
    this.#wait = null;
    Object.assign(record, { requests, gaps: gaps + this.#shedCount, wait: null, lastStatus: null, lastIdleMs: null });
    this.#idleFrom = undefined;
    this.event({ type: 'gap', at, exchange: null, facts: { detail: 'the recorder dropped records before this' } });
  }

  ending(at: number, news: Pick<EndingRecord, 'cause' | 'inferred' | 'by' | 'how' | 'facts'>): void {
    const { record } = this;
    const stall = record.ending?.facts.stall;
    const ending = Object.assign((record.ending ??= beginEnding(record, at)), news);
    if (stall) ending.facts.stall = stall;
    if (ending.how !== 'none') ending.shutAt ??= at;
  }

  closed(at: number): void {
    this.record.closedAt = at;
    this.record.seenUntil = null;
    this.record.wait = null;
  }

  /** Nothing more will be heard of it. */
  conclude(): void {
    this.done = true;
    while (this.inFlight.length > 0) this.finish(this.inFlight[0]!);
    this.#sink?.connectionFinished(this.record, this.#first, this.#spanEvents);
  }

  /** What was stored of it is in a file that is written no more. */
  carryOver(at: number): void {
    if (typeof this.key === 'number') {
      const facts = { detail: 'a new file was begun, without what was recorded before this' };
      this.events.push({ type: 'gap', at: Math.min(at, this.record.closedAt ?? at), exchange: null, facts });
    }
    this.key = undefined;
  }

  /** Gives up the exchanges and events that the store has yet to get. Returns how many. */
  shed(): number {
    const count = this.finished.length + this.events.length;
    this.#shedCount += count;
    this.record.gaps += count;
    this.finished = [];
    this.events = [];
    return count;
  }

  /** How many records its trace has said it dropped. */
  get traceGaps(): number {
    return this.record.gaps - this.#shedCount;
  }

  #noteSilence(ms: number): void {
    const { wait, ending, transport } = this.record;
    if (ms < MIN_SILENCE_MS || ending || !OPEN_ENDED.includes(wait?.state)) return;
    if (ms > (transport?.longestSilenceMs ?? 0)) this.update({ transport: { longestSilenceMs: Math.round(ms) } });
  }

  /** Only a change to the longest wait is worth a search through all the streams. */
  #showWaitAfter({ number }: ExchangeRecord): void {
    const shown = this.record.wait;
    if (!shown || shown === this.#wait || shown.exchange === number) this.#showWait();
  }

  #showWait(): void {
    // No stream can finish on a connection that one end has left.
    if (this.#wait?.state === 'half_closed') return void (this.record.wait = this.#wait);
    let longest: WaitRecord | undefined;
    for (const { streamId, wait } of this.inFlight) {
      if (streamId !== null && wait && (!longest || wait.since < longest.since)) longest = wait;
    }
    this.record.wait = longest ?? this.#wait;
  }

  #finishIncomplete(exchange: ExchangeRecord): void {
    exchange.incomplete = true;
    exchange.wait = null;
    this.finish(exchange);
  }
}
