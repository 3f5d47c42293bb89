import { formatBytes, formatDuration, formatTimeout } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { agreed, endIn } from '../ends.js';
import { greatest, least, median, occasions, sameTimer } from '../measure.js';
import { precedents } from '../precedents.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { blamedSetting, serverSetting } from '../stacks.js';
import { hadStalled, isMidUpload, requestAgeMs, silenceMs, SMALL_BODY_BYTES } from '../transfer.js';
import { agree, client, count, routes, upTo } from '../words.js';

/** A limit on a whole transfer is never shorter. */
const MIN_AGE_MS = 250;
const MIN_OCCASIONS = 3;

const isDownload = ({ ending, exchange }: Case): boolean =>
  ending?.state === 'streaming' && (exchange?.responseBytes ?? 0) > 0 && exchange!.status !== 408;

/** Seen from outside, the server's 408 is the last byte, and hides how long the upload had been silent. */
const showsSilence = (one: Case): boolean => one.role === 'server' || one.lastStatus === null || isDownload(one);

/**
 * An observer gives `request_timeout` only to an upload that was moving. A client's record tells only how much it had
 * sent.
 */
const probablyLive = ({ role, ending, exchange }: Case): boolean =>
  role === 'observer' ? ending!.cause === 'request_timeout' : exchange!.requestBytes > SMALL_BODY_BYTES;

const wasLive = (one: Case): boolean =>
  one.ending !== null &&
  (isDownload(one) || (isMidUpload(one) && one.exchange!.requestBytes > 0)) &&
  requestAgeMs(one) >= MIN_AGE_MS &&
  (showsSilence(one) ? !hadStalled(one) : probablyLive(one));

const byTimer = ({ role, ending, lastStatus }: Case): boolean =>
  ending!.cause === 'request_timeout' || ending!.cause === 'async_timeout' || (role === 'client' && lastStatus === 408);

/** From outside, a timer that sends no 408 shows only in cutting upload after upload at one age. */
function cutAtOneAge(place: Place, live: readonly Case[]): Case[] {
  const cut = live.filter(
    (one) => !endIn(one, 'server') && one.ending!.by === 'server' && isMidUpload(one) && one.lastStatus === null,
  );
  const alike = sameTimer(cut, requestAgeMs);
  const moments = alike.map(({ asOf }) => asOf);
  if (alike.length <= cut.length / 2 || occasions(moments, MIN_AGE_MS) < MIN_OCCASIONS) return [];
  const limitMs = greatest(alike.map(requestAgeMs)) * 1.25;
  return precedents(place).some(({ exchange }) => exchange.bodyEndedAt! - exchange.startedAt > limitMs) ? [] : alike;
}

const isTimedOut = (one: Case): boolean => wasLive(one) && byTimer(one);

function check(place: Place): Diagnosis | undefined {
  const { role, name, cases } = place;
  // A 408 does not say whether the upload had stalled, which the server knows.
  let cut = cases.filter((one) => (one.lastStatus === 408 ? agreed('server', isTimedOut) : isTimedOut)(one));
  if (cut.length === 0) cut = cutAtOneAge(place, cases.filter(wasLive));
  const sample = cut.at(-1);
  if (!sample) return undefined;

  const { setting, limit } = blamedSetting(cut) ?? {};
  const timer = setting
    ? `Its own timer did that: ${setting}${limit === undefined ? '' : ` is ${formatTimeout(limit)}`}.`
    : 'Its own timer on the whole request probably did that.';
  const sizes = cut.map((one) => one.exchange![isDownload(one) ? 'responseBytes' : 'requestBytes']);
  const bytes = greatest(sizes);
  const [cutter, other] = role === 'client' && setting ? [client(cut), ` with ${name}`] : [name, ''];
  return {
    severity: 'error',
    summary: [
      `${cutter} cut ${count(cut, cut.some(isDownload) ? 'live transfer' : 'live upload')}${routes(cut)}${other} after ${formatDuration(median(cut.map(requestAgeMs)))}.`,
      timer,
      `${agree(cut, '', 'up to ')}${formatBytes(bytes)} had passed` +
        (cut.every(showsSilence) ? `, the last of it ${upTo(cut.map(silenceMs))} before the cut.` : '.'),
      !cut.some(byTimer) &&
        least(sizes) >= bytes * 0.9 &&
        'Each had sent about as much, so a limit on size would look the same.',
    ],
    fix: `Raise ${setting ?? serverSetting('uploadTimeout', sample)} above the time that the slowest transfer needs, or turn it off and limit silence instead.`,
    cases: cut,
  };
}

export const transferCut: Rule = {
  needs: [{ unfinished: true }, { cause: ['request_timeout', 'async_timeout'] }, { lastStatus: [408] }],
  check,
};
