// The counts behind the dashboard's overview.
import type { Database } from 'better-sqlite3';
import type { CauseCount, IdleCount, Overview, StateCount, Status } from '../model/api.js';
import { roundMs } from '../model/describe.js';
import type { Filter } from '../model/filter.js';
import { formatTime } from '../model/format.js';
import type { CloseCause, Closer } from '../model/terms.js';
import type { ConnectionRow } from './connection-rows.js';
import { read, type Reading } from './reading.js';
import { sql } from './statements.js';
import { all, where, type Condition } from './where.js';

export type Scope = Pick<Filter, 'since' | 'until' | 'service' | 'role'>;

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;
const MAX_STEPS = 90;
const MIN_STEPS = 20;
const STEPS_MS = [
  ...[0.1, 0.2, 0.5, 1, 2, 5, 10, 30].map((seconds) => seconds * 1000),
  ...[1, 2, 5, 10, 30, 60, 180, 360, 720].map((minutes) => minutes * MINUTE),
];
/** Steps under a minute are counted from the connections themselves, which is quick for this many. */
const MAX_COUNTED_ONE_BY_ONE = 30_000;
const MAX_SERVICES = 200;

interface Range {
  from: number;
  to: number;
  stepMs: number;
}

/** Some closes of one cause. */
interface Tally {
  cause: CloseCause;
  at: number;
  connections: number;
  reused: number;
  requests: number;
}

export function readOverview({ db }: { db: Database }, scope: Scope): Overview {
  return read(db, (reading) => {
    // close_counts names its columns as connections does, so one condition serves both.
    const whose = where(reading, { service: scope.service, role: scope.role });
    const open = countOpen(reading, whose);
    const orphans = readOrphans(reading, whose);
    const range = chooseRange(reading, whose, scope, orphans);
    if (!range) return { range: null, closes: [], idle: [], open };

    const closes = closesIn(range, whose);
    const tallies = sql<Tally>(
      db,
      `SELECT cause, min(at) AS at, sum(connections) AS connections, sum(reused) AS reused, sum(requests) AS requests
       FROM (${closes.sql}) GROUP BY CAST((at - ?) / ? AS INTEGER), cause`,
    ).all(...closes.values, range.from, range.stepMs);
    return {
      range: { from: formatTime(range.from), to: formatTime(range.to), stepMs: range.stepMs },
      closes: byCause([...tallies, ...orphans], range),
      idle: countIdle(db, closes),
      open,
    };
  });
}

export function readActivity({ db }: { db: Database }): Pick<Status, 'recorded' | 'open' | 'services'> {
  return read(db, (reading) => {
    const open = where(reading, { state: ['open'] });
    const services = `SELECT service FROM processes GROUP BY service ORDER BY max(key) DESC LIMIT ${MAX_SERVICES}`;
    return {
      recorded: !!sql(db, 'SELECT 1 FROM connections LIMIT 1').get(),
      open: sql<number>(db, `SELECT count(*) FROM connections c WHERE ${open.sql}`).pluck().get()!,
      services: sql<string>(db, services).pluck().all().sort(),
    };
  });
}

function countOpen(reading: Reading, whose: Condition): StateCount[] {
  const open = all(where(reading, { state: ['open'] }), whose);
  const rows = sql<StateCount>(
    reading.db,
    `SELECT state, count(*) AS connections, sum(timer IS NULL) AS withoutTimer,
       max(coalesce(seen_until, ?) - coalesce(waiting_since, opened_at)) AS longestMs
     FROM connections c WHERE ${open.sql} GROUP BY state ORDER BY connections DESC, state`,
  ).all(reading.now, ...open.values);
  return rows.map((row) => ({ ...row, longestMs: roundMs(row.longestMs) }));
}

/** A dead process's connections are closed, though nothing has stored or counted that yet. */
function readOrphans(reading: Reading, whose: Condition): Tally[] {
  if (!reading.orphaned) return [];
  const rows = sql<ConnectionRow>(reading.db, `SELECT * FROM connections c WHERE ${reading.orphaned} AND ${whose.sql}`);
  return rows.all(...whose.values).map((row) => {
    const { ending, closedAt, requests } = reading.record(row);
    return { cause: ending!.cause, at: closedAt!, connections: 1, reused: Number(requests > 1), requests };
  });
}

