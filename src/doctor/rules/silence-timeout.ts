import { formatDuration, formatTimeout } from '../../model/format.js';
import { missedPong } from '../../model/websocket.js';
import { endingAt, type Case } from '../../store/index.js';
import { closingEnd } from '../ends.js';
import { byClient, greatest, groupBy, isRound, least, median, occasions, PROMPT_MS, sameTimer } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { blamedSetting } from '../stacks.js';
import { requestAgeMs, silenceMs } from '../transfer.js';
import { client, count, listDistinct, routes } from '../words.js';

const MIN_SILENCE_MS = 250;
/** On a stream that never sent a heartbeat, a shorter silence still points to a timer. */
const MIN_QUIET_MS = 150;
const JITTER_MS = 5;
/** How far one timer's times lie apart on a busy machine. */
const BUSY_JITTER_MS = 30;
const MAX_CHANCE = 0.005;
const TIMERS = new Set(['read_timeout', 'socket_timeout']);
/** These closes have a reason of their own, however long the silence before them. */
const EXPLAINED = new Set(['process_exited', 'server_shutdown', 'handler_error', 'request_timeout', 'async_timeout']);

/** An opaque connection that was never seen to upgrade may be TLS, which idles between requests like any other. */
function isStream({ ending, stay, lastStatus, exchange }: Case): boolean {
  const state = ending?.state ?? stay?.state;
  // A body of a set length has no room for a heartbeat.
  return (state === 'streaming' && !exchange?.responseLength) || (state === 'upgraded' && lastStatus !== null);
}

const neverSpoke = (one: Case): boolean => silenceMs(one) > requestAgeMs(one) * 0.75;

/** The longest silence that it came through. */
const survivedMs = ({ transport }: Case): number | undefined => transport?.longestSilenceMs;

/**
 * Streams with the same heartbeat that are closed at one age also end on the same silence, which then proves nothing.
 */
const endedByAge = (alike: readonly Case[]): boolean =>
  sameTimer(alike, requestAgeMs).length > alike.length * 0.75 &&
  !alike.every((one) => neverSpoke(one) || (survivedMs(one) ?? Infinity) < silenceMs(one) * 0.8);

const separateCloses = (cases: readonly Case[]): number =>
  occasions(
    cases.map((one) => endingAt(one)!),
    PROMPT_MS,
  );

/** Streams that closed together may have met one restart, or one closed tab. The fewer they are, the rounder the time. */
function isRoundTogether(alike: readonly Case[], silence: number): boolean {
  if (silence >= 10_000) return isRound(silence, 5000, PROMPT_MS);
  if (alike.length === 2) return isRound(silence, 1000, 30);
  return (
    isRound(silence, 1000, PROMPT_MS) || (alike.every(neverSpoke) && silence > 1000 && isRound(silence, 500, PROMPT_MS))
  );
}

/** An upper bound on the chance that `k` of `n` closes, at random moments between heartbeats, lie this close together. */
function chanceOf(k: number, n: number, silences: readonly number[]): number {
  const width = Math.max(JITTER_MS, greatest(silences) - least(silences)) / greatest(silences);
  let log = Math.log(k) + (k - 1) * Math.log(width);
  for (let i = 0; i < k; i++) log += Math.log((n - i) / (i + 1));
  return Math.exp(log);
}

/** Of the streams that one side closed, those that had one and the same silence, if that is more than chance. */
function constantSilence(closed: readonly Case[], streams: readonly Case[]): Case[] {
  const alike = sameTimer(
    closed.filter((one) => silenceMs(one) >= (neverSpoke(one) ? MIN_QUIET_MS : MIN_SILENCE_MS)),
    silenceMs,
  );
  const silences = alike.map(silenceMs);
  const silence = least(silences);
  const outlasting = streams.filter(
    (one) => silenceMs(one) > silence * 1.5 + 1000 || (survivedMs(one) ?? 0) > silence * 1.1 + PROMPT_MS,
  );
  if (alike.length < 2 || outlasting.length > alike.length / 4 || endedByAge(alike)) return [];

  const spread = greatest(silences) - silence;
  const times = separateCloses(alike);
  if (times >= 2 && alike.length === closed.length && alike.every(neverSpoke) && spread <= BUSY_JITTER_MS) return alike;
  const chance = chanceOf(times, Math.max(times, separateCloses(closed)), silences);
  if (chance * (isRound(silence, 1000, PROMPT_MS) ? 0.1 : 1) <= MAX_CHANCE) return alike;
  return alike.length > closed.length / 2 && isRoundTogether(alike, silence) ? alike : [];
}

/** A browser has no timeout on a stream: it leaves when its user does. */
function couldBeTimed(one: Case): boolean {
  const { ending } = one;
  // A close frame gives its own reason, and a missed pong shows that there was a heartbeat.
  if (one.websocket?.closedBy || missedPong(one, one.asOf)) return false;
  if (!ending || (ending.by === 'client' && ending.facts.browser)) return false;
  return !EXPLAINED.has((closingEnd(one) ?? one).ending!.cause);
}

function namesTimer(one: Case): boolean {
  const { ending } = closingEnd(one) ?? one;
  return !!ending && TIMERS.has(ending.cause) && ending.facts.setting !== undefined;
}

function check({ role, name, cases }: Place): Diagnosis | undefined {
  const streams = cases.filter(isStream);
  const timed = streams.filter(namesTimer);
  let cut = timed;
  if (cut.length === 0) {
    const found = [streams, ...byClient(streams)].flatMap((some) =>
      groupBy(some.filter(couldBeTimed), ({ ending }) => ending!.by).map((closed) => constantSilence(closed, some)),
    );
    cut = found.reduce((best, alike) => (alike.length > best.length ? alike : best), []);
  }
  if (cut.length === 0) return undefined;

  const silence = median(cut.map(silenceMs));
  const { setting, limit } = blamedSetting(timed.map((one) => closingEnd(one) ?? one)) ?? {};
  const sites = listDistinct(cut.map((one) => closingEnd(one)?.ending!.facts.callSite));
  const { by } = cut[0]!.ending!;
  const what = `${count(cut, cut.every(({ lastStatus }) => lastStatus === 101) ? 'upgraded connection' : 'stream')}${routes(cut)}`;
  const closer = by === 'unknown' ? role : by;
  const suspects =
    closer === 'client'
      ? 'proxy_read_timeout in nginx, timeout tunnel or timeout server in HAProxy, bodyTimeout in undici'
      : "server.timeout in Node, or a proxy's read timeout";
  return {
    severity: 'error',
    summary: [
      `${closer === 'client' ? `${client(cut)} closed ${what} from ${name}` : `${name} closed ${what}`}${cut.length > 1 ? ', each' : ''} after ${formatDuration(silence)} of silence.`,
      setting
        ? `That is ${setting}${limit === undefined ? '' : ` (${formatTimeout(limit)})`}.`
        : `So constant a silence is probably a timeout ${sites ? `in the code that closed them, at ${sites}` : 'there, or in a proxy on that side'}.`,
    ],
    fix: `Send a heartbeat (a WebSocket ping, or a comment line in an event stream) every ${formatDuration(Number((silence / 2).toPrecision(2)))} or less, or raise ${setting ?? `that timeout${sites ? '' : ` (${suspects})`}`}.`,
    cases: cut,
  };
}

export const silenceTimeout: Rule = {
  needs: [
    { state: ['streaming', 'upgraded'] },
    { state: ['streaming', 'upgraded'], silenceMs: { atLeast: PROMPT_MS } },
  ],
  check,
};
