import type { Mark } from './packet-order.js';

const MAX_HOLES = 64;

/** Bytes that the capture has not shown, although a later packet has told of them. */
export interface Hole {
  start: number;
  end: number;
  /** The sender's packet that told of them. Missing where only their receiver's acknowledgement did. */
  toldBy: Mark | undefined;
  /** That packet had no data, so it drew no acknowledgement. */
  bare: boolean;
}

/** The holes in one direction, in order. Those that their receiver acknowledges were lost by the capture alone. */
export class Holes {
  readonly #holes: Hole[] = [];
  #uncapturedBytes = 0;

  open(hole: Hole, acked: number): void {
    const last = this.#holes.at(-1);
    if (last?.end === hole.start) last.end = hole.end;
    else this.#holes.push(hole);
    this.#trim(acked);
  }

  at(position: number): Hole | undefined {
    return this.#holes.find(({ start, end }) => start <= position && position < end);
  }

  /** Returns the first hole that these bytes fall in, as it was. */
  fill(start: number, end: number, acked: number): Hole | undefined {
    const holes = this.#holes;
    const overlaps = (hole: Hole): boolean => hole.start < end && hole.end > start;
    const from = holes.findIndex(overlaps);
    if (from < 0) return undefined;
    const to = holes.findLastIndex(overlaps);
    const first = holes[from]!;
    const left = [
      { ...first, end: start },
      { ...holes[to]!, start: end },
    ];
    holes.splice(from, to - from + 1, ...left.filter((hole) => hole.start < hole.end));
    this.#trim(acked);
    return first;
  }

  uncapturedBytes(acked: number): number {
    return this.#holes.reduce((total, hole) => total + arrived(hole, acked), this.#uncapturedBytes);
  }

  #trim(acked: number): void {
    if (this.#holes.length > MAX_HOLES) this.#uncapturedBytes += arrived(this.#holes.shift()!, acked);
  }
}

/** How many of a hole's bytes were acknowledged. One alone does not count, since a FIN also takes a sequence number. */
function arrived({ start, end }: Hole, acked: number): number {
  const bytes = Math.min(end, acked) - start;
  return bytes > 1 ? bytes : 0;
}
