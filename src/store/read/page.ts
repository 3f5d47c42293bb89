// A page of connections for which the search is bounded, as well as the answer.
import type { ConnectionPage } from '../../model/api.js';
import type { Filter } from '../../model/filter.js';
import { formatTime } from '../../model/format.js';
import type { Connection } from '../../model/views.js';
import { listConnections, type ListOptions } from './list.js';
import { read, type Reading } from './reading.js';
import { readSketch } from './sketches.js';
import type { Database } from '../sqlite/index.js';
import { asksAboutRequests, whereExchange, withStatus } from './where.js';
import { placeholders, sql } from '../statements.js';

/** A filter that no index serves reads this many connections at a time, until its time is spent. */
export interface Effort {
  stretch: number;
  ms: number;
}

export const EFFORT: Effort = { stretch: 10_000, ms: 120 };

export function readPage(
  db: Database,
  wanted: Filter,
  { limit, after, order }: ListOptions,
  effort: Effort = EFFORT,
): ConnectionPage {
  const page = (found: Connection[], next: string | null, searchedTo: string | null = null): ConnectionPage => ({
    connections: read(db, (reading) =>
      found
        .slice(0, limit)
        .map((one) => ({ ...one, sketch: readSketch(db, one), matchedRequest: matchedRequest(reading, wanted, one) })),
    ),
    next,
    searchedTo,
  });
  // What closed before a time also opened before it, and that an index can find.
  const until = Math.min(wanted.until ?? Infinity, wanted.closedBefore ?? Infinity);
  const filter = until === Infinity ? wanted : { ...wanted, until };
  const inStretches = order !== 'longest_wait' && !isNarrow(db, filter, effort.stretch);
  const deadline = performance.now() + effort.ms;
  const found: Connection[] = [];
  for (;;) {
    const end = inStretches ? endOfStretch(db, until, after, effort.stretch) : undefined;
    found.push(...listConnections(db, filter, { limit: limit + 1 - found.length, after, through: end?.id, order }));
    if (found.length > limit) return page(found, found[limit - 1]!.id);
    if (!end) return page(found, null);
    if (performance.now() >= deadline) return page(found, end.id, formatTime(end.openedAt));
    after = end.id;
  }
}

function matchedRequest(reading: Reading, filter: Filter, { id }: Connection): Connection['lastRequest'] {
  if (!asksAboutRequests(filter)) return null;
  const { sql: test, values } = whereExchange(reading, filter);
  const query = `SELECT e.number, e.method, e.path, e.status FROM connections c CROSS JOIN exchanges e ON e.connection = c.key
    WHERE c.id = ? AND ${test} ORDER BY e.number DESC LIMIT 1`;
  return sql<Connection['lastRequest']>(reading.db, query).get(id, ...values) ?? null;
}

/** Whether an index leads straight to the connections that may match, and those are no more than a stretch. */
export function isNarrow(db: Database, { search, state, cause, status }: Filter, stretch: number): boolean {
  const few = (rows: string, ...values: unknown[]): boolean =>
    !sql(db, `SELECT 1 FROM ${rows} LIMIT 1 OFFSET ?`).get(...values, stretch);
  if (state && !state.includes('closed')) return true;
  if (search && (/-\d+$/.test(search) || few('connections WHERE id >= ? AND id < ?', search, `${search}~`)))
    return true;
  const closed = 'connections WHERE closed_at IS NOT NULL';
  if (cause && few(`${closed} AND cause IN (${placeholders(cause.length)})`, ...cause)) return true;
  const indexed = status && withStatus(status);
  return indexed !== undefined && few(`(${indexed.sql})`, ...indexed.values);
}

/** Undefined where fewer than `stretch` connections are left. */
function endOfStretch(
  db: Database,
  until: number,
  after: string | undefined,
  stretch: number,
): { id: string; openedAt: number } | undefined {
  const start =
    after === undefined
      ? [until, Infinity]
      : sql<number[]>(db, 'SELECT opened_at, key FROM connections WHERE id = ?').raw().get(after);
  if (!start) return undefined;
  return sql<{ id: string; openedAt: number }>(
    db,
    `SELECT id, opened_at AS openedAt FROM connections WHERE (opened_at, key) < (?, ?)
     ORDER BY opened_at DESC, key DESC LIMIT 1 OFFSET ?`,
  ).get(...start, stretch - 1);
}
