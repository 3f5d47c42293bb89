import { ChunkedDecoder } from './chunked-decoder.js';
import type { Cursor } from './cursor.js';
import type { Framing } from './framing.js';
import { DEFAULT_LIMITS, type ParseLimits } from './limits.js';
import type { ParseError } from './parse-error.js';

export interface BodyDecoder {
  /** The next piece of the body, not copied. Undefined when `input` is used up or the body is `done`. */
  read(input: Cursor): Buffer | ParseError | undefined;
  /** Never true of a body that only a close can end. */
  readonly done: boolean;
  /** Body bytes so far. */
  readonly bytes: number;
  /** Body bytes that are known to be still to come. */
  readonly owed: number;
  /** `[name, value, ...]`, once `done`. */
  readonly rawTrailers: readonly string[];
}

const NO_TRAILERS: readonly string[] = [];

class LengthDecoder implements BodyDecoder {
  bytes = 0;
  readonly rawTrailers = NO_TRAILERS;

  constructor(private readonly length: number) {}

  get done(): boolean {
    return this.bytes === this.length;
  }

  get owed(): number {
    return this.length === Infinity ? 0 : this.length - this.bytes;
  }

  read(input: Cursor): Buffer | undefined {
    if (this.done || input.remaining === 0) return undefined;
    const piece = input.take(this.length - this.bytes);
    this.bytes += piece.length;
    return piece;
  }
}

export function bodyDecoder(framing: Framing, limits: ParseLimits = DEFAULT_LIMITS): BodyDecoder {
  switch (framing.kind) {
    case 'none':
      return new LengthDecoder(0);
    case 'length':
      return new LengthDecoder(framing.length);
    case 'chunked':
      return new ChunkedDecoder(limits);
    case 'close':
    case 'tunnel':
      return new LengthDecoder(Infinity);
  }
}
