import type { Facts } from '../../model/facts.js';
import { spanIdentity } from '../../model/ids.js';
import type { ExchangeRef, ForeignTrace, Forwarded } from '../../model/records.js';
import { CLOSE_CAUSES, type CloseCause, type RareEventType } from '../../model/terms.js';
import { parseTraceparent, RANDOM, SAMPLED, type SpanContext } from '../../model/traceparent.js';
import { callersContext, contextManager } from '../../otel/app-context.js';
import { carrierOf, type HeaderSource } from '../../otel/header-carrier.js';
import type { Wait } from '../../model/wait.js';
import type { Channel } from './channel.js';
import {
  clip,
  clipTo,
  EXCHANGE_WORDS,
  MAX_TARGET,
  NONE,
  ParseFlag,
  RecordType,
  toJson,
  type Abort,
  type ExchangeNote,
} from '../protocol.js';
import { wordsFor, type RingWriter } from '../ring.js';
import { dueAt, wordsForWait, writeWait } from './wait.js';

export interface RequestInfo {
  /** Null when the head could not be read, but was answered all the same. */
  method: string | null;
  /** As on the wire. The recorder removes credentials and query values. */
  target: string | null;
  /** `2`, `1.1`, `1.0` or `0.9`. */
  version: string | null;
  /** `trace.now()` at the head's first byte, where that came in an earlier read. */
  startedAt?: number;
  /** For an outgoing request: how long ago its caller made it, and how much of that it spent in a pool's queue. */
  earlyMs?: number;
  queuedMs?: number;
  /** The request was never sent, so `earlyMs` is all the time that it took, and is kept however short. */
  unsent?: boolean;
  /** For a request that runs beside others on its connection, and so has waits of its own. */
  streamId?: number;
  grpc?: boolean;
  contentLength?: number;
  traceparent?: string;
  /** Where the rest of the trace's context is, if not in `rawHeaders`. Never stored. */
  headers?: HeaderSource;
  /** Of an incoming request, to tell whether the client is a browser. Never stored. */
  rawHeaders?: readonly (string | Buffer)[];
  /** For spans; never stored. */
  host?: string;
  userAgent?: string;
  forwarded?: Forwarded;
  /** For an outgoing request: the incoming one that it is made for, and where. */
  causedBy?: ExchangeTrace;
  callSite?: string;
}

/** The part of a ConnectionTrace that its exchanges use. */
interface Carrier {
  readonly id: string;
  readonly spanContext: SpanContext;
  now(): number;
  running(exchange: number): void;
  begin(type: number, words: number, at?: number): RingWriter | undefined;
}

/** One request and its response. `keepAlive`, `abort` or the connection's close finishes it; later calls are ignored. */
export class ExchangeTrace {
  /** Body bytes so far, which the source keeps current. They travel with the next record. */
  requestBytes = 0;
  responseBytes = 0;
  /** Its response has ended, or it has been given up. */
  over = false;
  readonly number: number;
  /** The span that the request's own headers name. */
  readonly named: SpanContext | undefined;

  readonly #channel: Channel;
  readonly #connection: Carrier;
  readonly #causedBy: ExchangeRef | null = null;
  readonly #nested: boolean = false;
  #trace: ForeignTrace | null = null;
  /** Whether a span is exported for it. Without export, the caller's decision, to be passed on. */
  #sampled = false;
  #random = 0;
  readonly #traceparent: string | undefined;
  readonly #headers: HeaderSource | undefined;

