import {
  afterFirstAnswer,
  isWorthRepeating,
  seen,
  serverLeft,
  type Hangup,
  type Reason,
} from '../../lifecycle/index.js';
import type { Limit, TimedWait } from '../../sockets/wait-timer.js';
import type { Facts } from '../../model/facts.js';
import type { Spoken } from '../../model/spoken.js';
import type { CloseCause } from '../../model/terms.js';
import type { ExchangeTrace } from '../../recorder/trace/tracer.js';
import { headersNaming } from '../trace-headers.js';
import type { Holder, UpstreamConnection } from './connection.js';
import { awaitingClose } from './idle.js';
import type { Failure, Receiver, UpstreamRequest, UpstreamResponse } from './messages.js';
import type { Pool } from './pool.js';

/** An upstream that has said it will close gets this long to do so, which leaves TIME_WAIT at its end. */
const CLOSE_GRACE_MS = 250;

/** How a response ended, and what that leaves of its connection. */
export interface Completion {
  readonly last?: Buffer;
  readonly trailers: readonly string[];
  /** What the response said against another exchange. */
  readonly refusal: Reason | undefined;
  /** Anything else that rules another exchange out. */
  readonly fault: Failure | undefined;
  /** Its Keep-Alive header. */
  readonly hint?: string;
  /** The Content-Length, where nothing else marked the body's end. */
  readonly length?: number;
}

/** One request and its response on one upstream connection: all that HTTP and AJP have in common. */
export abstract class UpstreamExchange implements Holder {
  readonly trace: ExchangeTrace;
  /** The client's body has ended, or there is none. */
  protected requestEnded: boolean;
  protected response: UpstreamResponse | undefined;
  /** The body's length, where a Content-Length binds it. */
  protected bodyLength: number | undefined;

  #sentAt = 0;
  #heard = false;
  #paused = false;

  constructor(
    protected readonly pool: Pool,
    readonly connection: UpstreamConnection,
    private readonly idleMs: number | undefined,
    protected readonly request: UpstreamRequest,
    protected readonly receiver: Receiver,
    queuedMs?: number,
  ) {
    const { method, target, host, framing, causedBy } = request;
    const contentLength = framing.kind === 'length' ? framing.length : undefined;
    // Before there is a connection to send on, so that one that fails is joined to the request too.
    this.trace = connection.trace.parse({
      method,
      target,
      version: '1.1',
      contentLength,
      host,
      causedBy,
      earlyMs: queuedMs,
      queuedMs,
    });
    this.requestEnded = framing.kind === 'none';
  }

  start(): void {
    this.connection.holder = this;
    if (this.connection.ready) this.connected();
    else this.receiver.timedBy(this.connection.waits.connectLimit);
  }

  /** False asks for no more until `wantsBody`. */
  write(piece: Buffer): boolean {
    if (!this.active) return true;
    this.sendBody(piece);
    this.settle();
    return this.takesBody;
  }

  end(trailers: readonly string[]): void {
    if (!this.active) return;
    this.requestEnded = true;
    this.sendEnd(trailers);
    this.settle();
  }

