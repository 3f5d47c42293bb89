import { tooLarge } from '../../lifecycle/index.js';
import { formatBytes, formatNumber } from '../../model/format.js';
import { describeIcmp, times } from '../../model/tcp.js';
import { otherSide, SIDES, type Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { byClient, clientKey, greatest, groupBy } from '../measure.js';
import { bothRecords, bytesFrom, captureToo, direction, routesHit, stuckEnd, tcpEndOf } from '../network.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asOfNote, count, upTo } from '../words.js';

/** A message of this size has filled a segment. */
const FULL_MESSAGE_BYTES = 3000;

const isShown = (one: Case, side: Side): boolean =>
  bothRecords(one).some((record) => tooLarge(tcpEndOf(record, side)) === 'shown');

/** The clients whose path has carried large messages in this direction. */
const servedWell = ({ all }: Place, side: Side): Set<string | null> =>
  new Set(
    all
      .filter((one) => one.requests > 0 && bytesFrom(one, side) >= one.requests * FULL_MESSAGE_BYTES)
      .filter((one) => !stuckEnd(one, side).stuck)
      .map(clientKey),
  );

function suspects(place: Place, side: Side): Case[] {
  const large = place.cases.filter((one) => bothRecords(one).some((record) => tooLarge(tcpEndOf(record, side))));
  if (large.length === 0) return large;
  const refuted = servedWell(place, side);
  return byClient(large).flatMap((alike) =>
    alike.filter((one) => {
      const { stuck, largestPassed } = stuckEnd(one, side);
      // One of several routes may be the narrow one, so other connections do not refute what the sender saw.
      if (isShown(one, side) && !stuck!.unseen) return true;
      if (refuted.has(clientKey(one))) return false;
      // A scanner too sends one request and is never heard from again.
      return isShown(one, side) || side === 'client' || largestPassed !== 0 || alike.length > 1;
    }),
  );
}

function evidence(one: Case, side: Side): string {
  const { stuck, largestPassed } = stuckEnd(one, side);
  const { bytes, resent, segmentBytes, unseen, recovered } = stuck!;
  if (recovered) return `They passed only once the ${side} had cut them to ${formatNumber(largestPassed!)} bytes.`;
  if (unseen)
    return `The ${side}'s sequence numbers show that it had sent ${formatBytes(bytes)} which never came, while its small packets did.`;
  const passed = largestPassed ? `segments of up to ${formatNumber(largestPassed)} bytes` : 'the handshake';
  const small = largestPassed === undefined ? 'other packets still came' : `${passed} had passed`;
  return `The ${side} had sent ${formatBytes(bytes)}, and resent a segment of ${formatNumber(segmentBytes!)} bytes ${times(resent ?? 0)} with no acknowledgement, although ${small}.`;
}

const CLAMP =
  'clamp the MSS on the router or tunnel that has the smaller MTU (iptables -t mangle -A FORWARD -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu)';

function describe(place: Place, hit: readonly Case[], side: Side): Diagnosis {
  const latest = hit.at(-1)!;
  const { stuck, icmp } = stuckEnd(latest, side);
  const told = icmp?.kind === 'too_big' ? icmp : undefined;
  const message = latest.server.address?.includes(':') ? 'ICMPv6 "packet too big"' : 'ICMP "fragmentation needed"';
  const waits = hit.map((one) => stuckEnd(one, side).stuck!.ms);
  const receiver = latest[otherSide(side)].address;
  return {
    severity: stuck!.recovered ? 'warning' : 'error',
    summary: [
      `Large packets ${direction(place, hit, side)} ${hit.some((one) => isShown(one, side)) ? 'do' : 'probably do'} not get through: ` +
        `${count(hit)}${routesHit(hit)} stood still${greatest(waits) > 0 ? ` for ${upTo(waits)}` : ''}.`,
      evidence(latest, side),
      told
        ? `${describeIcmp(told)} came back, but the ${side} did not act on it.`
        : `Probably a link on the way has a smaller MTU, and the ${message} that should say so does not reach the ${side}.`,
      asOfNote(hit),
    ],
    fix:
      `Let ${message} through to the ${side}${told ? ", in its host's own firewall too" : ''}, or ${CLAMP}. ` +
      `Until then, lower the ${side}'s MTU${told?.mtu ? ` to ${formatNumber(told.mtu)}` : ''}${stuck!.recovered ? '' : ', or set net.ipv4.tcp_mtu_probing=1 there'}. ` +
      `"tracepath ${receiver}" from the ${side} shows how far large packets get.` +
      captureToo(hit, side, 'see its retransmissions and any ICMP error'),
    cases: hit,
    sharesCases: stuck!.recovered,
  };
}

function check(place: Place): Diagnosis[] {
  return SIDES.flatMap((side) =>
    groupBy(suspects(place, side), (one) => stuckEnd(one, side).stuck!.recovered).map((hit) =>
      describe(place, hit, side),
    ),
  );
}

export const mtuBlackHole: Rule = { needs: [{ tcp: 'stuck' }], anyProtocol: true, check };
