import { fieldLines, hasToken, NO_BODY, responseRefusal, statusHasBody, type Framing } from '../../../http1/index.js';
import { omenOf, seen, type Reason, type ServerHabits } from '../../../lifecycle/index.js';
import type { ConnectionTrace, ExchangeTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { performance } from '../../../runtime/clock.js';
import { doubt, type Origin } from '../context.js';
import { headField, rawHeader, toLength } from '../internals.js';
import { joinTrace, traceFields } from './trace-context.js';

const UNTIL_CLOSE: Framing = { kind: 'close' };

export interface OutgoingRequest {
  method: string;
  target: string;
  /** The head as text, as far as the client has made it. */
  head: string;
  contentLength?: number;
  origin: Origin;
  queuedMs?: number;
  unsent?: boolean;
}

/** A request that the application made, and its response. */
export class OutgoingExchange {
  readonly trace: ExchangeTrace;
  readonly sentAt: number;
  readonly origin: Origin;
  status: number | undefined;
  responseLength: number | undefined;
  /** When all of the response had been parsed, though the application may not have read it. */
  endedAt: number | undefined;
  /** The idle time before it. Undefined for a connection's first, and for one that was pipelined. */
  idleMs: number | undefined;
  /** Why the connection will not be used again. */
  refusal: Reason | undefined;
  /** Whether only the server's close can end the response. */
  undelimited = false;
  /** Where in the connection's bytes the response's body begins. */
  bodyStart: number | undefined;
  /** Some of the response's body may have passed uncounted, so the count must not be held against its length. */
  begunUnseen = false;

  readonly #connection: ConnectionTrace;
  readonly #method: string;
  #bodyOwed = Infinity;
  /** Header lines that are yet to be added to the head. */
  #additions: string;

  constructor(
    connection: ConnectionTrace,
    { method, target, head, contentLength, origin, queuedMs, unsent }: OutgoingRequest,
    /** What the connection had read before this request. */
    readonly readBefore: number,
    private readonly habits: ServerHabits,
    { propagate, exporting }: Tracer,
  ) {
    this.sentAt = connection.now();
    this.origin = origin;
    this.trace = connection.parse({
      method,
      target,
      version: '1.1',
      contentLength,
      earlyMs: performance.now() - origin.calledAt,
      queuedMs,
      unsent,
      traceparent: headField(head, 'traceparent'),
      headers: head,
      host: exporting ? headField(head, 'host') : undefined,
      userAgent: exporting ? headField(head, 'user-agent') : undefined,
      causedBy: origin.causedBy,
      callSite: origin.callSite,
    });
    joinTrace(this.trace, origin, connection);
    if (hasToken(headField(head, 'connection'), 'close')) this.refusal = seen('request_connection_close');
    this.#connection = connection;
    this.#method = method;
    this.#additions =
      propagate && !unsent
        ? fieldLines(traceFields(this.trace, origin, (name) => headField(head, name) !== undefined))
        : '';
  }

  /**
   * The socket's first write for this request, with its span named if that was asked for. It is done this late
   * because the span's id comes from the connection, which a request does not have when its head is made.
   */
  stamp(data: unknown): unknown {
    const lines = this.#additions;
    if (lines === '') return data;
    this.#additions = '';
    const add = (head: unknown): unknown =>
      typeof head === 'string' && head.startsWith(`${this.#method} `)
        ? head.replace('\r\n\r\n', () => `\r\n${lines}\r\n`)
        : head;
    if (!Array.isArray(data)) return add(data);
    const [first] = data as [{ chunk: unknown }];
    first.chunk = add(first.chunk);
    return data;
  }

  /** `expecting`: the request's body is still held back for a 100. */
  commit(status: number, headers: readonly (string | Buffer)[], http10: boolean, expecting = false): void {
    const { habits } = this;
    const hasBody = this.#method !== 'HEAD' && this.#method !== 'CONNECT' && statusHasBody(status);
    const connection = rawHeader(headers, 'connection');
    this.status = status;
    if (status >= 500) doubt(this.origin);
    this.responseLength = hasBody ? toLength(rawHeader(headers, 'content-length')) : undefined;
    this.#bodyOwed = hasBody ? (this.responseLength ?? Infinity) : 0;
    this.undelimited =
      this.#bodyOwed === Infinity && !/chunked\s*$/i.test(rawHeader(headers, 'transfer-encoding') ?? '');
    if (this.begunUnseen) this.responseLength = undefined;
    const said = responseRefusal(
      { version: http10 ? '1.0' : '1.1', connection },
      this.undelimited ? UNTIL_CLOSE : NO_BODY,
    );
    if (said || this.refusal) {
      this.refusal = omenOf(
        { number: this.trace.number, stage: expecting ? 'expecting' : 'sent', refusal: this.refusal?.cause },
        { status, refusal: said, saysClose: hasToken(connection, 'close'), lastAllowed: habits.oneRequestLeft },
      )?.reason;
    }
    habits.replied(this.#connection.now() - this.sentAt, this.idleMs);
    habits.hinted(rawHeader(headers, 'keep-alive'));
    this.trace.commit(status, this.responseLength);
  }

  /** Whether every byte of the response has come, though the parser may not have said so yet. */
  get hasAll(): boolean {
    return this.trace.responseBytes >= this.#bodyOwed;
  }

  get complete(): boolean {
    return this.endedAt !== undefined;
  }

  end(): void {
    if (this.complete) return;
    this.endedAt = this.#connection.now();
    this.trace.endRequest();
  }
}
