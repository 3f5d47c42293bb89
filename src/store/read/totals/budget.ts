/** How much of a large store one answer may read. Past that, it reads an even sample and scales its counts. */
export interface Budget {
  connections: number;
  exchanges: number;
  /** Exchanges that may have failed. A tenth of this may need their connection's whole record to judge. */
  doubtful: number;
}

export const BUDGETS = {
  /** A page has 300 ms. */
  view: { connections: 4000, exchanges: 20_000, doubtful: 10_000 },
  command: { connections: 50_000, exchanges: 300_000, doubtful: 200_000 },
  exact: { connections: Infinity, exchanges: Infinity, doubtful: Infinity },
} satisfies Record<string, Budget>;

/** Neighbours share a page, and a run of them cannot fall in step with a pattern in the traffic as every Nth can. */
const RUN = 8;

export type Run = [first: number, last: number];

/** About `most` of the numbers from `first` to `last`, in evenly spaced runs. Each stands for `weight`. */
export function evenRuns(first: number, last: number, most: number): { runs: Run[]; weight: number } {
  const count = last - first + 1;
  if (count <= Math.max(most, RUN)) return { runs: [[first, last]], weight: 1 };
  const length = Math.ceil(Math.max(most, 1) / RUN);
  const runs = Array.from({ length }, (_, index): Run => {
    const start = first + Math.floor(((index + 0.5) * count) / length - RUN / 2);
    return [start, start + RUN - 1];
  });
  return { runs, weight: count / (length * RUN) };
}
