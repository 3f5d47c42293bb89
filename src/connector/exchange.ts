import { STATUS_CODES, type IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import { expressRoute } from '../recorder/trace/express-route.js';
import type { ExchangeTrace } from '../recorder/trace/tracer.js';
import type { WaitTimer } from '../sockets/wait-timer.js';
import { Compressor } from './compression.js';
import type { Link } from './link.js';
import { aborted } from './node-http/node-errors.js';
import { drainRequest, releaseSignal, Request, type RequestSource } from './node-http/request.js';
import { Response, type Chunk, type ResponseSink } from './node-http/response.js';
import { headFrom, type OutgoingHead } from './node-http/response-headers.js';
import type { Arrival } from './protocol.js';
import type { Reply } from './reply.js';
import { RequestBody } from './request-body.js';

/** A socket that has become the application's, and what had been read past the request. */
export interface Handover {
  socket: Socket;
  head: Buffer;
}

/** Only ever moves forwards. `ended` is the handler's last word, and `sent` when that has left. */
export type Stage = 'open' | 'committed' | 'ended' | 'sent' | 'over';

/** The exchange behind a connector's request, and undefined for any other. */
export const exchangeOf = (req: IncomingMessage): Exchange | undefined => Request.sourceOf(req) as Exchange | undefined;

/** One request and its response, as the handler has them, whether they have a connection to themselves or a stream of one. */
export abstract class Exchange implements RequestSource, ResponseSink {
  readonly trace: ExchangeTrace;
  readonly link: Link;
  readonly arrival: Arrival;
  readonly req: Request;
  readonly res: Response;
  readonly body: RequestBody | undefined;
  readonly compressor: Compressor | undefined;
  stage: Stage = 'open';
  reply: Reply | undefined;
  /** After an error, nothing more of the request is read. */
  failed = false;
  /** Set for a stream that was lost by itself, whose connection may live on. */
  declare lostTo?: CloseCause;
  /** The handler's request and response have been cut off from the connection. */
  protected detached = false;

  #route: unknown;
  /** When the client began to wait for a 100 that it has not had. */
  #continueOwedSince: number | undefined;

  /** `socket` is the one that the handler sees. */
  constructor(link: Link, socket: Socket, arrival: Arrival, trace: ExchangeTrace) {
    const { settings } = link.host;
    const bodyTrace = socket === link.socket ? trace : undefined;
    this.arrival = arrival;
    this.link = link;
    this.trace = trace;
    this.req = new Request(this, socket, arrival.head, arrival.body !== undefined);
    this.compressor = settings.compression === 'off' ? undefined : new Compressor(this, settings);
    this.res = new Response(this.compressor ?? this, this.req, socket, arrival.refusal === undefined);
    this.body = arrival.body && new RequestBody(arrival.body, this.req, bodyTrace, settings.allowedTrailerHeaders);
    if (arrival.expectsContinue) this.#continueOwedSince = link.trace.now();
  }

  /** What times its waits. */
  abstract readonly timer: WaitTimer;

  abstract write(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined): boolean;

  abstract end(
    head: OutgoingHead,
    chunk: Chunk,
    encoding: BufferEncoding | undefined,
    trailers: readonly string[],
  ): void;

  /**
   * Ends the exchange in an error, as gently as its stage allows. Before the commit, the client gets `status` in
   * place of the handler's response. After it, the exchange is cut. A response that has ended is still delivered.
   */
  abstract fail(cause: CloseCause, facts: Facts, status: number, explanation?: string): void;

  /** Its handler threw, or rejected. */
  abstract threw(facts: Facts): void;

  /** Ends it now, in a way that the client cannot take for the end of the response. */
  abstract cut(cause: CloseCause, facts?: Facts): void;

  /** Something has changed that may let it go on, or change what it waits for. */
  protected abstract advance(): void;

  /** False if the client cannot be sent one. */
  protected abstract writeInterim(status: number, fields: readonly string[]): boolean;

  get responding(): boolean {
    return this.stage === 'open' || this.stage === 'committed';
  }

  /** The client waits for a 100, and has sent none of the body. */
  get bodyHeldBack(): boolean {
    return this.#continueOwedSince !== undefined;
  }

  readBody(): void {
    const { body } = this;
    if (!body) return void this.req.push(null);
    if (body.done || body.demand === 'discard' || body.demand === 'wanted') return;
    body.demand = 'wanted';
    if (this.bodyHeldBack && this.arrival.event === 'request') this.interim(100, []);
    this.advance();
  }

  abandonBody(facts?: Facts): void {
    if (this.detached || this.stage === 'over') return;
    if (facts) return this.destroy(facts);
    this.body?.discard();
    this.advance();
  }

  /** The body has begun to come, so the client is not waiting for a 100. */
  bodyArrived(): void {
    const since = this.#continueOwedSince;
    if (since === undefined) return;
    this.#continueOwedSince = undefined;
    this.trace.event('continue', { sent: false, tookMs: this.link.trace.now() - since });
  }

  /** Sends a 1xx response, unless the final one has begun or the client is too old for it. `fields` must be valid. */
  interim(status: number, fields: readonly string[]): void {
    if (this.stage !== 'open' || !this.writeInterim(status, fields)) return;
    const since = this.#continueOwedSince;
    if (status !== 100 || since === undefined) return;
    this.#continueOwedSince = undefined;
    this.trace.event('continue', { sent: true, tookMs: this.link.trace.now() - since });
  }

  destroy(facts: Facts): void {
    if (this.stage !== 'over') this.cut('application_closed', facts);
  }

  /** Express sets its route on the request whenever one matches, and tells nobody. */
  noteRoute(): void {
    const { route } = this.req as { route?: unknown };
    if (route === this.#route) return;
    this.#route = route;
    const pattern = expressRoute(this.req);
    if (pattern !== undefined) this.trace.route(pattern);
  }

  /** Tells the handler that its exchange is lost. What it does from now on has no effect. */
  detach(): void {
    if (this.detached) return;
    this.detached = true;
    const { req, res } = this;
    this.body?.discard();
    res.destroyed = true;
    process.nextTick(() => {
      if (!req.complete || !res.writableFinished) req.destroy(aborted());
      Response.close(res);
    });
  }

  /** Tells the handler that the response has been sent. */
  announceSent(): void {
    if (this.detached) return;
    const { req } = this;
    releaseSignal(req);
    Response.finish(this.res);
    // Ending a stream takes several turns, which a request without a body or a listener is spared.
    if (this.body || req.listenerCount('end') > 0 || req.listenerCount('close') > 0) drainRequest(req);
  }

  protected answer(status: number, explanation: string | undefined): void {
    const reason = STATUS_CODES[status] ?? 'Error';
    const text = `${status} ${reason}${explanation ? `: ${explanation}` : ''}\n`;
    this.end(headFrom(status, reason, ['Content-Type', 'text/plain; charset=utf-8']), text, undefined, []);
  }
}
