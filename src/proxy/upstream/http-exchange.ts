import {
  bodyDecoder,
  chunkOpening,
  CRLF,
  Cursor,
  declaredLength,
  DEFAULT_LIMITS,
  fieldLines,
  framingDoubt,
  hasToken,
  invalidResponse,
  lastChunk,
  ParseError,
  responseFraming,
  ResponseParser,
  responseRefusal,
  tokensOf,
  wasOffered,
  type BodyDecoder,
  type Framing,
  type ParseLimits,
  type ResponseHead,
} from '../../http1/index.js';
import { omenOf, PROMPT_MS, seen, type Hangup } from '../../lifecycle/index.js';
import type { UpstreamLimits } from '../settings.js';
import { UpstreamExchange } from './exchange.js';
import { surplus } from './idle.js';
import type { Failure, UpstreamResponse } from './messages.js';

/** Interim responses are passed on without backpressure, so their number is bounded. */
const MAX_INTERIM_RESPONSES = 100;

const parseLimits = ({ upstreamMaxHeaderSize }: UpstreamLimits): ParseLimits => ({
  maxHttpHeaderSize: upstreamMaxHeaderSize,
  maxHeaderCount: -1,
  maxExtensionSize: DEFAULT_LIMITS.maxExtensionSize,
  maxTrailerSize: upstreamMaxHeaderSize,
});

export class HttpExchange extends UpstreamExchange {
  protected readonly speaks = 'http';
  readonly #limits = parseLimits(this.pool.settings.limits);
  readonly #parser = new ResponseParser(this.#limits);
  #body: { head: ResponseHead; framing: Framing; decoder: BodyDecoder } | undefined;
  #interimResponses = 0;
  /** Set while the client holds its body back for a 100. */
  #expectingSince: number | undefined;

  protected readonly bodyOwed = Infinity;

  protected get takesBody(): boolean {
    return !this.connection.blocked;
  }

  protected get starved(): boolean {
    return !this.requestEnded && this.#expectingSince === undefined;
  }

  protected get insideHead(): boolean {
    return this.#parser.started;
  }

  protected sendHead(headers: readonly string[]): void {
    const { method, target, host, framing, upgrade, announcesEmpty, expectsContinue, acceptsTrailers } = this.request;
    let head = `${method} ${target} HTTP/1.1\r\nHost: ${host}\r\n${fieldLines(headers)}`;
    if (framing.kind === 'length') head += `Content-Length: ${framing.length}\r\n`;
    else if (framing.kind === 'chunked') head += 'Transfer-Encoding: chunked\r\n';
    else if (announcesEmpty) head += 'Content-Length: 0\r\n';
    if (expectsContinue) {
      head += 'Expect: 100-continue\r\n';
      this.#expectingSince = performance.now();
    }
    if (upgrade !== undefined) head += `Upgrade: ${upgrade}\r\nConnection: Upgrade\r\n`;
    // Tomcat and httpd give their Keep-Alive hint only to a request that says keep-alive.
    else if (acceptsTrailers) head += 'TE: trailers\r\nConnection: keep-alive, TE\r\n';
    else head += 'Connection: keep-alive\r\n';
    this.connection.writeHead(head + CRLF);
  }

