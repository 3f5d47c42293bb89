// Follows one request to the records that explain it: its other end, and the outgoing requests that were made for it.
import {
  finishedAt,
  goawayOf,
  hasFailed,
  isLost,
  STACK_ERROR_CAUSES,
  wasLostToGoaway,
  wasSweptAway,
} from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import { GRPC_DEADLINE } from '../../model/grpc.js';
import type { ConnectionRecord, ExchangeRecord } from '../../model/records.js';
import { MAX_STALLS_A_REQUEST, type Stall } from '../../model/stall.js';
import { NOTABLE_MS, type RequestStory } from '../../model/request.js';
import { beganAt } from '../../model/time-spent.js';
import type { ExchangeRow } from '../exchange-rows.js';
import { sql } from '../statements.js';
import { failedBehind } from './behind-gateway.js';
import type { Reading } from './reading.js';

/** How many records a story follows. Each service on the way has two: one as a server, and one as a client. */
const MAX_DEPTH = 12;
/** The newest outgoing requests of one incoming request that are looked at. */
const MAX_UPSTREAM = 50;
/** How many of a connection's events are looked through for one request's. */
const NEAR_EVENTS = 1000;

/** One record of one request. */
export interface Leg {
  key: number;
  connection: ConnectionRecord;
  exchange: ExchangeRecord;
}

export const durationMs = ({ connection, exchange }: Omit<Leg, 'key'>, now: number): number =>
  Math.max(
    0,
    (finishedAt(connection, exchange) ?? connection.closedAt ?? connection.seenUntil ?? now) - beganAt(exchange),
  );

export function readStory(reading: Reading, leg: Leg, depth = 0): RequestStory {
  const { connection, exchange } = leg;
  const follow = (next: Leg | undefined): RequestStory | undefined =>
    next && depth < MAX_DEPTH ? readStory(reading, next, depth + 1) : undefined;
  const took = durationMs(leg, reading.now);
  const notable = exchange.outcome !== 'answered' || hasFailed(exchange) || took >= NOTABLE_MS;
  const stackError = readStackError(reading, leg);
  const blamed = stackError?.connection === undefined ? undefined : reading.find(stackError.connection)?.record;
  return {
    connection,
    exchange,
    durationMs: took,
    far: notable ? reading.farEnd(connection) : undefined,
    stackError,
    sweptBy: isLost(exchange.outcome) && wasLostToGoaway(connection, exchange) ? goawayOf(connection) : undefined,
    stalls: readStalls(reading, leg),
    atServer: notable ? follow(atServer(reading, leg)) : undefined,
    upstream: notable && connection.role === 'server' ? follow(tellingUpstream(reading, leg)) : undefined,
    unconnected: blamed?.requests === 0 ? blamed : undefined,
    behind: failedBehind(reading, leg),
  };
}

/** The facts of a 5xx or a gRPC status that the server's stack or our proxy made. Only the proxy's have a `status`. */
export function readStackError({ db }: Reading, { key, connection, exchange }: Leg): Facts | undefined {
  if (wasSweptAway(connection, exchange)) return { goaway: connection.ending!.facts.goaway };
  if (exchange.facts?.grpcStatus && exchange.facts.setting === GRPC_DEADLINE) return exchange.facts;
  if (connection.role !== 'server' || (exchange.status ?? 0) < 500) return undefined;
  if (exchange.refusal && STACK_ERROR_CAUSES.includes(exchange.refusal))
    return { ...connection.ending?.facts, status: undefined };
  // The event comes between the request and its answer.
  const query = `SELECT facts FROM events WHERE connection = ? AND at BETWEEN ? AND ? AND exchange = ? AND type = 'error'
    AND facts ->> 'status' = ?`;
  const span = [exchange.startedAt - 1, (exchange.committedAt ?? Infinity) + 1];
  const facts = sql<string>(db, query)
    .pluck()
    .get(key, ...span, exchange.number, exchange.status);
  return facts === undefined ? undefined : (JSON.parse(facts) as Facts);
}

