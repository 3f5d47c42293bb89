// The statements on a connection's rows that the recorder, imports and snapshots share.
import type { EventRecord } from '../../model/records.js';
import { CHANGING_COLUMNS, FIXED_COLUMNS } from '../connection-rows.js';
import { PATH_COLUMNS } from '../path-bits.js';
import type { Database } from '../sqlite/index.js';
import { placeholders, sql } from '../statements.js';

const COLUMNS = ['key', 'process', 'done_at', ...FIXED_COLUMNS, ...CHANGING_COLUMNS, ...PATH_COLUMNS];

/** SQL for the values of `:keys`, a JSON array. */
export const KEYS = '(SELECT value FROM json_each(:keys))';

export const insertConnections = (rows: number): string => `INSERT INTO connections (${COLUMNS.join(', ')})
  VALUES ${Array.from({ length: rows }, () => `(${placeholders(COLUMNS.length)})`).join(', ')}`;

/** The assignments that add to a connection's filter of paths. They take the values of `pathBits`. */
export const ADD_PATHS = PATH_COLUMNS.map((column) => `${column} = ${column} | ?`).join(', ');

/** The `done_at` for the current transaction. It rises with each, even if the clock is set back. */
export function nextDoneAt(db: Database): number {
  const latest = sql<number | null>(db, 'SELECT max(done_at) FROM connections').pluck().get();
  return Math.max(Date.now(), (latest ?? 0) + 1);
}

export function addPaths(db: Database, key: number, bits: readonly number[]): void {
  sql(db, `UPDATE connections SET ${ADD_PATHS} WHERE key = ?`).run(...bits, key);
}

export function insertEvent(db: Database, key: number, { at, exchange, type, facts }: EventRecord): void {
  sql(db, 'INSERT INTO events VALUES (?, ?, ?, ?, ?)').run(key, at, exchange, type, JSON.stringify(facts));
}

export function removeConnections(db: Database, keys: readonly number[]): void {
  const parameters = { keys: JSON.stringify(keys) };
  sql(db, `DELETE FROM exchanges WHERE connection IN ${KEYS}`).run(parameters);
  sql(db, `DELETE FROM events WHERE connection IN ${KEYS}`).run(parameters);
  sql(db, `DELETE FROM connections WHERE key IN ${KEYS}`).run(parameters);
}
