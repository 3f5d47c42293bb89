// Removes the listeners and pools that no connection belongs to. With an agent for each request, they outweigh the
// connections. One that comes into use again is written again.
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { KEYS } from './rows.js';

const STEP_ROWS = 500;

const OWNERS = [
  { table: 'pools', column: 'pool', atRest: 'queued = 0' },
  { table: 'listeners', column: 'listener', atRest: 'closed_at IS NOT NULL' },
] as const;

/** Deletes those of `among` that no connection uses but those of `:keys`. */
const removal = ({ table, column, atRest }: (typeof OWNERS)[number], among: string): string =>
  `DELETE FROM ${table} AS o WHERE ${among} AND ${atRest} AND NOT EXISTS
    (SELECT 1 FROM connections c WHERE c.${column} = o.number AND c.process = o.process AND c.key NOT IN ${KEYS})`;

const OF_CONNECTIONS = OWNERS.map((owner) =>
  removal(owner, `(process, number) IN (SELECT process, ${owner.column} FROM connections WHERE key IN ${KEYS})`),
);

/** For connections that are about to be removed. */
export function removeOwnersOf(db: Database, keys: readonly number[]): void {
  for (const text of OF_CONNECTIONS) sql(db, text).run({ keys: JSON.stringify(keys) });
}

/** One pass over both tables, for the listeners and pools that never had a connection. */
export class OwnerSweep {
  readonly #db: Database;
  readonly #left = [...OWNERS];
  #after = [0, 0];

  constructor(db: Database) {
    this.#db = db;
  }

  /** Returns false when the pass is over. */
  step(): boolean {
    const [owner] = this.#left;
    if (!owner) return false;
    const rest = '(process, number) > (?, ?)';
    const next = `SELECT process, number FROM ${owner.table} WHERE ${rest} ORDER BY 1, 2 LIMIT 1 OFFSET ${STEP_ROWS}`;
    const last = sql<number[]>(this.#db, next)
      .raw()
      .get(...this.#after);
    const stretch = removal(owner, `${rest} AND (process, number) <= (?, ?)`);
    sql(this.#db, stretch).run(...this.#after, ...(last ?? [Infinity, 0]), { keys: '[]' });
    if (!last) this.#left.shift();
    this.#after = last ?? [0, 0];
    return true;
  }
}