function chooseRange({ db, now }: Reading, whose: Condition, scope: Scope, orphans: Tally[]): Range | undefined {
  const edge = (order: string): number[] =>
    sql<number>(
      db,
      `SELECT minute FROM close_counts c WHERE connections > 0 AND ${whose.sql} ORDER BY minute ${order} LIMIT 1`,
    )
      .pluck()
      .all(...whose.values)
      .flatMap((minute) => [minute * MINUTE, (minute + 1) * MINUTE - 1]);
  const orphaned = orphans.map(({ at }) => at);
  const known = extent([...edge('ASC'), ...edge('DESC'), ...orphaned]);
  if (!known) return undefined;

  const coarse = spanOf(scope, known, now);
  if (coarse.last - coarse.first > MAX_STEPS * MINUTE || tooManySince(db, coarse.first)) return cut(coarse, MINUTE);
  const closes = closesIn({ from: coarse.first, to: coarse.last + 1, stepMs: 1 }, whose);
  const exact = sql<(number | null)[]>(db, `SELECT min(at), max(at) FROM (${closes.sql})`)
    .raw()
    .get(...closes.values)!;
  return cut(spanOf(scope, extent([...exact.filter((at) => at !== null), ...orphaned]) ?? known, now), 0);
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
function spanOf({ since, until }: Scope, closes: Span, now: number): Span {
  const last = until ?? (since === undefined ? closes.last : Math.max(now, since));
  return { first: Math.min(since ?? closes.first, last), last, pinned: since !== undefined };
}

function cut({ first, last, pinned }: Span, leastStepMs: number): Range {
  const wanted = Math.max(leastStepMs, (last - first) / (MAX_STEPS - 2));
  const stepMs = STEPS_MS.find((step) => step >= wanted) ?? Math.ceil(wanted / DAY) * DAY;
  const from = Math.floor(first / stepMs) * stepMs;
  const to = (Math.floor(last / stepMs) + 1) * stepMs;
  // Empty steps before the first close keep a few bars from filling the chart.
  return { from: pinned ? from : Math.min(from, to - MIN_STEPS * stepMs), to, stepMs };
}

// A row is done after it closed, so the index on done_at finds every close since a time. The slack is for clocks.
const DONE_SLACK_MS = MINUTE;

const tooManySince = (db: Database, time: number): boolean =>
  !!sql(db, `SELECT 1 FROM connections WHERE done_at >= ? LIMIT 1 OFFSET ${MAX_COUNTED_ONE_BY_ONE}`).get(
    time - DONE_SLACK_MS,
  );

/** A query for the closes in a range, each row with its time as `at`. */
function closesIn({ from, to, stepMs }: Range, whose: Condition): Condition {
  if (stepMs >= MINUTE) {
    return {
      sql: `SELECT minute * ${MINUTE} AS at, * FROM close_counts c WHERE minute >= ? AND minute < ? AND ${whose.sql}`,
      values: [from / MINUTE, to / MINUTE, ...whose.values],
    };
  }
  return {
    sql: `SELECT closed_at AS at, * FROM counted_closes c WHERE key IN (SELECT key FROM connections WHERE done_at >= ?)
      AND closed_at >= ? AND closed_at < ? AND ${whose.sql}`,
    values: [from - DONE_SLACK_MS, from, to, ...whose.values],
  };
}

function byCause(tallies: Tally[], { from, to, stepMs }: Range): CauseCount[] {
  const counts = new Map<CloseCause, CauseCount>();
  for (const { cause, at, connections, reused, requests } of tallies) {
    if (connections === 0 || at < from || at >= to) continue;
    let count = counts.get(cause);
    if (!count) {
      const steps = Array.from({ length: (to - from) / stepMs }, () => 0);
      counts.set(cause, (count = { cause, connections: 0, reused: 0, requests: 0, steps }));
    }
    count.connections += connections;
    count.reused += reused;
    count.requests += requests;
    count.steps[Math.floor((at - from) / stepMs)]! += connections;
  }
  return [...counts.values()].sort((a, b) => b.connections - a.connections || a.cause.localeCompare(b.cause));
}

/** Where a bin of counted_closes starts. */
const binEdgeMs = (bin: number): number => (bin === 0 ? 0 : Number((10 ** (bin / 10)).toFixed(6)));

function countIdle(db: Database, closes: Condition): IdleCount[] {
  const rows = sql<{ by: Closer; bin: number; total: number }>(
    db,
    `SELECT closed_by AS by, idle_bin AS bin, sum(connections) AS total FROM (${closes.sql})
     WHERE idle_bin >= 0 GROUP BY closed_by, idle_bin HAVING total > 0`,
  ).all(...closes.values);
  return rows.map(({ by, bin, total }) => ({
    by,
    fromMs: binEdgeMs(bin),
    toMs: binEdgeMs(bin + 1),
    connections: total,
  }));
}
