import type { Drops } from '../../model/sink.js';
import { warn } from '../../runtime/warn.js';
import { Count, dropsIn } from '../control.js';

const MAX_REASONS = 8;

/** Counts what is lost, and says each reason once. */
export class DropLog {
  readonly #counts: Float64Array;
  readonly #reasons = new Set<string>();
  #ringDropsSeen: number;

  constructor(counts: Float64Array) {
    this.#counts = counts;
    this.#ringDropsSeen = counts[Count.ringDrops]!;
  }

  get totals(): Drops {
    return dropsIn(this.#counts);
  }

  get reasons(): string | null {
    return this.#reasons.size === 0 ? null : [...this.#reasons].join('; ');
  }

  add(kind: keyof Drops, count: number, reason: string): void {
    this.#counts[kind === 'spans' ? Count.spanDrops : Count.storeDrops]! += count;
    if (this.note(reason))
      warn(`dropping ${kind}: ${reason}. Traffic is not affected; "conntrace list" has the count.`);
  }

  /** Keeps a reason for the store. Returns whether it is new. */
  note(reason: string): boolean {
    if (this.#reasons.has(reason) || this.#reasons.size >= MAX_REASONS) return false;
    this.#reasons.add(reason);
    return true;
  }

  /** The main thread only counts its drops, to stay off stderr. */
  checkRing(): void {
    if (this.#counts[Count.ringDrops] === this.#ringDropsSeen) return;
    this.#ringDropsSeen = this.#counts[Count.ringDrops]!;
    this.add('records', 0, 'events came faster than the recorder could store them');
  }
}
