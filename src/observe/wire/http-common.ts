// What the two directions of HTTP/1 share.
import { Cursor, ParseError, type BodyDecoder, type ParseLimits } from '../../http1/index.js';

/** Beyond what servers accept, so that it is the server that refuses, and we see why. They only bound our memory. */
export const OBSERVER_LIMITS: ParseLimits = {
  maxHttpHeaderSize: 256 * 1024,
  maxHeaderCount: 4096,
  maxExtensionSize: -1,
  maxTrailerSize: 64 * 1024,
  lenient: true,
};

/** Such an error is no fault of the sender's. */
export const isOurLimit = (error: ParseError): boolean => error.setting !== undefined;

/** Reads as much of a body as `input` holds. */
export function readBody(body: BodyDecoder, input: Cursor): ParseError | undefined {
  for (;;) {
    const piece = body.read(input);
    if (piece === undefined || piece instanceof ParseError) return piece;
  }
}

const FILLER = Buffer.alloc(64 * 1024);

/** Passes a body over up to `length` unseen bytes, as far as they are known to be its data. Gives how many that was. */
export function skipBody(body: BodyDecoder, length: number): number {
  const skipped = Math.min(length, body.owed);
  for (let left = skipped; left > 0; left -= FILLER.length) body.read(new Cursor(FILLER.subarray(0, left)));
  return skipped;
}
