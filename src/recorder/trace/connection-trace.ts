import type { Reason } from '../../lifecycle/index.js';
import { isFromBrowser } from '../../model/browser.js';
import type { Facts } from '../../model/facts.js';
import { connectionId, spanIdOf, traceIdOf } from '../../model/ids.js';
import {
  CLOSE_CAUSES,
  CLOSE_MANNERS,
  CLOSERS,
  ROLES,
  SOURCES,
  type CloseCause,
  type CloseManner,
  type Closer,
  type Endpoint,
  type RareEventType,
  type Role,
  type Source,
} from '../../model/terms.js';
import type { SpanContext } from '../../model/traceparent.js';
import { withoutRawFacts } from '../../model/transport.js';
import type { Wait } from '../../model/wait.js';
import { performance } from '../../runtime/clock.js';
import type { Channel } from './channel.js';
import { ExchangeTrace, type RequestInfo } from './exchange-trace.js';
import type { ListenerTrace, PoolTrace } from './owner-traces.js';
import {
  clip,
  CONNECTION_WORDS,
  NONE,
  RecordType,
  Stage,
  toJson,
  type ConnectionUpdate,
  type Note,
} from '../protocol.js';
import { wordsFor, type RingWriter } from '../ring.js';
import { dueAt, wordsForWait, writeWait } from './wait.js';

export interface ConnectionInfo {
  source: Source;
  role: Role;
  protocol: string;
  client: Endpoint;
  server: Endpoint;
  listener?: ListenerTrace;
  pool?: PoolTrace;
  callSite?: string;
  /** For a capture: an id made by `connectionId` that every import of this connection repeats. */
  id?: string;
  /** For a capture, or what is told late: its own time, in epoch milliseconds. */
  clock?: () => number;
}

/**
 * How a source tells what happens on one connection. No method throws or blocks, and all do nothing after `close`.
 * The rules that every source shares are here: the first cause wins, so does the first FIN or RST, and there is one close.
 */
export class ConnectionTrace {
  /** Totals, which the source keeps current. They travel with the next record. */
  bytesToServer = 0;
  bytesToClient = 0;

  readonly #channel: Channel;
  readonly #number: number;
  readonly #seat: number;
  #origin: number;
  readonly #openedAt: number;
  readonly #clock: (() => number) | undefined;
  readonly #sampled: boolean;
  /** Changed in place: in V8, a copy with a field added has a new shape each time, and every read of it is slow. */
  readonly #info: ConnectionInfo & ConnectionUpdate;
  #id: string | undefined;
  #requests = 0;
  #wait: Wait | undefined;
  #dueAt = NONE;

  #cause: CloseCause | undefined;
  #inferred = false;
  #facts: Facts | undefined;
  #by: Closer = 'unknown';
  #how: CloseManner = 'none';
  #finished: { stage: number; at: number } | undefined;

  #gaps = 0;
  /** The worker has missed a record of ours, or has never heard of us. */
  #stale = true;