  /** @internal Use `ConnectionTrace.parse`. */
  constructor(channel: Channel, connection: Carrier, number: number, request: RequestInfo) {
    this.#channel = channel;
    this.#connection = connection;
    this.number = number;

    const { spans } = channel;
    const { causedBy, traceparent } = request;
    this.#traceparent = traceparent;
    this.#headers = request.headers ?? request.rawHeaders;
    let parent = (this.named = channel.propagation.read(traceparent, this.#headers));
    if (causedBy) {
      this.#causedBy = { connection: causedBy.connectionId, exchange: causedBy.number };
      // If the incoming request began its own trace, that trace follows from `causedBy`, and needs no storing.
      if (causedBy.#trace || causedBy.#nested || causedBy.#causedBy) parent = causedBy.spanContext;
    }
    if (parent) {
      this.#trace = { relation: 'parent', traceId: parent.traceId, spanId: parent.spanId };
      this.#random = parent.traceFlags & RANDOM;
    }

    if (causedBy && (!parent || causedBy.#trace)) this.#sampled = causedBy.#sampled;
    else if (!spans) this.#sampled = parent !== undefined && (parent.traceFlags & SAMPLED) !== 0;
    else if (spans.nest && !parent) [this.#nested, this.#sampled] = [true, connection.spanContext.traceFlags === 1];
    else this.#sampled = spans.sampler(() => this.spanContext.traceId, parent);

    this.#writeParse(request);
    if (spans && request.forwarded) this.#writeNote({ forwarded: request.forwarded });
  }

  get connectionId(): string {
    return this.#connection.id;
  }

  /** This exchange's span: what a `traceparent` sent onwards should name. */
  get spanContext(): SpanContext {
    const place = { number: this.number, trace: this.#trace, causedBy: this.#causedBy, nested: this.#nested };
    const { traceId, spanId } = spanIdentity(this.#connection.id, place);
    return { traceId, spanId, traceFlags: Number(this.#sampled) | this.#random };
  }

  /** The request's `tracestate`, if that belongs to this span's trace. */
  get tracestate(): string | undefined {
    const sent = this.#traceparent === undefined ? undefined : parseTraceparent(this.#traceparent);
    if (!sent || sent.traceId !== this.#trace?.traceId) return undefined;
    return carrierOf(this.#headers ?? []).get('tracestate');
  }

  /** `[name, value, ...]`: the headers that name this span in a request. */
  headers(): string[] {
    return this.#channel.propagation.write(this.spanContext);
  }

  /**
   * Calls `handler(a, b)` as a server's instrumentation would, for an application that runs the OpenTelemetry SDK: in
   * the caller's context, and with this span active if spans are exported.
   */
  serve<A, B, R>(handler: (a: A, b: B) => R, a: A, b: B): R {
    const manager = contextManager();
    if (!manager) return this.#call(handler, a, b);
    const callers = callersContext(manager, this.#headers);
    return manager.with(this.#channel.spans?.withSpan(callers, this.spanContext) ?? callers, () =>
      this.#call(handler, a, b),
    );
  }

  /** The same for a source that only watches, which leaves the context alone unless it has a span to offer. */
  run<A, B, R>(handler: (a: A, b: B) => R, a: A, b: B): R {
    return this.#channel.spans ? this.serve(handler, a, b) : this.#call(handler, a, b);
  }

  /** Marks this request as running, so that a stall can be blamed on it. */
  #call<A, B, R>(handler: (a: A, b: B) => R, a: A, b: B): R {
    this.#connection.running(this.number);
    try {
      return handler(a, b);
    } finally {
      this.#connection.running(0);
    }
  }

  /** The last byte of the request's body. Not called for a request without one. */
  bodyEnd(): void {
    this.#begin(RecordType.bodyEnd, 0)?.commit();
  }

  /** The final response's head has been written, or on an outgoing connection read. An observer may not know its status. */
  commit(status: number | undefined, contentLength?: number): void {
    const ring = this.#begin(RecordType.commit, 2);
    if (!ring) return;
    ring.number(status ?? NONE);
    ring.number(contentLength ?? NONE);
    ring.commit();
  }

  /** The response is complete. */
  endRequest(): void {
    this.over = true;
    this.#begin(RecordType.endRequest, 0)?.commit();
  }

  /** The keep-alive decision: no argument keeps the connection. A refusal does not `blame` the connection by itself. */
  keepAlive(refusal?: CloseCause): void {
    const ring = this.#begin(RecordType.keepAlive, 1);
    ring?.number(refusal ? CLOSE_CAUSES.indexOf(refusal) : NONE);
    ring?.commit();
  }

  /** What this exchange alone waits for. One whose turn it is needs no such call: it has its connection's wait. */
  wait(wait: Wait, dueInMs?: number): void {
    const now = this.#connection.now();
    const ring = this.#begin(RecordType.exchangeWait, wordsForWait(wait), now);
    if (ring) writeWait(ring, wait, dueAt(wait, now, dueInMs));
  }

  /** It began in HTTP/1, and its connection has been upgraded to HTTP/2. */
  becomeStream(streamId: number): void {
    this.#writeNote({ streamId });
  }

  /** It ends unfinished, and its connection may live on. */
  abort(outcome: Abort, facts: Facts = {}): void {
    this.over = true;
    this.#writeNote({ aborted: outcome, facts });
  }

  /** What went wrong with this exchange, whatever becomes of its connection. */
  addFacts(facts: Facts): void {
    this.#writeNote({ aborted: null, facts });
  }

  /** An observer may not see the end of its response, so a missing end does not mean that it failed. */
  loseSight(): void {
    this.#writeNote({ outOfSight: true });
  }

  /** Body bytes have moved, and nothing else has happened. */
  progress(): void {
    this.#begin(RecordType.exchangeProgress, 0)?.commit();
  }

  /** The framework's pattern for the path, such as `/users/:id`. */
  route(route: string): void {
    this.#writeText(RecordType.route, clip(route));
  }

  event(type: RareEventType, facts: Facts = {}): void {
    this.#writeNote({ event: type, facts });
  }

  /** The application has its own span for this request: store its trace id, and make no second span. */
  adopt({ traceId, spanId, traceFlags }: SpanContext): void {
    this.#trace = { relation: 'adopted', traceId, spanId };
    this.#sampled = (traceFlags & SAMPLED) !== 0;
    this.#random = traceFlags & RANDOM;
    this.#writeNote({ adopted: this.#trace, sampled: this.#sampled });
  }

  #writeNote(note: ExchangeNote): void {
    this.#writeText(RecordType.exchangeNote, toJson(note));
  }

  #writeText(type: number, text: string): void {
    const ring = this.#begin(type, wordsFor(text));
    ring?.string(text);
    ring?.commit();
  }

  #begin(type: number, words: number, at?: number): RingWriter | undefined {
    const ring = this.#connection.begin(type, EXCHANGE_WORDS + words, at);
    if (!ring) return undefined;
    ring.number(this.number);
    ring.number(this.requestBytes);
    ring.number(this.responseBytes);
    return ring;
  }

  #writeParse(request: RequestInfo): void {
    const trace = this.#trace;
    const cause = this.#causedBy;
    const { spans } = this.#channel;
    const forSpan = spans !== undefined && (this.#sampled || spans.keepsTrouble);
    const method = clip(request.method ?? '');
    const target = clipTo(MAX_TARGET, request.target ?? '');
    const version = clip(request.version ?? '');
    const callSite = clip(request.callSite ?? '');
    const host = forSpan ? clip(request.host ?? '') : '';
    const userAgent = forSpan ? clip(request.userAgent ?? '') : '';

    const text = method.length + target.length + version.length + callSite.length + host.length + userAgent.length;
    const now = this.#connection.now();
    const { earlyMs = 0 } = request;
    const calledEarlier = earlyMs >= AT_ONCE_MS || (request.unsent === true && earlyMs > 0);
    const ring = this.#begin(RecordType.parse, PARSE_WORDS + ((text * 3) >> 3), now);
    if (!ring) return;
    ring.number(request.startedAt ?? now);
    ring.number(request.contentLength ?? NONE);
    ring.number(
      (this.#sampled ? ParseFlag.sampled : 0) |
        (this.#nested ? ParseFlag.nested : 0) |
        (trace ? ParseFlag.hasParent : 0) |
        (cause ? ParseFlag.hasCause : 0) |
        (callSite ? ParseFlag.hasCallSite : 0) |
        (forSpan ? ParseFlag.hasSpanFields : 0) |
        (request.grpc ? ParseFlag.isGrpc : 0) |
        (calledEarlier ? ParseFlag.wasCalledEarlier : 0) |
        (request.streamId === undefined ? 0 : ParseFlag.isStream),
    );
    if (request.streamId !== undefined) ring.number(request.streamId);
    if (calledEarlier) {
      ring.number(now - earlyMs);
      ring.number(request.queuedMs || NONE);
    }
    ring.string(method);
    ring.string(target);
    ring.string(version);
    if (trace) {
      ring.string(trace.traceId);
      ring.string(trace.spanId);
    }
    if (cause) {
      ring.number(cause.exchange);
      ring.string(cause.connection);
    }
    if (callSite) ring.string(callSite);
    if (forSpan) {
      ring.string(host);
      ring.string(userAgent);
    }
    ring.commit();
  }
}

/** Room for a parse record's numbers, its ids, and the length and padding of each string. */
const PARSE_WORDS = 50;
/** Most requests are sent within this long of being made, and for those the time of the call is not recorded. */
const AT_ONCE_MS = 1;
