// From a socket's error to what its peer did.
import { seen, type Reason } from './reason.js';

/** How the other end of a connection went away. */
export interface Hangup {
  /** `none` is a failure of the network or of TLS. */
  readonly how: 'fin' | 'rst' | 'none';
  /** The FIN left before our last bytes arrived: TCP's numbers show it, or the reset that those bytes drew. */
  readonly crossed?: boolean;
  /** The FIN had queued behind bytes that the other end left unread for this long, so the close was earlier. */
  readonly unreadMs?: number;
  readonly code?: string;
}

export const FIN: Hangup = { how: 'fin' };
export const RESET: Hangup = { how: 'rst' };
export const CROSSED_FIN: Hangup = { how: 'fin', crossed: true };

/** For the code of a system call that failed. */
export function hangupOf(code: string | undefined): Hangup {
  if (code === 'ECONNRESET') return RESET;
  // A write gets EPIPE when the reset followed a FIN: the peer had closed, and its kernel refused what we sent.
  return code === 'EPIPE' ? CROSSED_FIN : { how: 'none', code };
}

/** A server that refuses a connection answers the SYN with a reset. */
export const hangupInConnect = (code: string | undefined): Hangup => (code === 'ECONNREFUSED' ? RESET : hangupOf(code));

/** Node reports a FIN during a TLS handshake as an ECONNRESET that no system call gave. */
export const hangupInHandshake = ({ code, syscall }: { code?: string; syscall?: string }): Hangup =>
  code === 'ECONNRESET' && syscall === undefined ? FIN : hangupOf(code);

/**
 * For a clean end of input, where all that can be learnt is whether a reset has come. If we `wrote` since the peer last
 * did, our own bytes may have drawn it from a peer that had closed.
 */
export function hangupAtEnd(reset: boolean, wrote: boolean): Hangup {
  if (!reset) return FIN;
  return wrote ? CROSSED_FIN : RESET;
}

/** `shortage` is EMFILE or ENFILE, where that is what lay behind the code. */
export const connectFailed = (code: string | undefined, shortage?: string): Reason =>
  seen('connect_failed', shortage ? { code: shortage, reportedAs: code } : { code });

/** `code` is the socket's `authorizationError`. */
export const certificateRefused = (code: string): Reason =>
  seen('tls_handshake_failed', { code, detail: "the client's certificate was refused" });
