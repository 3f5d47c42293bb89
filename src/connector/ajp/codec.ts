import * as ajp from '../../ajp/index.js';
import { AjpError, type ForwardRequest } from '../../ajp/index.js';
import { headerValue, invalidRequest, ParseError, type Cursor } from '../../http1/index.js';
import { foreignFacts } from '../../model/spoken.js';
import { exchangeOf } from '../exchange.js';
import type { Link } from '../link.js';
import type { Arrival, Codec } from '../protocol.js';
import type { IncomingHead, Request } from '../node-http/request.js';
import type { Chunk } from '../node-http/response.js';
import type { OutgoingHead } from '../node-http/response-headers.js';
import type { Admission } from './admission.js';
import { AjpBody } from './body.js';
import { detailsOf, socketView } from './forwarded.js';
import { Inbox } from './inbox.js';

/** AJP/1.3, as the container. */
export class AjpCodec implements Codec {
  readonly canStream = true;
  pinged = false;
  partialHead: IncomingHead | undefined;

  readonly #link: Link;
  readonly #admission: Admission;
  readonly #inbox: Inbox;
  #request: ForwardRequest | undefined;
  #body: AjpBody | undefined;
  /** The response has ended, but its last packet is held back. */
  #endOwed = false;

  constructor(link: Link, admission: Admission) {
    this.#link = link;
    this.#admission = admission;
    this.#inbox = new Inbox(link.host.settings.packetSize);
  }

  get headStarted(): boolean {
    return this.#inbox.started;
  }

  readHead(input: Cursor): Arrival | ParseError | undefined {
    const { bytes } = input;
    try {
      for (let payload; !this.#link.closed && (payload = this.#inbox.next(input));) {
        const message = ajp.decodeClientMessage(payload);
        if (message.type === 'request') return this.#arrive(message.request);
        this.#answerPing();
      }
      return undefined;
    } catch (error) {
      if (!(error instanceof AjpError)) throw error;
      return this.#refuse(error, bytes);
    }
  }

  prepare(req: Request): void {
    const exchange = exchangeOf(req)!;
    const details = detailsOf(this.#request!);
    const socket = socketView(this.#link.socket, this.#request!, details);
    Object.assign(req, { socket, ajp: details });
    exchange.res.socket = socket;
    if (this.#body) this.#body.unwanted = () => exchange.body!.demand === 'discard';
  }

  askForBody(): void {
    const call = this.#body!.call();
    if (call) this.#send(call);
  }

  /** AJP has no interim responses. The front server answers `Expect` itself. */
  writeInterim(): boolean {
    return false;
  }

  writeHead({ status, reason, fields, length, connection }: OutgoingHead): void {
    const headers = [...fields];
    if (length !== undefined) headers.push('Content-Length', String(length));
    if (connection !== undefined) headers.push('Connection', connection);
    try {
      this.#add(ajp.encodeResponseHead({ status, reason, headers }, this.#inbox.packetSize));
    } catch (error) {
      const tooLarge = error instanceof AjpError && error.kind === 'too_large';
      throw tooLarge ? new AjpError(`the response's head does not fit packetSize: ${error.message}`) : error;
    }
  }

  writeBody(chunk: Chunk, encoding: BufferEncoding | undefined): void {
    const data = typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;
    this.#add(ajp.encodeResponseBody(data, this.#inbox.packetSize));
  }

  writeFlush(): void {
    this.#add(ajp.FLUSH);
  }

  writeEnd(_trailers: readonly string[], keepAlive: boolean): void {
    // After the last packet the front server sends no more of the body, which the handler may still be reading.
    this.#endOwed = keepAlive && this.#body?.done === false;
    this.#add(this.#endOwed ? ajp.FLUSH : endPacket(keepAlive));
  }

  onDecision(keepAlive: boolean): void {
    if (this.#endOwed) this.#send(endPacket(keepAlive));
    this.#endOwed = false;
    this.#request = this.#body = this.partialHead = undefined;
  }

  #arrive(request: ForwardRequest): Arrival | ParseError {
    const head = (this.partialHead = headOf(request));
    const fault = this.#admission(request);
    if (fault) return fault;
    const length = ajp.bodyLengthOf(request);
    this.#request = request;
    this.#body = length === 0 ? undefined : new AjpBody(this.#inbox, length);
    // The version and the Connection header are about the client's connection to the front server, not this one.
    return { head, body: this.#body, refusal: undefined, expectsContinue: false, event: 'request' };
  }

  #answerPing(): void {
    const link = this.#link;
    // A CPing that goes unanswered tells the front server to try another back end.
    if (link.host.state === 'paused') return link.cut('server_paused');
    if (link.output.blocked)
      return link.cut('invalid_request', { detail: 'CPings kept coming, and no CPong was read' });
    this.pinged = true;
    this.#send(ajp.CPONG);
    link.trace.event('ping');
    link.timer.restart(link.host.waits.idle);
  }

  #refuse({ kind, message }: AjpError, bytes: Buffer): ParseError | undefined {
    if (kind === 'malformed') return invalidRequest(message);
    if (kind === 'too_large') {
      return new ParseError('header_too_large', 400, message, undefined, 'packetSize', this.#inbox.packetSize);
    }
    // A peer that speaks something else could not read an answer.
    const foreign = kind === 'not_ajp' && this.#link.trace.requests === 0 && foreignFacts('client', bytes, 'ajp');
    this.#link.cut(kind === 'tls' ? 'tls_on_plain_port' : 'invalid_request', foreign || { detail: message });
    return undefined;
  }

  #add(packets: Buffer): void {
    this.#link.output.add(packets, undefined, packets.length);
  }

  #send(packet: Buffer): void {
    this.#add(packet);
    this.#link.output.flush();
  }
}

const endPacket = (reuse: boolean): Buffer => (reuse ? ajp.END_AND_REUSE : ajp.END_AND_CLOSE);

const headOf = ({ method, target, protocol, headers, secure, remoteAddress }: ForwardRequest): IncomingHead => ({
  method,
  target,
  // Frameworks take version 2 to mean node:http2's API.
  version: protocol === 'HTTP/1.0' ? '1.0' : protocol === 'HTTP/0.9' ? '0.9' : '1.1',
  rawHeaders: headers,
  host: headerValue(headers, 'host'),
  userAgent: headerValue(headers, 'user-agent'),
  forwarded: { secure, client: remoteAddress },
  traceparent: headerValue(headers, 'traceparent'),
});
