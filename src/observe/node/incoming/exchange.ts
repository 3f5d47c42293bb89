import type { IncomingMessage } from 'node:http';
import { upgradeProtocol } from '../../../http1/upgrade.js';
import { refusalIn, type Body } from '../../../lifecycle/index.js';
import type { Facts } from '../../../model/facts.js';
import type { CloseCause } from '../../../model/terms.js';
import { expressRoute } from '../../../recorder/trace/express-route.js';
import type { ConnectionTrace, ExchangeTrace } from '../../../recorder/trace/tracer.js';
import { headField, rawHeader, toLength, type NodeResponse } from '../internals.js';

const SAYS_CLOSE = /\bclose\b/i;

/**
 * Whether a request asks for keep-alive, for one that was parsed before tracing began: the parser does not keep its
 * verdict.
 */
export function asksToStay({ httpVersion, rawHeaders }: IncomingMessage): boolean {
  const connection = rawHeader(rawHeaders, 'connection') ?? '';
  return httpVersion === '1.1' ? !SAYS_CLOSE.test(connection) : /\bkeep-alive\b/i.test(connection);
}

/** A request that a server received, and its response. */
export class IncomingExchange {
  readonly trace: ExchangeTrace;
  /** Missing for an upgrade, which the application answers on the socket. */
  response: NodeResponse | undefined;
  /** Whether some of the request's body has yet to come. */
  bodyDue: boolean;
  status: number | undefined;
  /** The whole response has been handed to the kernel. */
  answered = false;
  /** Set sooner than `answered` where the connection ends after the last byte, and before the application's `end()`. */
  endRecorded = false;

  readonly #connection: ConnectionTrace;
  readonly #requestLength: number | undefined;
  readonly #wantsKeepAlive: boolean;
  #responseLength: number | undefined;
  #hasLength = false;
  #continueNoted = false;
  #routed = false;

  constructor(
    connection: ConnectionTrace,
    readonly request: IncomingMessage,
    wantsKeepAlive: boolean,
    readonly startedAt: number,
    forSpan: boolean,
    /** Some of its bytes may have passed uncounted, so the counts must not be held against a Content-Length. */
    private readonly joinedLate = false,
  ) {
    const raw = request.rawHeaders;
    const length = joinedLate ? undefined : toLength(rawHeader(raw, 'content-length'));
    this.#connection = connection;
    this.#wantsKeepAlive = wantsKeepAlive;
    this.#requestLength = length;
    this.bodyDue = length === undefined ? rawHeader(raw, 'transfer-encoding') !== undefined : length > 0;
    if (joinedLate) this.bodyDue = !request.complete;
    this.trace = connection.parse({
      method: request.method ?? null,
      target: request.url ?? null,
      version: request.httpVersion,
      startedAt,
      rawHeaders: raw,
      contentLength: length,
      traceparent: rawHeader(raw, 'traceparent'),
      host: forSpan ? rawHeader(raw, 'host') : undefined,
      userAgent: forSpan ? rawHeader(raw, 'user-agent') : undefined,
    });
  }

