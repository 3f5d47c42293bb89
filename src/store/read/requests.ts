// Requests, newest first. An index on their time would cost every request an entry, so the search goes by their connections'.
import { hasFailed, isLost } from '../../lifecycle/index.js';
import type { Filter, RequestFilter } from '../../model/filter.js';
import { formatTime, roundMs } from '../../model/format.js';
import { grpcCallOf } from '../../model/grpc.js';
import { explainRequest, explainUnseen } from '../../model/request.js';
import { beganAt, timeSpent } from '../../model/time-spent.js';
import type { Request } from '../../model/views.js';
import { IN_DOUBT } from '../exchange-rows.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { read, type Reading } from './reading.js';
import { durationMs, readStory, type Leg } from './story.js';
import { isUnseen, isUnseenAtPeer, UNSEEN_BEGAN, unseenCandidates, unseenOn } from './unseen.js';
import { all, condition, whereConnection, whereExchange, type Condition } from './where.js';

export interface RequestOptions {
  limit: number;
  /** The last request of the page before. */
  after?: Pick<Request, 'connection' | 'number'>;
  /** Only those that began before this moment, or at or after that one. */
  before?: number;
  from?: number;
}

/** A request's place in the order. */
type Place = [beganAt: number, key: number, number: number];

const newerFirst = (a: Place, b: Place): number => b[0] - a[0] || b[1] - a[1] || b[2] - a[2];

const STARTED = 'c.opened_at + (e.start_us - coalesce(e.early_us, 0)) / 1000.0';
/** When it was over, or some later time. */
const OVER = `coalesce(c.opened_at + (e.start_us + coalesce(e.end_us, e.abort_us)) / 1000.0, c.closed_at, c.seen_until, 9e15)`;
const LEAST_CANDIDATES = 200;
/**
 * The index exchanges_before_opening has the requests that were made more than this long before their connection
 * opened.
 */
const UNINDEXED_LEAD_US = 100_000;

export const EXCHANGE_IN_DOUBT: string = IN_DOUBT.replace('facts', 'e.facts');

/** Whether all that it can match are in exchanges_in_doubt. */
export const onlyInDoubt = ({ failed, outcome }: RequestFilter): boolean =>
  !!failed || (!!outcome && !outcome.includes('answered'));

/** What the filter asks of `exchanges e`. Its times are the request's own: it was in flight at some moment between them. */
function ofRequest(reading: Reading, { failed, outcome, slowerThanMs, ...filter }: RequestFilter): Condition {
  const parts = [whereExchange(reading, filter)];
  if (filter.since !== undefined) parts.push(condition(`${OVER} >= ?`, filter.since));
  if (filter.until !== undefined) parts.push(condition(`${STARTED} <= ?`, filter.until));
  if (onlyInDoubt({ failed, outcome })) parts.push(condition(EXCHANGE_IN_DOUBT));
  if (slowerThanMs !== undefined)
    parts.push(condition('coalesce(e.end_us + coalesce(e.early_us, 0), 9e18) > ?', slowerThanMs * 1000));
  return all(...parts);
}

/** The latest that a connection can have opened, and hold a request that began by `until`. */
function openedBy({ db }: Reading, until: number | undefined): number | undefined {
  if (until === undefined || until === Infinity) return undefined;
  const query = `SELECT early_us - start_us FROM exchanges INDEXED BY exchanges_before_opening
    WHERE early_us - start_us > ${UNINDEXED_LEAD_US} ORDER BY early_us - start_us DESC LIMIT 1`;
  return until + (sql<number>(db, query).pluck().get() ?? UNINDEXED_LEAD_US) / 1000 + 1;
}

/** The filter as SQL over `exchanges e` joined to `connections c`. */
export const whereRequest = (reading: Reading, filter: Filter): Condition =>
  all(whereConnection(reading, { ...filter, until: openedBy(reading, filter.until) }), ofRequest(reading, filter));

export function listRequests(db: Database, filter: RequestFilter, options: RequestOptions): Request[] {
  const { limit, after, from } = options;
  return read(db, (reading) => {
    let before: Place | undefined = after ? placeOf(db, after) : options.before ? [options.before, 0, 0] : undefined;
    // Retention has removed that request, and so all the older ones.
    if (after && !before) return [];
    const found: Request[] = [];
    // An outcome is not SQL's to judge, so some candidates fall away.
    for (let count = Math.max(limit, LEAST_CANDIDATES); ; count *= 2) {
      const bounds = { before, from };
      const places = [...candidates(reading, filter, bounds, count), ...unseen(reading, filter, bounds, count)]
        .sort(newerFirst)
        .slice(0, count);
      for (const place of places) {
        const leg = legAt(reading, place);
        if (leg && isWanted(reading, leg, filter) && found.push(describeRequest(reading, leg)) === limit) return found;
      }
      if (places.length < count) return found;
      before = places.at(-1);
    }
  });
}

const passes = (leg: Leg, { failed, outcome, slowerThanMs = -1 }: RequestFilter, now: number): boolean =>
  (!failed || hasFailed(leg.exchange)) &&
  (!outcome || outcome.includes(leg.exchange.outcome)) &&
  durationMs(leg, now) > slowerThanMs;

const isWanted = (reading: Reading, leg: Leg, filter: RequestFilter): boolean =>
  passes(leg, filter, reading.now) && !(filter.once && isGivenAtPeer(reading, leg, filter));

