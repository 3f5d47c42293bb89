// One pass over the connections that sorts them into kinds: those of one listener or upstream that fared alike, by all that
// any rule needs. Every kind is counted exactly and keeps its newest keys, so one failure among a million is never lost.
import type { Filter } from '../../../model/filter.js';
import type { CloseCause } from '../../../model/terms.js';
import { sql } from '../../statements.js';
import type { Reading } from '../reading.js';
import { isCountedAtPeer, where, type Condition } from '../where.js';
import { testsOf, type Need, type SqlTest } from './needs.js';

export interface Scope extends Pick<Filter, 'since' | 'until' | 'service' | 'port'> {
  stuckAfterMs: number;
}

/** One listener or upstream of one service. */
export interface Site {
  service: string;
  requests: number;
}

export interface Kind {
  site: Site;
  count: number;
  /** The connections that stand for it: its newest, and its oldest. */
  keys: number[];
  /** Whether its connections may meet the need. */
  meets(need: Need): boolean;
}

/** Small enough for SQLite to sort in its cache. */
const KEYS_A_STEP = 20_000;
const MAX_KINDS = 10_000;
const MAX_CASES = 20_000;
const MAX_CASES_A_KIND = 2000;
/** As many bits as a number holds exactly. */
const MARKS_A_WORD = 52;

/** A listener is its port, whichever worker or run held it. An upstream is its name, whichever address that gave. */
const HOST = `CASE c.role
  WHEN 'server' THEN iif(c.server_port IS NULL, 'on ' || c.server_address, NULL)
  WHEN 'client' THEN
    'to ' || coalesce((SELECT origin FROM pools WHERE process = c.process AND number = c.pool), c.server_address, '')
  ELSE 'at ' || coalesce(c.server_address, '') END`;

interface GroupRow {
  /** All that its connections share, as `toGroup` reads it. */
  likeness: string;
  count: number;
  requests: number;
  oldest: number;
  keys: string;
}

interface Group extends GroupRow {
  /** A bit for each test, MARKS_A_WORD to a number. */
  marks: number[];
  port: number;
  process: number;
  /** It is the record of a pair that totals leave out. */
  second: boolean;
  /** It stands as open, but its process is dead: its cause is only known once it is read. */
  orphaned: boolean;
  cause: string;
  /** Its present state, and the one in which it began to close. */
  states: string[];
  host: string;
}

function toGroup(row: GroupRow): Group {
  const [marks, packed, cause, state, closeState, ...host] = row.likeness.split('|') as [
    string,
    string,
    string,
    string,
    string,
  ];
  const code = Number(packed);
  const low = code % 2 ** 18;
  return {
    ...row,
    marks: marks.split(',').map(Number),
    second: (low & 1) !== 0,
    orphaned: (low & 2) !== 0,
    port: low >> 2,
    process: Math.floor(code / 2 ** 18),
    cause,
    states: [state, closeState],
    host: host.join('|'),
  };
}

export class Census {
  /** A socket that was recorded at both ends counts once. `skipped` were left out, because there were too many kinds. */
  readonly totals = { connections: 0, requests: 0, skipped: 0 };

  readonly #reading: Reading;
  readonly #stuckAfterMs: number;
  readonly #inScope: Condition;
  readonly #isSecond: Condition;
  readonly #tests: SqlTest[];
  readonly #bits: Map<Need, number[]>;
  readonly #sites = new Map<string, Site>();
  readonly #kinds = new Map<string, Kind & { oldest: number }>();

  constructor(reading: Reading, { stuckAfterMs, ...filter }: Scope, needs: readonly Need[]) {
    this.#reading = reading;
    this.#stuckAfterMs = stuckAfterMs;
    this.#inScope = where(reading, filter);
    this.#isSecond = isSecond(reading, filter);
    const distinct = new Map(needs.flatMap(testsOf).map((test) => [test.sql, test]));
    const order = [...distinct.keys()];
    this.#tests = [...distinct.values()];
    this.#bits = new Map(needs.map((need) => [need, testsOf(need).map((test) => order.indexOf(test.sql))]));

    const newestBelow = sql<number | null>(reading.db, 'SELECT max(key) FROM connections WHERE key < ?').pluck();
    for (let high = newestBelow.get(Infinity); typeof high === 'number'; high = newestBelow.get(high - KEYS_A_STEP)) {
      for (const group of this.#groups('c.key BETWEEN :low AND :high', { low: high - KEYS_A_STEP, high }))
        this.#add(group);
    }
    this.#shareOut();
  }

  get kinds(): Kind[] {
    return [...this.#kinds.values()];
  }

  /** The kinds of these connections. One that is out of scope has none. */
  kindsOf(keys: readonly number[]): Map<number, Kind> {
    if (keys.length === 0) return new Map();
    const sorted = keys.toSorted((a, b) => a - b);
    const values = { keys: JSON.stringify(keys), low: sorted[0]!, high: sorted.at(-1)! };
    const entries = this.#groups('c.key IN (SELECT value FROM json_each(:keys))', values).flatMap((group) => {
      const kind = this.#kinds.get(this.#nameOf(group).kind);
      return kind ? keysOf(group).map((key) => [key, kind] as const) : [];
    });
    return new Map(entries);
  }

