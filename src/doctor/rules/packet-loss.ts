import { LEAST_TIMEOUT_MS, lostSegments, mayBeTooLarge, metSilence } from '../../lifecycle/index.js';
import { formatDuration, formatNumber } from '../../model/format.js';
import { explainStuck, stillStuck, stuckSide, timeIn } from '../../model/network.js';
import { otherSide, SIDES, type Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { casesOf, type Failure } from '../failures.js';
import { byClient, greatest, groupBy, tally } from '../measure.js';
import {
  bothRecords,
  bytesFrom,
  captureToo,
  direction,
  fullest,
  isGoodbye,
  lossyEnd,
  missedOpening,
  routesHit,
  segmentsFrom,
  stuckEnd,
  total,
  wasDroppedIdle,
} from '../network.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asOfNote, count, countFailures, upTo } from '../words.js';

/** Every network loses a little, and TCP finds its pace by losing some. A finding needs all of these. */
const MIN_LOST = 5;
const MIN_SHARE = 0.02;
const MIN_COST_MS = 1000;
/** On a short path even heavy loss is soon made good. It counts once a sender has had to wait for its timer. */
const HEAVY_SHARE = 0.05;
/** The kernel counts retransmissions, but not what they cost. */
const MIN_LOST_UNTIMED = 20;
/** Among a server's many clients, some always have a bad line. One that has this much of its traffic matters. */
const MAIN_CLIENT_SHARE = 0.1;
const MIN_RESENT = 3;

/** Whether anyone is known to wait for the stuck bytes. Clients vanish every day, with the end of a response unacknowledged. */
function isAwaited(one: Case, side: Side): boolean {
  const { unseen } = stuckEnd(one, side).stuck!;
  if (bothRecords(one).some(({ exchange }) => exchange && exchange.outcome !== 'answered')) return true;
  return !isGoodbye(one, side) && (side === 'client' || !!unseen || one.source !== 'capture');
}

const deadSide = (one: Case): Side | undefined => stuckSide(one) ?? (one.far && stuckSide(one.far));

const hasFailed = ({ stuckAfterMs }: Place, one: Case, side: Side): boolean =>
  bothRecords(one).some(({ ending }) => ending) || stuckEnd(one, side).stuck!.ms >= stuckAfterMs;

function isDead(place: Place, one: Case): boolean {
  const side = deadSide(one);
  const stuck = side && stillStuck(stuckEnd(one, side));
  if (!stuck || !isAwaited(one, side) || wasDroppedIdle(place, one)) return false;
  return hasFailed(place, one, side) || (stuck.resent ?? 0) >= MIN_RESENT;
}

/** A snapshot of a server with many clients always has a few that have gone, and cannot tell whether any still waits. */
function withoutVanished({ all }: Place, dead: readonly Case[]): readonly Case[] {
  const gone = new Set(dead.filter((one) => one.source === 'kernel' && !one.far && deadSide(one) === 'server'));
  return tally([...gone]) < tally(all) * MAIN_CLIENT_SHARE ? dead.filter((one) => !gone.has(one)) : dead;
}

/** One record has the stuck bytes, and the other lacks them. */
const wasLostBetween = (one: Case, side: Side): boolean =>
  !!one.far &&
  bothRecords(one).every((record) => record.source === 'capture' && !missedOpening(record)) &&
  Math.abs(bytesFrom(one, side) - bytesFrom(one.far, side)) >= Math.max(1, stuckEnd(one, side).stuck!.bytes);

function describeDead(place: Place, dead: readonly Case[]): Diagnosis {
  const side = deadSide(dead[0]!)!;
  const receiver = otherSide(side);
  const latest = stuckEnd(dead.at(-1)!, side);
  const { heard, unseen, quietMs } = latest.stuck!;
  const waits = dead.map((one) => stuckEnd(one, side).stuck!.ms);
  return {
    severity: dead.some((one) => hasFailed(place, one, side)) ? 'error' : 'warning',
    summary: [
      `Packets ${direction(place, dead, side)} stopped getting through on ${count(dead)}${routesHit(dead)}${greatest(waits) > 0 ? `, for ${upTo(waits)}` : ''}.`,
      `${dead.length > 1 ? 'On the latest, ' : ''}${explainStuck(side, latest)}.`,
      !heard &&
        !unseen &&
        (wasLostBetween(dead.at(-1)!, side)
          ? `The record nearer the ${receiver} lacks those bytes, so they were dropped between the two, unless it had ended by then.`
          : `Nothing more came from the ${receiver}, so its host may have gone, or the way back may be what fails.`),
      mayBeTooLarge(latest) &&
        'The stuck segments are large, and none as large is known to have passed, so check the MTU too.',
      quietMs !== undefined &&
        `The connection had been silent for ${formatDuration(quietMs)}, so a NAT or firewall may have forgotten it.`,
      asOfNote(dead),
    ],
    fix:
      (metSilence(latest.stuck!)
        ? `If idle connections are forgotten, send TCP keep-alive probes more often than every ${formatDuration(quietMs!)}, or close them sooner. Otherwise check`
        : 'Check') +
      ` that the ${receiver}'s host was up, and look for what drops the packets: a link or route that went down, a firewall, or a NAT. TCP_USER_TIMEOUT makes the ${side} give up sooner.` +
      captureToo(dead, unseen ? side : receiver, 'see which packets arrive'),
    cases: dead,
    explains: ({ last }) => last,
  };
}

/** What a full accept queue drops is sent again too, and so is what meets a smaller MTU. Neither is the path's loss. */
function lostOn(one: Case, side: Side): number {
  const end = lossyEnd(one, side);
  return end.stuck || end.icmp?.kind === 'too_big' || end.earlyResends ? 0 : lostSegments(end);
}

const costMs = (lossy: readonly Case[], side: Side): number => total(lossy, (one) => lossyEnd(one, side).lossMs);

const synCostMs = (cases: readonly Case[]): number =>
  total(cases, (one) => fullest(one, 'client', ({ synWaitMs }) => synWaitMs).synWaitMs);

const longestStallMs = (lossy: readonly Case[], side: Side): number =>
  greatest(lossy.map((one) => lossyEnd(one, side).longestLossMs ?? 0));

function isHeavy(cases: readonly Case[], side: Side): boolean {
  const lossy = cases.filter((one) => lostOn(one, side) > 0);
  const lost = total(lossy, (one) => lostOn(one, side));
  const share = lost / segmentsFrom(cases, side);
  if (lost < MIN_LOST || share < MIN_SHARE) return false;
  if (!lossy.some(({ source }) => source === 'capture')) return lost >= MIN_LOST_UNTIMED;
  return (
    costMs(lossy, side) + synCostMs(cases) >= MIN_COST_MS ||
    (share >= HEAVY_SHARE && longestStallMs(lossy, side) >= LEAST_TIMEOUT_MS)
  );
}

/** All the traffic of the place, or of those of its main clients, whose loss is heavy. */
function heavyAmong({ all }: Place, side: Side): readonly Case[] {
  const least = segmentsFrom(all, side) * MAIN_CLIENT_SHARE;
  if (isHeavy(all, side)) return all;
  return byClient(all)
    .filter((own) => segmentsFrom(own, side) >= least && isHeavy(own, side))
    .flat();
}

/** Waiting for retransmissions took most of the time that the request had. */
function failedByLoss({ one, exchange, at }: Failure, side: Side): boolean {
  const ms = exchange ? timeIn(one, 'retransmission', side, exchange.startedAt, at) : 0;
  return lostOn(one, side) > 0 && ms >= MIN_COST_MS && ms > (at - exchange!.startedAt) / 2;
}

function describeLoss(place: Place, side: Side): Diagnosis | undefined {
  const failed = new Set(place.failures.filter((failure) => failedByLoss(failure, side)));
  const heavy = heavyAmong(place, side);
  const among = [...new Set([...heavy, ...casesOf([...failed])])];
  const unclaimed = new Set(place.cases);
  const lossy = among.filter((one) => lostOn(one, side) > 0 && unclaimed.has(one));
  if (lossy.length === 0) return undefined;
  const lost = total(lossy, (one) => lostOn(one, side));
  const segments = Math.max(lost, Math.round(segmentsFrom(among, side)));
  const ms = costMs(lossy, side);
  const [longestMs, synMs] = [longestStallMs(lossy, side), synCostMs(among)];
  return {
    severity: 'warning',
    summary: [
      `Packets ${direction(place, lossy, side)} are being lost: ${formatNumber(lost)} of ${formatNumber(segments)} segments (${((100 * lost) / segments).toFixed(1)}%) had to be sent again, on ${count(lossy)}.`,
      ms > 0 &&
        `Waiting for them cost ${formatDuration(ms)} in all${longestMs > 0 ? `, and up to ${formatDuration(longestMs)} at a time` : ''}.`,
      synMs > 0 && `Handshakes that had to be repeated cost ${formatDuration(synMs)}.`,
      failed.size > 0 && `${countFailures([...failed])} failed after spending most of the time so.`,
    ],
    fix:
      `Find the link that drops them: run "mtr ${lossy[0]![otherSide(side)].address}" from the ${side}, and read the error and drop counters of each interface on the way ("ip -s link"), and of any traffic shaper.` +
      captureToo(lossy, side, 'count the losses that the receiver cannot see'),
    cases: lossy,
    sharesCases: true,
    explains: (failure) => failed.has(failure),
  };
}

function check(place: Place): Diagnosis[] {
  const dead = withoutVanished(
    place,
    place.cases.filter((one) => isDead(place, one)),
  );
  return [
    ...groupBy(dead, deadSide).map((alike) => describeDead(place, alike)),
    ...SIDES.flatMap((side) => describeLoss(place, side) ?? []),
  ];
}

export const packetLoss: Rule = {
  needs: [{ tcp: 'retransmissions' }, { tcp: 'stuck' }],
  anyProtocol: true,
  check,
};
