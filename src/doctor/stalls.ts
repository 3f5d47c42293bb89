// Whether a stall of an event loop accounts for a failed request, at either end of its connection.
import { LEAVING_CAUSES } from '../lifecycle/index.js';
import { endOfStall, stalledMs } from '../model/stall.js';
import { beganAt } from '../model/time-spent.js';
import type { Case, Details, EndStall } from '../store/index.js';
import { closingEnd, endIn } from './ends.js';
import { wasLostToPing, type Failure } from './failures.js';
import { PROMPT_MS, sum } from './measure.js';

/** A shorter stall is a hiccup, unless a request failed by it. */
export const LONG_STALL_MS = 1000;

/**
 * `unseen_close`: the client reused a connection whose close it had yet to read. `late_timer`: a timer fired as the stall
 * ended, before what had come meanwhile was read. `peer_gave_up`: the other end's patience ran out during it.
 * `died`: the process never came out of it.
 */
export type Harm = 'unseen_close' | 'late_timer' | 'peer_gave_up' | 'died';

export interface Blame {
  failure: Failure;
  harm: Harm;
  stall: EndStall;
}

export const stallsAround = (details: Details, one: Case): EndStall[] => [
  ...details.stalls.on(one),
  ...details.stalls.beyond(one),
];

/** How much of a wait its own event loop stood still for. It cannot have seen the wait end meanwhile. */
export const blindMs = (details: Details, one: Case, from: number, ms: number): number =>
  sum(details.stalls.on(one).map((stall) => stalledMs(stall, from, from + ms)));

export const longestOf = (stalls: readonly EndStall[]): EndStall => stalls.reduce((a, b) => (b.ms > a.ms ? b : a));

export function blameOf(details: Details, failure: Failure): Blame | undefined {
  const stalls = stallsAround(details, failure.one);
  if (stalls.length === 0) return undefined;
  const found = died(failure, stalls) ?? (failure.facts.requestCrossed ? crossed : timedOut)(failure, stalls);
  return found && { failure, harm: found[0], stall: found[1] };
}

type Verdict = [Harm, EndStall] | undefined;

function died({ one, cause, facts }: Failure, stalls: readonly EndStall[]): Verdict {
  const stall = stalls.find(({ at, role }) => at === facts.stall?.at && role === one.role);
  return cause === 'process_exited' && stall && stall.ms >= LONG_STALL_MS ? ['died', stall] : undefined;
}

function crossed({ one }: Failure, stalls: readonly EndStall[]): Verdict {
  const [client, server] = [endIn(one, 'client'), endIn(one, 'server')];
  if (server?.ending && server.ending.cause !== 'keep_alive_timeout') return undefined;
  const sentAt = client?.exchange?.startedAt ?? NaN;
  const idleMs = client?.lastIdleMs ?? Infinity;
  // Once the loop has turned, the client has read any close that was there, and what it meets then is a true race.
  const blind = stalls.find(
    (stall) =>
      stall.role === 'client' &&
      endOfStall(stall) > sentAt - PROMPT_MS / 2 &&
      stall.at < sentAt &&
      (stall.overdue || stalledMs(stall, sentAt - idleMs, sentAt) >= idleMs / 2),
  );
  if (blind) return ['unseen_close', blind];

  // A request that came before the timer was due would have been served, had the server been reading.
  const late = stalls.find(({ at, role }) => role === 'server' && at === server?.ending?.facts.stall?.at);
  const matters = late?.overdue && (late.ms >= LONG_STALL_MS || (sentAt > late.at && sentAt < late.overdue.at));
  return matters ? ['late_timer', late] : undefined;
}

function timedOut(failure: Failure, stalls: readonly EndStall[]): Verdict {
  const { one, exchange, cause, facts, at } = failure;
  const pingMs = !facts.setting && wasLostToPing(failure) ? one.ending!.facts.tookMs : undefined;
  const byTimer = !!pingMs || /time_?d?out/i.test([cause, facts.setting, facts.code, facts.gaveUp].join());
  const closer = closingEnd(one)?.role ?? (failure.last ? one.ending?.by : facts.reset?.by) ?? one.role;
  if (!byTimer && !(closer === 'client' && cause && LEAVING_CAUSES.includes(cause))) return undefined;

  // The wait that ran out. What a timer that fired late adds to it is no part of why it fired.
  const isSilence = !!exchange?.status && cause !== 'request_timeout' && one.stay;
  const began = exchange?.outcome === 'refused' ? beganAt(exchange) : exchange?.startedAt;
  const from = pingMs ? at - pingMs : isSilence ? at - one.stay!.silenceMs : (began ?? one.openedAt);
  const to = Math.min(at, from + (byTimer && facts.limit ? facts.limit : Infinity));
  const filling = (side: (stall: EndStall) => boolean): EndStall | undefined => {
    const during = stalls.filter((stall) => side(stall) && stalledMs(stall, from, to) > 0);
    const lostMs = sum(during.map((stall) => stalledMs(stall, from, to)));
    return during.length > 0 && lostMs >= (to - from) / 2 ? longestOf(during) : undefined;
  };

  const own = filling(({ role }) => role === closer);
  const other = filling(({ role }) => role !== closer);
  // Where both ends had the same stall, they are in one process, and it is judged as the closer's.
  if (other && other.at !== own?.at) return ['peer_gave_up', other];
  if (!own || !byTimer || endOfStall(own) < at - 2 * PROMPT_MS) return undefined;
  return !other && wasStillWorking(failure, to) ? undefined : ['late_timer', own];
}

/** The server's own record shows that no answer lay unread when the client's timer was due. */
function wasStillWorking({ one, exchange }: Failure, dueAt: number): boolean {
  const served = one.role === 'client' && !exchange?.status && endIn(one, 'server')?.exchange;
  return !!served && served.number === exchange?.number && (served.committedAt ?? Infinity) > dueAt;
}
