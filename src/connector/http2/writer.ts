import type { ServerHttp2Stream, ServerStreamResponseOptions } from 'node:http2';
import type { Chunk } from '../node-http/response.js';
import type { OutgoingHead } from '../node-http/response-headers.js';
import type { ReplyWriter } from '../reply.js';
import { outgoingFields } from './heads.js';

/** node:http2 copies all that it is given and that the windows allow, so it is given no more than this at once. */
export const SLICE_BYTES = 65_536;

/** A response's way into node:http2. */
export class StreamWriter implements ReplyWriter {
  readonly canStream = true;
  /** Written by the handler, and not yet sent. */
  unsentBytes = 0;
  /** The response has no more than `writeHead` and one `writeBody`, in this task. */
  isBrief = false;

  readonly #stream: ServerHttp2Stream;
  readonly #onDrained: () => void;
  readonly #queue: Uint8Array[] = [];
  #hasBody = true;
  #busy = false;
  #trailers: readonly string[] | undefined;

  constructor(stream: ServerHttp2Stream, onDrained: () => void) {
    this.#stream = stream;
    this.#onDrained = onDrained;
  }

  writeInterim(status: number, fields: readonly string[]): boolean {
    if (this.#stream.closed || status === 101) return false;
    this.#stream.additionalHeaders(Object.assign(outgoingFields(fields), { ':status': status }));
    return true;
  }

  writeHead({ status, fields, length }: OutgoingHead, hasBody: boolean): void {
    const stream = this.#stream;
    const headers = Object.assign(outgoingFields(fields), { ':status': status });
    // Node sends no body with a 205.
    this.#hasBody = hasBody && status !== 205;
    if (length !== undefined) headers['content-length'] = status === 205 ? 0 : length;
    // Without `waitForTrailers`, Node ends a stream that it resets, and a cut body would pass for a whole one.
    const waitForTrailers = this.#hasBody && !this.isBrief;
    if (waitForTrailers) stream.once('wantTrailers', () => stream.sendTrailers(outgoingFields(this.#trailers ?? [])));
    stream.respond(headers, {
      endStream: !this.#hasBody,
      waitForTrailers,
      sendDate: false,
    } as ServerStreamResponseOptions);
  }

  writeBody(chunk: Chunk, encoding: BufferEncoding | undefined, length: number): void {
    if (!this.#hasBody) return;
    this.#queue.push(typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk);
    this.unsentBytes += length;
  }

  /** Sends when the current task ends, so that several small writes share a frame. */
  flushSoon(): void {
    if (this.#busy) return;
    this.#busy = true;
    process.nextTick(() => this.#pump());
  }

  end(trailers: readonly string[]): void {
    this.#trailers = trailers;
    if (!this.#busy) this.#pump();
  }

  #pump(): void {
    const stream = this.#stream;
    const slice = this.#takeSlice();
    this.#busy = slice.length > 0;
    if (this.#hasBody && stream.writableEnded) return;
    if (this.#busy) stream.write(slice, (error) => error || this.#written(slice.length));
    if (!this.#trailers) return this.#busy ? undefined : this.#onDrained();
    if (this.#hasBody && this.#queue.length === 0) stream.end();
  }

  #written(bytes: number): void {
    this.unsentBytes -= bytes;
    this.#pump();
  }

  #takeSlice(): Uint8Array {
    const queue = this.#queue;
    let [count, bytes] = [0, 0];
    while (count < queue.length && bytes < SLICE_BYTES) bytes += queue[count++]!.byteLength;
    const pieces = queue.splice(0, count);
    if (bytes > SLICE_BYTES) {
      const last = pieces.pop()!;
      const fits = last.length - (bytes - SLICE_BYTES);
      pieces.push(last.subarray(0, fits));
      queue.unshift(last.subarray(fits));
    }
    return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
  }
}
