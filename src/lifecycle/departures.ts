// Why clients leave before they have an answer. One record cannot tell a person from a timer or from a half-close, since
// each ends in the same FIN. Many can: people leave at any time, and programs always at the same one.
import type { Facts } from '../model/facts.js';
import type { EndingRecord } from '../model/records.js';
import type { Role } from '../model/terms.js';
import { AWAITING_STATES, LEAVING_CAUSES } from './outcome.js';
import { HALF_CLOSE_MS, jitterMs, MIN_OCCASIONS, MIN_TIMEOUT_MS, OCCASION_MS, ROUND_WITHIN_MS } from './thresholds.js';

export interface Departure {
  at: number;
  waitedMs: number;
  fin: boolean;
}

/** Undefined unless the client left while it waited for a response. A browser has no timer, and never half-closes. */
export function departureOf({ by, cause, state, waitedMs, shutAt, how, facts }: EndingRecord): Departure | undefined {
  const left = by === 'client' && LEAVING_CAUSES.includes(cause) && state !== null && AWAITING_STATES.includes(state);
  // Our proxy cancels for its own client, whose record tells why.
  if (!left || waitedMs === null || facts.browser || facts.connection) return undefined;
  // No HTTP/2 client half-closes.
  return { at: shutAt ?? 0, waitedMs, fin: how === 'fin' && !facts.openStreams };
}

/** Judges a departure by the others of the same callers, itself among them. `role` is that of their records. */
export function judgeDepartures(departures: readonly Departure[], role: Role): (one: Departure) => Facts['gaveUp'] {
  const isPrompt = ({ fin, waitedMs }: Departure): boolean => fin && waitedMs <= HALF_CLOSE_MS;
  // A client's own record shows that it closed outright.
  const halfCloses = role !== 'client' && departures.filter(isPrompt).length > departures.length / 2;
  const alike = commonestWait(departures);
  const timed = looksTimed(alike, departures.length, role);
  return (one) => {
    if (halfCloses && isPrompt(one)) return 'half_close';
    const fits = timed && Math.abs(one.waitedMs - alike[alike.length >> 1]!.waitedMs) <= jitterMs(one.waitedMs);
    return fits ? 'timeout' : undefined;
  };
}

/** The most departures that one timer could account for, shortest first. */
function commonestWait(departures: readonly Departure[]): Departure[] {
  const sorted = departures
    .filter(({ waitedMs }) => waitedMs >= MIN_TIMEOUT_MS)
    .sort((a, b) => a.waitedMs - b.waitedMs);
  let best = { from: 0, to: 0 };
  for (let from = 0, to = 0; from < sorted.length; from++) {
    const { waitedMs } = sorted[from]!;
    while (to < sorted.length && sorted[to]!.waitedMs <= waitedMs + jitterMs(waitedMs)) to++;
    if (to - from > best.to - best.from) best = { from, to };
  }
  return sorted.slice(best.from, best.to);
}

function looksTimed(alike: readonly Departure[], among: number, role: Role): boolean {
  if (alike.length === 0) return false;
  const { waitedMs } = alike[alike.length >> 1]!;
  const moments = alike.map(({ at }) => at).sort((a, b) => a - b);
  const recurs =
    moments.filter((at, index) => at - (moments[index - 1] ?? -Infinity) >= OCCASION_MS).length >= MIN_OCCASIONS;
  const seconds = Math.round(waitedMs / 1000);
  const isRound = seconds > 0 && Math.abs(waitedMs - seconds * 1000) <= (recurs ? jitterMs(0) : ROUND_WITHIN_MS);
  // The application's own abort() is a choice, unless it keeps coming at a time that only a timer would keep.
  if (role === 'client') return recurs && isRound;
  if (alike.length > among / 2) return recurs || isRound;
  return recurs && isRound && alike.length > among / 4;
}
