// One end has hung up. A source says how, and at what moment; this says why.
import type { Facts } from '../model/facts.js';
import type { Side } from '../model/terms.js';
import type { ServerHabits } from './habits.js';
import type { Hangup } from './hangup.js';
import { inferred, seen, type Reason } from './reason.js';
import { PROMPT_MS, REACTION_MS } from './thresholds.js';

/** A body on its way, and its Content-Length if it has one. */
export interface Body {
  readonly declared: number | undefined;
  readonly actual: number;
}

/** A request that was sent on a connection at rest, and of whose answer nothing has come. */
export interface Reuse {
  readonly idleMs: number;
  readonly waitedMs: number;
  readonly habits: ServerHabits;
}

/** The client has sent a whole request, and has not had the whole response. */
export interface Awaiting {
  readonly at: 'awaiting';
  readonly responseBegun: boolean;
  /** A client that only half-closes does so at once. */
  readonly sinceRequestMs: number;
}

/** At `rest`, no request is known to be under way. */
type AnyMoment = { readonly at: 'rest' } | { readonly at: 'handshake' };

/** In an `exchange` there is no doubt that the client has left: its request is unfinished, or it refuses the response. */
export type ClientMoment = AnyMoment | { readonly at: 'exchange'; readonly body?: Body } | Awaiting;

export type ServerMoment =
  | AnyMoment
  | { readonly at: 'unused' | 'head'; readonly waitedMs: number }
  | { readonly at: 'idle'; readonly idleMs: number; readonly habits: ServerHabits }
  /** The server wanted more of a body, and the client had stopped sending it. */
  | { readonly at: 'starved' }
  | { readonly at: 'unanswered'; readonly reuse?: Reuse }
  /** `unreadMs` is how long the client had not been reading. */
  | { readonly at: 'response'; readonly body?: Body; readonly unreadMs?: number };

export const AT_REST = { at: 'rest' } as const;
export const IN_HANDSHAKE = { at: 'handshake' } as const;

const CROSSED: Facts = { requestCrossed: true };

/** All that the FIN or RST itself shows. */
export const plainClose = (by: Side, { how, code }: Hangup): Reason =>
  how === 'none' ? seen('network_error', { code }) : seen(`${by}_${how === 'fin' ? 'closed' : 'reset'}`);

function leftHandshake(by: Side, { how, code }: Hangup): Reason {
  const did = how === 'rst' ? ', or something on the way to it, reset' : ' closed';
  const detail = `the ${by}${did} the connection before it had finished`;
  return seen('tls_handshake_failed', how === 'none' ? { code } : { detail });
}

/** A reset can discard bytes that were sent, so only a FIN shows where a body ended. */
function aborted(by: Side, { how, unreadMs }: Hangup, body?: Body): Reason {
  if (how !== 'fin' || unreadMs || body?.declared === undefined || body.actual >= body.declared)
    return seen(`${by}_aborted`);
  return seen(`${by}_aborted`, { mismatch: { side: by, declared: body.declared, actual: body.actual } });
}

export function clientLeft(hangup: Hangup, moment: ClientMoment): Reason {
  if (moment.at === 'handshake') return leftHandshake('client', hangup);
  if (moment.at === 'rest' || hangup.how === 'none') return plainClose('client', hangup);
  if (moment.at === 'exchange') return aborted('client', hangup, moment.body);
  const mayStillRead = hangup.how === 'fin' && !hangup.crossed && !moment.responseBegun && !gaveUp(moment);
  return (mayStillRead ? inferred : seen)('client_aborted');
}

const gaveUp = ({ sinceRequestMs }: Awaiting): boolean => sinceRequestMs >= PROMPT_MS;

/** The whole response has followed a client's FIN, and drawn no reset so far. Undefined if that FIN was a half-close. */
export const answeredAfterFin = (atFin: Awaiting): Reason | undefined =>
  gaveUp(atFin) ? inferred('client_aborted') : undefined;

export function serverLeft(hangup: Hangup, moment: ServerMoment): Reason {
  if (moment.at === 'handshake') return leftHandshake('server', hangup);
  const plain = plainClose('server', hangup);
  if (hangup.how === 'none') return plain;
  // A reset after a silence can as well be a middlebox's as a timer's.
  const fin = hangup.how === 'fin';
  switch (moment.at) {
    case 'rest':
      return plain;
    case 'unused':
      return fin && moment.waitedMs >= PROMPT_MS ? inferred('connection_timeout') : plain;
    case 'head':
      return fin && moment.waitedMs >= PROMPT_MS ? inferred('header_timeout') : aborted('server', hangup);
    case 'idle':
      return fin && moment.habits.couldTimeOutAfter(moment.idleMs) ? inferred('keep_alive_timeout') : plain;
    case 'starved':
      return inferred('read_timeout');
    case 'unanswered':
      return (moment.reuse && crossing(hangup, moment.reuse)) ?? aborted('server', hangup);
    case 'response':
      return (moment.unreadMs || hangup.unreadMs || 0) >= PROMPT_MS
        ? inferred('write_timeout')
        : aborted('server', hangup, moment.body);
  }
}

/** A handler that drops its connection looks much the same, so a close in time to have crossed needs a further sign. */
function crossing(hangup: Hangup, { idleMs, waitedMs, habits }: Reuse, slackMs?: number): Reason | undefined {
  if (!hangup.crossed && !habits.couldHaveCrossed(waitedMs, slackMs)) return undefined;
  // A socket that is closed with a request unread sends a reset.
  if (hangup.how === 'rst') return inferred('server_reset', CROSSED);
  const timedOut = idleMs >= PROMPT_MS && habits.couldTimeOutAfter(idleMs + waitedMs);
  if (timedOut) return inferred('keep_alive_timeout', CROSSED);
  return hangup.crossed ? seen('server_closed', CROSSED) : undefined;
}

/**
 * For a socket whose messages are not read: bytes that ended a rest met a reset at once, or silence until TCP gave up.
 * A FIN says nothing here, since those bytes may have been a goodbye.
 */
export function forgotten(hangup: Hangup, reuse: Reuse): Reason | undefined {
  if (hangup.code === 'ETIMEDOUT') return seen('network_error', { code: hangup.code, ...CROSSED });
  return hangup.how === 'rst' ? crossing(hangup, reuse) : undefined;
}

/**
 * Whether an idempotent request should go again. A needless retry costs little, so this asks less than `crossing` does.
 */
export const isWorthRepeating = (hangup: Hangup, reuse: Reuse): boolean =>
  reuse.habits.couldHaveCrossed(reuse.waitedMs, PROMPT_MS) ||
  (hangup.how !== 'none' && crossing(hangup, reuse, REACTION_MS) !== undefined);

/** Some servers say 408 as they give up on a connection that carries no request. Undefined for any other status. */
export const unaskedResponse = (status: number | undefined, used: boolean): Reason | undefined =>
  status === 408 ? inferred(used ? 'keep_alive_timeout' : 'connection_timeout', { status }) : undefined;
