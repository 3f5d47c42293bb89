// A page of requests for which the search is bounded, as well as the answer. It goes back in time, a stretch of
// connections at a time.
import type { RequestPage } from '../../model/api.js';
import type { RequestFilter } from '../../model/filter.js';
import { formatTime } from '../../model/format.js';
import type { Request } from '../../model/views.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { EFFORT, isNarrow, type Effort } from './page.js';
import { EXCHANGE_IN_DOUBT, listRequests, onlyInDoubt, type RequestOptions } from './requests.js';
import { countLosing, UNSEEN_BEGAN } from './unseen.js';

/** `after` is an earlier page's `next`: a request as `CONNECTION:NUMBER`, or the moment that a search came to as `@MS`. */
export function readRequestPage(
  db: Database,
  filter: RequestFilter,
  { limit, after = '' }: { limit: number; after?: string },
  { stretch, ms }: Effort = EFFORT,
): RequestPage {
  const [, connection, number] = /^(.+):(\d+)$/.exec(after) ?? [];
  let cursor: RequestOptions['after'] = connection === undefined ? undefined : { connection, number: Number(number) };
  let before = after.startsWith('@') ? Number(after.slice(1)) : undefined;
  const inStretches = !isNarrow(db, filter, stretch) && !(onlyInDoubt(filter) && hasFewInDoubt(db, stretch));
  const deadline = performance.now() + ms;
  const requests: Request[] = [];
  for (;;) {
    const edge = inStretches
      ? edgeOf(db, before ?? startOf(db, cursor) ?? filter.until ?? Infinity, stretch)
      : undefined;
    const from = edge !== undefined && edge > (filter.since ?? -Infinity) ? edge : undefined;
    requests.push(...listRequests(db, filter, { limit: limit + 1 - requests.length, after: cursor, before, from }));
    if (requests.length > limit) {
      const last = requests[limit - 1]!;
      return { requests: requests.slice(0, limit), next: `${last.connection}:${last.number}`, searchedTo: null };
    }
    if (from === undefined) return { requests, next: null, searchedTo: null };
    if (performance.now() >= deadline) return { requests, next: `@${from}`, searchedTo: formatTime(from) };
    [cursor, before] = [undefined, from];
  }
}

const hasFewInDoubt = (db: Database, most: number): boolean =>
  countLosing(db, most) < most &&
  !sql(db, `SELECT 1 FROM exchanges e INDEXED BY exchanges_in_doubt WHERE ${EXCHANGE_IN_DOUBT} LIMIT 1 OFFSET ?`).get(
    most,
  );

const startOf = (db: Database, request: RequestOptions['after']): number | undefined =>
  request &&
  sql<number>(
    db,
    `SELECT c.opened_at + e.start_us / 1000.0 FROM connections c JOIN exchanges e ON e.connection = c.key
     WHERE c.id = :connection AND e.number = :number
     UNION ALL SELECT ${UNSEEN_BEGAN} FROM connections WHERE id = :connection AND requests + 1 = :number`,
  )
    .pluck()
    .get({ connection: request.connection, number: request.number });

/** A whole millisecond about `stretch` connections before a moment. Undefined where fewer are left. */
function edgeOf(db: Database, before: number, stretch: number): number | undefined {
  const query = 'SELECT opened_at FROM connections WHERE opened_at < ? ORDER BY opened_at DESC LIMIT 1 OFFSET ?';
  const at = sql<number>(db, query).pluck().get(before, stretch);
  return at === undefined ? undefined : Math.floor(at);
}
