// The doctor can take seconds on a large file, so it has a thread of its own, and its answers are kept for a while.
import type { Findings } from '../model/api.js';
import type { FilterText } from '../model/parse-filter.js';

/** As typed, so that "15m" stays one question while time passes. */
export type Question = Pick<FilterText, 'since' | 'until' | 'service' | 'port'>;

const MAX_KEPT = 16;
export const MAX_WAITING = 8;
const LEAST_FRESH_MS = 1000;
/** An answer stays fresh for this many times as long as it took, so an open page costs a tenth of a core at most. */
const FRESH_PER_WORK = 10;
/** An answer this far past its time is not shown while the next is worked out. */
const MAX_STALE_MS = 60_000;

interface Kept {
  findings: Findings;
  freshUntil: number;
}

class BusyError extends Error {
  readonly statusCode = 503;
}

export class FindingsCache {
  readonly #kept = new Map<string, Kept>();
  readonly #waiting = new Map<string, Promise<Findings>>();

  constructor(
    private readonly examine: (question: Question) => Promise<Findings>,
    private readonly now: () => number = () => performance.now(),
  ) {}

  async get(question: Question): Promise<Findings> {
    const key = JSON.stringify([question.since, question.until, question.service, question.port]);
    const kept = this.#kept.get(key);
    const staleMs = kept ? this.now() - kept.freshUntil : Infinity;
    if (staleMs < 0) return kept!.findings;
    const next = this.#waiting.get(key) ?? this.#refresh(key, question);
    if (staleMs > MAX_STALE_MS) return next;
    // A failure forgets the old answer, so the next request waits and is told.
    next.catch(() => {});
    return kept!.findings;
  }

  #refresh(key: string, question: Question): Promise<Findings> {
    if (this.#waiting.size >= MAX_WAITING) {
      return Promise.reject(new BusyError('The doctor has too many questions waiting. Try again in a moment.'));
    }
    const started = this.now();
    const next = this.examine(question)
      .finally(() => {
        this.#waiting.delete(key);
        this.#kept.delete(key);
      })
      .then((findings) => {
        const freshMs = Math.max(LEAST_FRESH_MS, (this.now() - started) * FRESH_PER_WORK);
        if (this.#kept.size >= MAX_KEPT) this.#kept.delete(this.#kept.keys().next().value!);
        this.#kept.set(key, { findings, freshUntil: this.now() + freshMs });
        return findings;
      });
    this.#waiting.set(key, next);
    return next;
  }
}
