// A page of connections for which the search is bounded, as well as the answer.
import type { Database } from 'better-sqlite3';
import type { ConnectionPage } from '../model/api.js';
import type { Filter } from '../model/filter.js';
import { formatTime } from '../model/format.js';
import type { Connection } from '../model/views.js';
import { listConnections, type ListOptions } from './list.js';
import { readSketch } from './sketches.js';
import { sql } from './statements.js';

/** A filter that no index serves reads this many connections at a time, until its time is spent. */
export interface Effort {
  stretch: number;
  ms: number;
}

const EFFORT: Effort = { stretch: 10_000, ms: 120 };

export function readPage(
  store: { db: Database },
  filter: Filter,
  { limit, after, order }: ListOptions,
  effort: Effort = EFFORT,
): ConnectionPage {
  const page = (found: Connection[], next: string | null, searchedTo: string | null = null): ConnectionPage => ({
    connections: found.slice(0, limit).map((one) => ({ ...one, sketch: readSketch(store, one) })),
    next,
    searchedTo,
  });
  const inStretches = order !== 'longest_wait' && !isNarrow(filter);
  const deadline = performance.now() + effort.ms;
  const found: Connection[] = [];
  for (;;) {
    const end = inStretches ? endOfStretch(store.db, filter, after, effort.stretch) : undefined;
    found.push(...listConnections(store, filter, { limit: limit + 1 - found.length, after, through: end?.id, order }));
    if (found.length > limit) return page(found, found[limit - 1]!.id);
    if (!end) return page(found, null);
    if (performance.now() >= deadline) return page(found, end.id, formatTime(end.openedAt));
    after = end.id;
  }
}

/** An index leads straight to the few connections that may match. */
const isNarrow = ({ search, state }: Filter): boolean => !!search || (!!state && !state.includes('closed'));

/** Undefined where fewer than `stretch` connections are left. */
function endOfStretch(
  db: Database,
  { until = Infinity, closedBefore = Infinity }: Filter,
  after: string | undefined,
  stretch: number,
): { id: string; openedAt: number } | undefined {
  const start =
    after === undefined
      ? [Math.min(until, closedBefore), Infinity]
      : sql<number[]>(db, 'SELECT opened_at, key FROM connections WHERE id = ?').raw().get(after);
  if (!start) return undefined;
  return sql<{ id: string; openedAt: number }>(
    db,
    `SELECT id, opened_at AS openedAt FROM connections WHERE (opened_at, key) < (?, ?)
     ORDER BY opened_at DESC, key DESC LIMIT 1 OFFSET ?`,
  ).get(...start, stretch - 1);
}
