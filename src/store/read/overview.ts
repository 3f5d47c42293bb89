// The counts behind the dashboard's overview.
import type {
  CauseCount,
  FailureCount,
  FailureKind,
  IdleCount,
  Overview,
  StateCount,
  Status,
} from '../../model/api.js';
import type { Filter } from '../../model/filter.js';
import { formatTime, roundMs } from '../../model/format.js';
import type { CloseCause, Closer } from '../../model/terms.js';
import { chooseRange, closesIn, MINUTE_MS, type Range } from './close-range.js';
import type { ConnectionRow } from '../connection-rows.js';
import { read, type Reading } from './reading.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { readMarks } from './marks.js';
import { BUDGETS, type Budget } from './totals/budget.js';
import { readFailures, type Failure } from './totals/failures.js';
import { all, where, type Condition } from './where.js';

export type Scope = Pick<Filter, 'since' | 'until' | 'service' | 'role'>;

export type Activity = Pick<Status, 'recorded' | 'open' | 'services'>;

export const EMPTY_OVERVIEW: Overview = {
  range: null,
  closes: [],
  idle: [],
  open: [],
  failures: [],
  failuresEstimated: false,
  processes: [],
};

const MAX_SERVICES = 200;

/** Closes that are alike, and in one step. */
interface Tally {
  cause: CloseCause;
  by: Closer;
  /** Of idle times, or -1: see counted_closes. */
  bin: number;
  at: number;
  connections: number;
  reused: number;
  requests: number;
}

export function readOverview(db: Database, scope: Scope, budget: Budget = BUDGETS.view): Overview {
  return read(db, (reading) => {
    // close_counts names its columns as connections does, so one condition serves both.
    const whose = where(reading, { service: scope.service, role: scope.role });
    const open = countOpen(reading, whose);
    const orphans = readOrphans(reading, whose);
    const failures = readFailures(reading, scope, budget).filter(({ twin }) => !twin);
    const moments = [...orphans, ...failures].map(({ at }) => at);
    // After a fix nothing may fail or close, and that quiet is what the reader has come to see.
    const range = chooseRange(
      reading,
      whose,
      scope,
      moments.length > 0 ? [...moments, ...lastUse(reading, whose)] : [],
    );
    if (!range) return { ...EMPTY_OVERVIEW, open };

    const tallies = tally(db, range, whose);
    return {
      range: { from: formatTime(range.from), to: formatTime(range.to), stepMs: range.stepMs },
      closes: byCause([...tallies, ...orphans], range),
      idle: byIdleTime(tallies),
      open,
      failures: byKind(failures, range),
      failuresEstimated: failures.some(({ weight }) => weight > 1),
      processes: readMarks(reading, scope, range),
    };
  });
}

export function readActivity(db: Database): Activity {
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

/** When an open connection last began to wait for something new, if any is open. */
function lastUse({ db }: Reading, whose: Condition): number[] {
  const query = `SELECT max(waiting_since) FROM connections c WHERE closed_at IS NULL AND ${whose.sql}`;
  const at = sql<number | null>(db, query)
    .pluck()
    .get(...whose.values);
  return at ? [at] : [];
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
    return {
      cause: ending!.cause,
      by: ending!.by,
      bin: -1,
      at: closedAt!,
      connections: 1,
      reused: Number(requests > 1),
      requests,
    };
  });
}

function tally(db: Database, range: Range, whose: Condition): Tally[] {
  const { from, to, stepMs } = range;
  // The minutes are read a step at a time: many small sorts take half as long as one large one.
  const partMs = stepMs >= MINUTE_MS ? stepMs : to - from;
  const starts = Array.from({ length: (to - from) / partMs }, (_, part) => from + part * partMs);
  return starts.flatMap((start) => {
    const closes = closesIn({ from: start, to: start + partMs, stepMs }, whose);
    return sql<Tally>(
      db,
      `SELECT cause, closed_by AS by, idle_bin AS bin, at,
         sum(connections) AS connections, sum(reused) AS reused, sum(requests) AS requests
       FROM (${closes.sql}) WHERE connections > 0 GROUP BY idle_bin, cause, closed_by, CAST((at - ?) / ? AS INTEGER)`,
    ).all(...closes.values, from, stepMs);
  });
}

function byCause(tallies: Tally[], { from, to, stepMs }: Range): CauseCount[] {
  const counts = new Map<CloseCause, CauseCount>();
  for (const { cause, at, connections, reused, requests } of tallies) {
    if (at < from || at >= to) continue;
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

function byKind(failures: readonly Failure[], { from, to, stepMs }: Range): FailureCount[] {
  const counts = new Map<FailureKind, FailureCount>();
  for (const { kind, at, weight } of failures) {
    if (at < from || at >= to) continue;
    let count = counts.get(kind);
    if (!count) counts.set(kind, (count = { kind, requests: 0, steps: Array<number>((to - from) / stepMs).fill(0) }));
    count.requests += weight;
    count.steps[Math.floor((at - from) / stepMs)]! += weight;
  }
  return [...counts.values()].sort((a, b) => b.requests - a.requests || a.kind.localeCompare(b.kind));
}

/** Where a bin of counted_closes starts. */
const binEdgeMs = (bin: number): number => (bin === 0 ? 0 : Number((10 ** (bin / 10)).toFixed(6)));

function byIdleTime(tallies: Tally[]): IdleCount[] {
  const counts = new Map<string, IdleCount>();
  for (const { by, bin, connections } of tallies) {
    if (bin < 0) continue;
    const key = `${by} ${bin}`;
    const before = counts.get(key)?.connections ?? 0;
    counts.set(key, { by, fromMs: binEdgeMs(bin), toMs: binEdgeMs(bin + 1), connections: before + connections });
  }
  return [...counts.values()].sort((a, b) => a.fromMs - b.fromMs);
}
