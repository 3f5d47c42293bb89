import { unfragmentedHeader, type Datagram, type Fragment } from './datagram.js';
import type { Frame } from './frame.js';
import { heldCost } from './tcp-stream.js';

/** As long as Linux waits for the rest of a datagram. */
export const FRAGMENT_WAIT_MS = 30_000;
export const MAX_FRAGMENTS = 256;
export const MAX_FRAGMENT_BYTES = 16 * 1024 * 1024;
const MAX_DATAGRAM_BYTES = 65_535;
const RAW_IP = 101;

interface Piece {
  offset: number;
  /** Beyond the bytes, where the snap length cut those. */
  end: number;
  bytes: Buffer;
}

interface Parts {
  since: number;
  /** In order of their offset. */
  pieces: Piece[];
  header: Buffer | undefined;
  length: number | undefined;
  /** How much of a TCP payload the first fragment gave. */
  given: number | undefined;
}

export interface Reassembled extends Pick<Parts, 'given'> {
  frame: Frame;
  packets: number;
}

/** Puts IP datagrams back together. Where fragments overlap, the one that begins first stands. */
export class Fragments {
  readonly #onLost: (packets: number) => void;
  /** Oldest first. */
  readonly #waiting = new Map<string, Parts>();
  #heldBytes = 0;

  /** `onLost` is told of the packets that come to nothing. */
  constructor(onLost: (packets: number) => void) {
    this.#onLost = onLost;
  }

  /** Returns the datagram that this fragment completes. `given` is for the first, and comes back with the whole. */
  add(frame: Frame, datagram: Datagram, fragment: Fragment, given?: number): Reassembled | undefined {
    const { sourceAt, addressBytes, protocol, start, end } = datagram;
    const { id, offset, last } = fragment;
    const key = `${frame.bytes.toString('latin1', sourceAt, sourceAt + 2 * addressBytes)}${protocol} ${id}`;
    const bytes = Buffer.from(frame.bytes.subarray(start, Math.min(end, frame.end)));
    const piece = { offset, end: offset + end - start, bytes };
    this.#expire(frame.time);

    const twin = this.#waiting.get(key)?.pieces.find((other) => other.offset === offset);
    if (twin?.bytes.equals(bytes)) return undefined;
    // The id has come round again.
    if (twin) this.#lose(key);

    let parts = this.#waiting.get(key);
    if (!parts) {
      parts = { since: frame.time, pieces: [], header: undefined, length: undefined, given: undefined };
      this.#waiting.set(key, parts);
    }
    parts.pieces.splice(parts.pieces.findLastIndex((other) => other.offset < offset) + 1, 0, piece);
    this.#heldBytes += heldCost(bytes.length);
    if (offset === 0) [parts.header, parts.given] = [unfragmentedHeader(frame, datagram), given];
    if (last) parts.length = piece.end;

    if (piece.end > MAX_DATAGRAM_BYTES || parts.pieces.length > MAX_FRAGMENTS) {
      this.#lose(key);
      return undefined;
    }
    const whole = joined(parts, frame.time);
    if (whole) this.#remove(key);
    return whole && { frame: whole, given: parts.given, packets: parts.pieces.length };
  }

  /** The capture is over. */
  end(): void {
    this.#expire(Infinity);
  }

  #expire(time: number): void {
    for (const [key, { since }] of this.#waiting) {
      if (Math.abs(time - since) <= FRAGMENT_WAIT_MS && this.#heldBytes <= MAX_FRAGMENT_BYTES) return;
      this.#lose(key);
    }
  }

  #lose(key: string): void {
    const { pieces, given } = this.#remove(key);
    const lost = pieces.length - (given === undefined ? 0 : 1);
    if (lost > 0) this.#onLost(lost);
  }

  #remove(key: string): Parts {
    const parts = this.#waiting.get(key)!;
    this.#waiting.delete(key);
    for (const { bytes } of parts.pieces) this.#heldBytes -= heldCost(bytes.length);
    return parts;
  }
}

/** Undefined while a piece is missing. The frame ends where the snap length first cut a piece. */
function joined({ header, length, pieces }: Parts, time: number): Frame | undefined {
  if (!header || length === undefined) return undefined;
  const contents = [header];
  let [covered, captured] = [0, 0];
  for (const { offset, end, bytes } of pieces) {
    if (offset > covered) return undefined;
    covered = Math.max(covered, end);
    if (offset > captured) continue;
    contents.push(bytes.subarray(captured - offset));
    captured = Math.max(captured, offset + bytes.length);
  }
  const bytes = Buffer.concat(contents, header.length + Math.min(captured, length));
  return { linkType: RAW_IP, time, bytes, start: 0, end: bytes.length, wireLength: header.length + length };
}
