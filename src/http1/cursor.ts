const EMPTY: Buffer = Buffer.alloc(0);

/** Bytes that have arrived, and how far they have been read. Parsers advance it past what they use. */
export class Cursor {
  offset = 0;

  constructor(public bytes: Buffer = EMPTY) {}

  get remaining(): number {
    return this.bytes.length - this.offset;
  }

  /** Copies only if something was left unread, which a parser never does before its message has ended. */
  append(chunk: Buffer): void {
    this.bytes = this.remaining === 0 ? chunk : Buffer.concat([this.bytes.subarray(this.offset), chunk]);
    this.offset = 0;
  }

  /** Up to `count` bytes, not copied. */
  take(count: number): Buffer {
    const { bytes, offset } = this;
    this.offset = Math.min(bytes.length, offset + count);
    return offset === 0 && this.offset === bytes.length ? bytes : bytes.subarray(offset, this.offset);
  }

  /** All that is unread. The cursor lets go of its buffer. */
  takeRest(): Buffer {
    const rest = this.take(this.remaining);
    this.clear();
    return rest;
  }

  clear(): void {
    this.bytes = EMPTY;
    this.offset = 0;
  }
}
