// Why the upstream ended a connection, from what we saw of it. No state, and no clock.
import { codeOf, messageOf } from '../../model/errors.js';
import type { Facts } from '../../model/facts.js';
import type { Failure } from './messages.js';

/** How the upstream's end of the connection went away. */
export interface Hangup {
  /** `none` is a failure of the network or of TLS. */
  readonly how: 'fin' | 'rst' | 'none';
  readonly code?: string;
  /** A reset followed the FIN: bytes of ours reached a socket that was already closed. */
  readonly bounced?: boolean;
}

export interface Idleness {
  readonly idleMs: number;
  /** An idle time that the upstream is known to allow, from its Keep-Alive hint. */
  readonly promisedMs: number;
}

/** No idle timeout is shorter than this, so an earlier close has another reason. */
const SHORTEST_TIMEOUT_MS = 100;
/** The two ends do not start counting at quite the same moment. */
const TIMER_TOLERANCE = 0.9;
/** A close that was already on its way is here within a round trip. These allow for relays and busy event loops. */
const SLACK_MS = { withSign: 1000, withoutSign: 100 };

/** On an upstream connection, `server_shutdown` alone would point at the upstream. */
export const SHUTTING_DOWN: Facts = { detail: 'the proxy was shutting down' };

const mayBeTimeout = ({ idleMs, promisedMs }: Idleness): boolean =>
  idleMs >= SHORTEST_TIMEOUT_MS && idleMs >= promisedMs * TIMER_TOLERANCE;

export function plainHangup({ how, code }: Hangup): Failure {
  if (how === 'none') return { cause: 'network_error', facts: { code } };
  return { cause: how === 'fin' ? 'server_closed' : 'server_reset', facts: {} };
}

export function idleHangup(hangup: Hangup, idleness: Idleness): Failure {
  const timedOut = hangup.how === 'fin' && mayBeTimeout(idleness);
  return timedOut ? { cause: 'keep_alive_timeout', facts: {}, inferred: true } : plainHangup(hangup);
}

export const abortingHangup = (hangup: Hangup, facts: Facts = {}): Failure =>
  hangup.how === 'none' ? plainHangup(hangup) : { cause: 'server_aborted', facts };

/**
 * For a reused connection that ended `afterMs` after a request, without a byte in answer. Undefined if that is too late
 * for it to have been stale. A handler that drops the connection looks much the same, so a crossing is claimed only
 * with a further sign of one.
 */
export function staleHangup(
  hangup: Hangup,
  idleness: Idleness,
  afterMs: number,
  roundTripMs: number,
): Failure | undefined {
  const unread = hangup.how === 'rst' || hangup.bounced;
  const crossed = hangup.how !== 'none' && (unread || mayBeTimeout(idleness));
  if (afterMs > 2 * roundTripMs + (crossed ? SLACK_MS.withSign : SLACK_MS.withoutSign)) return undefined;
  if (!crossed) return { ...abortingHangup(hangup), stale: true };
  return { ...idleHangup(hangup, idleness), facts: { requestCrossed: true }, stale: true };
}

const CONNECT_ERRORS: Record<string, string> = {
  ECONNREFUSED: 'the connection was refused',
  ENOTFOUND: "the upstream's name was not found",
  EAI_AGAIN: "the upstream's name could not be looked up",
  EHOSTUNREACH: 'there is no route to the upstream',
  ENETUNREACH: 'there is no route to the upstream',
  EADDRNOTAVAIL: 'no local port or address was free',
  EMFILE: 'the proxy has run out of file descriptors',
};

export function connectFailure(error: Error): Failure {
  const code = codeOf(error);
  return { cause: 'connect_failed', facts: { code, detail: code && CONNECT_ERRORS[code] } };
}

export function handshakeFailure(error: Error & { reason?: string }): Failure {
  const code = codeOf(error);
  return { cause: 'tls_handshake_failed', facts: { code, detail: handshakeDetail(error, code) } };
}

function handshakeDetail(error: Error & { reason?: string }, code: string | undefined): string {
  if (code === 'ECONNRESET') return 'the upstream closed the connection before it had finished';
  if (code === 'ERR_SSL_WRONG_VERSION_NUMBER') return 'the upstream did not answer in TLS';
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return "the upstream's certificate is for another name";
  return error.reason ?? messageOf(error);
}