function isGivenAtPeer(reading: Reading, leg: Leg, filter: RequestFilter): boolean {
  const { connection, exchange } = leg;
  if (isUnseen(leg)) return isUnseenAtPeer(reading, connection, filter);
  const far = reading.far(connection);
  const there = far && far.row.second === null && reading.farExchange(far, exchange);
  if (!there || !passes({ key: far.row.key, connection: far.record, exchange: there }, filter, reading.now))
    return false;
  const { sql: test, values } = whereRequest(reading, filter);
  const query = `SELECT 1 FROM connections c CROSS JOIN exchanges e ON e.connection = c.key
    WHERE c.key = ? AND e.number = ? AND ${test}`;
  return !!sql(reading.db, query).get(far.row.key, there.number, ...values);
}

const placeOf = (db: Database, { connection, number }: NonNullable<RequestOptions['after']>): Place | undefined =>
  sql<Place>(
    db,
    `SELECT ${STARTED}, c.key, e.number FROM connections c JOIN exchanges e ON e.connection = c.key
     WHERE c.id = :connection AND e.number = :number
     UNION ALL SELECT ${UNSEEN_BEGAN}, key, requests + 1 FROM connections WHERE id = :connection AND requests + 1 = :number`,
  )
    .raw()
    .get({ connection, number });

interface Bounds {
  before: Place | undefined;
  from: number | undefined;
}

function candidates(reading: Reading, filter: RequestFilter, { before, from }: Bounds, count: number): Place[] {
  const earlier = before ? condition(`(${STARTED}, c.key, e.number) < (?, ?, ?)`, ...before) : all();
  const own = all(ofRequest(reading, filter), earlier, from === undefined ? all() : condition(`${STARTED} >= ?`, from));
  const earliest = from ?? filter.since;
  const until = openedBy(reading, Math.min(filter.until ?? Infinity, before?.[0] ?? Infinity));
  const select = (tables: string, test: Condition, order: string, since = earliest): Place[] => {
    const { sql: text, values } = all(whereConnection(reading, { ...filter, since, until }), test);
    const query = `SELECT ${STARTED} AS at, c.key, e.number FROM ${tables} WHERE ${text} ORDER BY ${order} LIMIT ?`;
    return sql<Place>(reading.db, query)
      .raw()
      .all(...values, count);
  };
  const newestFirst = 'at DESC, c.key DESC, e.number DESC';
  if (onlyInDoubt(filter)) {
    return select(
      'exchanges e INDEXED BY exchanges_in_doubt CROSS JOIN connections c ON c.key = e.connection',
      own,
      newestFirst,
    );
  }

  // The newest `count` matches are no older than the oldest of any `count`. Those of the newest connections give a
  // tight bound.
  const byConnection = 'connections c CROSS JOIN exchanges e ON e.connection = c.key';
  const some = select(byConnection, own, 'c.opened_at DESC, c.key DESC, e.number DESC');
  if (some.length < count) return some;
  const since = some.reduce((least, [at]) => Math.min(least, at), Infinity);
  // A busy connection is read from its end, and no further than it could matter.
  const nearItsEnd = condition(
    `e.number >= coalesce((SELECT number FROM exchanges e WHERE e.connection = c.key AND ${own.sql}
       ORDER BY number DESC LIMIT 1 OFFSET ?), 0)`,
    ...own.values,
    count - 1,
  );
  return select(byConnection, all(own, nearItsEnd), newestFirst, Math.max(since - 1, earliest ?? 0));
}

function unseen(reading: Reading, filter: RequestFilter, { before, from = -Infinity }: Bounds, count: number): Place[] {
  if (filter.outcome && !filter.outcome.some(isLost)) return [];
  const earlier = before ? condition(`(${UNSEEN_BEGAN}, key, requests + 1) < (?, ?, ?)`, ...before) : all();
  const until = Math.min(filter.until ?? Infinity, before?.[0] ?? Infinity);
  return unseenCandidates(reading, { ...filter, until }, all(earlier, condition(`${UNSEEN_BEGAN} >= ?`, from)), count);
}

function legAt(reading: Reading, [, key, number]: Place): Leg | undefined {
  const connection = reading.recordAt(key);
  const exchange = reading.exchange(key, connection, number) ?? unseenOn(reading, key, connection);
  return exchange && { key, connection, exchange };
}

export function describeRequest(reading: Reading, leg: Leg): Request {
  const { connection, exchange } = leg;
  const story = readStory(reading, leg);
  return {
    connection: connection.id,
    number: exchange.number,
    at: formatTime(beganAt(exchange)),
    service: connection.service,
    role: connection.role,
    client: connection.client,
    server: connection.server,
    ...reading.parties.namesOf(leg.key),
    method: exchange.method,
    path: exchange.path,
    route: exchange.route,
    status: exchange.status,
    durationMs: roundMs(story.durationMs),
    spent: timeSpent(connection, exchange, story.durationMs),
    outcome: exchange.outcome,
    streamId: exchange.streamId,
    grpc: grpcCallOf(exchange),
    failed: hasFailed(exchange),
    unseen: isUnseen(leg),
    explanation: (isUnseen(leg) ? explainUnseen : explainRequest)(story, reading.now),
  };
}
