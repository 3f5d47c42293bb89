// A time for which a process's event loop did not turn, and its sentences.
import { capitalize, formatDuration, formatTimeout } from './format.js';
import type { Role } from './terms.js';

/**
 * The first four are the process's own doing. `blocked`: no more is known. `computing`: its thread ran all the while.
 * `waiting`: it slept in a synchronous call. `debugger`: it slept, and an inspector was open.
 * `starved`: it was ready to run, and got no CPU. `paused`: the recorder's thread stood still as well.
 */
export const STALL_KINDS = ['blocked', 'computing', 'waiting', 'debugger', 'starved', 'paused'] as const;
export type StallKind = (typeof STALL_KINDS)[number];

export interface Stall {
  /** When the loop was first overdue. It is checked on a timer, so it may have stopped a little earlier. */
  at: number;
  ms: number;
  kind: StallKind;
  /** How much of a `computing` one went on waiting for a CPU, where that is much. */
  queuedMs?: number;
  /** It came in the process's first minute, before any incoming request. */
  startUp?: boolean;
  /** The incoming request whose code was running, as `GET /report`, and for how long. */
  request?: { name: string; ms: number; inferred: boolean };
  /** The timer of this connection that fell due meanwhile. */
  overdue?: { timer: string; timeoutMs: number; at: number };
}

/** A request is told of this many stalls, and no more. */
export const MAX_STALLS_A_REQUEST = 8;

export const endOfStall = ({ at, ms }: Stall): number => at + ms;

/** How much of the time between two moments it took. */
export const stalledMs = (stall: Stall, from: number, to: number): number =>
  Math.max(0, Math.min(to, endOfStall(stall)) - Math.max(from, stall.at));

const KINDS: Record<StallKind, { state: string; how: string }> = {
  blocked: { state: 'blocked', how: '' },
  computing: { state: 'blocked', how: ', computing' },
  waiting: { state: 'blocked', how: ', waiting in a synchronous call' },
  debugger: { state: 'blocked', how: ', by a synchronous call or by a debugger, since its inspector was open' },
  starved: { state: 'kept waiting', how: ', ready to run but given no CPU, as under a CPU limit or on a busy machine' },
  paused: {
    state: 'stopped',
    how: ', probably with the whole process, as by SIGSTOP, a paused or throttled container, or a suspended machine',
  },
};

function culprit({ request, ms }: Stall): string {
  if (!request) return '';
  const part = request.ms < ms * 0.8 ? `${formatDuration(request.ms)} of it ` : '';
  return `, ${part}${request.inferred ? 'probably ' : ''}in the handler of ${request.name}`;
}

/** "blocked for 3.5 s, computing, in the handler of GET /report". */
export function stallPhrase(stall: Stall): string {
  const { state, how } = KINDS[stall.kind];
  const queued = stall.queuedMs ? ` (of which ${formatDuration(stall.queuedMs)} was a wait for a CPU)` : '';
  return `${state} for ${formatDuration(stall.ms)}${how}${queued}${culprit(stall)}`;
}

export const loopOf = (role: Role): string => `the ${role === 'observer' ? 'tap' : role}'s event loop`;

/** "agent.timeout (500 ms) fell due meanwhile, and was held up for 3.0 s". */
export function overduePhrase(stall: Stall): string | undefined {
  if (!stall.overdue) return undefined;
  const { timer, timeoutMs, at } = stall.overdue;
  const late = formatDuration(endOfStall(stall) - at);
  return `${timer} (${formatTimeout(timeoutMs)}) fell due meanwhile, and was held up for ${late}`;
}

/** For a stall that goes on. */
export const explainOngoing = (stall: Stall, role: Role): string =>
  `${capitalize(loopOf(role))} has been ${stallPhrase(stall)}. Until it turns, nothing is read and no timer fires.`;

/** For a close that came as a stall ended. `byPeer`: the other end had made it. */
export function explainLateClose(stall: Stall, role: Role, byPeer: boolean): string {
  const overdue = overduePhrase(stall);
  return (
    `Until just before, ${loopOf(role)} had been ${stallPhrase(stall)}.` +
    (overdue ? ` Its timer ${overdue}.` : '') +
    (byPeer ? ' The close may have lain unread for that long.' : '')
  );
}

/** What these stalls, oldest first, cost a request that ran between two moments. */
export function explainHeldUp(stalls: readonly Stall[], role: Role, from: number, to: number): string[] {
  const during = stalls.filter((stall) => stalledMs(stall, from, to) >= Math.min(stall.ms, to - from) / 2 + 1);
  const total = during.reduce((sum, stall) => sum + stalledMs(stall, from, to), 0);
  const [longest] = during.toSorted((a, b) => b.ms - a.ms);
  const said: string[] = [];
  const before = stalls.find((stall) => stall.at < from && stalledMs(stall, stall.at, from) > stall.ms / 2);
  if (before && role !== 'client' && before !== longest) {
    said.push(
      `It was read just after ${loopOf(role)} had been ${stallPhrase(before)}, and may have lain unread for that long.`,
    );
  }
  if (longest) {
    const times = `${stalls.length < MAX_STALLS_A_REQUEST ? '' : 'at least '}${during.length} times`;
    const what = during.length === 1 ? 'was' : `stalled ${times}, and at the worst was`;
    const cost = Math.abs(total - longest.ms) < longest.ms / 20 ? '' : ` That cost it ${formatDuration(total)}.`;
    said.push(`Meanwhile ${loopOf(role)} ${what} ${stallPhrase(longest)}.${cost}`);
  }
  return said;
}
