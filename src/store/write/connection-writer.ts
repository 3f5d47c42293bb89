// A connection's own row. It has ten indexes and a trigger, so writing it is most of what a connection costs.
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../../model/records.js';
import {
  CHANGING_COLUMNS,
  changingValues,
  fixedValues,
  MOVING_COLUMNS,
  movingValues,
  settledValues,
  type ConnectionRow,
  type Value,
} from '../connection-rows.js';
import { PATH_COLUMNS, pathBits } from '../path-bits.js';
import type { Database } from '../sqlite/index.js';
import { ROWS_A_STATEMENT, sql } from '../statements.js';
import { ADD_PATHS, addPaths, insertConnections, removeConnections } from './rows.js';

/** What has happened on one connection since it was last written. */
export interface ConnectionChange {
  readonly record: ConnectionRecord;
  /** Its row. The writer sets this; null stands for a connection that an earlier import already holds whole. */
  key: number | null | undefined;
  /** No more will come. */
  readonly done: boolean;
  readonly finished: readonly ExchangeRecord[];
  readonly inFlight: readonly ExchangeRecord[];
  readonly events: readonly EventRecord[];
}

const insertOf = (rows: number): string => `${insertConnections(rows)} ON CONFLICT (id) DO NOTHING`;

const [INSERT, INSERT_MANY] = [insertOf(1), insertOf(ROWS_A_STATEMENT)];

const assign = (columns: readonly string[]): string => columns.map((column) => `${column} = ?`).join(', ');

const STILL_OPEN = 'key = ? AND id = ? AND closed_at IS NULL';

const UPDATE = `UPDATE connections SET done_at = ?, ${assign(CHANGING_COLUMNS)}, ${ADD_PATHS} WHERE ${STILL_OPEN}`;

/** SQLite rewrites the indexes of every column that is set, changed or not. This applies only if no path is new to the row. */
const UPDATE_MOVING = `UPDATE connections SET ${assign(MOVING_COLUMNS)}
  WHERE ${PATH_COLUMNS.map((column) => `? & ~${column} = 0`).join(' AND ')} AND ${STILL_OPEN} AND done_at IS NULL`;

/**
 * Whether this import of a TLS connection may have more than an earlier one without keys. Until the handshake has
 * ended, it is not known whether the keys fit.
 */
const mayBeDecrypted = ({ record: { requests, tls }, done }: ConnectionChange): boolean =>
  requests > 0 || tls?.decryption === 'decrypted' || (!done && tls?.handshakeMs === undefined);

const pathsOf = ({ finished, inFlight }: ConnectionChange): number[] => pathBits(finished, inFlight);

/** What the rows of one transaction share. */
interface RowContext {
  process: number;
  /** The `done_at` of the connections that are done. */
  doneAt: number;
}

export class ConnectionWriter {
  readonly #db: Database;
  /** The settled values of each open row, as they were last written. */
  #settled = new WeakMap<ConnectionChange, Value[]>();

  constructor(db: Database) {
    this.#db = db;
  }

  /** Returns the key of each one's row. */
  write(changes: readonly ConnectionChange[], context: RowContext): (number | null)[] {
    const inserted = this.#insertMost(changes, context);
    return changes.map((change) => inserted.get(change) ?? this.#writeOne(change, context));
  }

  /** The transaction has been rolled back. */
  forget(): void {
    this.#settled = new WeakMap();
  }

  /** False if the row is no longer there, or no longer open. */
  update(key: number, record: ConnectionRecord, doneAt: number | null, paths: number[] = pathBits()): boolean {
    return sql(this.#db, UPDATE).run(doneAt, ...changingValues(record), ...paths, key, record.id).changes > 0;
  }

  /**
   * Inserts new rows many to a statement, since each statement copies the pages that it touches. The remainder, and any
   * whose id is taken, are left to `#writeOne`.
   */
  #insertMost(changes: readonly ConnectionChange[], context: RowContext): Map<ConnectionChange, number> {
    const db = this.#db;
    const inserted = new Map<ConnectionChange, number>();
    const fresh = changes.filter(({ key }) => key === undefined);
    for (let at = 0; at + ROWS_A_STATEMENT <= fresh.length; at += ROWS_A_STATEMENT) {
      const some = fresh.slice(at, at + ROWS_A_STATEMENT);
      const first = sql<number>(db, 'SELECT coalesce(max(key), 0) + 1 FROM connections').pluck().get()!;
      const values: Value[] = [];
      some.forEach((change, index) => pushRow(values, first + index, change, context));
      const tookAll = sql(db, INSERT_MANY).run(...values).changes === some.length;
      some.forEach((change, index) => {
        const took = tookAll || sql(db, 'SELECT 1 FROM connections WHERE key = ?').get(first + index);
        if (took) inserted.set(change, first + index);
      });
    }
    return inserted;
  }

  #writeOne(change: ConnectionChange, context: RowContext): number | null {
    const { record, key } = change;
    if (key === null) return null;
    if (key !== undefined && this.#updateOwn(change, key, context)) return key;

    const db = this.#db;
    const insert = (at: number | null): number | undefined => {
      const result = sql(db, INSERT).run(...pushRow([], at, change, context));
      return result.changes > 0 ? Number(result.lastInsertRowid) : undefined;
    };
    const inserted = insert(null);
    if (inserted !== undefined) return inserted;

    const earlier = sql<ConnectionRow>(db, 'SELECT * FROM connections WHERE id = ?').get(record.id)!;
    if (record.source === 'capture') {
      if (earlier.closed_at !== null && !(earlier.protocol === 'tls' && mayBeDecrypted(change))) return null;
      removeConnections(db, [earlier.key]);
      return insert(earlier.key)!;
    }
    // Our own row, with its exchanges: from before the worker restarted, or closed by a process that took us for dead.
    sql(db, 'DELETE FROM connections WHERE key = ?').run(earlier.key);
    insert(earlier.key);
    const earlierPaths = PATH_COLUMNS.map((column) => earlier[column]);
    addPaths(db, earlier.key, earlierPaths);
    return earlier.key;
  }

  #updateOwn(change: ConnectionChange, key: number, { doneAt }: RowContext): boolean {
    const { record, done } = change;
    const paths = pathsOf(change);
    if (done) return this.update(key, record, doneAt, paths);
    const settled = settledValues(record);
    const same = this.#settled.get(change)?.every((value, index) => value === settled[index]);
    if (!same) this.#settled.set(change, settled);
    else if (sql(this.#db, UPDATE_MOVING).run(...movingValues(record), ...paths, key, record.id).changes > 0)
      return true;
    return this.update(key, record, null, paths);
  }
}

/** In the order that `insertConnections` takes them. */
function pushRow(values: Value[], key: number | null, change: ConnectionChange, context: RowContext): Value[] {
  const { record, done } = change;
  values.push(key, context.process, done ? context.doneAt : null);
  fixedValues(record, values);
  changingValues(record, values);
  values.push(...pathsOf(change));
  return values;
}
