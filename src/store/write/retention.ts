// Keeps the file within its size and age. The oldest goes first, and an open connection's own row never goes.
import { OwnerSweep, removeOwnersOf } from './owners.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { removeConnections } from './rows.js';

/** Removal starts above the first share of the cap and stops below the second. The rest is for the write-ahead log. */
const HIGH_WATER = 0.85;
const LOW_WATER = 0.8;
export const LOG_SHARE = 0.1;
/** One run holds the write lock, and keeps the worker from its ring, for about this long. */
const RUN_MS = 50;
const STEP_CONNECTIONS = 100;
const STEP_EXCHANGES = 500;
/**
 * While the file is shrinking, this many bytes of its cap allow one more connection to be removed before its size is
 * checked again.
 */
const CAP_BYTES_EACH = 256 * 1024;
/** An open connection keeps at least its newest exchanges. */
const KEPT_EXCHANGES = 100;
/** A process's row outlasts its connections by this much, so that its drop counts are seen. */
const PROCESS_GRACE_MS = 3_600_000;

export interface Limits {
  /** Bytes and milliseconds; -1 is no limit. */
  maxSize: number;
  maxAge: number;
  /** What was done before this moment is never too old. */
  agesFrom?: number;
}

/** `overfull`: it is past the cap, with nothing left that may be removed. */
export type Trimmed = 'untouched' | 'more' | 'done' | 'overfull';

/** A connection with something to remove: its exchanges from `first` to `last`, then if it is done, itself. */
interface Candidate {
  key: number;
  time: number;
  first: number | null;
  last: number;
  done: number;
}

type Span = [from: number, to: number];
const ALL_TIME: Span = [0, Number.MAX_SAFE_INTEGER];

const FIRST = '(SELECT min(number) FROM exchanges WHERE connection = c.key)';

const OLDEST_DONE = `SELECT key, done_at AS time, ${FIRST} AS first, requests AS last, 1 AS done FROM connections c
  WHERE done_at BETWEEN ? AND ? ORDER BY done_at LIMIT ${STEP_CONNECTIONS}`;

const OLDEST_OPEN = `
  SELECT c.key, opened_at + e.start_us / 1000.0 AS time, e.number AS first, requests - ${KEPT_EXCHANGES} AS last, 0 AS done
  FROM connections c JOIN exchanges e ON e.connection = c.key AND e.number = ${FIRST}
  WHERE done_at IS NULL AND requests > ${KEPT_EXCHANGES} AND e.number <= requests - ${KEPT_EXCHANGES}
  ORDER BY time LIMIT ${STEP_CONNECTIONS}`;

/** How many of these, from the first, can go whole in one step. Removing them together costs half as much. */
function countWhole(candidates: readonly Candidate[]): number {
  let exchanges = 0;
  const end = candidates.findIndex(
    ({ first, last, done }) => !done || (exchanges += last - (first ?? last)) > STEP_EXCHANGES,
  );
  return end === -1 ? candidates.length : end;
}

export class Retention {
  readonly #db: Database;
  readonly #limits: Limits;
  readonly #pageBytes: number;
  #shrinking = false;
  /** Each round of shrinking begins with what no connection uses. */
  #sweep: OwnerSweep | undefined;

  constructor(db: Database, limits: Limits) {
    this.#db = db;
    this.#limits = limits;
    this.#pageBytes = this.#pragma('page_size');
  }

