// The connections behind a total: all that match or, in a large store, an even sample of them together with those that
// a sample would misjudge or miss: the busiest, the open ones, and the newest of each listener and pool.
import type { Filter } from '../../../model/filter.js';
import type { CloseCause, WaitingState } from '../../../model/terms.js';
import { sql } from '../../statements.js';
import { END_COLUMNS, type Ends } from '../parties.js';
import type { Reading } from '../reading.js';
import {
  closedFor,
  condition,
  mayBeOpenSince,
  isCountedAtPeer,
  isStillOpen,
  whereConnection,
  type Condition,
} from '../where.js';
import { evenRuns, type Run } from './budget.js';

export interface Surveyed extends Ends {
  key: number;
  client: string | null;
  openedAt: number;
  closedAt: number | null;
  requests: number;
  /** What it carried before its record began is not known. */
  joinedLate: 0 | 1;
  /** Null while it is open. */
  cause: CloseCause | null;
  open: 0 | 1;
  state: WaitingState | null;
  site: string | null;
  /** The record of its other end. */
  farKey: number | null;
  /** Its other end matches the filter too, and is the one to count. */
  twin: 0 | 1;
  /** How many connections it stands for. */
  weight: number;
}

/** The index connections_busy has the connections with this many requests or more. */
const BUSY = 1000;
const KEYS_A_STEP = 20_000;
/** A filter is narrow if it matches no more than this many times the budget. */
const NARROW = 8;

/** Cheaper than parsing the JSON, in which the name is only ever set to true. */
const JOINED_LATE = `(c.source = 'kernel' OR instr(coalesce(c.transport, '') || coalesce(c.facts, ''), '"joinedLate":true') > 0)`;

const alone = (keys: number[]): Run[] => keys.sort((a, b) => a - b).map((key) => [key, key]);

/** An index holds all that these filters test, so their matches are found without reading a row. */
const INDEXED = new Set(['service', 'role', 'source', 'port', 'since', 'until', 'cause', 'state', 'search']);

/** The keys of all that pass the indexed filters. Undefined where those are more than `most`. */
export function fewMatches(reading: Reading, filter: Filter, most: number): number[] | undefined {
  const indexed = Object.entries(filter).filter(([name, value]) => INDEXED.has(name) && value !== undefined);
  if (indexed.length === 0) return undefined;
  // A few too many do no harm, since their rows are tested again.
  const test = whereConnection(reading, { ...Object.fromEntries(indexed), since: undefined });
  const ways = filter.since === undefined ? [condition('WHERE 1')] : mayBeOpenSince(filter.since);
  const keys = ways.flatMap((way) =>
    sql<number>(reading.db, `SELECT key FROM connections c ${way.sql} AND ${test.sql} LIMIT ?`)
      .pluck()
      .all(...way.values, ...test.values, most + 1),
  );
  return keys.length > most ? undefined : keys;
}

export class Survey {
  /** Whether some rows stand for more than themselves. */
  readonly sampled: boolean;
  readonly #reading: Reading;
  readonly #test: Condition;
  readonly #twin: Condition;
  readonly #open: string;
  /** Undefined where every row is read, a step at a time. */
  readonly #rows: Surveyed[] | undefined;
  readonly #keys: Run;

  /** `also` are the keys of connections that must be among its rows. */
  constructor(reading: Reading, filter: Filter, most: number, also: readonly number[]) {
    this.#reading = reading;
    this.#test = whereConnection(reading, filter);
    this.#twin = isCountedAtPeer(reading, filter);
    this.#open = isStillOpen(reading, filter.until);
    const ends = 'SELECT (SELECT min(key) FROM connections), (SELECT max(key) FROM connections)';
    const [first, last] = sql<(number | null)[]>(reading.db, ends).raw().get()!;
    this.#keys = [first ?? 1, last ?? 0];
    const { runs, weight } = evenRuns(...this.#keys, most);
    this.sampled = false;
    if (weight === 1) return;

    let sample = this.#read(runs, weight);
    // A narrow filter leaves little of that sample, so a better one is drawn from its matches.
    const matches =
      sample.length * weight < most * NARROW ? fewMatches(reading, filter, most * NARROW * 1.5) : undefined;
    if (matches) {
      const among = evenRuns(0, matches.length - 1, most);
      sample = this.#read(alone(among.runs.flatMap(([from, to]) => matches.slice(from, to + 1))), among.weight);
    }
    this.sampled = !matches || matches.length > most;
    const sure = new Set(this.sampled ? [...also, ...this.#singledOut(most)] : []);
    this.#rows = [...this.#read(alone([...sure]), 1), ...sample.filter(({ key }) => !sure.has(key))];
  }

  *batches(): Generator<Surveyed[]> {
    if (this.#rows) return yield this.#rows;
    const [first, last] = this.#keys;
    for (let key = first; key <= last; key += KEYS_A_STEP) yield this.#read([[key, key + KEYS_A_STEP - 1]], 1);
  }

  #read(runs: readonly Run[], weight: number): Surveyed[] {
    const reading = this.#reading;
    // Hidden in a CASE, a filter's own list of keys is not walked anew for each run.
    const query = `SELECT c.key, ${END_COLUMNS},
        c.client_address AS client, c.opened_at AS openedAt, c.closed_at AS closedAt, c.requests,
        ${closedFor(reading)} AS cause, ${this.#open} AS open, c.state, c.call_site AS site,
        ${JOINED_LATE} AS joinedLate, far.key AS farKey, ${this.#twin.sql} AS twin, ? AS weight
      FROM json_each(?) run CROSS JOIN connections c NOT INDEXED ON c.key BETWEEN run.value ->> 0 AND run.value ->> 1
        LEFT JOIN connections far ON far.id = c.peer
      WHERE CASE WHEN ${this.#test.sql} THEN 1 END`;
    return sql<Surveyed>(reading.db, query).all(
      ...this.#twin.values,
      weight,
      JSON.stringify(runs),
      ...this.#test.values,
    );
  }

  #singledOut(most: number): number[] {
    const share = Math.ceil(most / 4);
    const busiest = `SELECT key FROM connections WHERE requests >= ${BUSY} ORDER BY requests DESC LIMIT ?`;
    const open = this.#keysOf('SELECT key FROM connections WHERE closed_at IS NULL LIMIT ?', share + 1);
    const newestOf = (table: string, column: string): number[] =>
      this.#keysOf(
        `SELECT key FROM (SELECT (SELECT max(key) FROM connections WHERE ${column} = o.number AND process = o.process) AS key
           FROM ${table} o ORDER BY process DESC, number DESC LIMIT ?) WHERE key IS NOT NULL`,
        share,
      );
    return [
      ...this.#keysOf(busiest, share),
      ...(open.length > share ? [] : open),
      ...newestOf('listeners', 'listener'),
      ...newestOf('pools', 'pool'),
    ];
  }

  #keysOf(query: string, ...values: unknown[]): number[] {
    return sql<number>(this.#reading.db, query)
      .pluck()
      .all(...values);
  }
}
