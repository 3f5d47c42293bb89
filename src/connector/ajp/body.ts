import { AjpError, decodeRequestBody, encodeGetBody, maxRequestBody } from '../../ajp/index.js';
import { invalidRequest, type BodyDecoder, type Cursor, type ParseError } from '../../http1/index.js';
import type { Inbox } from './inbox.js';

/** A request's body, which the front server sends a packet at a time, and only when called for. */
export class AjpBody implements BodyDecoder {
  bytes = 0;
  readonly rawTrailers: readonly string[] = [];
  /** Whether the handler has no use for the rest. It is then left with the front server, not fetched and discarded. */
  unwanted: () => boolean = () => false;

  readonly #inbox: Inbox;
  /** Infinity until the end of a body of unknown length. */
  #length: number;
  /** A packet is on its way. It has no type, so it must be read here or it would be taken for a request. */
  #due: boolean;

  constructor(inbox: Inbox, length: number | 'unknown') {
    this.#inbox = inbox;
    this.#length = length === 'unknown' ? Infinity : length;
    this.#due = length !== 'unknown';
  }

  get done(): boolean {
    return !this.#due && (this.bytes === this.#length || this.unwanted());
  }

  get owed(): number {
    return this.#length === Infinity ? 0 : this.#length - this.bytes;
  }

  /** The packet that calls for more, unless more is on its way. */
  call(): Buffer | undefined {
    if (this.#due || this.done) return undefined;
    this.#due = true;
    return encodeGetBody(maxRequestBody(this.#inbox.packetSize));
  }

  read(input: Cursor): Buffer | ParseError | undefined {
    if (!this.#due) return undefined;
    try {
      const payload = this.#inbox.next(input);
      return payload && this.#accept(decodeRequestBody(payload));
    } catch (error) {
      if (!(error instanceof AjpError)) throw error;
      const hint = error.kind === 'too_large' ? ': packetSize must be the same on both ends' : '';
      return invalidRequest(error.message + hint);
    }
  }

  #accept(data: Buffer): Buffer | ParseError | undefined {
    if (this.bytes + data.length > this.#length) return invalidRequest('the body is longer than its Content-Length');
    if (data.length === 0 && this.owed > 0) return invalidRequest('the body ended short of its Content-Length');
    this.#due = false;
    this.bytes += data.length;
    if (data.length > 0) return data;
    this.#length = this.bytes;
    return undefined;
  }
}
