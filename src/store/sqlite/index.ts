// A SQLite database as the store uses it, whichever library is behind it.
import { driver } from './choose.js';
import type { Driver, Handle, OpenOptions, Query, RowShape } from './driver.js';

/** How often the guard runs inside a transaction, where statements follow each other within microseconds. */
const GUARD_EVERY_MS = 0.5;

export interface Transaction<T> {
  (): T;
  /** Takes the write lock at the start. */
  immediate(): T;
}

/** Gives rows by column name. Each shape of row is prepared when it is first used. */
export class Statement<Row = unknown> implements Query<Row> {
  readonly #prepare: (shape: RowShape) => Query;
  readonly #shapes: Partial<Record<RowShape, Query>> = {};

  constructor(prepare: (shape: RowShape) => Query) {
    this.#prepare = prepare;
  }

  get(...parameters: unknown[]): Row | undefined {
    return this.#as('object').get(...parameters);
  }

  all(...parameters: unknown[]): Row[] {
    return this.#as('object').all(...parameters);
  }

  run(...parameters: unknown[]): ReturnType<Query['run']> {
    return this.#as('object').run(...parameters);
  }

  /** The same query, giving each row's first value. */
  pluck(): Query<Row> {
    return this.#as('value');
  }

  /** The same query, giving rows as arrays. */
  raw(): Query<Row> {
    return this.#as('array');
  }

  #as(shape: RowShape): Query<Row> {
    return (this.#shapes[shape] ??= this.#prepare(shape)) as Query<Row>;
  }
}

export class Database {
  readonly #handle: Handle;
  #guard: (() => void) | undefined;
  #guardedAt = 0;
  #depth = 0;

  constructor(source: string | Buffer, options: OpenOptions, open: Driver = driver()) {
    this.#handle = open(source, options);
  }

  /** Has `check` called before SQLite is. It throws to refuse the call. */
  guard(check: () => void): void {
    this.#guard = check;
  }

  prepare<Row = unknown>(text: string): Statement<Row> {
    return new Statement((shape) => {
      const query = this.#checked(this.#handle).prepare(text, shape);
      return {
        get: (...parameters) => this.#checked(query).get(...parameters),
        all: (...parameters) => this.#checked(query).all(...parameters),
        run: (...parameters) => this.#checked(query).run(...parameters),
      };
    });
  }

  exec(text: string): void {
    this.#checked(this.#handle).exec(text);
  }

  /** The value of a pragma that is a number. Set one with `exec`. */
  pragma(name: string): number {
    return this.prepare<number>(`PRAGMA ${name}`).pluck().get()!;
  }

  /** A function that runs all of `work` or, if that throws, none. One inside another is a savepoint. */
  transaction<T>(work: () => T): Transaction<T> {
    return Object.assign(() => this.#atomically('BEGIN', work), {
      immediate: () => this.#atomically('BEGIN IMMEDIATE', work),
    });
  }

  close(): void {
    this.#handle.close();
  }

  #checked<T>(target: T): T {
    const now = performance.now();
    if (this.#depth === 0 || now - this.#guardedAt > GUARD_EVERY_MS) {
      this.#guard?.();
      this.#guardedAt = now;
    }
    return target;
  }

  #atomically<T>(begin: string, work: () => T): T {
    const nested = this.#handle.inTransaction;
    this.exec(nested ? 'SAVEPOINT nested' : begin);
    this.#depth++;
    try {
      const result = work();
      this.#guard?.();
      this.#handle.exec(nested ? 'RELEASE nested' : 'COMMIT');
      return result;
    } catch (error) {
      this.#rollBack(nested);
      throw error;
    } finally {
      this.#depth--;
    }
  }

  #rollBack(nested: boolean): void {
    try {
      this.#guard?.();
    } finally {
      // After some errors, such as a full disk, SQLite has rolled back by itself.
      if (this.#handle.inTransaction) this.#handle.exec(nested ? 'ROLLBACK TO nested; RELEASE nested' : 'ROLLBACK');
    }
  }
}
