import { STATUS_CODES } from 'node:http';
import * as http1 from '../../http1/index.js';
import { CRLF, hasToken, ParseError, type Cursor, type RequestHead } from '../../http1/index.js';
import type { Link } from '../link.js';
import type { Arrival, Codec } from '../protocol.js';
import { withoutHeader } from '../reply.js';
import type { IncomingHead } from '../node-http/request.js';
import type { Chunk } from '../node-http/response.js';
import type { OutgoingHead } from '../node-http/response-headers.js';

/** HTTP/0.9, 1.0 and 1.1. */
export class HttpCodec implements Codec {
  /** The client understands chunks and interim responses. */
  canStream = true;
  readonly streamsInChunks = true;

  readonly #link: Link;
  readonly #parser: http1.RequestParser;
  /** The latest request, until its response has ended. */
  #request: RequestHead | undefined;
  #chunked = false;

  constructor(link: Link) {
    this.#link = link;
    this.#parser = new http1.RequestParser(link.host.settings);
  }

  get headStarted(): boolean {
    return this.#parser.started;
  }

  get partialHead(): IncomingHead | undefined {
    return this.#request ?? this.#parser.partial;
  }

  readHead(input: Cursor): Arrival | ParseError | undefined {
    const head = this.#parser.read(input);
    if (!head || head instanceof ParseError) return head;
    const { settings } = this.#link.host;
    this.#request = head;
    if (head.version !== '1.1' && this.#link.trace.requests === 0)
      this.#link.trace.update({ protocol: `http/${head.version}` });

    const fault = http1.checkRequest(head);
    const event = this.#eventFor(head, fault);
    if (event instanceof ParseError) return event;
    if (head.version === '1.0' && head.transferEncoding !== undefined) {
      return http1.invalidRequest('an HTTP/1.0 request has Transfer-Encoding', 'Transfer-Encoding');
    }
    const framing = http1.requestFraming(head);
    if (framing instanceof ParseError) return framing;

    const restricted = head.userAgent !== undefined && settings.restrictedUserAgents?.test(head.userAgent) === true;
    const hasBody = framing.kind !== 'none' && event !== 'upgrade' && event !== 'connect';
    const doubt = http1.framingDoubt(head);
    this.canStream = head.version === '1.1' && !restricted;
    return {
      head: doubt === undefined ? head : withOneFraming(head),
      body: hasBody ? http1.bodyDecoder(framing, settings) : undefined,
      refusal: doubt
        ? 'invalid_request'
        : (http1.requestRefusal(head) ?? (restricted ? 'restricted_user_agent' : undefined)),
      refusalFacts: doubt === undefined ? undefined : { detail: doubt },
      expectsContinue: this.canStream && http1.expectsContinue(head),
      event,
    };
  }

  writeInterim(status: number, fields: readonly string[]): boolean {
    if (this.canStream) this.#link.output.addText(http1.responseHeadText(status, STATUS_CODES[status] ?? '', fields));
    return this.canStream;
  }

  writeHead(head: OutgoingHead, hasBody: boolean, keepAlive: boolean): void {
    const { status, reason, length } = head;
    this.#chunked = hasBody && length === undefined && this.canStream && !head.refusesChunks;
    if (this.#request?.version === '0.9') return;
    let text = status === 200 && reason === 'OK' ? http1.OK_LINE : http1.statusLine(status, reason);
    text += http1.fieldLines(head.fields);
    if (length !== undefined) text += `Content-Length: ${length}\r\n`;
    else if (this.#chunked) text += `Transfer-Encoding: ${endingInChunked(head.transferEncoding)}\r\n`;
    text += this.#connectionLines(head, keepAlive);
    this.#link.output.addText(text + CRLF);
  }

  writeBody(chunk: Chunk, encoding: BufferEncoding | undefined, length: number): void {
    const { output } = this.#link;
    if (this.#chunked) output.addText(http1.chunkOpening(length));
    output.add(chunk, encoding, length);
    if (this.#chunked) output.addText(CRLF);
  }

  writeEnd(trailers: readonly string[]): void {
    if (this.#chunked) this.#link.output.addText(http1.lastChunk(trailers));
    this.#request = undefined;
  }

  #eventFor(head: RequestHead, fault: ParseError | undefined): Arrival['event'] | ParseError {
    if (fault) return fault.status === 417 && this.#hears('checkExpectation') ? 'checkExpectation' : fault;
    if (head.method === 'CONNECT') {
      return this.#hears('connect') ? 'connect' : http1.invalidRequest('this server takes no CONNECT', undefined, 501);
    }
    if (http1.wantsUpgrade(head) && this.#hears('upgrade')) return 'upgrade';
    return http1.expectsContinue(head) && this.#hears('checkContinue') ? 'checkContinue' : 'request';
  }

  #hears(event: string): boolean {
    return this.#link.host.events.listenerCount(event) > 0;
  }

  #connectionLines(head: OutgoingHead, keepAlive: boolean): string {
    // A close that the client has not asked for is announced all the same, or its next request would be lost.
    if (head.hidesConnection && (keepAlive || http1.requestRefusal(this.#request!))) return '';
    return keepAlive ? this.#keepAliveLines(head) : closeLine(head.connection);
  }

  #keepAliveLines({ connection, fields }: OutgoingHead): string {
    const request = this.#request!;
    const { useKeepAliveResponseHeader, keepAliveTimeout } = this.#link.host.settings;
    const announce = useKeepAliveResponseHeader && keepAliveTimeout > 0 && hasToken(request.connection, 'keep-alive');
    if ((announce || !this.canStream) && !hasToken(connection, 'keep-alive')) {
      connection = connection ? `${connection}, keep-alive` : 'keep-alive';
    }
    const line = connection ? `Connection: ${connection}\r\n` : '';
    if (!announce || http1.headerValue(fields, 'keep-alive') !== undefined) return line;
    return `${line}Keep-Alive: timeout=${Math.floor(keepAliveTimeout / 1000)}\r\n`;
  }
}

function closeLine(connection: string | undefined): string {
  const others = http1.tokensOf(connection ?? '').filter((token) => token !== 'close' && token !== 'keep-alive');
  return `Connection: ${['close', ...others].join(', ')}\r\n`;
}

function endingInChunked(codings: string | undefined): string {
  if (codings === undefined) return 'chunked';
  const others = http1.tokensOf(codings).filter((coding) => coding !== 'chunked' && coding !== 'identity');
  return [...others, 'chunked'].join(', ');
}

/** A handler, and any server that it forwards to, must not see a Content-Length that chunking overrode. */
function withOneFraming(head: RequestHead): IncomingHead {
  if (head.transferEncoding === undefined) return head;
  const { method, target, version, host, userAgent, traceparent } = head;
  return {
    method,
    target,
    version,
    host,
    userAgent,
    traceparent,
    rawHeaders: withoutHeader(head.rawHeaders, 'content-length'),
  };
}
