// A single-producer, single-consumer queue of variable-length records in shared memory. A record is a run of 64-bit
// words: its type and length, then numbers and strings in an order that its writer and reader agree on.

const WORD_BYTES = 8;
const TYPES = 256;
/** Tells the reader that the next record starts at word 0. */
const WRAP = 0;
/** The share of the ring that only essential records may use. */
const RESERVE = 1 / 4;
/**
 * The writer checks the reader's position each time it has filled this share of the ring. It wakes the reader when more
 * than FILLING_STRIDES of them are unread.
 */
const STRIDE = 1 / 16;
const FILLING_STRIDES = 4;

// Positions, in words, on cache lines of their own.
const HEAD = 0;
const TAIL = 16;
const CONTROL_BYTES = 128;

export const createRing = (bytes: number): SharedArrayBuffer => new SharedArrayBuffer(CONTROL_BYTES + bytes);

/** The most words that `text` can take. */
export const wordsFor = (text: string): number => 2 + ((text.length * 3) >> 3);

abstract class RingEnd {
  protected readonly control: Int32Array;
  protected readonly words: Float64Array;
  protected readonly bytes: Buffer;

  constructor(memory: SharedArrayBuffer) {
    this.control = new Int32Array(memory, 0, CONTROL_BYTES / 4);
    this.words = new Float64Array(memory, CONTROL_BYTES);
    this.bytes = Buffer.from(memory, CONTROL_BYTES);
  }
}

export class RingWriter extends RingEnd {
  readonly #reserve = Math.floor(this.words.length * RESERVE);
  #type = WRAP;
  #start = 0;
  #cursor = 0;
  /** Ordinary records fit up to here, as of the last look at the reader's position. */
  #limit = 0;
  readonly #onFilling: () => void;

  constructor(memory: SharedArrayBuffer, onFilling: () => void = () => {}) {
    super(memory);
    this.#onFilling = onFilling;
  }

  /** Starts a record of at most `words` words, or returns false when there is no room for it. */
  begin(type: number, words: number, essential: boolean): boolean {
    if (this.#start + words + 1 >= this.#limit && !this.#makeRoom(words + 1, essential)) return false;
    this.#type = type;
    this.#cursor = this.#start + 1;
    return true;
  }

  number(value: number): void {
    this.words[this.#cursor++] = value;
  }

  string(text: string): void {
    const { bytes } = this;
    const offset = (this.#cursor + 1) * WORD_BYTES;
    let length = 0;
    // For short ASCII, a loop beats the call into C++.
    if (text.length <= 48) {
      for (let code; length < text.length && (code = text.charCodeAt(length)) < 128;) bytes[offset + length++] = code;
    }
    if (length < text.length) length = bytes.write(text, offset);
    this.words[this.#cursor] = length;
    this.#cursor += 1 + ((length + 7) >> 3);
  }

  /** Makes the record visible to the reader. */
  commit(): void {
    this.words[this.#start] = this.#type + (this.#cursor - this.#start) * TYPES;
    this.#start = this.#cursor;
    Atomics.store(this.control, HEAD, this.#cursor);
  }

  #makeRoom(words: number, essential: boolean): boolean {
    const size = this.words.length;
    const tail = Atomics.load(this.control, TAIL);
    const wraps = this.#start + words >= size;
    const free = (tail > this.#start ? 0 : size) + tail - this.#start - (wraps ? size - this.#start : 0);
    if (free <= words + (essential ? 0 : this.#reserve)) return false;
    if (wraps) {
      this.words[this.#start] = WRAP;
      this.#start = 0;
    }
    const stride = Math.floor(size * STRIDE);
    this.#limit = Math.min(size, this.#start + Math.min(stride, free - this.#reserve));
    if (!essential && size - free > stride * FILLING_STRIDES) this.#onFilling();
    return true;
  }
}

export class RingReader extends RingEnd {
  #cursor = 0;
  /** Methods, timer names and hot paths recur, and matching one costs less than making it again. */
  readonly #recent: string[] = Array.from({ length: 256 }, () => '');

  /** The share of the ring that has been written and not yet read. */
  get unreadShare(): number {
    const size = this.words.length;
    return ((Atomics.load(this.control, HEAD) - Atomics.load(this.control, TAIL) + size) % size) / size;
  }

  /** Calls `visit` for each record written so far. It reads that record's fields in order. Returns their count. */
  drain(visit: (type: number) => void): number {
    const head = Atomics.load(this.control, HEAD);
    let tail = Atomics.load(this.control, TAIL);
    let count = 0;
    try {
      while (tail !== head) {
        const header = this.words[tail]! | 0;
        this.#cursor = tail + 1;
        tail = header === WRAP ? 0 : tail + (header >> 8);
        if (header === WRAP) continue;
        visit(header & (TYPES - 1));
        if (++count % 1024 === 0) Atomics.store(this.control, TAIL, tail);
      }
    } finally {
      // Even after a throw, so that a restarted worker does not meet the same record again.
      Atomics.store(this.control, TAIL, tail);
    }
    return count;
  }

  number(): number {
    return this.words[this.#cursor++]!;
  }

  /** For a count or an index, so that it is not kept as a boxed double. */
  integer(): number {
    return this.words[this.#cursor++]! | 0;
  }

  string(): string {
    const { bytes } = this;
    const length = this.integer();
    if (length === 0) return '';
    const offset = this.#cursor * WORD_BYTES;
    this.#cursor += (length + 7) >> 3;
    if (length > 24) return bytes.toString('utf8', offset, offset + length);

    const slot = (length * 31 + bytes[offset + (length >> 1)]! * 7 + bytes[offset + length - 1]!) & 255;
    const recent = this.#recent[slot]!;
    let same = recent.length === length;
    for (let at = 0; same && at < length; at++) {
      const byte = bytes[offset + at]!;
      same = byte < 128 && byte === recent.charCodeAt(at);
    }
    return same ? recent : (this.#recent[slot] = bytes.toString('utf8', offset, offset + length));
  }
}
