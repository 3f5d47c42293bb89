import type { BodyDecoder, Cursor } from '../../http1/index.js';

/** A request's body, from which node:http2 has already taken the framing. */
export class StreamBody implements BodyDecoder {
  bytes = 0;
  done = false;
  rawTrailers: readonly string[] = [];

  constructor(private readonly length: number | undefined) {}

  get owed(): number {
    return this.length === undefined ? 0 : this.length - this.bytes;
  }

  read(input: Cursor): Buffer | undefined {
    if (input.remaining === 0) return undefined;
    this.bytes += input.remaining;
    return input.takeRest();
  }
}
