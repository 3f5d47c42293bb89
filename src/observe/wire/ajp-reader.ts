import {
  AjpError,
  bodyLengthOf,
  decodeClientMessage,
  decodeRequestBody,
  decodeServerMessage,
  MAX_PACKET_SIZE,
  PacketReader,
  type ForwardRequest,
  type ResponseHead,
} from '../../ajp/index.js';
import { headerValue, parseLength, statusHasBody } from '../../http1/index.js';
import { ajpRefusal, inferred } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import type { Side } from '../../model/terms.js';
import type { Conversation } from './conversation.js';
import type { Exchange } from './exchange.js';
import type { Reader } from './reader.js';
import { beginsAjpRequest, beginsAjpResponse } from './sniff.js';

const REFUSAL_ADVICE = 'check the secret, and the attributes that the server allows';

const SEND_HEADERS = 4;
const beginsAjpHead = (bytes: Buffer): boolean => bytes[4] === SEND_HEADERS && beginsAjpResponse(bytes);

const newPackets = (): Record<Side, PacketReader> => ({
  client: new PacketReader('client', MAX_PACKET_SIZE),
  server: new PacketReader('server', MAX_PACKET_SIZE),
});

/** AJP/1.3. The two ends take turns, so after a gap or a fault both directions start afresh at the next request. */
export class AjpReader implements Reader {
  readonly #talk: Conversation;
  /** Undefined while lost. */
  #packets: Record<Side, PacketReader> | undefined;
  /** Body packets have no type: they are known by being due. */
  #bodyPacketsDue = 0;

  constructor(talk: Conversation, midstream: boolean) {
    this.#talk = talk;
    if (!midstream) this.#packets = newPackets();
  }

  data(from: Side, bytes: Buffer): void {
    const talk = this.#talk;
    if (!this.#packets && from === 'client' && beginsAjpRequest(bytes)) this.#packets = newPackets();
    if (!this.#packets && from === 'server' && !talk.current && beginsAjpHead(bytes)) {
      this.#packets = newPackets();
      talk.name('ajp/1.3');
      talk.beginUnseen();
    }
    const packets = this.#packets?.[from];
    if (!packets) return;
    packets.push(Buffer.from(bytes));
    try {
      for (let payload; (payload = packets.next());) {
        if (from === 'client') this.#fromClient(payload);
        else this.#fromServer(payload);
      }
      if (from === 'client' && packets.buffered > 0 && this.#bodyPacketsDue === 0) talk.headSince ??= talk.now;
    } catch (error) {
      if (!(error instanceof AjpError)) throw error;
      this.#invalid(from, error.message);
    }
  }

  gap(): void {
    this.#lose();
  }

  #lose(broken?: Facts): void {
    this.#packets = undefined;
    this.#bodyPacketsDue = 0;
    this.#talk.headSince = undefined;
    this.#talk.endUpload(false);
    this.#talk.loseResponse(broken);
  }

  #invalid(from: Side, detail: string): void {
    const talk = this.#talk;
    if (!talk.protocol) return talk.goOpaque();
    this.#lose({ detail });
    talk.report({ detail });
    if (from === 'client') talk.foresee({ reason: inferred('invalid_request', { detail }), fits: 'server' });
    else talk.foresee({ reason: inferred('invalid_response', { detail }), fits: 'client' });
  }

  #fromClient(payload: Buffer): void {
    const talk = this.#talk;
    if (this.#bodyPacketsDue > 0) return this.#upload(decodeRequestBody(payload).length);
    // Some front servers end a body with an empty packet that nobody called for.
    const message = payload.length > 0 ? decodeClientMessage(payload) : undefined;
    if (message) talk.name('ajp/1.3');
    if (message?.type === 'request') this.#begin(message.request, payload.length);
    talk.headSince = undefined;
  }

  #begin(request: ForwardRequest, headBytes: number): void {
    const { method, target, protocol, headers } = request;
    const length = bodyLengthOf(request);
    const stage = length === 0 ? 'sent' : length === 'unknown' ? 'on_call' : 'body';
    this.#bodyPacketsDue = stage === 'body' ? 1 : 0;
    const info = {
      method,
      target,
      version: /^HTTP\/(\d\.\d)$/.exec(protocol)?.[1] ?? null,
      contentLength: stage === 'body' ? Number(length) : undefined,
      traceparent: headerValue(headers, 'traceparent'),
      headers,
      host: headerValue(headers, 'host'),
      userAgent: headerValue(headers, 'user-agent'),
      forwarded: { secure: request.secure, client: request.remoteAddress },
    };
    this.#talk.begin(info, { stage, headBytes });
  }

  #upload(length: number): void {
    const talk = this.#talk;
    const exchange = talk.sending;
    this.#bodyPacketsDue--;
    if (!exchange) return;
    talk.uploaded(length);
    if (length === 0 || exchange.requestBytes >= (exchange.requestLength ?? Infinity)) talk.endUpload(true);
    else if (this.#bodyPacketsDue === 0) exchange.stage = 'on_call';
  }

  #fromServer(payload: Buffer): void {
    const talk = this.#talk;
    const message = decodeServerMessage(payload);
    const exchange = talk.current;
    if (message.type === 'cpong') {
      talk.trace.event('ping');
      return talk.rest('idle');
    }
    if (!talk.paired) return;
    if (!exchange) throw new AjpError('the server sent an AJP packet that no request asked for');
    talk.acknowledge(exchange);
    if (message.type === 'get_body') this.#callForBody(exchange);
    else if (message.type === 'head') this.#commit(exchange, message);
    else if (message.type === 'body') talk.downloaded(message.data.length);
    else this.#end(exchange, message.reuse);
  }

  #callForBody(exchange: Exchange): void {
    this.#bodyPacketsDue++;
    if (exchange.stage !== 'on_call') return;
    exchange.stage = 'body';
    exchange.upload.lastByteAt = this.#talk.now;
  }

  #commit(exchange: Exchange, { status, headers }: ResponseHead): void {
    if (status < 200 || exchange.download) return;
    const hasBody = exchange.method !== 'HEAD' && statusHasBody(status);
    const length = hasBody ? parseLength(headerValue(headers, 'content-length') ?? '') : undefined;
    exchange.commit(status, length, this.#talk.now);
  }

  #end(exchange: Exchange, reuse: boolean): void {
    if (!reuse) {
      exchange.responseRefusal = 'response_connection_close';
      exchange.omen = { reason: ajpRefusal(exchange.status, REFUSAL_ADVICE), fits: 'any' };
    }
    const { declared, actual } = exchange.responseBody;
    if (declared !== undefined && actual < declared)
      exchange.trace?.addFacts({ mismatch: { side: 'server', declared, actual } });
    // A body that the server has not called for is never sent.
    this.#talk.endUpload(false);
    this.#talk.endResponse();
  }
}