  #groups(among: string, values: Record<string, string | number>): Group[] {
    const { db, now, orphaned = '0' } = this.#reading;
    const words = Array.from({ length: Math.ceil(this.#tests.length / MARKS_A_WORD) || 1 }, (_, word) => {
      const tests = this.#tests.slice(word * MARKS_A_WORD, (word + 1) * MARKS_A_WORD);
      return marksOf(tests);
    });
    // Sorting is much of the cost. LIMIT keeps the subquery apart, so only its columns are sorted, and SQLite compares one
    // text faster than several values.
    const query = `
      SELECT likeness, count(*) AS count, sum(requests) AS requests, min(key) AS oldest, group_concat(key) AS keys
      FROM (
        SELECT concat_ws('|', concat_ws(',', ${words.join(', ')}),
            (${this.#isSecond.sql}) + (${orphaned}) * 2 + (coalesce(c.server_port, 0) << 2) + (c.process << 18),
            coalesce(c.cause, ''), coalesce(c.state, ''), coalesce(c.close_state, ''), ${HOST}) AS likeness,
          c.requests, c.key
        FROM connections c NOT INDEXED WHERE ${among} AND ${this.#inScope.sql} LIMIT -1)
      GROUP BY likeness`;
    const named = Object.entries({ ...values, now, stuck: this.#stuckAfterMs }).filter(([name]) =>
      query.includes(`:${name}`),
    );
    return sql<GroupRow>(db, query)
      .all(...this.#isSecond.values, ...this.#inScope.values, Object.fromEntries(named))
      .map(toGroup);
  }

  #nameOf(group: Group): { service: string; site: string; kind: string } {
    const { service } = this.#reading.process(group);
    const site = [service, group.host, group.port].join();
    return { service, site, kind: [site, group.marks, group.second, group.orphaned, group.cause, group.states].join() };
  }

  #add(group: Group): void {
    const name = this.#nameOf(group);
    let kind = this.#kinds.get(name.kind);
    if (!kind) {
      if (this.#kinds.size === MAX_KINDS) return void (this.totals.skipped += group.count);
      if (!this.#sites.has(name.site)) this.#sites.set(name.site, { service: name.service, requests: 0 });
      kind = { site: this.#sites.get(name.site)!, count: 0, keys: [], oldest: Infinity, meets: this.#matcher(group) };
      this.#kinds.set(name.kind, kind);
    }
    kind.count += group.count;
    kind.site.requests += group.requests;
    kind.oldest = Math.min(kind.oldest, group.oldest);
    if (!group.second) {
      this.totals.connections += group.count;
      this.totals.requests += group.requests;
    }
    if (kind.keys.length < MAX_CASES_A_KIND) {
      kind.keys = [...kind.keys, ...keysOf(group)].sort((a, b) => b - a).slice(0, MAX_CASES_A_KIND);
    }
  }

  #matcher({ marks, orphaned, cause, states }: Group): Kind['meets'] {
    const isSet = (bit: number): boolean =>
      Math.floor(marks[Math.floor(bit / MARKS_A_WORD)]! / 2 ** (bit % MARKS_A_WORD)) % 2 === 1;
    return (need) => {
      if (
        need.cause &&
        !need.cause.includes(cause as CloseCause) &&
        !(orphaned && need.cause.includes('process_exited'))
      )
        return false;
      return (!need.state || need.state.some((state) => states.includes(state))) && this.#bits.get(need)!.every(isSet);
    };
  }

  /** Small kinds stay whole, and the large ones share what is left of MAX_CASES. */
  #shareOut(): void {
    let left = MAX_CASES;
    const kinds = [...this.#kinds.values()].sort((a, b) => a.count - b.count);
    for (const [index, kind] of kinds.entries()) {
      kind.keys = kind.keys.slice(0, Math.floor(left / (kinds.length - index)));
      // So that a finding can say when it was first seen.
      if (kind.keys.length < kind.count) kind.keys[kind.keys.length - 1] = kind.oldest;
      left -= kind.keys.length;
    }
  }
}

/** SQL for a number with a bit for each test. */
function marksOf(tests: readonly SqlTest[]): string {
  const sums = [...new Set(tests.map(({ guard }) => guard))].map((guard) => {
    const bits = tests.flatMap((test, bit) =>
      test.guard === guard ? `CASE WHEN ${test.sql} THEN ${2 ** bit} ELSE 0 END` : [],
    );
    return `CASE WHEN ${guard} THEN ${bits.join(' + ')} ELSE 0 END`;
  });
  return sums.join(' + ') || '0';
}

const keysOf = ({ keys }: Group): number[] => JSON.parse(`[${keys}]`) as number[];

/**
 * True of a row whose socket is counted by its other record. Of the filters, only `service` can match one end and not
 * the other, so the rest are spared the lookup.
 */
export const isSecond = (reading: Reading, { service }: Pick<Filter, 'service'>): Condition =>
  isCountedAtPeer(reading, { service });
