// The error statuses of a capture, as its records reach the store. Their connections may close well, or not at all.
import type { StatusCount } from '../../model/api.js';
import { formatCount, formatTime } from '../../model/format.js';
import { clock } from '../connection-table.js';
import { print, styled } from '../terminal.js';

const EVERY_MS = 1000;

/** A line a second for each status, however many requests got it. */
export class ErrorStatuses {
  readonly #count: () => StatusCount[];
  readonly #told = new Map<number, number>();
  #dueAt = 0;

  constructor(count: () => StatusCount[]) {
    this.#count = count;
  }

  printNew(now: number): void {
    if (now < this.#dueAt) return;
    this.#dueAt = now + EVERY_MS;
    for (const { status, count } of this.#count()) {
      const fresh = count - (this.#told.get(status) ?? 0);
      this.#told.set(status, count);
      if (fresh > 0)
        print(
          styled('dim', clock(formatTime(now))),
          `  ${formatCount(fresh, 'request')} got `,
          styled('red', String(status)),
        );
    }
  }
}
