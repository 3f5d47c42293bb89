import { formatDuration, formatTimeout } from '../../model/format.js';
import { endingAt, type Case } from '../../store/index.js';
import { bestOn, endIn } from '../ends.js';
import { byClient, greatest, least, median, occasions, PROMPT_MS, quantile, sameTimer, tally } from '../measure.js';
import { withoutStops } from '../restarts.js';
import {
  clientIdleLimitMs,
  idleAtClose,
  idleAtCrossing,
  longestGoodIdle,
  lostAtAnyAge,
  outlivedClientTimer,
  retried,
  sentAgain,
  withoutBrowsers,
} from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { nodeMargin } from '../../model/set-by.js';
import { blamedSetting, clientSetting, serverSetting } from '../stacks.js';
import { client, count, upTo } from '../words.js';

/** A reuse after this share of the timeout is close to it. */
const CLOSE_TO = 0.8;
const MIN_CLOSE_REUSES = 3;

/** A request that comes this long after a FIN is unlikely to have left before the FIN arrived. */
const MAX_ROUND_TRIP_MS = 500;

const timedOut = ({ ending }: Case): boolean => ending?.cause === 'keep_alive_timeout';

/**
 * Whether the FIN came too long after the request to have crossed it. That takes a round trip at most, and the previous
 * answer took at least one.
 */
function cameLate({ details }: Place, one: Case): boolean {
  const { how, state, waitedMs } = one.ending!;
  if (how !== 'fin' || state !== 'awaiting_response') return false;
  const previous = details.exchange(one, one.requests - 1);
  return !!previous?.endedAt && (waitedMs ?? 0) > (previous.endedAt - previous.startedAt) * 2 + PROMPT_MS;
}

function crossings(place: Place): Case[] {
  const goodIdleMs = longestGoodIdle(place);
  const met = withoutBrowsers(place, place.cases).filter(
    (one) =>
      one.ending?.facts.requestCrossed && one.ending.by !== 'client' && !outlivedClientTimer(one, goodIdleMs(one)),
  );
  const seen = met.filter((one) => endIn(one, 'server') && timedOut(bestOn(one, 'server')));
  const deduced = withoutStops(place, met).filter((one) => {
    if (endIn(one, 'server') || cameLate(place, one)) return false;
    // A server that has answered after a far longer idle time closed this one for another reason.
    const plausible = (idleAtCrossing(one) ?? 0) >= Math.max(PROMPT_MS, goodIdleMs(one) * CLOSE_TO);
    return plausible && (timedOut(one) || one.ending!.cause.startsWith('server_'));
  });
  const refuted = deduced.length > 0 && lostAtAnyAge(place, deduced) && idleCloses(place).length === 0;
  return refuted ? seen : [...seen, ...deduced];
}

/** After how long the server's timer has closed idle connections. A deduced close tells only if none has lived far longer. */
function idleCloses(place: Place): number[] {
  const { all } = place;
  const times = (cases: readonly Case[]): number[] =>
    cases.flatMap((one) => idleAtClose(one, 'server') ?? []).slice(-100);
  const seen = times(all.filter((one) => endIn(one, 'server') && timedOut(bestOn(one, 'server'))));
  if (seen.length > 0) return seen;

  const closed = all.filter((one) => !endIn(one, 'server') && (idleAtClose(one, 'server') ?? 0) >= PROMPT_MS);
  const deduced = withoutStops(place, closed);
  const longestMs = greatest(all.map(({ maxIdleMs }) => maxIdleMs ?? 0));
  const named = times(deduced.filter(timedOut)).filter((ms) => ms * 1.25 >= longestMs);
  // Among more closes that came too soon for a timer, one at the right time is chance.
  const soon = place.unclaimed.filter(
    (one) => (idleAtClose(one, 'server') ?? Infinity) < least(named) / 2 && !one.exchange?.refusal,
  );
  if (named.length > 0)
    return occasions(
      soon.map((one) => endingAt(one)!),
      PROMPT_MS,
    ) > named.length
      ? []
      : named;
  const plain = times(deduced.filter(({ role, ending }) => role === 'client' && ending!.cause === 'server_closed'));
  const alike = sameTimer(plain, (ms) => ms);
  return alike.length >= 2 && longestMs <= greatest(alike) * 1.25 ? alike : [];
}

/** The idle time after which the server closes: as it was seen to, or else as its timer is set. */
function idleTimeoutMs(place: Place, crossed: readonly Case[]): number {
  const { role, all } = place;
  const seen = idleCloses(place);
  // A timer fires late, never early.
  if (seen.length > 0) return quantile(seen, 0.1);
  if (crossed.length > 0)
    return median(crossed.map(({ lastIdleMs, ending }) => (lastIdleMs ?? 0) + (ending!.waitedMs ?? 0)));
  if (role !== 'server') return NaN;
  const idle = all.findLast(({ wait }) => wait?.state === 'idle_keep_alive' && wait.deadline)?.wait;
  if (idle) return idle.deadline!.at - idle.since;
  const settings = all.at(-1)!.acceptedBy?.settings ?? {};
  return Number(settings.keepAliveTimeout ?? settings['server.keepAliveTimeout']);
}