/** The stalls that held a request up, oldest first. */
function readStalls({ db }: Reading, { key, exchange }: Omit<Leg, 'connection'>): Stall[] {
  const query = `SELECT facts -> 'stall' FROM (
      SELECT * FROM events WHERE connection = ? AND at <= ? ORDER BY at DESC LIMIT ${NEAR_EVENTS})
    WHERE type = 'stall' AND facts -> 'stall' IS NOT NULL
      AND (exchange = ? OR (facts ->> '$.stall.at' < ? AND (facts ->> '$.stall.at') + (facts ->> '$.stall.ms') > ?))
    ORDER BY at LIMIT ${MAX_STALLS_A_REQUEST}`;
  const until = (exchange.decidedAt ?? exchange.abortedAt ?? Infinity) + 1;
  // A stall that came before the request was sent is an event of its connection, or of the request ahead of it.
  const unsent = [exchange.startedAt, exchange.calledAt];
  const found = sql<string>(db, query)
    .pluck()
    .all(key, until, exchange.number, ...unsent);
  return found.map((json) => JSON.parse(json) as Stall);
}

/** The other end's record of the same request. */
export function otherLeg(reading: Reading, { connection, exchange }: Leg): Leg | undefined {
  const far = reading.far(connection);
  const there = far && reading.farExchange(far, exchange);
  return there && { key: far.row.key, connection: far.record, exchange: there };
}

const atServer = (reading: Reading, leg: Leg): Leg | undefined =>
  reading.far(leg.connection)?.record.role === 'server' ? otherLeg(reading, leg) : undefined;

/** The outgoing requests that were made for an exchange, and whose rows pass `test`. */
export function readUpstream(reading: Reading, id: string, number: number, test = '1'): Leg[] {
  const query = `SELECT * FROM exchanges INDEXED BY exchanges_by_cause WHERE caused_by = ? AND caused_by_number = ?
    AND ${test} ORDER BY connection DESC, number DESC LIMIT ${MAX_UPSTREAM}`;
  return sql<ExchangeRow>(reading.db, query)
    .all(id, number)
    .map((row) => {
      const connection = reading.recordAt(row.connection);
      return { key: row.connection, connection, exchange: reading.exchangeFrom(row, connection) };
    });
}

/** For a failed request, the last upstream failure before it. Otherwise the one that took most of its time, if any did. */
function tellingUpstream(reading: Reading, front: Leg): Leg | undefined {
  const legs = readUpstream(reading, front.connection.id, front.exchange.number);
  const endOf = (leg: Leg): number => beganAt(leg.exchange) + durationMs(leg, reading.now);
  const frontEnd = endOf(front);
  if (hasFailed(front.exchange)) {
    // An upstream request is not the reason if it only ended because the incoming one did, or was retried with success.
    const isCause = ({ connection: { ending }, exchange }: Leg): boolean =>
      hasFailed(exchange) &&
      !(
        isLost(exchange.outcome) &&
        (ending?.cause === 'process_exited' || ending?.facts.connection === front.connection.id)
      );
    const wasMadeGood = (leg: Leg): boolean =>
      legs.some(({ exchange }) => isRetry(exchange, leg.exchange) && !hasFailed(exchange));
    const failed = legs.filter((leg) => isCause(leg) && endOf(leg) <= frontEnd + NOTABLE_MS && !wasMadeGood(leg));
    if (failed.length > 0) return failed.reduce((last, leg) => (endOf(leg) > endOf(last) ? leg : last));
  }
  const during = (leg: Leg): number => Math.min(endOf(leg), frontEnd) - beganAt(leg.exchange);
  const longest = legs.toSorted((a, b) => during(b) - during(a))[0];
  const tookMs = frontEnd - front.exchange.startedAt;
  return longest && tookMs >= NOTABLE_MS && during(longest) > tookMs / 2 ? longest : undefined;
}

const isRetry = (later: ExchangeRecord, first: ExchangeRecord): boolean =>
  later.startedAt > first.startedAt && later.method === first.method && later.path === first.path;
