// What became of a request, from its own record and its connection's.
import { GRPC_DEADLINE } from '../model/grpc.js';
import { stuckSide } from '../model/network.js';
import type { ConnectionRecord, EndingRecord, ExchangeRecord } from '../model/records.js';
import type { CloseCause, Outcome, Role, WaitingState } from '../model/terms.js';
import { PATIENCE_MS } from './thresholds.js';

/** No connection came about, so no server can have acted on the request. */
const NEVER_CONNECTED = new Set<CloseCause>(['connect_failed', 'tls_handshake_failed']);

/** What a client may do by choice. Its timers have other causes, or name themselves in the facts. */
export const LEAVING_CAUSES: readonly CloseCause[] = [
  'client_closed',
  'client_reset',
  'client_aborted',
  'application_closed',
];

/** The request is all sent, and nothing of the response. */
export const AWAITING_STATES: readonly WaitingState[] = ['in_handler', 'awaiting_response'];

/** As far as this end alone can tell. */
export function outcomeOf(connection: ConnectionRecord, exchange: ExchangeRecord): Outcome {
  if (exchange.abortedAt !== null) return exchange.outcome;
  if (exchange.endedAt !== null) return fellShort(connection, exchange) ? 'cut' : 'answered';
  const begun = exchange.status !== null || (exchange.streamId !== null && exchange.committedAt !== null);
  // The end of its response may be among the records that were dropped.
  if (exchange.incomplete) return begun ? 'answered' : 'pending';

  const { ending, closedAt, role } = connection;
  // A client has no choice but to leave a connection that has stopped carrying bytes, whose close may then never finish.
  if (ending && (closedAt !== null || ending.by === 'client') && stuckSide(connection))
    return begun ? 'cut' : 'unanswered';
  if (!ending || closedAt === null) return 'pending';
  if (ending.cause === 'left_queue') return leftByChoice(ending) ? 'cancelled' : 'refused';
  if (role === 'client' && NEVER_CONNECTED.has(ending.cause)) return 'refused';
  if (exchange.streamId !== null) return streamOutcome(connection, ending, exchange, begun);
  if (begun) return clientLeft(ending, role) || wasUnwanted(connection, ending) ? 'cancelled' : 'cut';
  return clientLeft(ending, role) && (ending.waitedMs ?? 0) < PATIENCE_MS ? 'cancelled' : 'unanswered';
}

/** For a stream that ended with its connection, whose state is only that of the stream that had waited longest. */
function streamOutcome(
  connection: ConnectionRecord,
  ending: EndingRecord,
  stream: ExchangeRecord,
  begun: boolean,
): Outcome {
  const { wait, startedAt } = stream;
  const leftAt = ending.shutAt ?? connection.closedAt!;
  const overdue = wait?.deadline?.timer === GRPC_DEADLINE && wait.deadline.at <= leftAt;
  const chosen = clientLeft(ending, connection.role) && !overdue && (begun || leftAt - startedAt < PATIENCE_MS);
  if (chosen || (begun && wasUnwanted(connection, { ...ending, state: wait?.state ?? null }))) return 'cancelled';
  return begun ? 'cut' : wait?.state === 'stream_queued' ? 'refused' : 'unanswered';
}

/** On a server's record, a setting is the timer that ended its own wait after the client had left. */
const clientLeft = ({ by, cause, facts }: EndingRecord, role: Role): boolean =>
  by === 'client' &&
  LEAVING_CAUSES.includes(cause) &&
  (role === 'server' || !facts.setting) &&
  !/TIME_?D?OUT/i.test(facts.code ?? '');

const leftByChoice = ({ facts, waitedMs }: EndingRecord): boolean =>
  !facts.setting && !facts.code && (waitedMs ?? 0) < PATIENCE_MS;

/** The caller had its status, and then ignored the body or ended its process. */
const wasUnwanted = ({ role }: ConnectionRecord, { cause, state }: EndingRecord): boolean =>
  role === 'client' && (state === 'response_unread' || cause === 'process_exited');

function fellShort({ ending, requests }: ConnectionRecord, { facts, number }: ExchangeRecord): boolean {
  const mismatch = facts?.mismatch ?? (number === requests ? ending?.facts.mismatch : undefined);
  return mismatch?.side === 'server' && mismatch.actual < mismatch.declared;
}

export { hasFailed, isLost } from '../model/failed.js';

/** The causes for which a server's stack answers with a 5xx itself, where the application chose no status. */
export const STACK_ERROR_CAUSES: readonly CloseCause[] = [
  'handler_error',
  'async_timeout',
  'server_paused',
  'invalid_request',
  'ajp_refused',
];

/** A request is turned away before it is sent or read. */
export const TURNED_AWAY: readonly CloseCause[] = ['connect_failed', 'max_connections'];

/** Whether its close cost a request. If that was not `last`, the request never got as far as this record. */
export function lostUnseen({ ending, role, requests }: ConnectionRecord, last: ExchangeRecord | undefined): boolean {
  if (!ending || last?.outcome === 'cancelled' || last?.outcome === 'pending') return false;
  const neverConnected =
    TURNED_AWAY.includes(ending.cause) || (role === 'client' && ending.cause === 'tls_handshake_failed');
  return !!ending.facts.requestCrossed || (neverConnected && requests === 0 && !ending.facts.connection);
}

/** When the first sign of its close came, as near as the record tells. */
export const endingAt = ({ ending, closedAt, wait }: ConnectionRecord): number | undefined =>
  ending ? (ending.shutAt ?? closedAt ?? wait?.since) : undefined;

/** When it was over, one way or another. Undefined while it is pending. */
export function finishedAt({ ending, closedAt }: ConnectionRecord, exchange: ExchangeRecord): number | undefined {
  if (exchange.outcome === 'pending') return undefined;
  const at = exchange.endedAt ?? exchange.abortedAt ?? ending?.shutAt ?? closedAt ?? exchange.committedAt;
  // A request that crossed a close began after it.
  return Math.max(exchange.startedAt, at ?? 0);
}
