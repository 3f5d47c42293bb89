import { headerValue, statusHasBody } from '../http1/index.js';
import type { Facts } from '../model/facts.js';
import type { ExchangeTrace } from '../recorder/trace/tracer.js';
import { wallClock } from '../runtime/clock.js';
import type { Link } from './link.js';
import type { Codec } from './protocol.js';
import type { Chunk } from './node-http/response.js';
import type { OutgoingHead } from './node-http/response-headers.js';

export const byteLength = (chunk: Chunk, encoding: BufferEncoding | undefined): number =>
  typeof chunk === 'string' ? Buffer.byteLength(chunk, encoding) : chunk.byteLength;

let dateSecond = 0;
let dateText = '';

function currentDate(): string {
  const second = Math.floor(wallClock() / 1000);
  if (second !== dateSecond) [dateSecond, dateText] = [second, new Date(second * 1000).toUTCString()];
  return dateText;
}

export type ReplyWriter = Pick<Codec, 'canStream' | 'streamsInChunks' | 'writeHead' | 'writeBody'>;

/** A committed response on its way out. It settles the length, and holds the body to it. */
export class Reply {
  readonly head: OutgoingHead;
  /** False for HEAD, 204 and 304: what the handler writes is dropped. */
  readonly hasBody: boolean;
  /** False when only a close can end the body. */
  readonly delimited: boolean;

  readonly #link: Link;
  readonly #codec: ReplyWriter;
  readonly #trace: ExchangeTrace | undefined;
  /** Body bytes that the handler has written, which may be more than were sent. */
  #offered = 0;

  /**
   * `wholeLength` is given when the handler ends the response without having written before. An HTTP/2 stream needs no
   * `trace`, since its frames are counted as they pass.
   */
  constructor(
    link: Link,
    codec: ReplyWriter,
    trace: ExchangeTrace | undefined,
    head: OutgoingHead,
    method: string,
    wholeLength?: number,
  ) {
    this.#link = link;
    this.#codec = codec;
    this.#trace = trace;
    this.head = head;
    const { status } = head;
    this.hasBody = method !== 'HEAD' && statusHasBody(status);
    const canStream = codec.canStream && !(head.refusesChunks && codec.streamsInChunks);
    if (status < 200 || status === 204) head.length = undefined;
    else if (head.length === undefined && status !== 304 && !head.hidesLength && !(head.wantsChunks && canStream)) {
      // A handler that knows about HEAD writes nothing, which says nothing about the length.
      if (this.hasBody || wholeLength !== 0) head.length = wholeLength;
    }
    this.delimited = status >= 200 && (!this.hasBody || head.length !== undefined || canStream);
  }

  /** Whether the client can tell that it has the whole response, even if the handler has yet to end it. */
  get looksComplete(): boolean {
    return !this.hasBody || this.#offered >= (this.head.length ?? Infinity);
  }

  /** How the body would differ from its Content-Length if it ended after `more` bytes. */
  mismatch(more = 0): Facts['mismatch'] {
    const declared = this.head.length;
    const actual = this.#offered + more;
    return this.hasBody && declared !== undefined && declared !== actual
      ? { side: 'server', declared, actual }
      : undefined;
  }

  writeHead(keepAlive: boolean): void {
    const { head } = this;
    const { server } = this.#link.host.settings;
    if (!head.hasDate) head.fields.push('Date', currentDate());
    if (server !== undefined) {
      if (headerValue(head.fields, 'server') !== undefined) head.fields = withoutHeader(head.fields, 'server');
      head.fields.push('Server', server);
    }
    this.#codec.writeHead(head, this.hasBody, keepAlive);
    this.#trace?.commit(head.status, head.length);
  }

  writeBody(chunk: Chunk, encoding: BufferEncoding | undefined, length: number): void {
    if (!this.hasBody) return;
    // Bytes past the declared length would be read as the next response.
    const sent = Math.min(length, (this.head.length ?? Infinity) - this.#offered);
    this.#offered += length;
    if (sent <= 0) return;
    if (this.#trace) this.#trace.responseBytes += sent;
    if (sent === length) this.#codec.writeBody(chunk, encoding, length);
    else
      this.#codec.writeBody(
        (typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk).subarray(0, sent),
        undefined,
        sent,
      );
  }
}

/** `[name, value, ...]` without one header. `name` must be in lower case. */
export const withoutHeader = (fields: readonly string[], name: string): string[] =>
  fields.filter((_, at) => fields[at - (at % 2)]!.toLowerCase() !== name);