  /** Removes what is over the limits, for a bounded time. */
  run(now: number): Trimmed {
    const { maxAge } = this.#limits;
    const expiry: Span = [this.#limits.agesFrom ?? 0, maxAge < 0 ? -1 : now - maxAge];
    if (!this.#shrinking && this.#usedShare() > HIGH_WATER) {
      this.#shrinking = true;
      this.#sweep = new OwnerSweep(this.#db);
    }
    if (!this.#shrinking && !sql(this.#db, 'SELECT 1 FROM connections WHERE done_at BETWEEN ? AND ?').get(...expiry)) {
      return this.#returnPages();
    }
    const deadline = performance.now() + RUN_MS;
    return this.#db
      .transaction((): Trimmed => {
        while (this.#sweep?.step() || this.#step(expiry, deadline)) if (performance.now() > deadline) return 'more';
        if (this.#returnPages() === 'more') return 'more';
        return this.#usedShare() > 1 ? 'overfull' : 'done';
      })
      .immediate();
  }

  /** Removes the rows that only removed connections used. */
  tidy(now: number): void {
    const db = this.#db;
    const unused = (table: string, column: string, time: string): string => `DELETE FROM ${table}
      WHERE process NOT IN (SELECT key FROM processes)
        OR ${time} < min(:now - 60000, coalesce((SELECT min(done_at) FROM connections), :now) - 60000)
        AND process NOT IN (SELECT key FROM processes WHERE imported_at IS NOT NULL)
        AND (process, number) NOT IN
          (SELECT process, ${column} FROM connections WHERE done_at IS NULL AND ${column} IS NOT NULL)`;
    db.transaction(() => {
      sql(db, 'DELETE FROM close_counts WHERE connections = 0').run();
      sql(
        db,
        `DELETE FROM processes WHERE heartbeat_at < ? AND key NOT IN (SELECT process FROM close_counts)
          AND key NOT IN (SELECT process FROM connections WHERE closed_at IS NULL)`,
      ).run(now - PROCESS_GRACE_MS);
      sql(db, unused('listeners', 'listener', 'closed_at')).run({ now });
      sql(db, unused('pools', 'pool', 'updated_at')).run({ now });
    }).immediate();
  }

  /** Returns false when there was nothing to remove. */
  #step(expiry: Span, deadline: number): boolean {
    const db = this.#db;
    this.#shrinking &&= this.#usedShare() > LOW_WATER;
    const candidates = sql<Candidate>(db, OLDEST_DONE).all(...(this.#shrinking ? ALL_TIME : expiry));
    // A few busy connections that never close can fill the file, so their old exchanges take their turn too.
    if (this.#shrinking) candidates.push(...sql<Candidate>(db, OLDEST_OPEN).all());
    if (candidates.length === 0) return (this.#shrinking = false);

    candidates.sort((a, b) => a.time - b.time);
    const mustShrink = this.#shrinking;
    const left = candidates.slice(0, STEP_CONNECTIONS);
    const atOnce = mustShrink ? Math.ceil(this.#limits.maxSize / CAP_BYTES_EACH) : Infinity;
    let cutShort = false;
    for (let next; (next = left[0]);) {
      // What is left of a long connection may be older than the next connection that would go whole.
      if (cutShort && next.done) break;
      const whole = left.splice(0, Math.min(atOnce, countWhole(left))).map(({ key }) => key);
      if (whole.length > 0) {
        removeOwnersOf(db, whole);
        removeConnections(db, whole);
      } else if (!this.#shorten(left.shift()!)) cutShort = true;
      if (performance.now() > deadline || (mustShrink && this.#usedShare() <= LOW_WATER)) break;
    }
    return true;
  }

  /** Removes its oldest exchanges. Returns whether all that may go have gone. */
  #shorten({ key, first, last }: Candidate): boolean {
    const upTo = Math.min(last, (first ?? last) + STEP_EXCHANGES);
    sql(this.#db, 'DELETE FROM exchanges WHERE connection = ? AND number <= ?').run(key, upTo);
    sql(
      this.#db,
      `DELETE FROM events WHERE connection = :key AND type <> 'tls' AND type <> 'connect' AND at <
          (SELECT opened_at + (SELECT start_us FROM exchanges WHERE connection = :key ORDER BY number LIMIT 1) / 1000.0
           FROM connections WHERE key = :key)`,
    ).run({ key });
    return upTo === last;
  }

  /** Free pages are reused, so the file needs cutting only after a burst or a lowered cap. */
  #returnPages(): Trimmed {
    if (this.#limits.maxSize < 0) return 'untouched';
    const allowed = (this.#limits.maxSize * (1 - LOG_SHARE)) / this.#pageBytes;
    const spare = Math.min(Math.ceil(this.#pragma('page_count') - allowed), this.#pragma('freelist_count'));
    if (spare <= 0) return 'untouched';
    this.#db.exec(`PRAGMA incremental_vacuum(${Math.min(spare, 1000)})`);
    return spare > 1000 ? 'more' : 'done';
  }

  #usedShare(): number {
    const { maxSize } = this.#limits;
    return maxSize < 0
      ? 0
      : ((this.#pragma('page_count') - this.#pragma('freelist_count')) * this.#pageBytes) / maxSize;
  }

  #pragma(name: string): number {
    return sql<number>(this.#db, `PRAGMA ${name}`).pluck().get()!;
  }
}
