// A limit on a whole request falls in whatever stage the request has reached. The cause is the stage that used up the time.
import { LIBRARY_TIMER, OWN_TIMEOUT, SIGNAL_TIMEOUT } from '../model/set-by.js';
import { beganAt, timeSpent, type TimeSpent } from '../model/time-spent.js';
import type { Need } from '../store/index.js';
import type { Failure } from './failures.js';

/** The share of the time that a stage must have had. A caller's own timer may cover only the last stage, so it takes more. */
const LEAST_SHARE = new Map([
  [SIGNAL_TIMEOUT, 0],
  [OWN_TIMEOUT, 0.9],
  [LIBRARY_TIMER, 0.9],
]);

/** The connections on which a deadline may have ended a request. */
export const DEADLINE_NEED: Need = {
  cause: ['request_timeout', 'connect_failed', 'tls_handshake_failed'],
  role: ['client'],
};

export interface RanOut {
  /** The stage that took longest. */
  stage: keyof TimeSpent;
  spent: TimeSpent;
  totalMs: number;
}

/** Undefined unless a limit on the whole request ended it. */
export function ranOut({ one, exchange, at, facts }: Failure): RanOut | undefined {
  const share = LEAST_SHARE.get(facts.setting ?? '');
  if (share === undefined || !exchange || one.role !== 'client') return undefined;
  const totalMs = at - beganAt(exchange);
  const spent = timeSpent(one, exchange, totalMs);
  const stage = (Object.keys(spent) as (keyof TimeSpent)[]).reduce((a, b) => (spent[b]! > spent[a]! ? b : a));
  return spent[stage]! >= totalMs * share ? { stage, spent, totalMs } : undefined;
}
