import type { Cursor } from './cursor.js';
import { addField } from './field-line.js';
import { boundOf, type ParseLimits } from './limits.js';
import { invalidChunk, ParseError } from './parse-error.js';
import { CR, isBlank, LF, SPACE, TAB } from './syntax.js';

const SEMICOLON = 0x3b;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const DELETE = 0x7f;
/** Leading zeros are legal, but not without end. */
const MAX_SIZE_DIGITS = 32;
const HEX_VALUES = new Int8Array(256).map((_, code) =>
  '0123456789abcdef'.indexOf(String.fromCharCode(code).toLowerCase()),
);

type ExtensionState = 'extension' | 'extension-name' | 'quoted' | 'escaped';
type State = 'size' | ExtensionState | 'size-lf' | 'data' | 'data-cr' | 'data-lf' | 'trailers' | 'done';

/** RFC 9112 §7.1. Lines must end in CRLF: parsers that differ on a bare LF here let requests be smuggled. */
export class ChunkedDecoder {
  bytes = 0;
  readonly rawTrailers: string[] = [];

  #state: State = 'size';
  #size = 0;
  #digits = 0;
  #extensionBytes = 0;
  #trailerBytes = 0;
  #trailerLine = '';

  constructor(private readonly limits: ParseLimits) {}

  get done(): boolean {
    return this.#state === 'done';
  }

  get owed(): number {
    return this.#state === 'data' ? this.#size : 0;
  }

  read(input: Cursor): Buffer | ParseError | undefined {
    while (input.remaining > 0 && this.#state !== 'done') {
      if (this.#state === 'data') return this.#readData(input);
      const next = this.#step(this.#state, input.bytes[input.offset++]!);
      if (next instanceof ParseError) return next;
      this.#state = next;
    }
    return undefined;
  }

  #readData(input: Cursor): Buffer {
    const piece = input.take(this.#size);
    this.bytes += piece.length;
    this.#size -= piece.length;
    if (this.#size === 0) this.#state = 'data-cr';
    return piece;
  }

  #step(state: Exclude<State, 'data' | 'done'>, byte: number): State | ParseError {
    switch (state) {
      case 'size':
        return this.#readSize(byte);
      case 'extension':
      case 'extension-name':
      case 'quoted':
      case 'escaped':
        return this.#readExtension(state, byte);
      case 'size-lf':
        if (byte !== LF) return badLineEnd();
        this.#digits = 0;
        return this.#size === 0 ? 'trailers' : 'data';
      case 'data-cr':
        if (byte === LF && this.limits.lenient) return 'size';
        return byte === CR ? 'data-lf' : invalidChunk('a chunk does not end where its size says');
      case 'data-lf':
        return byte === LF ? 'size' : badLineEnd();
      case 'trailers':
        return this.#readTrailers(byte);
    }
  }

  #readSize(byte: number): State | ParseError {
    const value = HEX_VALUES[byte]!;
    if (value !== -1) {
      this.#size = this.#size * 16 + value;
      const fits = ++this.#digits <= MAX_SIZE_DIGITS && Number.isSafeInteger(this.#size);
      return fits ? 'size' : invalidChunk('a chunk size is too large');
    }
    const endsSize = byte === CR || byte === LF || byte === SEMICOLON || (this.limits.lenient && isBlank(byte));
    return this.#digits > 0 && endsSize
      ? this.#readExtension('extension', byte)
      : invalidChunk('a chunk size is not hexadecimal');
  }

  #readExtension(state: ExtensionState, byte: number): State | ParseError {
    // A parser that honours quotes would end such a line somewhere else.
    if (byte === CR && state !== 'extension' && !this.limits.lenient)
      return invalidChunk('a chunk extension is unfinished');
    if (byte === CR) return 'size-lf';
    if (byte === LF) return this.limits.lenient ? this.#step('size-lf', byte) : badLineEnd();
    if ((byte < SPACE && byte !== TAB) || byte === DELETE) {
      return invalidChunk('a chunk extension holds a control character');
    }
    if (++this.#extensionBytes <= boundOf(this.limits.maxExtensionSize)) return nextInExtension(state, byte);
    return this.#overLimit('the chunk extensions are too large', 'maxExtensionSize');
  }

  #readTrailers(byte: number): State | ParseError {
    const line = this.#trailerLine;
    const inLastLine = line.length <= 1 && (line === '' ? byte === CR || byte === LF : line === '\r' && byte === LF);
    if (!inLastLine && ++this.#trailerBytes > boundOf(this.limits.maxTrailerSize)) {
      return this.#overLimit('the trailers are too large', 'maxTrailerSize');
    }
    if (byte !== LF) {
      this.#trailerLine += String.fromCharCode(byte);
      return 'trailers';
    }
    this.#trailerLine = '';
    const end = line.endsWith('\r') ? line.length - 1 : line.length;
    if (end === line.length && !this.limits.lenient) return badLineEnd();
    if (end === 0) return 'done';
    const fault = addField(this.rawTrailers, line, 0, end);
    return fault && !this.limits.lenient ? invalidChunk(`in the trailers, ${fault.detail}`, fault.header) : 'trailers';
  }

  #overLimit(detail: string, setting: 'maxExtensionSize' | 'maxTrailerSize'): ParseError {
    return new ParseError('invalid_chunk', 400, detail, undefined, setting, this.limits[setting]);
  }
}

function nextInExtension(state: ExtensionState, byte: number): ExtensionState {
  if (state === 'escaped') return 'quoted';
  if (state === 'quoted') return byte === BACKSLASH ? 'escaped' : byte === QUOTE ? 'extension' : 'quoted';
  return byte === QUOTE ? 'quoted' : byte === SEMICOLON ? 'extension-name' : 'extension';
}

const badLineEnd = (): ParseError => invalidChunk('a line of the chunked body does not end in CRLF');
