// The failed requests that have no row: one that crossed a close unread, or whose connection never came about. Each is
// given as its connection's next request, so that lists and totals have all the failures that the doctor counts.
import { endingAt, isLost, lostUnseen } from '../../lifecycle/index.js';
import type { Filter } from '../../model/filter.js';
import type { ConnectionRecord, ExchangeRecord } from '../../model/records.js';
import { blankExchange } from '../exchange-rows.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import type { Reading } from './reading.js';
import { readStackError, type Leg } from './story.js';
import { all, condition, whereConnection, type Condition } from './where.js';

/** This and LOSING must match the index connections_losing word for word, or SQLite will not use it. */
export const UNSEEN_BEGAN = 'iif(requests = 0, opened_at, coalesce(shut_at, closed_at))';
const LOSING = `(instr(facts, '"requestCrossed":true')
  OR (requests = 0 AND cause IN ('connect_failed', 'max_connections', 'tls_handshake_failed')))`;

/** Rules out most records of clients, which do have a row for the request that crossed the close. */
const ALL_ENDED = `NOT EXISTS (SELECT 1 FROM exchanges e
  WHERE e.connection = c.key AND e.number = c.requests AND e.end_us IS NULL AND e.abort_us IS NULL)`;

/** How many connections there are to consider, up to `most`. */
export const countLosing = (db: Database, most = -1): number =>
  sql<number>(db, `SELECT count(*) FROM (SELECT 1 FROM connections WHERE ${LOSING} LIMIT ?)`).pluck().get(most)!;

export type Candidate = [beganAt: number, key: number, number: number];

/** Newest first. `among` may test `key`, `requests` and `UNSEEN_BEGAN`. */
export function unseenCandidates(reading: Reading, filter: Filter, among: Condition, limit = -1): Candidate[] {
  const { since = -Infinity, until = Infinity, ...rest } = filter;
  if ([rest.route, rest.path, rest.status].some((asked) => asked !== undefined)) return [];
  const inner = all(condition(`${UNSEEN_BEGAN} <= ?`, until), among);
  const outer = all(condition('coalesce(c.shut_at, c.closed_at) >= ?', since), whereConnection(reading, rest));
  // LIMIT keeps the subquery apart, so that no filter draws the search to another index.
  const query = `SELECT at, c.key, c.requests + 1 FROM (
      SELECT key, ${UNSEEN_BEGAN} AS at FROM connections WHERE ${LOSING} AND ${inner.sql} ORDER BY at DESC, key DESC LIMIT -1
    ) losing CROSS JOIN connections c ON c.key = losing.key
    WHERE ${outer.sql} AND ${ALL_ENDED} ORDER BY at DESC, losing.key DESC LIMIT ?`;
  return sql<Candidate>(reading.db, query)
    .raw()
    .all(...inner.values, ...outer.values, limit);
}

/** A stand-in for the request that this connection lost unseen, if it did. */
export function unseenOn(reading: Reading, key: number, connection: ConnectionRecord): ExchangeRecord | undefined {
  const { requests, openedAt, ending } = connection;
  const last = reading.exchange(key, connection, requests);
  if (!lostUnseen(connection, last) || (last && endedWithIt(reading, { key, connection, exchange: last })))
    return undefined;
  return {
    ...blankExchange(connection, requests + 1),
    startedAt: requests === 0 ? openedAt : endingAt(connection)!,
    outcome: ending!.facts.requestCrossed ? 'unanswered' : 'refused',
  };
}

function endedWithIt(reading: Reading, last: Leg): boolean {
  if (last.exchange.abortedAt !== null) return false;
  const stackError = readStackError(reading, last);
  return isLost(last.exchange.outcome) || (!!stackError && !stackError.status);
}

export const isUnseen = ({ connection, exchange }: Leg): boolean =>
  exchange.method === null && exchange.number > connection.requests;

/** Whether the other end passes the filter, and has this request too: as a row, or as the first of the pair. */
export function isUnseenAtPeer(reading: Reading, connection: ConnectionRecord, filter: Filter): boolean {
  const far = reading.far(connection);
  if (!far) return false;
  const { row, record } = far;
  const last = record.requests > connection.requests && reading.exchange(row.key, record, record.requests);
  if (!last || !isLost(last.outcome)) {
    if (row.second !== null || !unseenOn(reading, row.key, record)) return false;
    return unseenCandidates(reading, filter, condition('key = ?', row.key)).length > 0;
  }
  const { sql: test, values } = whereConnection(reading, filter);
  return !!sql(reading.db, `SELECT 1 FROM connections c WHERE c.key = ? AND ${test}`).get(row.key, ...values);
}