  /** The receiver can take more of the response. */
  resume(): void {
    if (!this.active || !this.#paused) return;
    this.#paused = false;
    this.connection.resume();
    this.settle();
  }

  /** Neither protocol can withdraw a request, except by closing. */
  cancel(cause: CloseCause, facts: Facts): void {
    if (!this.active) return;
    // AJP ends a response with a packet of its own, which a client that has every byte does not wait for.
    const hasAll = this.response && this.trace.responseBytes >= this.bodyOwed;
    if (hasAll && this.requestEnded) this.resume();
    else this.connection.close(cause, facts);
  }

  connected(): void {
    this.#sentAt = performance.now();
    this.sendHead(headersNaming(this.trace, this.request, this.pool.tracer));
    this.drained();
  }

  drained(): void {
    this.settle();
    if (!this.requestEnded && this.takesBody) this.receiver.wantsBody();
  }

  read(bytes: Buffer): void {
    if (!this.#heard) this.connection.habits.replied(performance.now() - this.#sentAt, this.idleMs);
    const isFirst = !this.#heard && this.idleMs === undefined;
    const misdirected = isFirst && afterFirstAnswer(bytes, this.speaks, this.connection.encrypted);
    if (misdirected) this.connection.trace.blameOn(misdirected);
    this.#heard = true;
    this.decode(bytes);
    if (!this.active) return;
    if (this.response) this.receiver.flush();
    this.settle();
  }

  hungUp(hangup: Hangup): void {
    const { connection, idleMs } = this;
    if (this.response) {
      const body = { declared: this.bodyLength, actual: this.trace.responseBytes };
      return connection.fail(serverLeft(hangup, { at: 'response', body }), hangup);
    }
    const waitedMs = performance.now() - this.#sentAt;
    const reuse = idleMs === undefined || this.#heard ? undefined : { idleMs, waitedMs, habits: connection.habits };
    const stale = reuse && isWorthRepeating(hangup, reuse);
    connection.fail({ ...serverLeft(hangup, { at: 'unanswered', reuse }), stale }, hangup);
  }

  failed(failure: Failure): void {
    this.receiver.failed(failure);
  }

  protected abstract sendHead(headers: readonly string[]): void;
  protected abstract sendBody(piece: Buffer): void;
  protected abstract sendEnd(trailers: readonly string[]): void;
  protected abstract decode(bytes: Buffer): void;
  protected abstract readonly speaks: Spoken;
  /** Whether more of the request's body can be sent now. */
  protected abstract readonly takesBody: boolean;
  /** Whether the upstream cannot go on until the client sends more. */
  protected abstract readonly starved: boolean;
  protected abstract readonly insideHead: boolean;
  /** The body bytes after which the client has all of the response, where that can be before its end is read. */
  protected abstract readonly bodyOwed: number;

  /** False once the connection has been closed or passed on. */
  protected get active(): boolean {
    return this.connection.holder === this;
  }

  protected commit(response: UpstreamResponse, bodyLength: number | undefined): void {
    this.response = response;
    this.bodyLength = bodyLength;
    this.trace.commit(response.status, response.length);
    this.receiver.head(response);
  }

  protected deliver(piece: Buffer): void {
    this.trace.responseBytes += piece.length;
    if (this.receiver.body(piece) || !this.active) return;
    this.#paused = true;
    this.connection.pause();
  }

  protected complete({ last, trailers, refusal, fault, hint, length }: Completion): void {
    const { connection, trace } = this;
    trace.responseBytes += last?.length ?? 0;
    trace.endRequest();
    if (this.#paused) connection.resume();

    trace.keepAlive((refusal ?? fault)?.cause);
    if (refusal) {
      const { mismatch, unreadBytes, status } = fault?.facts ?? {};
      connection.blame({ ...refusal, facts: { status, ...refusal.facts, mismatch, unreadBytes } });
      connection.holder = awaitingClose(connection);
      connection.impose({ timer: 'the wait for its announced close', timeoutMs: CLOSE_GRACE_MS, cause: refusal.cause });
    } else if (fault) connection.close(fault.cause, fault.facts);
    else this.pool.release(connection, hint, length);
    // Last, since the client's next request may be waiting, and can then have this connection.
    this.receiver.end(last, trailers);
  }

  /** For when the upstream did not wait for the whole body. */
  protected answeredEarly(): Failure {
    const { framing } = this.request;
    const unreadBytes = framing.kind === 'length' ? framing.length - this.trace.requestBytes : undefined;
    const detail = "the response ended before the request's body had been sent";
    return seen('application_closed', { detail, unreadBytes, status: this.response!.status });
  }

  /** Records what the connection waits for now, which restarts its timer. */
  protected settle(): void {
    const wait = this.#wait();
    this.connection.wait(wait);
    this.receiver.timedBy(wait.timer === undefined ? undefined : (wait as Limit));
    if (this.trace.requestBytes > 0 || this.trace.responseBytes > 0) this.trace.progress();
  }

  #wait(): TimedWait {
    const { waits, blocked } = this.connection;
    if (this.#paused) return waits.slowClient;
    if (this.response) return waits.responseBody;
    if (blocked) return waits.blocked;
    if (this.insideHead) return waits.responseHead;
    return this.starved ? waits.requestBody : waits.response;
  }
}
