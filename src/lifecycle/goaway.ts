// Which failed streams a GOAWAY cost, besides those that it refused.
import type { Goaway } from '../model/http2.js';
import type { ConnectionRecord, ExchangeRecord } from '../model/records.js';
import { wasSweptAway } from './grpc.js';
import { endingAt, finishedAt } from './outcome.js';
import { isGraceful } from './streams.js';
import { PROMPT_MS, REACTION_MS } from './thresholds.js';

/** A server's graceful GOAWAY may have refused streams on a connection that is still open, or that something else ended. */
export const goawayOf = ({ ending, http2 }: ConnectionRecord): Goaway | undefined =>
  ending?.cause === 'goaway_error' ? ending.facts.goaway : (http2?.server?.goaway ?? ending?.facts.goaway);

const SWEEPING_CODES = new Set(['NO_ERROR', 'CANCEL']);

/** A stack that ends a connection may first reset its streams, or answer its calls, one by one. */
export function wasLostToGoaway(connection: ConnectionRecord, exchange: ExchangeRecord): boolean {
  const goaway = goawayOf(connection);
  if (!goaway || exchange.streamId === null) return false;
  // After any other cause, a GOAWAY is only how a stack takes its leave.
  const cause = connection.ending?.cause;
  const endedIt = isGraceful(goaway)
    ? cause === 'server_goaway'
    : cause === 'goaway_error' || cause === 'application_closed';
  if (!endedIt || exchange.facts?.setting) return false;
  if (exchange.outcome === 'answered') return wasSweptAway(connection, exchange);
  if (exchange.abortedAt === null && exchange.endedAt === null) return true;
  const aheadMs = endingAt(connection)! - finishedAt(connection, exchange)!;
  if (!isGraceful(goaway)) return aheadMs <= REACTION_MS;
  // A drain also ends promptly after a handler's own reset, but that has an error's code, or the line that did it.
  const { reset, callSite } = exchange.facts ?? {};
  return reset?.by === 'server' && SWEEPING_CODES.has(reset.code) && !callSite && aheadMs <= PROMPT_MS;
}
