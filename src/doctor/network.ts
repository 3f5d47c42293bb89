// What the rules about the network share.
import { lostSegments, metSilence } from '../lifecycle/index.js';
import { stillStuck, stuckSide } from '../model/network.js';
import type { TcpEnd } from '../model/tcp.js';
import { otherSide, type Side } from '../model/terms.js';
import type { Case } from '../store/index.js';
import { clientKey, PROMPT_MS, sum } from './measure.js';
import type { Place, Rule } from './rule.js';
import { yieldsToTwin } from './twins.js';
import { client, routes } from './words.js';

/** An Ethernet's segment, by which a healthy connection's bytes are counted as segments. */
const USUAL_MSS = 1448;

export const bothRecords = (one: Case): Case[] => (one.far ? [one, one.far] : [one]);

/** A capture that lacks the connection's handshake, and so whatever came before its first packet. */
export const missedOpening = ({ source, transport }: Case): boolean =>
  source === 'capture' && transport?.synSequence === undefined;

export const tcpEndOf = (one: Case, side: Side): TcpEnd => one.transport?.tcp?.[side] ?? {};

/** What is known of that side, by the record in which `measure` is greater. */
export const fullest = (one: Case, side: Side, measure: (end: TcpEnd) => number | undefined): TcpEnd =>
  bothRecords(one)
    .map((record) => tcpEndOf(record, side))
    .reduce((a, b) => ((measure(b) ?? -1) > (measure(a) ?? -1) ? b : a));

/** The sender's record of stuck bytes says more than the receiver's. */
export const stuckEnd = (one: Case, side: Side): TcpEnd =>
  fullest(one, side, ({ stuck }) => stuck && (stuck.resent ?? 0));

export const lossyEnd = (one: Case, side: Side): TcpEnd => fullest(one, side, lostSegments);

export const bytesFrom = (one: Case, side: Side): number => (side === 'client' ? one.bytesToServer : one.bytesToClient);

/** About how many segments with data that side sent on these. */
export const segmentsFrom = (cases: readonly Case[], side: Side): number =>
  sum(
    cases.map(
      (one) =>
        one.weight *
        (lossyEnd(one, side).segments ??
          (one.role === side ? one.transport?.kernel?.segmentsSent : undefined) ??
          Math.max(one.requests, Math.ceil(bytesFrom(one, side) / USUAL_MSS))),
    ),
  );

/** The total of a count over the connections that these stand for. */
export const total = (cases: readonly Case[], countOf: (one: Case) => number | undefined): number =>
  Math.round(sum(cases.map((one) => one.weight * (countOf(one) ?? 0))));

export const nameOfSide = ({ name }: Place, cases: readonly Case[], side: Side): string =>
  side === 'server' ? name : client(cases);

/** "from the server on :80 to the client at 10.0.0.7". */
export const direction = (place: Place, cases: readonly Case[], from: Side): string =>
  `from ${nameOfSide(place, cases, from)} to ${nameOfSide(place, cases, otherSide(from))}`;

/** The routes of the requests that were under way. */
export const routesHit = (cases: readonly Case[]): string =>
  routes(cases.map((one) => bothRecords(one).reduce((a, b) => (b.requests > a.requests ? b : a))));

/** Whether it was recorded in that end's host, or on its own link. */
export const isSeenAt = (one: Case, side: Side): boolean =>
  bothRecords(one).some((record) => record.role === side || tcpEndOf(record, side).hops === 0);

/** "Capture at the server too", where that end's view is missing. */
export function captureToo(cases: readonly Case[], side: Side, toLearn: string): string {
  if (cases.some((one) => one.far || isSeenAt(one, side))) return '';
  return ` Capture at the ${side} too, and import both files, to ${toLearn}.`;
}

/** The stuck bytes left with their sender's close, as TLS's last alert does. */
export const isGoodbye = (one: Case, side: Side): boolean =>
  bothRecords(one).some((record) => {
    const { ending, asOf } = record;
    const { stuck } = tcpEndOf(record, side);
    return !!stuck && (stuck.bytes === 0 || (ending?.by === side && ending.shutAt! - (asOf - stuck.ms) < PROMPT_MS));
  });

/** A request after a rest was never acknowledged, while the server could still be reached on other connections. */
export function wasDroppedIdle({ all }: Pick<Place, 'all'>, one: Case): boolean {
  const stuck = stillStuck(stuckEnd(one, 'client'));
  if (!stuck || !metSilence(stuck) || isGoodbye(one, 'client')) return false;
  const sentAt = one.asOf - stuck.ms;
  return all.some(
    (other) => other.openedAt >= sentAt && other.bytesToClient > 0 && clientKey(other) === clientKey(one),
  );
}

/** For a rule that blames an end for bytes that did not come. It is shown no connection whose bytes the network kept. */
export const delivered = (rule: Rule): Rule => ({
  ...rule,
  check: (place) => rule.check({ ...place, cases: place.cases.filter((one) => !bothRecords(one).some(stuckSide)) }),
});

/**
 * Where two captures have one connection, a rule that reads both records of a case is shown only one, even if they
 * differ.
 */
export const onceEach = (rule: Rule): Rule => ({
  ...rule,
  check(place) {
    const isFirst = (one: Case): boolean => !yieldsToTwin(one);
    const { all, unclaimed, cases } = place;
    return rule.check({
      ...place,
      all: all.filter(isFirst),
      unclaimed: unclaimed.filter(isFirst),
      cases: cases.filter(isFirst),
    });
  },
});