  /** @internal Use `Tracer.open`. */
  constructor(channel: Channel, number: number, info: ConnectionInfo, agoMs = 0) {
    this.#channel = channel;
    this.#number = number;
    const { source, role, protocol, client, server, listener, pool, callSite, id } = info;
    this.#info = { source, role, protocol, client, server, listener, pool, callSite, id };
    this.#id = id;
    this.#clock = info.clock;
    this.#origin = channel.clockOrigin() - agoMs;
    this.#openedAt = this.now();
    this.#sampled = channel.spans?.sampler(() => traceIdOf(this.id, 0), undefined) ?? false;
    this.#seat = channel.opened(this);
    if (!this.#announce(this.#openedAt)) this.#missed();
  }

  get id(): string {
    return (this.#id ??= connectionId(this.#channel.tag, this.#number));
  }

  get openedAt(): number {
    return this.#openedAt;
  }

  /** Exchanges begun so far. */
  get requests(): number {
    return this.#requests;
  }

  get cause(): CloseCause | undefined {
    return this.#cause;
  }

  /** The side that sent the first FIN or RST, once one has. */
  get shutBy(): Closer {
    return this.#by;
  }

  /** See `Tracer.joinLate`. */
  get joinedLate(): boolean {
    return this.#info.transport?.joinedLate === true;
  }

  get closed(): boolean {
    return this.#finished !== undefined;
  }

  /** The connection's own span, for links. */
  get spanContext(): SpanContext {
    const traceId = traceIdOf(this.id, 0);
    return { traceId, spanId: spanIdOf(traceId), traceFlags: Number(this.#sampled) };
  }

  /** Epoch milliseconds that never step back within one connection. */
  now(): number {
    return this.#clock ? this.#clock() : this.#origin + performance.now();
  }

  /** A request's head has been read, or on an outgoing connection sent. */
  parse(request: RequestInfo): ExchangeTrace {
    if (this.#requests === 0 && request.rawHeaders && isFromBrowser(request.rawHeaders))
      this.addFacts({ browser: true });
    return new ExchangeTrace(this.#channel, this, ++this.#requests, request);
  }

  /**
   * What the connection now waits for, and so the request whose turn it is. Saying the same state again within one exchange moves only the deadline.
   * `dueInMs` is for a timer that started earlier, or that fires later than its setting says.
   */
  wait(wait: Wait, dueInMs?: number): void {
    if (this.#finished) return;
    const now = this.now();
    this.#wait = wait;
    this.#dueAt = dueAt(wait, now, dueInMs);
    this.#writeWait(wait, now);
  }

  /** Bytes have moved, and nothing else has happened. A capture also calls it to say that time has passed. */
  progress(at?: number): void {
    this.begin(RecordType.progress, 0, at)?.commit();
  }

  /** A plain socket turns out to carry HTTP. */
  reassign({ protocol, listener, pool, callSite = this.#info.callSite }: ConnectionInfo): void {
    const transport = this.#info.transport && withoutRawFacts(this.#info.transport);
    Object.assign(this.#info, { protocol, listener, pool, callSite, transport });
    if (!this.#stale && !this.#announce(this.now())) this.#missed();
  }

  update(update: ConnectionUpdate): void {
    const transport = update.transport
      ? Object.assign({}, this.#info.transport, update.transport)
      : this.#info.transport;
    Object.assign(this.#info, update, { transport });
    this.#writeNote({ update });
  }

  /** A rare event outside any exchange. */
  event(type: RareEventType, facts: Facts = {}): void {
    this.#writeNote({ event: type, facts });
  }

  /** Gives the reason for the close that is coming. Only the first call counts. Call it before `shut`. */
  blame(cause: CloseCause, facts?: Facts, certainty: 'seen' | 'inferred' = 'seen'): void {
    if (this.#cause || this.#finished) return;
    this.#cause = cause;
    this.#inferred = certainty === 'inferred';
    if (facts) this.#facts = { ...this.#facts, ...facts };
    this.#writeEnding();
  }

  /** As `blame`, for what `lifecycle` has concluded. */
  blameOn({ cause, facts, certainty }: Reason): void {
    this.blame(cause, facts, certainty);
  }

  /** Adds facts to the close, before or after its cause is known. The cause stays. */
  addFacts(facts: Facts): void {
    if (this.#finished) return;
    this.#facts = { ...this.#facts, ...facts };
    if (this.#cause) this.#writeEnding();
  }

  /** A side has sent FIN or RST. Only the first call counts. The connection stays open until `close`. */
  shut(by: Closer, how: CloseManner): void {
    if (this.#by !== 'unknown' || this.#how !== 'none' || this.#finished) return;
    this.#by = by;
    this.#how = how;
    this.#writeEnding();
  }

  /** Both directions have ended, or our socket is gone. Without a `blame`, the cause is `unknown`. */
  close(): void {
    this.#finish(Stage.closed);
  }

  /** The capture ends here, with the connection still open. */
  loseSight(): void {
    this.#finish(Stage.lostSight);
  }

  /** @internal Starts a record about this connection. The caller adds up to `words` words, and commits. */
  begin(type: number, words: number, at: number = this.now()): RingWriter | undefined {
    return this.#finished ? undefined : this.#begin(type, words, at, false);
  }

  /** @internal Brings the clock back to the present, after `Tracer.joinLate` has set it back to tell of the past. */
  toPresent(): void {
    this.#origin = this.#channel.clockOrigin();
  }

  /** @internal The handler of this exchange is on the stack; or with 0, is no longer. */
  running(exchange: number): void {
    this.#channel.pulse?.running(exchange && this.#number, exchange);
  }

  /** @internal Tells the worker again what it may have missed. False when there is still no room. */
  resync(): boolean {
    this.#stale = true;
    if (!this.#announce(this.#finished?.at ?? this.now())) return false;
    const { tls, transport, http2, websocket } = this.#info;
    if (tls || transport || http2 || websocket) this.#writeNote({ update: { tls, transport, http2, websocket } });
    if (this.#wait && !this.#finished) this.#writeWait(this.#wait, this.now());
    if (this.#cause || this.#how !== 'none' || this.#finished) this.#writeEnding();
    return !this.#stale;
  }

  #finish(stage: number): void {
    if (this.#finished) return;
    this.#finished = { stage, at: this.now() };
    this.#writeEnding();
    this.#channel.closed(this, this.#seat);
  }

  #begin(type: number, words: number, at: number, essential: boolean): RingWriter | undefined {
    // After a gap only the ending may go on at once: the rest waits for `resync`, so that it never lands on a stale state.
    const ready = !this.#stale || (essential && this.#announce(at));
    const ring = ready ? this.#header(type, words, at, essential) : undefined;
    if (!ring) this.#missed();
    return ring;
  }

  #header(type: number, words: number, at: number, essential: boolean): RingWriter | undefined {
    const { pulse } = this.#channel;
    if (pulse && !this.#clock && at - this.#origin > pulse.lateAt) pulse.late(at - this.#origin);
    const ring = this.#channel.begin(type, CONNECTION_WORDS + words, essential);
    if (!ring) return undefined;
    ring.number(this.#number);
    ring.number(at);
    ring.number(this.bytesToServer);
    ring.number(this.bytesToClient);
    return ring;
  }

  #missed(): void {
    this.#gaps++;
    this.#stale = true;
    this.#channel.missed(this);
  }

  #announce(at: number): boolean {
    const { source, role, listener, pool, client, server, protocol, callSite = '', id = '' } = this.#info;
    const strings = [id, protocol, client.address ?? '', server.address ?? '', callSite].map(clip);
    const words = strings.reduce((sum, text) => sum + wordsFor(text), 10);
    const ring = this.#header(RecordType.open, words, at, true);
    if (!ring) return false;
    ring.number(this.#openedAt);
    ring.number(SOURCES.indexOf(source));
    ring.number(ROLES.indexOf(role));
    ring.number(listener?.number ?? NONE);
    ring.number(pool?.number ?? NONE);
    ring.number(client.port ?? NONE);
    ring.number(server.port ?? NONE);
    ring.number(Number(this.#sampled));
    ring.number(this.#requests);
    ring.number(this.#gaps);
    for (const text of strings) ring.string(text);
    ring.commit();
    this.#stale = false;
    return true;
  }

  #writeWait(wait: Wait, at: number): void {
    const ring = this.begin(RecordType.wait, wordsForWait(wait), at);
    if (ring) writeWait(ring, wait, this.#dueAt);
  }

  #writeNote(note: Note): void {
    const json = toJson(note);
    const ring = this.begin(RecordType.note, wordsFor(json));
    ring?.string(json);
    ring?.commit();
  }

  #writeEnding(): void {
    const facts = this.#facts ? toJson(this.#facts) : '';
    const at = this.#finished?.at ?? this.now();
    const ring = this.#begin(RecordType.ending, 5 + wordsFor(facts), at, this.#finished !== undefined);
    if (!ring) return;
    ring.number(CLOSE_CAUSES.indexOf(this.#cause ?? 'unknown'));
    ring.number(Number(this.#inferred));
    ring.number(CLOSERS.indexOf(this.#by));
    ring.number(CLOSE_MANNERS.indexOf(this.#how));
    ring.number(this.#finished?.stage ?? Stage.closing);
    ring.string(facts);
    ring.commit();
  }
}
