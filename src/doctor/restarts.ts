// A server that stops, as it looks from outside: it closes connections that no timer would have, several at once or
// just before it refuses the next.
import { endingAt, type Case } from '../store/index.js';
import { countUpTo, firstAbove, PROMPT_MS } from './measure.js';
import { idleAtClose, longestGoodIdle, lostOnReuse } from './reuse.js';
import type { Place } from './rule.js';

/** Closes, and refused connections, that come this near together can all be one stop's. */
const STOP_MS = 1000;
/** The share of its open connections that a stop must close. A rolling restart stops one worker of several. */
const MIN_SHARE = 0.1;
/** A close before this share of an idle time that the server is known to allow is not its timer's. */
const TOO_SOON = 0.8;

export interface Stop {
  at: number;
  /** Those that were idle, and those on which a request met the close. */
  closed: Case[];
  /** Nothing else happened with it, so a limit on a connection's life would look the same. */
  lone?: boolean;
}

const ascending = (moments: number[]): number[] => moments.sort((a, b) => a - b);

/** Whether a connection to the server failed at about a moment. */
function unreachable({ all }: Place): (at: number) => boolean {
  const failed = all.filter(({ ending }) => ending?.cause === 'connect_failed').map(({ openedAt }) => openedAt);
  return (at) => firstAbove(failed, at - PROMPT_MS) < at + STOP_MS;
}

/** Runs of closes by the server, with no pause in them. */
function waves({ all }: Place): Stop[] {
  const closes = all
    .filter((one) => (idleAtClose(one, 'server') !== undefined && !one.exchange?.refusal) || lostOnReuse(one))
    .sort((a, b) => endingAt(a)! - endingAt(b)!);
  const found: Stop[] = [];
  for (const [index, one] of closes.entries()) {
    const at = endingAt(one)!;
    if (index > 0 && at - endingAt(closes[index - 1]!)! < PROMPT_MS) found.at(-1)!.closed.push(one);
    else found.push({ at, closed: [one] });
  }
  return found;
}

/** Oldest first. */
export function stopsOf(place: Place): Stop[] {
  const { all } = place;
  const [goodIdleMs, wasUnreachable] = [longestGoodIdle(place), unreachable(place)];
  const opens = all.map(({ openedAt }) => openedAt);
  const ends = ascending(all.flatMap((one) => endingAt(one) ?? []));
  const isUntimely = (one: Case): boolean =>
    (idleAtClose(one, 'server') ?? Infinity) < Math.max(PROMPT_MS, goodIdleMs(one) * TOO_SOON);

  return waves(place).flatMap((wave) => {
    const { at, closed } = wave;
    const last = endingAt(closed.at(-1)!)!;
    if (wasUnreachable(last)) return wave;
    if (last - at > STOP_MS || !closed.some(isUntimely)) return [];
    const open = countUpTo(opens, at) - countUpTo(ends, at - 1);
    return closed.length < open * MIN_SHARE ? [] : { ...wave, lone: closed.length === 1 };
  });
}

/** Leaves out the connections that the server closed as it stopped. */
export function withoutStops(place: Place, cases: readonly Case[]): Case[] {
  if (cases.length === 0) return [];
  const stopped = new Set(stopsOf(place).flatMap(({ closed }) => closed));
  const wasUnreachable = unreachable(place);
  return cases.filter((one) => !stopped.has(one) && !wasUnreachable(endingAt(one)!));
}
