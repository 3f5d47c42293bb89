import { performance } from '../../runtime/clock.js';

const MIN_BURST = 200;
const PER_SECOND = 20;

/**
 * Bounds a client's resets. The limit on streams does not: a reset frees the slot while the handler may still be at
 * work.
 */
export class ResetBudget {
  readonly #burst: number;
  #left: number;
  #refilledAt = performance.now();

  /** A browser that leaves a page resets all its streams at once, and may do so twice. */
  constructor(maxConcurrentStreams: number) {
    this.#left = this.#burst = Math.max(MIN_BURST, 2 * maxConcurrentStreams);
  }

  get spent(): boolean {
    return this.#left < 0;
  }

  spend(): void {
    if (this.spent) return;
    const now = performance.now();
    this.#left = Math.min(this.#burst, this.#left + ((now - this.#refilledAt) * PER_SECOND) / 1000) - 1;
    this.#refilledAt = now;
  }
}
