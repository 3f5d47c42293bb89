import type { Filter } from '../../model/filter.js';
import { originOf } from '../../model/ids.js';
import type { Connection } from '../../model/views.js';
import type { ConnectionRow } from '../connection-rows.js';
import { read } from './reading.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { all, where } from './where.js';

const ORDERS = {
  newest: { columns: 'c.opened_at, c.key', sort: 'c.opened_at DESC, c.key DESC', onward: '<' },
  longest_wait: { columns: 'c.waiting_since, c.key', sort: 'c.waiting_since, c.key', onward: '>' },
};

export interface ListOptions {
  limit: number;
  /** The id of the last connection of the page before. */
  after?: string;
  /** The id of the last connection to look at. */
  through?: string;
  /** `longest_wait` gives only open connections. */
  order?: keyof typeof ORDERS;
}

export function listConnections(db: Database, filter: Filter, options: ListOptions): Connection[] {
  const { columns, sort, onward } = ORDERS[options.order ?? 'newest'];
  return read(db, (reading) => {
    const parts = [where(reading, options.order === 'longest_wait' ? { state: ['open'], ...filter } : filter)];
    const placeOf = (id: string): unknown[] | undefined =>
      sql<unknown[]>(db, `SELECT ${columns} FROM connections c WHERE id = ?`).raw().get(id);
    if (options.after !== undefined) {
      const place = placeOf(options.after);
      // Retention has removed that connection, and so all the older ones.
      if (!place) return [];
      parts.push({ sql: `(${columns}) ${onward} (?, ?)`, values: place });
    }
    const end = options.through === undefined ? undefined : placeOf(options.through);
    if (end) parts.push({ sql: `(?, ?) ${onward}= (${columns})`, values: end });
    const { sql: test, values } = all(...parts);
    const rows = sql<ConnectionRow>(db, `SELECT * FROM connections c WHERE ${test} ORDER BY ${sort} LIMIT ?`);
    return rows.all(...values, options.limit).map((row) => reading.view(row));
  });
}

export function lookUp(db: Database, text: string, limit: number): string[] {
  return listConnections(db, { search: text.trim().toLowerCase() || '-' }, { limit }).map(({ id }) => id);
}

export function requestOfTrace(db: Database, id: string, text: string): number | undefined {
  const traceId = text.trim().toLowerCase();
  if (!/^[\da-f]{32}$/.test(traceId)) return undefined;
  const { connection, exchange } = originOf(traceId);
  if (connection === id) return exchange || undefined;
  const query = `SELECT number FROM exchanges WHERE trace_id = ? AND flags & 1
    AND connection = (SELECT key FROM connections WHERE id = ?)`;
  return sql<number>(db, query).pluck().get(Buffer.from(traceId, 'hex'), id);
}
