import type { Database, Statement } from './sqlite/index.js';

const MAX_CACHED = 200;
const caches = new WeakMap<Database, Map<string, Statement>>();

/** A prepared statement, made once for each database and text. */
export function sql<Row = unknown>(db: Database, text: string): Statement<Row> {
  let cache = caches.get(db);
  if (!cache || cache.size >= MAX_CACHED) caches.set(db, (cache = new Map()));
  let statement = cache.get(text);
  if (!statement) cache.set(text, (statement = db.prepare(text)));
  return statement as Statement<Row>;
}

/** `?, ?, ?` */
export const placeholders = (count: number): string => Array.from({ length: count }, () => '?').join(', ');

export const ROWS_A_STATEMENT = 32;

/** Inserts many rows with one statement, which costs far less for each than a statement of its own. */
export class BulkInsert {
  /** Push a row's values here, then call `rowAdded`. */
  readonly values: unknown[] = [];
  readonly #width: number;
  readonly #one: Statement;
  readonly #many: Statement;

  constructor(db: Database, table: string, columns: readonly string[]) {
    this.#width = columns.length;
    const row = `(${placeholders(columns.length)})`;
    const start = `INSERT OR REPLACE INTO ${table} (${columns.join(', ')}) VALUES`;
    this.#one = db.prepare(`${start} ${row}`);
    this.#many = db.prepare(`${start} ${Array.from({ length: ROWS_A_STATEMENT }, () => row).join(', ')}`);
  }

  rowAdded(): void {
    if (this.values.length < this.#width * ROWS_A_STATEMENT) return;
    // As arguments, which the binding reads faster than an array's elements.
    this.#many.run(...this.values);
    this.clear();
  }

  flush(): void {
    for (let at = 0; at < this.values.length; at += this.#width) {
      this.#one.run(...this.values.slice(at, at + this.#width));
    }
    this.clear();
  }

  clear(): void {
    this.values.length = 0;
  }
}
