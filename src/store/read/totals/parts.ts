// How many of each connection's requests a total counts, split by route or call site where it is grouped by those.
import type { Filter } from '../../../model/filter.js';
import { asRoute } from '../../../model/groups.js';
import { plainSite } from '../../../model/sites.js';
import { sql } from '../../statements.js';
import type { Reading } from '../reading.js';
import { asksAboutRequests, ROUTE_OR_PATH, whereExchange } from '../where.js';
import { evenRuns, type Run } from './budget.js';
import type { Surveyed } from './survey.js';

/** A client knows only the path, so its request goes by the route that the server's record of it has. */
const FAR_ROUTE = `(SELECT x.route FROM connections far CROSS JOIN exchanges x ON x.connection = far.key
  WHERE far.id = c.peer AND x.number = e.number AND x.stream_id IS e.stream_id)`;

const LABELS = {
  route: `coalesce(e.route, iif(c.peer IS NULL, NULL, ${FAR_ROUTE}), ${ROUTE_OR_PATH})`,
  site: 'coalesce(e.call_site, c.call_site)',
  none: "''",
};
export type Split = keyof typeof LABELS;

/** Requests by label. One with no label is left out. */
export type Parts = Map<string, number>;

const FROM_RUNS = `FROM json_each(?) run CROSS JOIN connections c ON c.key = run.value ->> 0
  CROSS JOIN exchanges e ON e.connection = c.key AND e.number BETWEEN run.value ->> 1 AND run.value ->> 2`;

export class Splitter {
  /** Whether only some of a connection's requests were read. */
  sampled = false;
  readonly #reading: Reading;
  readonly #filter: Filter;
  readonly #split: Split;
  readonly #testsExchanges: boolean;

  constructor(reading: Reading, filter: Filter, split: Split) {
    this.#reading = reading;
    this.#filter = filter;
    this.#split = split;
    this.#testsExchanges = asksAboutRequests(filter);
  }

  /** The parts of each of these. One that has nothing for the filter is left out. It reads about `most` exchanges. */
  partsOf(rows: readonly Surveyed[], most: number): Map<Surveyed, Parts> {
    const found = new Map<Surveyed, Parts>();
    const toRead = new Map<number, { row: Surveyed; span: Run }>();
    for (const row of rows) {
      const span = this.#spanOf(row);
      const count = span[1] - span[0] + 1;
      if (count > 0 && (this.#split !== 'none' || this.#testsExchanges)) toRead.set(row.key, { row, span });
      else if (this.#split === 'site' && row.site !== null && !this.#testsExchanges) {
        found.set(row, new Map([[plainSite(row.site), 0]]));
      } else if (this.#split === 'none' && !this.#testsExchanges) found.set(row, new Map([['', count]]));
    }

    const each = fairShare(
      Array.from(toRead.values(), ({ span }) => span[1] - span[0] + 1),
      most,
    );
    const weights = new Map<number, number>();
    const runs = [...toRead].flatMap(([key, { span }]) => {
      const { runs: own, weight } = evenRuns(...span, each);
      weights.set(key, weight);
      this.sampled ||= weight > 1;
      return own.map((run) => [key, ...run]);
    });
    for (const [key, , label] of this.#labelled(runs, whereExchange(this.#reading, this.#filter))) {
      if (label === null) continue;
      const { row } = toRead.get(key)!;
      const parts = found.get(row) ?? new Map<string, number>();
      found.set(row, parts.set(label, (parts.get(label) ?? 0) + weights.get(key)!));
    }
    return found;
  }

  /** The label of each of these requests, in their order. */
  labelsOf(requests: readonly { key: number; number: number }[]): (string | null | undefined)[] {
    if (this.#split === 'none') return requests.map(() => '');
    const runs = requests.map(({ key, number }) => [key, number, number]);
    const labels = new Map<string, string | null>();
    for (const [key, number, label] of this.#labelled(runs)) labels.set(`${key} ${number}`, label);
    return requests.map(({ key, number }) => labels.get(`${key} ${number}`));
  }

  *#labelled(
    runs: number[][],
    test = { sql: '1', values: [] as unknown[] },
  ): Generator<[number, number, string | null]> {
    const query = `SELECT c.key, e.number, ${LABELS[this.#split]} ${FROM_RUNS} WHERE ${test.sql}`;
    const rows = sql<[number, number, string | null]>(this.#reading.db, query).raw();
    for (const batch of inBatches(runs)) {
      for (const row of rows.all(JSON.stringify(batch), ...test.values)) {
        row[2] &&= this.#split === 'route' ? asRoute(row[2]) : plainSite(row[2]);
        yield row;
      }
    }
  }

  /** The numbers of its requests that began in the time asked about. */
  #spanOf(row: Surveyed): Run {
    const { since = -Infinity, until = Infinity } = this.#filter;
    const first = since > row.openedAt ? this.#firstFrom(row, since) : 1;
    const last = until < (row.closedAt ?? Infinity) ? this.#firstFrom(row, until) - 1 : row.requests;
    return [first, Math.max(first - 1, last)];
  }

  /** Requests are numbered as they begin, so halving finds it. Some numbers may have no row. */
  #firstFrom({ key, requests, openedAt }: Surveyed, time: number): number {
    const query = 'SELECT start_us FROM exchanges WHERE connection = ? AND number <= ? ORDER BY number DESC LIMIT 1';
    const startOf = sql<number>(this.#reading.db, query).pluck();
    let [low, high] = [1, requests + 1];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (openedAt + (startOf.get(key, middle) ?? -Infinity) / 1000 >= time) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** The most that any one may have, for all to have `most` together. */
function fairShare(wants: number[], most: number): number {
  let left = most;
  for (const [index, want] of wants.sort((a, b) => a - b).entries()) {
    const share = left / (wants.length - index);
    if (want > share) return share;
    left -= want;
  }
  return Infinity;
}

const EXCHANGES_A_BATCH = 50_000;

/** Cuts runs of `[key, first, last]` into lists that each cover a bounded number of exchanges. */
function* inBatches(runs: readonly number[][]): Generator<number[][]> {
  let [batch, size] = [[] as number[][], 0];
  for (const [key, first, last] of runs as [number, number, number][]) {
    for (let from = first; from <= last; from += EXCHANGES_A_BATCH) {
      const to = Math.min(last, from + EXCHANGES_A_BATCH - 1);
      batch.push([key, from, to]);
      size += to - from + 1;
      if (size < EXCHANGES_A_BATCH) continue;
      yield batch;
      [batch, size] = [[], 0];
    }
  }
  if (batch.length > 0) yield batch;
}
