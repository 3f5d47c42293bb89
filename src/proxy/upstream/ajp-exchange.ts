import {
  AjpError,
  contentLengthOf,
  decodeServerMessage,
  encodeRequestBody,
  END_OF_BODY,
  headerValues,
  maxRequestBody,
  PacketReader,
  type ResponseHead,
  type ServerMessage,
} from '../../ajp/index.js';
import { Cursor, statusHasBody } from '../../http1/index.js';
import { ajpRefusal, seen } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import { encodeAjpRequest } from './ajp-request.js';
import { UpstreamExchange } from './exchange.js';
import type { Failure } from './messages.js';

const CONTINUE = { status: 100, reason: 'Continue', headers: [], connection: undefined, length: undefined };

const REFUSAL_ADVICE = 'check the secret in CONNTRACE_AJP_SECRET';

/** The container asks for the request's body a packet at a time, so what it has not asked for waits here. */
export class AjpExchange extends UpstreamExchange {
  protected readonly speaks = 'ajp';
  readonly #packetSize = this.pool.settings.limits.upstreamPacketSize;
  readonly #packets = new PacketReader('server', this.#packetSize);
  readonly #unsent = new Cursor();
  /** The most that the body packet that we owe may hold, or 0. A body with a length owes its first one unasked. */
  #owed = this.request.framing.kind === 'length' ? maxRequestBody(this.#packetSize) : 0;
  #bodySent = this.requestEnded;
  #hasBody = false;

  protected readonly insideHead = false;

  protected get takesBody(): boolean {
    return this.#unsent.remaining === 0;
  }

  protected get bodyOwed(): number {
    return this.#hasBody ? (this.bodyLength ?? Infinity) : 0;
  }

  protected get starved(): boolean {
    return this.#owed > 0;
  }

  protected sendHead(headers: readonly string[]): void {
    this.connection.writeHead(encodeAjpRequest(this.request, headers, this.pool.settings));
    // AJP has no interim responses, and the container waits for the first packet before it looks at the request.
    if (this.request.expectsContinue) this.receiver.interim(CONTINUE);
  }

  protected sendBody(piece: Buffer): void {
    this.#unsent.append(piece);
    this.#pay();
  }

  protected sendEnd(): void {
    this.#pay();
  }

  protected decode(bytes: Buffer): void {
    this.#packets.push(bytes);
    try {
      for (let payload; this.active && (payload = this.#packets.next());) this.#on(decodeServerMessage(payload));
    } catch (error) {
      if (!(error instanceof AjpError)) throw error;
      const limit = error.kind === 'too_large' && { setting: 'upstreamPacketSize', limit: this.#packetSize };
      this.#refuse({ detail: error.message, ...limit });
    }
  }

  #on(message: ServerMessage): void {
    switch (message.type) {
      case 'get_body':
        return this.#onAsk(message.length);
      case 'head':
        return this.#onHead(message);
      case 'body':
        return this.#onBody(message.data);
      case 'end':
        return this.#onEnd(message.reuse);
      case 'cpong':
        throw new AjpError('a CPong came without a CPing');
    }
  }

  #onAsk(length: number): void {
    if (this.#owed > 0 || length === 0 || this.connection.blocked) {
      throw new AjpError("the request's body was asked for out of turn");
    }
    this.#owed = Math.min(length, maxRequestBody(this.#packetSize));
    this.#pay();
    if (!this.requestEnded && this.takesBody) this.receiver.wantsBody();
  }

  /** Sends the packet that is owed, if there is anything to put in it. */
  #pay(): void {
    if (this.#owed > 0 && (this.#unsent.remaining > 0 || this.requestEnded)) {
      const data = this.#unsent.take(this.#owed);
      this.#owed = 0;
      this.trace.requestBytes += data.length;
      this.connection.write(data.length > 0 ? encodeRequestBody(data) : END_OF_BODY);
    }
    if (this.#bodySent || !this.requestEnded || this.#unsent.remaining > 0) return;
    this.#bodySent = true;
    this.trace.bodyEnd();
  }

  #onHead({ status, reason, headers }: ResponseHead): void {
    if (this.response) throw new AjpError('a second response head came');
    if (status < 200) throw new AjpError(`the status is ${status}, which AJP cannot carry`);
    const length = contentLengthOf(headers);
    const connection = headerValues(headers, 'connection').join() || undefined;
    this.#hasBody = this.request.method !== 'HEAD' && statusHasBody(status);
    this.commit(
      { status, reason: reason === String(status) ? '' : reason, headers, connection, length },
      this.#hasBody ? length : undefined,
    );
  }

  #onBody(data: Buffer): void {
    if (!this.response) throw new AjpError('a body came before the response head');
    if (!this.#hasBody || data.length === 0) return;
    const actual = this.trace.responseBytes + data.length;
    if (actual > (this.bodyLength ?? Infinity)) this.#mismatch(actual);
    else this.deliver(data);
  }

  #onEnd(reuse: boolean): void {
    if (!this.response) throw new AjpError('the response ended before its head');
    if (this.trace.responseBytes < (this.bodyLength ?? 0)) return this.#mismatch(this.trace.responseBytes);
    this.complete({
      trailers: [],
      refusal: reuse ? undefined : ajpRefusal(this.response.status, REFUSAL_ADVICE),
      fault: this.#fault(),
    });
  }

  #fault(): Failure | undefined {
    if (this.#packets.buffered > 0) return seen('invalid_response', { detail: 'bytes came after its end' });
    // A body that has not been asked for is never sent, but the container waits for a packet that is owed.
    return this.#owed > 0 || this.connection.flushing ? this.answeredEarly() : undefined;
  }

  #mismatch(actual: number): void {
    this.#refuse({ mismatch: { side: 'server', declared: this.bodyLength!, actual } });
  }

  #refuse(facts: Facts): void {
    this.connection.fail(seen('invalid_response', facts));
  }
}
