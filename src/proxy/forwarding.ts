import { STATUS_CODES } from 'node:http';
import type { Exchange, SerialExchange } from '../connector/index.js';
import type { Limit } from '../sockets/wait-timer.js';
import type { RequestHead } from '../http1/index.js';
import type { Facts } from '../model/facts.js';
import { cancellation, upstreamFault } from './consequences.js';
import { responseHeaders, trailersToPass } from './headers.js';
import { upstreamRequest, type RequestRules } from './request.js';
import { Tunnel } from './tunnel.js';
import { atTurnEnd } from './turn-end.js';
import { Upload } from './upload.js';
import { AjpExchange } from './upstream/ajp-exchange.js';
import { fitsAjpPacket } from './upstream/ajp-request.js';
import type { UpstreamConnection } from './upstream/connection.js';
import type { UpstreamExchange } from './upstream/exchange.js';
import { HttpExchange } from './upstream/http-exchange.js';
import type { Failure, Receiver, UpstreamRequest, UpstreamResponse } from './upstream/messages.js';
import type { Borrower, Pool } from './upstream/pool.js';

/** RFC 9110 §9.2.2. */
const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);
/** As text, a small body joins its head in one plain write, which costs less than a vectored one. */
const TEXT_BODY_BYTES = 4096;

/** Takes one client's request to the upstream, and brings back the response or the reason why there is none. */
export class Forwarding implements Borrower, Receiver {
  readonly #request: UpstreamRequest;
  readonly #upload: Upload | undefined;
  #upstream: UpstreamExchange | undefined;
  /** Not written until some of its body follows or the read ends, so that a fault just behind it can still be a 502. */
  #response: UpstreamResponse | undefined;
  /** The connection on which the first attempt failed. */
  #retryOf: string | undefined;
  /** `performance.now()` when it joined the pool's queue, while it is there. */
  #queuedAt: number | undefined;
  #continued = false;
  #finished = false;

  constructor(
    private readonly front: Exchange,
    head: RequestHead,
    private readonly pool: Pool,
    rules: RequestRules,
  ) {
    this.#request = upstreamRequest(front, head, rules);
    if (front.body) this.#upload = new Upload(front.req, head.connection, IDEMPOTENT.has(head.method));
  }

  start(): void {
    const { settings } = this.pool;
    if (settings.origin.scheme === 'ajp' && !fitsAjpPacket(this.#request, settings, this.pool.tracer)) {
      const detail = "the request's head does not fit into an AJP packet";
      return this.#answer(
        431,
        { detail, setting: 'upstreamPacketSize', limit: settings.limits.upstreamPacketSize },
        detail,
      );
    }
    this.front.res.on('close', () => this.#finished || this.#cancel());
    this.pool.acquire(this);
  }

  borrow(connection: UpstreamConnection, idleMs: number | undefined): void {
    const Speaker = this.pool.settings.origin.scheme === 'ajp' ? AjpExchange : HttpExchange;
    const queuedMs = this.#queuedAt && performance.now() - this.#queuedAt;
    this.#queuedAt = undefined;
    const upstream = (this.#upstream = new Speaker(this.pool, connection, idleMs, this.#request, this, queuedMs));
    if (this.#retryOf) upstream.trace.event('retry', { connection: this.#retryOf });
    upstream.start();
  }

  turnAway(status: number, facts: Facts): void {
    const connection = this.pool.lose(this.#request, this.#queuedAt ?? performance.now(), facts);
    this.#answer(status, { ...facts, connection }, facts.detail!);
  }

  queued(limit: Limit): void {
    this.#queuedAt = performance.now();
    this.timedBy(limit);
  }

  /** The client's exchange has no timer of its own for the wait on the upstream. */
  timedBy(limit: Limit | undefined): void {
    this.front.timer.foresee(limit);
  }

  wantsBody(): void {
    this.#upload?.flowTo(this.#upstream!);
  }

  interim(response: UpstreamResponse): void {
    if (response.status === 100) {
      if (this.#continued || !this.#request.expectsContinue) return;
      this.#continued = true;
    }
    this.front.interim(response.status, responseHeaders(response));
  }

  head(response: UpstreamResponse): void {
    this.#response = response;
  }

  body(piece: Buffer): boolean {
    const { res } = this.front;
    const wasBlocked = res.writableNeedDrain;
    this.#writeHead();
    if (res.write(piece)) return true;
    if (!wasBlocked) res.once('drain', () => this.#upstream!.resume());
    return false;
  }

  flush(): void {
    if (this.#writeHead()) this.front.res.flushHeaders();
  }

  end(last: Buffer | undefined, trailers: readonly string[]): void {
    const { res } = this.front;
    this.#finish();
    this.#writeHead();
    if (trailers.length > 0) res.addTrailers(trailersToPass(trailers, this.#response!.connection));
    if (!last || last.length > TEXT_BODY_BYTES) return atTurnEnd(() => res.end(last));
    const text = last.toString('latin1');
    atTurnEnd(() => res.end(text, 'latin1'));
  }

  upgraded(response: UpstreamResponse, rest: Buffer): void {
    const { connection } = this.#upstream!;
    if (this.front.res.destroyed) return connection.close(...cancellation(this.front.link.trace));
    this.#finish();
    // No HTTP/2 stream asks for an upgrade, so the exchange is HTTP/1's.
    new Tunnel(this.front as SerialExchange, connection).open(response, rest);
  }

  failed(failure: Failure): void {
    const { front } = this;
    const { trace } = this.#upstream!.connection;
    const connection = trace.id;
    if (front.res.destroyed) return;
    // The second attempt has a new connection, which cannot be stale: there is no third.
    if (failure.stale && IDEMPOTENT.has(this.#request.method) && this.#upload?.repeatable !== false) {
      this.#retryOf = connection;
      this.#upload?.hold();
      front.trace.event('retry', { connection });
      return this.pool.replace(this);
    }

    const told = upstreamFault(trace, failure);
    if (!front.res.headersSent)
      return this.#answer(failure.timedOut ? 504 : 502, told, `${failure.cause} on ${connection}`);
    this.#finish();
    front.trace.event('error', told);
    front.cut('server_aborted', told);
  }

  /** False if it had been written before. */
  #writeHead(): boolean {
    const { res } = this.front;
    if (res.headersSent) return false;
    const response = this.#response!;
    const headers = responseHeaders(response);
    if (response.length !== undefined) headers.push('Content-Length', String(response.length));
    res.writeHead(response.status, response.reason, headers);
    return true;
  }

  /** An answer of our own. `explanation` goes to the client, so it names no address. */
  #answer(status: number, facts: Facts, explanation: string): void {
    const { res, trace } = this.front;
    this.#finish();
    trace.event('error', { ...facts, status });
    res.writeHead(status, ['Content-Type', 'text/plain; charset=utf-8']);
    res.end(`${status} ${STATUS_CODES[status]}: ${explanation}\n`);
  }

  #cancel(): void {
    this.#finish();
    this.pool.withdraw(this);
    const [cause, facts] = cancellation(this.front.link.trace, this.front.lostTo);
    if (this.#queuedAt) this.pool.lose(this.#request, this.#queuedAt, facts);
    else this.#upstream?.cancel(cause, facts);
  }

  #finish(): void {
    this.#finished = true;
    this.timedBy(undefined);
    this.#upload?.stop();
  }
}