/** A client with an idle timeout of its own, below the server's, is safe however close the two are. */
function closesFirst(own: readonly Case[], timeoutMs: number): boolean {
  const longest = greatest(own.map(({ maxIdleMs }) => maxIdleMs ?? 0));
  const closed = own.filter((one) => (idleAtClose(one, 'client') ?? -Infinity) >= Math.min(longest, timeoutMs) * 0.95);
  return tally(closed) > tally(own.filter((one) => (idleAtClose(one, 'server') ?? -Infinity) >= timeoutMs * CLOSE_TO));
}

function atRisk(place: Place, timeoutMs: number): Case[] {
  const { all, cases, details } = place;
  const isClose = (ms: number | null): boolean => ms !== null && ms >= timeoutMs * CLOSE_TO && ms <= timeoutMs * 1.25;
  const isGuarded = (one: Case): boolean => {
    const limitMs = clientIdleLimitMs(one);
    return limitMs !== undefined && limitMs <= timeoutMs * 0.95 && (one.maxIdleMs ?? 0) <= limitMs;
  };
  const unexplained = new Set(withoutBrowsers(place, cases));
  return byClient(all).flatMap((own) => {
    const close = own.filter((one) => unexplained.has(one) && isClose(one.maxIdleMs) && !isGuarded(one));
    if (close.length === 0 || closesFirst(own, timeoutMs)) return [];
    if (close.length >= MIN_CLOSE_REUSES) return close;
    const reuses = close.flatMap((one) => details.idleSpans(one)).filter(({ from, to }) => isClose(to - from));
    return reuses.length >= MIN_CLOSE_REUSES ? close : [];
  });
}

/** From outside the server, only a close that recurs shows a timer. */
function seenOnce({ all }: Place, crossed: readonly Case[]): boolean {
  if (crossed.length === 0 || crossed.some((one) => endIn(one, 'server'))) return false;
  const closes = [...crossed, ...all.filter((one) => (idleAtClose(one, 'server') ?? 0) >= PROMPT_MS)];
  return (
    occasions(
      closes.map((one) => endingAt(one)!),
      PROMPT_MS,
    ) < 2
  );
}

/** On the wire, how long after the server's FIN the client still sent its request. */
function sentAfterCloseMs({ ending, exchange }: Case): number {
  if (!ending?.facts.requestCrossed || ending.state !== 'idle_keep_alive') return 0;
  return Math.max(0, (exchange?.startedAt ?? 0) - (ending.shutAt ?? Infinity));
}

/** Enough digits to tell a reuse after 4.98 s from a timeout of 5 s. */
const precisely = (ms: number): string =>
  ms >= 1000 && ms < 100_000 ? `${(ms / 1000).toFixed(2)} s` : formatDuration(ms);

function check(place: Place): Diagnosis | undefined {
  const { name, all } = place;
  const crossed = crossings(place);
  const timeoutMs = idleTimeoutMs(place, crossed);
  const cases = crossed.length > 0 || !(timeoutMs >= PROMPT_MS) ? crossed : atRisk(place, timeoutMs);
  const sample = cases.at(-1);
  if (!sample) return undefined;

  const { setting, limit } = blamedSetting(all.flatMap((one) => endIn(one, 'server') ?? []).filter(timedOut)) ?? {};
  const server = endIn(sample, 'server');
  const margin = nodeMargin({ setting, limit }, timeoutMs);
  const configured = limit === undefined ? '' : ` (${setting} is ${formatTimeout(limit)}${margin})`;
  const longestMs = greatest(
    cases.map((one) => Math.max(one.maxIdleMs ?? 0, (idleAtCrossing(one) ?? 0) + sentAfterCloseMs(one))),
  );
  const late = crossed.map(sentAfterCloseMs).filter((ms) => ms >= MAX_ROUND_TRIP_MS);
  const again = retried(place, crossed);
  const raise = `${setting ?? serverSetting('idleTimeout', sample)} above that client's idle timeout`;
  const lower = `${clientSetting('idleTimeout', bestOn(sample, 'client'))} well below ${formatDuration(timeoutMs)}`;
  return {
    severity: tally(crossed) > tally(again) ? 'error' : 'warning',
    summary: [
      `${name} ${server ? '' : 'probably '}closes idle connections after ${formatDuration(timeoutMs)}${configured}.`,
      `${client(cases)} reuses them after up to ${precisely(longestMs)} and does not close first;` +
        (crossed.length > 0
          ? ` ${count(crossed, 'request')} crossed a close and got no answer.`
          : ' a request that crosses a close will fail with a reset or a 502.'),
      late.length > 0 &&
        `It still sent ${upTo(late)} after the server's FIN, so it probably does not check an idle connection before it reuses it.`,
      sentAgain(again),
      seenOnce(place, crossed) &&
        "This happened once, and a restart or a handler that drops the connection looks the same from here: check the server's log first.",
    ],
    fix: `Raise ${raise}, or set ${lower}.${late.length > 0 ? ' Have the client drop a connection that the server has closed.' : ''}`,
    cases,
    explains: ({ last }) => last && crossed.length > 0,
  };
}

export const keepAliveRace: Rule = {
  needs: [{ facts: { requestCrossed: 'present' } }, { maxIdleMs: { atLeast: PROMPT_MS * CLOSE_TO } }],
  check,
};