  /** Whether the client has all of the response, though the application may not have called `end()`. */
  get delivered(): boolean {
    const { response } = this;
    if (this.answered || !response || this.status === undefined || response.writableLength > 0) return this.answered;
    return (
      response.writableEnded || !response._hasBody || this.trace.responseBytes >= (this.#responseLength ?? Infinity)
    );
  }

  /** The client holds its body back until it has had a 100. */
  get awaitsContinue(): boolean {
    return !!this.response?._expect_continue && !this.response._sent100 && this.trace.requestBytes === 0;
  }

  route(route: string | undefined): void {
    if (route === undefined) return;
    if (!this.#routed) this.trace.route(route);
    this.#routed = true;
  }

  /** Records what the handler has done so far that has no hook of its own. */
  catchUp(): void {
    if (this.response?._sent100) this.#noteContinue({ sent: true });
    if (!this.#routed && 'route' in this.request) this.route(expressRoute(this.request));
  }

  received(bytes: number): void {
    if (this.awaitsContinue) this.#noteContinue({ sent: false, tookMs: this.#connection.now() - this.startedAt });
    this.trace.requestBytes += bytes;
  }

  commit(response: NodeResponse): void {
    this.catchUp();
    this.status = response.statusCode;
    // For an HTTP/1.0 client Node knows the length, but sends it only if the application does.
    const declared = response.useChunkedEncodingByDefault
      ? response._contentLength
      : headField(response._header!, 'content-length');
    const length = response.chunkedEncoding || !response._hasBody ? undefined : toLength(declared);
    this.#hasLength = length !== undefined;
    this.#responseLength = this.joinedLate ? undefined : length;
    this.trace.commit(this.status, this.#responseLength);
  }

  /** Why the response that has been committed does not keep the connection. */
  refusal(): CloseCause | undefined {
    const { request } = this;
    const response = this.response!;
    if (!response._last && !response.maxRequestsOnConnectionReached) return undefined;
    const saysClose = SAYS_CLOSE.test(headField(response._header!, 'connection') ?? '');
    if (!response._last) return saysClose ? 'max_keep_alive_requests' : undefined;

    // Node refuses such a request itself, before the application sees it.
    const lacksHost = request.httpVersion === '1.1' && rawHeader(request.rawHeaders, 'host') === undefined;
    if (lacksHost && this.status === 400) return 'invalid_request';
    if (request.httpVersion === '0.9') return 'http09';
    if (!this.#wantsKeepAlive) {
      const asked = SAYS_CLOSE.test(rawHeader(request.rawHeaders, 'connection') ?? '');
      return asked || request.httpVersion !== '1.0' ? 'request_connection_close' : 'http10_no_keep_alive';
    }
    if (response._expect_continue && !response._sent100) return 'expectation_refused';
    const delimited = !response._hasBody || response.chunkedEncoding || this.#hasLength;
    const refusal = delimited ? 'response_connection_close' : 'response_not_delimited';
    return refusalIn({ status: this.status!, refusal, saysClose: saysClose && request.httpVersion !== '1.0' });
  }

  end(): void {
    this.answered = true;
    this.recordEnd();
  }

  recordEnd(): void {
    if (this.endRecorded) return;
    this.endRecorded = true;
    this.trace.endRequest();
    const declared = this.#responseLength;
    const actual = this.trace.responseBytes;
    if (declared === undefined || declared === actual) return;
    const facts: Facts = { mismatch: { side: 'server', declared, actual } };
    this.trace.event('error', facts);
    this.trace.addFacts(facts);
    this.#connection.addFacts(facts);
  }

  /** For a close that comes before the rest of an answered request's body. */
  noteUnread(): void {
    if (!this.bodyDue || this.status === undefined) return;
    const declared = this.awaitsContinue ? undefined : this.#requestLength;
    this.#connection.addFacts({ status: this.status, unreadBytes: declared && declared - this.trace.requestBytes });
  }

  /** The application has answered an upgrade request. Returns what the connection now speaks. */
  upgrade(status: number): string {
    const { request, trace } = this;
    const accepted = request.method === 'CONNECT' ? status < 300 : status === 101;
    const protocol = upgradeProtocol(request.method, rawHeader(request.rawHeaders, 'upgrade'));
    trace.commit(status);
    trace.endRequest();
    if (accepted) trace.event('upgrade', { protocol });
    trace.keepAlive();
    return accepted ? protocol : 'http/1.1';
  }

  /** The request's body so far, unless an answer or a missing 100 has given the client a reason to stop. */
  get awaitedBody(): Body | undefined {
    const excused = this.status !== undefined || this.awaitsContinue;
    return excused ? undefined : { declared: this.#requestLength, actual: this.trace.requestBytes };
  }

  #noteContinue(facts: Facts): void {
    if (!this.#continueNoted) this.trace.event('continue', facts);
    this.#continueNoted = true;
  }
}
