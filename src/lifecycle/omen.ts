// What a final response says, or suggests, about the end of its connection, to anyone but the server that sent it.
import type { CloseCause, Side } from '../model/terms.js';
import { inferred, seen, type Reason } from './reason.js';
import { LARGE_HEAD_BYTES, PROMPT_MS, REACTION_MS, USUAL_CAPS } from './thresholds.js';

/** A reason to close that showed before any close did. It counts only if the close that follows fits it. */
export interface Omen {
  readonly reason: Reason;
  /**
   * `any`: the server said that the connection would end. `asked`: only the client said so, and a server that closes
   * much later has ignored it. `server`, `client`: nobody said so, but that side has reason to close at once.
   */
  readonly fits: 'any' | 'asked' | 'server' | 'client';
  /** The reason lay in the request, so it came before anything that the client did afterwards. */
  readonly inRequest?: boolean;
  /** The status is the server's refusal of the request, which holds however the response then ends. */
  readonly rejected?: boolean;
  /** A timer has fired, and the server has said that it will close. */
  readonly timedOut?: boolean;
}

/** How far a request has come. */
export type RequestStage =
  /** It was answered before its head was complete. */
  | 'head'
  /** The client holds its body back for a 100. */
  | 'expecting'
  /** It has had the 100, and sent nothing yet. */
  | 'invited'
  /** AJP: the rest of the body comes only when the server calls for it. */
  | 'on_call'
  | 'body'
  /** Complete, or no longer followed. */
  | 'sent';

/** A client knows less of its own request than an observer does, and leaves the rest out. */
export interface RequestSeen {
  /** Its place on the connection. */
  readonly number: number | undefined;
  readonly stage: RequestStage;
  /** What it said against keep-alive. */
  readonly refusal?: CloseCause;
  /** What is wrong with it by the RFCs. The server may be more tolerant. */
  readonly fault?: Reason;
  readonly headBytes?: number;
  readonly largestHeader?: string;
  readonly ageMs?: number;
  /** Its body has stopped coming. */
  readonly stalled?: boolean;
}

export interface ResponseSeen {
  readonly status: number;
  /** What its headers and its framing say against keep-alive. */
  readonly refusal: CloseCause | undefined;
  readonly saysClose: boolean;
  /** The previous response's Keep-Alive header had counted down to this one. */
  readonly lastAllowed: boolean;
}

/** Tomcat and Apache httpd close the connection after these. */
const DROPPING_STATUSES = new Set([400, 408, 411, 413, 414, 500, 501, 503]);
/** The statuses with which servers refuse a request that they cannot make sense of. */
const REFUSING_STATUSES = new Set([400, 417, 501, 505]);

type Rule = (request: RequestSeen, response: ResponseSeen) => Reason | undefined;

/** The status is the server's word on a request that it would not or could not read. */
const REJECTIONS: readonly Rule[] = [
  ({ largestHeader: header }, { status }) =>
    status === 431 ? seen('header_too_large', { status, header }) : undefined,
  ({ headBytes = 0 }, { status }) =>
    status === 414 && headBytes >= LARGE_HEAD_BYTES
      ? seen('header_too_large', { status, detail: 'the request line is too long' })
      : undefined,
  ({ fault }, { status }) =>
    fault && REFUSING_STATUSES.has(status) ? { ...fault, facts: { ...fault.facts, status } } : undefined,
  ({ headBytes = 0, largestHeader: header }, { status }) =>
    status === 400 && headBytes >= LARGE_HEAD_BYTES ? inferred('header_too_large', { status, header }) : undefined,
  // An application gives its 400 a length. A parser that has given up writes one without, and closes.
  ({ refusal: asked, stalled }, { status, refusal, saysClose }) =>
    status === 400 && saysClose && refusal === 'response_not_delimited' && !asked && !stalled
      ? inferred('invalid_request', { status, detail: 'the server rejected it with a 400' })
      : undefined,
];

/** The status is the server's word on a request that took too long to arrive. */
const TIMEOUTS: readonly Rule[] = [
  ({ stage }, { status }) => (status === 408 && stage === 'head' ? seen('header_timeout', { status }) : undefined),
  ({ stalled }, { status }) =>
    (status === 408 || status === 400) && stalled ? inferred('read_timeout', { status }) : undefined,
  ({ stage, ageMs = 0 }, { status }) =>
    status === 408 && stage === 'body' && ageMs >= PROMPT_MS ? inferred('request_timeout', { status }) : undefined,
];

/** Why a server says `Connection: close` to a client that did not ask for it. */
const MOTIVES: readonly Rule[] = [
  ({ number }, { lastAllowed }) => (lastAllowed ? inferred('max_keep_alive_requests', { limit: number }) : undefined),
  (_, { status }) => (DROPPING_STATUSES.has(status) ? inferred('status_drops_connection', { status }) : undefined),
  ({ stage }, { status }) =>
    (stage === 'expecting' || stage === 'invited') && status >= 300
      ? inferred('expectation_refused', { status })
      : undefined,
  ({ number }) =>
    number !== undefined && USUAL_CAPS.has(number) ? inferred('max_keep_alive_requests', { limit: number }) : undefined,
];

function firstOf(rules: readonly Rule[], request: RequestSeen, response: ResponseSeen): Reason | undefined {
  for (const rule of rules) {
    const reason = rule(request, response);
    if (reason) return reason;
  }
  return undefined;
}

/**
 * What a response holds against keep-alive. With no length it needs the close, whatever it says. An error that says
 * close is the other way round: it has no length because the server is closing anyway.
 */
export const refusalIn = ({ status, refusal, saysClose }: Omit<ResponseSeen, 'lastAllowed'>): CloseCause | undefined =>
  saysClose && status >= 400 ? 'response_connection_close' : refusal;

/** Undefined where nothing speaks against keeping the connection. */
export function omenOf(request: RequestSeen, response: ResponseSeen): Omen | undefined {
  const asked = request.refusal;
  const said = refusalIn(response);
  const timeout = said && response.status >= 400 ? firstOf(TIMEOUTS, request, response) : undefined;
  const rejection = response.status >= 400 ? firstOf(REJECTIONS, request, response) : undefined;
  const fits = said ? 'any' : asked ? 'asked' : 'server';

  if (rejection) return { reason: rejection, fits, inRequest: true, rejected: true };
  if (timeout) return { reason: timeout, fits, inRequest: true, timedOut: true };
  if (asked) return { reason: seen(asked), fits, inRequest: true };
  if (!said) return undefined;
  const motive = said === 'response_connection_close' ? firstOf(MOTIVES, request, response) : undefined;
  return { reason: motive ?? seen(said), fits };
}

/** Whether an omen accounts for a close that came `afterMs` after it. */
export function omenFits({ fits }: Omen, by: Side, afterMs: number): boolean {
  if (fits === 'any' || (fits === 'asked' && by === 'client')) return true;
  return (fits === 'asked' || fits === by) && afterMs < REACTION_MS;
}

/**
 * For an AJP response that forbids reuse. An application's own 403 leaves the connection fit for it. Tomcat's, to a front
 * that it does not trust, does not, and `advice` says what to check then.
 */
export const ajpRefusal = (status: number | undefined, advice: string): Reason =>
  status === 403
    ? inferred('ajp_refused', { status, detail: advice })
    : seen('response_connection_close', { detail: 'the AJP response said not to reuse the connection' });
