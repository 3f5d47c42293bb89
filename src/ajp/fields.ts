// The values inside a payload: bytes, 16-bit integers, and strings that have both a length and a closing NUL.
import type { Side } from '../model/terms.js';
import { AjpError, tooLarge } from './error.js';
import { HEADER_SIZE, MAGIC } from './packets.js';

const NULL_STRING = 0xffff;

export class FieldReader {
  readonly #payload: Buffer;
  #at = 0;

  constructor(payload: Buffer) {
    this.#payload = payload;
  }

  get remaining(): number {
    return this.#payload.length - this.#at;
  }

  byte(): number {
    return this.#payload[this.#take(1)]!;
  }

  integer(): number {
    return this.#payload.readUInt16BE(this.#take(2));
  }

  bytes(length: number): Buffer {
    return this.#payload.subarray(this.#take(length), this.#at);
  }

  /** Latin-1, as Node reads HTTP heads, so that every byte survives. Undefined for AJP's null. */
  string(length: number = this.integer()): string | undefined {
    if (length === NULL_STRING) return undefined;
    const text = this.#payload.toString('latin1', this.#take(length), this.#at);
    if (this.byte() !== 0) throw new AjpError('a string in an AJP packet does not end where its length says');
    return text;
  }

  #take(count: number): number {
    if (count > this.remaining) throw new AjpError('an AJP packet ends in the middle of a field');
    this.#at += count;
    return this.#at - count;
  }
}

/** Gathers a payload as Latin-1 text, which becomes a Buffer in one step. */
export class FieldWriter {
  #payload = '';

  byte(value: number): this {
    this.#payload += String.fromCharCode(value);
    return this;
  }

  integer(value: number): this {
    this.#payload += String.fromCharCode((value >> 8) & 0xff, value & 0xff);
    return this;
  }

  string(text: string | undefined): this {
    if (text === undefined) return this.integer(NULL_STRING);
    this.integer(text.length);
    this.#payload += `${text}\0`;
    return this;
  }

  packet(sender: Side, packetSize: number): Buffer {
    const size = HEADER_SIZE + this.#payload.length;
    if (size > packetSize) throw tooLarge(size, packetSize);
    const packet = Buffer.allocUnsafe(size);
    packet.writeUInt16BE(MAGIC[sender], 0);
    packet.writeUInt16BE(this.#payload.length, 2);
    packet.write(this.#payload, HEADER_SIZE, 'latin1');
    return packet;
  }
}
