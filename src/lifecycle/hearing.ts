// Two records of one socket. What one end saw beats what the other deduced.
import type { Teller } from '../model/both-ends.js';
import { isRaw } from '../model/protocols.js';
import type { ConnectionRecord, ExchangeRecord } from '../model/records.js';
import type { CloseCause, Outcome } from '../model/terms.js';
import { isLost } from './outcome.js';
import { SURVIVAL_MS } from './thresholds.js';

const GOAWAY_CAUSES: readonly CloseCause[] = ['server_goaway', 'client_goaway', 'goaway_error'];

/** Whose record knows best how the connection ended. */
export function tellerOf(own: ConnectionRecord, far: ConnectionRecord, now: number): Teller {
  // A record whose packets show a forged reset knows best, unless the other record saw that reset being sent.
  if (isForged(own)) return sawResetSent(far, own) ? 'far' : 'own';
  if (isForged(far)) return sawResetSent(own, far) ? 'own' : 'far';
  if (gotForgedReset(own, far, now) || gotForgedReset(far, own, now)) return 'between';
  // One knows the requests and the other only its socket, so neither can speak for both.
  if (isRaw(own) !== isRaw(far)) return 'own';
  return insight(far) > insight(own) ? 'far' : 'own';
}

const isForged = ({ ending }: ConnectionRecord): boolean => ending?.cause === 'middlebox_reset';

/** Whether the reset that looked odd in one record came from the end that it names, by the other record. */
function sawResetSent({ ending, role }: ConnectionRecord, odd: ConnectionRecord): boolean {
  const { as, wentOnMs } = odd.transport?.tcp?.oddReset ?? {};
  // An end that closes with bytes unread sends a reset, and may not know that it did.
  return wentOnMs === undefined && !!ending && ending.by === as && (ending.how === 'rst' || role === as);
}

/** Whether a record has a reset in the name of a side which, by the other record, did not send it. */
function gotForgedReset(own: ConnectionRecord, other: ConnectionRecord, now: number): boolean {
  const { ending, role, openedAt } = own;
  if (ending?.how !== 'rst' || ending.by === 'unknown' || ending.by === role || ending.shutAt === null) return false;
  if (other.gaps > 0 || (other.role !== ending.by && other.role !== 'observer')) return false;
  // The two clocks may differ, so each record's times count from its own opening.
  const isLater = (at: number): boolean => at - other.openedAt > ending.shutAt! - openedAt + SURVIVAL_MS;
  // A capture may just have missed the reset, unless it also lacks the bytes that drew it, or shows that side going on to close.
  const sentToIt = ending.by === 'server' ? 'bytesToServer' : 'bytesToClient';
  const knows = other.role === ending.by || other[sentToIt] < own[sentToIt];
  if (!other.ending) return knows && isLater(other.seenUntil ?? now);
  const { by, how, shutAt } = other.ending;
  const gotOneToo = how === 'rst' && by !== 'unknown' && by !== ending.by;
  return gotOneToo || (shutAt !== null && isLater(shutAt) && (by === ending.by || other.role === ending.by));
}

/** How well a record knows why its connection ended. The higher, the better. */
function insight({ ending, role, websocket }: ConnectionRecord): number {
  if (!ending) return 0;
  if (ending.cause === 'unknown') return 1;
  // A GOAWAY ends it, whoever then closes first. Its receiver has the exact code, where its sender can only deduce that.
  const sender = GOAWAY_CAUSES.includes(ending.cause) ? ending.facts.goaway?.by : undefined;
  if (sender && ending.inferred) return 2;
  // The end that closed knows why. A dead process's close is deduced, but from the surest of signs.
  if ((websocket?.closedBy ?? sender ?? ending.by) === role)
    return ending.inferred && ending.cause !== 'process_exited' ? 4 : 5;
  return ending.inferred ? 2 : 3;
}

/**
 * Settles whether a request crossed the close, which neither end can know alone: the client cannot see whether the server
 * had read it, nor the server what was sent after it had closed.
 */
export function hear(own: ConnectionRecord, far: ConnectionRecord): void {
  const [server, other] = own.role === 'server' ? [own, far] : [far, own];
  if (server.role !== 'server' || !own.ending || !server.ending || server.gaps + other.gaps > 0) return;
  // A stream has an outcome of its own, and a server never sees those that its stack refuses.
  if (server.protocol === 'http/2' || other.protocol === 'http/2') return;
  if (other.ending?.facts.joinedLate || other.requests === 0) return;

  const closedIdle = server.ending.by === 'server' && server.ending.state === 'idle_keep_alive';
  if (closedIdle && other.requests > server.requests && other.lastStatus === null) {
    own.ending.facts = { ...own.ending.facts, requestCrossed: true };
  } else if (!closedIdle && !server.ending.facts.requestCrossed && server.requests >= other.requests) {
    const { requestCrossed, ...rest } = own.ending.facts;
    if (requestCrossed) own.ending.facts = rest;
  }
}

/** A server sees only that its client left. The client's record of the same request says whether it meant to. */
export function heardOutcome(own: ExchangeRecord, client: ExchangeRecord): Outcome {
  if (client.outcome === 'pending') return own.outcome;
  if (isLost(client.outcome)) return own.status === null ? 'unanswered' : 'cut';
  return client.outcome;
}