  protected sendBody(piece: Buffer): void {
    if (piece.length === 0) return;
    if (this.#expectingSince !== undefined) this.#stopExpecting(false);
    this.trace.requestBytes += piece.length;
    if (this.request.framing.kind === 'chunked') this.connection.writeAll(chunkOpening(piece.length), piece, CRLF);
    else this.connection.write(piece);
  }

  protected sendEnd(trailers: readonly string[]): void {
    if (this.request.framing.kind === 'chunked') this.connection.write(lastChunk(trailers));
    this.trace.bodyEnd();
  }

  protected decode(bytes: Buffer): void {
    const input = new Cursor(bytes);
    while (!this.#body && this.active) {
      const head = this.#parser.read(input);
      if (!head) return;
      const error = head instanceof ParseError ? head : this.#onHead(head, input);
      if (error) return this.#refuse(error);
    }
    while (this.#body && this.active) {
      const { decoder } = this.#body;
      const piece = decoder.read(input);
      if (piece instanceof ParseError) return this.#refuse(piece);
      if (decoder.done) return this.#complete(piece, input.remaining > 0 ? input.takeRest() : undefined);
      if (!piece) return;
      this.deliver(piece);
    }
  }

  override hungUp(hangup: Hangup): void {
    if (this.#body?.framing.kind !== 'close' || hangup.how !== 'fin') return super.hungUp(hangup);
    this.#complete(undefined, undefined);
    this.connection.holder?.hungUp(hangup);
  }

  #onHead(head: ResponseHead, input: Cursor): ParseError | undefined {
    const { status, reason, rawHeaders: headers, connection } = head;
    const response: UpstreamResponse = { status, reason, headers, connection, length: declaredLength(head) };
    if (status === 101) return this.#onUpgrade(head, response, input);
    if (status < 200) return this.#onInterim(response);

    const framing = responseFraming(head, this.request.method);
    if (framing instanceof ParseError) return framing;
    const doubt = framingDoubt(head);
    if (doubt) return invalidResponse(doubt);
    // The header goes no further, so any other coding would reach the client unannounced.
    if (head.transferEncoding !== undefined && tokensOf(head.transferEncoding).join() !== 'chunked') {
      return invalidResponse('the transfer coding is not supported', 'Transfer-Encoding');
    }
    this.#body = { head, framing, decoder: bodyDecoder(framing, this.#limits) };
    const bodiless = framing.kind === 'none' && response.length !== 0;
    this.commit(response, bodiless ? undefined : response.length);
    return undefined;
  }

  #onInterim(response: UpstreamResponse): ParseError | undefined {
    if (++this.#interimResponses > MAX_INTERIM_RESPONSES) {
      return invalidResponse(`more than ${MAX_INTERIM_RESPONSES} interim responses came`);
    }
    if (response.status === 100 && this.#expectingSince !== undefined) this.#stopExpecting(true);
    this.receiver.interim(response);
    return undefined;
  }

  #onUpgrade(head: ResponseHead, response: UpstreamResponse, input: Cursor): ParseError | undefined {
    if (this.request.upgrade === undefined) return invalidResponse('it switches protocols, which nobody had asked for');
    if (head.upgrade === undefined || tokensOf(head.upgrade).length === 0)
      return invalidResponse('it switches protocols without naming one', 'Upgrade');
    if (!wasOffered(head.upgrade, this.request.upgrade))
      return invalidResponse('it switches to a protocol that was not offered', 'Upgrade');
    this.trace.commit(response.status);
    this.trace.endRequest();
    this.trace.event('upgrade', { protocol: head.upgrade });
    this.trace.keepAlive();
    this.connection.holder = undefined;
    this.pool.detach(this.connection);
    this.receiver.upgraded(response, input.takeRest());
    return undefined;
  }

  #stopExpecting(sent: boolean): void {
    const tookMs = performance.now() - this.#expectingSince!;
    this.#expectingSince = undefined;
    // A client need not wait at all, and then it has lost nothing.
    if (sent || tookMs >= PROMPT_MS) this.trace.event('continue', { sent, tookMs });
  }

  #complete(last: Buffer | undefined, rest: Buffer | undefined): void {
    const { head, framing, decoder } = this.#body!;
    const { habits } = this.connection;
    const said = responseRefusal(head, framing);
    const omen =
      said &&
      omenOf(
        { number: this.trace.number, stage: this.#expectingSince === undefined ? 'sent' : 'expecting' },
        {
          status: head.status,
          refusal: said,
          saysClose: hasToken(head.connection, 'close'),
          lastAllowed: habits.oneRequestLeft,
        },
      );
    const length = this.bodyLength;
    habits.hinted(head.keepAlive);
    this.complete({
      last,
      trailers: decoder.rawTrailers,
      refusal: omen?.reason,
      fault: rest ? surplus(rest, length) : this.#unsent(),
      hint: head.keepAlive,
      length,
    });
  }

  /** Set where some of the body was not sent, since the upstream would read our next request as the rest of it. */
  #unsent(): Failure | undefined {
    const { framing } = this.request;
    const sent = this.requestEnded || (framing.kind === 'length' && framing.length === this.trace.requestBytes);
    if (sent && !this.connection.flushing) return undefined;
    if (this.#expectingSince === undefined) return this.answeredEarly();
    return seen('expectation_refused', { status: this.response!.status });
  }

  #refuse({ cause, facts }: ParseError): void {
    if (cause === 'header_too_large') facts.setting = 'upstreamMaxHeaderSize';
    this.connection.fail(seen(cause, facts));
  }
}
