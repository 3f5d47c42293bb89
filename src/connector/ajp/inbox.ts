import { PacketReader } from '../../ajp/index.js';
import type { Cursor } from '../../http1/index.js';

/** Takes one packet at a time from a connection's input. What follows stays there, where it counts for backpressure. */
export class Inbox {
  readonly #packets: PacketReader;

  constructor(readonly packetSize: number) {
    this.#packets = new PacketReader('client', packetSize);
  }

  /** Whether a part of a packet has come. */
  get started(): boolean {
    return this.#packets.buffered > 0;
  }

  /** Undefined once `input` is used up. Throws an AjpError. */
  next(input: Cursor): Buffer | undefined {
    if (input.remaining === 0) return undefined;
    this.#packets.push(input.take(input.remaining));
    const payload = this.#packets.next();
    if (payload) input.offset -= this.#packets.clear();
    return payload;
  }
}
