import { formatDuration, formatTimeout } from '../../model/format.js';
import { endingAt, type Case } from '../../store/evidence/cases.js';
import { byClient, groupBy, least, median, occasions, PROMPT_MS, sameTimer } from '../measure.js';
import type { Rule } from '../rule.js';
import { silenceMs } from '../transfer.js';
import { blamedSetting, client, count, routes } from '../words.js';

const MIN_SILENCE_MS = 250;
const TIMERS = new Set(['read_timeout', 'socket_timeout']);
/** These closes have a reason of their own, however long the silence before them. */
const EXPLAINED = new Set(['process_exited', 'server_shutdown', 'handler_error']);

/** An opaque connection that was never seen to upgrade may be TLS, which idles between requests like any other. */
function isStream({ ending, stay, lastStatus }: Case): boolean {
  const state = ending?.state ?? stay?.state;
  return state === 'streaming' || (state === 'upgraded' && lastStatus !== null);
}

/** Timers are set to whole seconds, and the longer ones to fives. People and restarts keep no such times. */
function isRound(ms: number): boolean {
  const step = ms < 10_000 ? 1000 : 5000;
  const lateMs = ms - Math.round(ms / step) * step;
  return ms > step / 2 && lateMs > -20 && lateMs < PROMPT_MS;
}

/** The streams that one side closed after one and the same silence, if that is more than chance. */
function constantSilence(closed: readonly Case[], streams: readonly Case[]): Case[] {
  const alike = sameTimer(closed, silenceMs);
  const silence = least(alike.map(silenceMs));
  const times = occasions(
    alike.map((one) => endingAt(one)!),
    PROMPT_MS,
  );
  const outlasting = streams.filter((one) => silenceMs(one) > silence * 1.5 + 1000);
  if (outlasting.length > alike.length / 4 || alike.length < closed.length / 2) return [];
  return times >= 3 || (alike.length >= 2 && isRound(silence)) ? alike : [];
}

export const silenceTimeout: Rule = ({ role, name, cases }) => {
  const streams = cases.filter(isStream);
  const silent = (one: Case): boolean =>
    one.ending !== null && !EXPLAINED.has(one.ending.cause) && silenceMs(one) >= MIN_SILENCE_MS;
  let cut = streams.filter(({ ending }) => ending && TIMERS.has(ending.cause) && ending.facts.setting);
  if (cut.length === 0) {
    const found = [streams, ...byClient(streams)].flatMap((some) =>
      groupBy(some.filter(silent), ({ ending }) => ending!.by).map((closed) => constantSilence(closed, some)),
    );
    cut = found.reduce((best, alike) => (alike.length > best.length ? alike : best), []);
  }
  if (cut.length === 0) return undefined;

  const silence = median(cut.map(silenceMs));
  const { setting, limit } = blamedSetting(cut) ?? {};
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
        : 'So constant a silence is probably a timeout there, or in a proxy on that side.',
    ],
    fix: `Send a heartbeat (a WebSocket ping, or a comment line in an event stream) every ${formatDuration(silence / 2)} or less, or raise ${setting ?? `that timeout (${suspects})`}.`,
    cases: cut,
  };
};
