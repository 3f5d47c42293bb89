// The span of time that the overview counts closes in, its steps, and where those closes are read from.
import type { Filter } from '../../model/filter.js';
import { DAY_MS } from '../../model/values.js';
import type { Reading } from './reading.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import type { Condition } from './where.js';

export const MINUTE_MS = 60_000;

const MAX_STEPS = 90;
const MIN_STEPS = 20;
const STEPS_MS = [
  ...[0.1, 0.2, 0.5, 1, 2, 5, 10, 30].map((seconds) => seconds * 1000),
  ...[1, 2, 5, 10, 30, 60, 180, 360, 720].map((minutes) => minutes * MINUTE_MS),
];
/** Steps under a minute are counted from the connections themselves, which is quick for this many. */
const MAX_COUNTED_ONE_BY_ONE = 30_000;

type Asked = Pick<Filter, 'since' | 'until'>;

export interface Range {
  from: number;
  to: number;
  stepMs: number;
}

/** The range covers the closes in scope, and the times in `others`. Undefined where there is nothing to cover. */
export function chooseRange({ db, now }: Reading, whose: Condition, scope: Asked, others: number[]): Range | undefined {
  const edge = (order: string): number[] =>
    sql<number>(
      db,
      `SELECT minute FROM close_counts c WHERE connections > 0 AND ${whose.sql} ORDER BY minute ${order} LIMIT 1`,
    )
      .pluck()
      .all(...whose.values)
      .flatMap((minute) => [minute * MINUTE_MS, (minute + 1) * MINUTE_MS - 1]);
  const known = extent([...edge('ASC'), ...edge('DESC'), ...others]);
  if (!known) return undefined;

  const coarse = spanOf(scope, known, now);
  if (coarse.last - coarse.first > MAX_STEPS * MINUTE_MS || tooManySince(db, coarse.first))
    return cut(coarse, MINUTE_MS);
  const closes = closesIn({ from: coarse.first, to: coarse.last + 1, stepMs: 1 }, whose);
  const exact = sql<(number | null)[]>(db, `SELECT min(at), max(at) FROM (${closes.sql})`)
    .raw()
    .get(...closes.values)!;
  return cut(spanOf(scope, extent([...exact.filter((at) => at !== null), ...others]) ?? known, now), 0);
}

interface Span {
  first: number;
  last: number;
  /** Whether the reader chose where it starts. */
  pinned?: boolean;
}

const extent = (times: number[]): Span | undefined =>
  times.length === 0
    ? undefined
    : { first: times.reduce((a, b) => Math.min(a, b)), last: times.reduce((a, b) => Math.max(a, b)) };

/** What was asked for; an end left open follows the closes. */
function spanOf({ since, until }: Asked, closes: Span, now: number): Span {
  const last = until ?? (since === undefined ? closes.last : Math.max(now, since));
  return { first: Math.min(since ?? closes.first, last), last, pinned: since !== undefined };
}

function cut({ first, last, pinned }: Span, leastStepMs: number): Range {
  const wanted = Math.max(leastStepMs, (last - first) / (MAX_STEPS - 2));
  const stepMs = STEPS_MS.find((step) => step >= wanted) ?? Math.ceil(wanted / DAY_MS) * DAY_MS;
  const from = Math.floor(first / stepMs) * stepMs;
  const to = (Math.floor(last / stepMs) + 1) * stepMs;
  // Empty steps before the first close keep a few bars from filling the chart.
  return { from: pinned ? from : Math.min(from, to - MIN_STEPS * stepMs), to, stepMs };
}

// A row is done after it closed, so the index on done_at finds every close since a time. The slack is for clocks.
const DONE_SLACK_MS = MINUTE_MS;

const tooManySince = (db: Database, time: number): boolean =>
  !!sql(db, `SELECT 1 FROM connections WHERE done_at >= ? LIMIT 1 OFFSET ${MAX_COUNTED_ONE_BY_ONE}`).get(
    time - DONE_SLACK_MS,
  );

/** A query for the closes in a range, each row with its time as `at`. */
export function closesIn({ from, to, stepMs }: Range, whose: Condition): Condition {
  if (stepMs >= MINUTE_MS) {
    return {
      sql: `SELECT minute * ${MINUTE_MS} AS at, * FROM close_counts c WHERE minute >= ? AND minute < ? AND ${whose.sql}`,
      values: [from / MINUTE_MS, to / MINUTE_MS, ...whose.values],
    };
  }
  return {
    sql: `SELECT closed_at AS at, * FROM counted_closes c WHERE key IN (SELECT key FROM connections WHERE done_at >= ?)
      AND closed_at >= ? AND closed_at < ? AND ${whose.sql}`,
    values: [from - DONE_SLACK_MS, from, to, ...whose.values],
  };
}
