// What TCP shows of a connection, by its packets or by the kernel's counters. A fact is missing where it is zero or not
// known, and a connection on which nothing happened has no such record at all.
import { formatBytes, formatCount, formatDuration, formatNumber } from './format.js';
import { otherSide, SIDES, type Side } from './terms.js';

export const ICMP_KINDS = ['too_big', 'unreachable', 'port_unreachable', 'prohibited', 'ttl_exceeded'] as const;
export type IcmpKind = (typeof ICMP_KINDS)[number];

/** The latest ICMP error about an end's packets, and how many there were. */
export interface Icmp {
  kind: IcmpKind;
  /** The address that sent it. */
  from: string;
  count: number;
  /** For `too_big`: the largest packet that the path takes. */
  mtu?: number;
}

/** Bytes that were sent and had not been acknowledged, well past their time, when the record ends. */
export interface Stuck {
  /** 0 where only a FIN waits. */
  bytes: number;
  /** How long the first of them had waited. */
  ms: number;
  /** How often the first of them was sent again. */
  resent?: number;
  /** The payload of the segment that carries the first of them. */
  segmentBytes?: number;
  /** How long nothing had come from the other end when the first of them left, where that was a while. */
  quietMs?: number;
  /** Packets still came from the other end meanwhile, so the path was not simply down. */
  heard?: boolean;
  /** They never reached the point of capture. Their sender's later sequence numbers tell of them. */
  unseen?: boolean;
  /** A later packet of the same sender is known to have got through. */
  overtaken?: boolean;
  /** They did get through after `ms`, once their sender had cut them into smaller segments. */
  recovered?: boolean;
}

/** One end: what became of the segments that it sent, and of its own receive window. Sizes are of payloads. */
export interface TcpEnd {
  /** From the point of capture to this end and back. It is least for the end at which the capture was made. */
  roundTripMs?: number;
  /** The routers between this end and the point of capture, going by its TTL. */
  hops?: number;
  /** The largest segment that it may send, and the largest packet that its kernel believes the path to take. */
  mss?: number;
  pathMtu?: number;
  /** How often it repeated its SYN, or as a server its SYN-ACK, and the time from the first to the last. */
  synRetries?: number;
  synWaitMs?: number;
  /** Segments with data, those sent again included. */
  segments?: number;
  retransmissions?: number;
  /** Of those, the ones whose bytes had arrived already: a probe, a hasty timer, or a lost acknowledgement. */
  needless?: number;
  /** Of the client's, those that it made before the server had sent anything but its SYN-ACK. */
  earlyResends?: number;
  /** How long its stream stood still behind lost segments: in all, and at most. */
  lossMs?: number;
  longestLossMs?: number;
  stuck?: Stuck;
  /** Beside `stuck`: its largest segment that is known to have arrived. */
  largestPassed?: number;
  icmp?: Icmp;
  /** How often its own window was shut, because its program was not reading; for how long in all; and at most. */
  zeroWindows?: number;
  zeroWindowMs?: number;
  longestZeroWindowMs?: number;
  /** Its window was shut when the record ends, and had been for this long. */
  stillShutMs?: number;
  /** The probes that it sent at the other end's shut window. */
  windowProbes?: number;
  /** The keep-alive probes that it sent, and how many of the last in a row had no answer. */
  keepAlives?: number;
  keepAlivesUnanswered?: number;
  /** Small writes that it held back until the other end's delayed ACK came, and how long they waited in all. */
  nagleStalls?: number;
  nagleMs?: number;
  /** Bytes that the other end acknowledged and the capture lacks: the capture's loss, not the path's. */
  uncapturedBytes?: number;
}

/** A reset that does not look like the work of the end whose address it bears. */
export interface OddReset {
  as: Side;
  ttl: number;
  /** That of the end's other packets, where it differs. */
  usualTtl?: number;
  /** This long after the reset, that end sent a segment as if the connection were still open. */
  wentOnMs?: number;
  /** What the other end had sent, and that end had not acknowledged. */
  unackedBytes?: number;
  /** How long nothing had come from that end before it, where that was a while. */
  quietMs?: number;
}

/** The queue of the listener that this connection waits in or came through, as the kernel has it. */
export interface AcceptQueue {
  waiting: number;
  /** The backlog. Linux lets one more than this wait. */
  limit: number;
  /** Packets that the listener has dropped since it was opened. */
  drops?: number;
}

export const EPISODE_KINDS = [
  'syn_retry',
  'retransmission',
  'missing',
  'zero_window',
  'keep_alive',
  'nagle',
  'icmp',
] as const;
export type EpisodeKind = (typeof EPISODE_KINDS)[number];

/** A stretch of time that a timeline can draw. */
export interface Episode {
  kind: EpisodeKind;
  /** Whose segments it is about; for `zero_window`, whose window. */
  side: Side;
  /** From the connection's opening. */
  atMs: number;
  /** 0 for a single packet. */
  ms: number;
  /** Its packets: tries, errors or probes. A shut window may have had none. */
  count: number;
}

export const MAX_EPISODES = 24;

export interface Tcp {
  client?: TcpEnd;
  server?: TcpEnd;
  oddReset?: OddReset;
  acceptQueue?: AcceptQueue;
  /** In order of their start. Past MAX_EPISODES the longest are kept, and the rest counted. */
  episodes?: readonly Episode[];
  moreEpisodes?: number;
}

export const times = (count: number): string => ['once', 'twice'][count - 1] ?? `${formatNumber(count)} times`;

const synOf = (side: Side): string => (side === 'client' ? 'SYN' : 'SYN-ACK');

const ICMP_NAMES: Record<IcmpKind, string> = {
  too_big: 'packet too big',
  unreachable: 'host unreachable',
  port_unreachable: 'port unreachable',
  prohibited: 'administratively prohibited',
  ttl_exceeded: 'TTL exceeded',
};

/** `ICMP "packet too big" (MTU 1,400) from 10.0.0.1`. */
export const describeIcmp = ({ kind, from, mtu }: Icmp): string =>
  `ICMP "${ICMP_NAMES[kind]}"${mtu ? ` (MTU ${formatNumber(mtu)})` : ''} from ${from}`;

const EPISODES: Record<EpisodeKind, (episode: Episode) => string> = {
  syn_retry: ({ side, count }) => `the ${side} repeated its ${synOf(side)} ${times(count)}`,
  retransmission: ({ side, count }) => `the ${side} sent ${formatCount(count, 'segment')} again`,
  missing: ({ side }) => `bytes that the ${side} had sent did not arrive`,
  zero_window: ({ side, count }) =>
    `the ${side}'s window was shut${count > 0 ? `, and the ${otherSide(side)} probed it ${times(count)}` : ''}`,
  keep_alive: ({ side, count }) => `the ${side} sent ${formatCount(count, 'keep-alive probe')}`,
  nagle: ({ side }) => `the ${side} held a small write until the ${otherSide(side)}'s delayed ACK`,
  icmp: ({ side, count }) => `${formatCount(count, 'ICMP error')} about the ${side}'s packets`,
};

/** Says nothing of its time, which a timeline shows. */
export const describeEpisode = (episode: Episode): string => EPISODES[episode.kind](episode);

function describeStuck({ bytes, ms, resent, segmentBytes, unseen, recovered }: Stuck, passed?: number): string {
  const fate = recovered ? 'passed only in smaller segments, after' : unseen ? 'missing for' : 'unacknowledged for';
  const details = [
    resent && `resent ${times(resent)}`,
    segmentBytes && `in segments of ${formatNumber(segmentBytes)}`,
    passed && `the largest that passed was ${formatNumber(passed)}`,
  ].filter(Boolean);
  return `${bytes > 0 ? formatBytes(bytes) : 'FIN'} ${fate} ${formatDuration(ms)}${details.length > 0 ? ` (${details.join('; ')})` : ''}`;
}

function describeLoss({ retransmissions, segments, needless, lossMs }: TcpEnd): string | undefined {
  if (!retransmissions) return undefined;
  const resent = segments
    ? `${formatNumber(retransmissions)} of ${formatCount(segments, 'segment')} resent`
    : `${formatCount(retransmissions, 'segment')} resent`;
  return `${resent}${needless ? ` (${formatNumber(needless)} needlessly)` : ''}${lossMs ? `, which cost ${formatDuration(lossMs)}` : ''}`;
}

function describeWindow({ zeroWindows, zeroWindowMs, stillShutMs }: TcpEnd): string | undefined {
  if (!zeroWindows) return stillShutMs === undefined ? undefined : `window shut for ${formatDuration(stillShutMs)}`;
  const still = stillShutMs === undefined ? '' : ' and not opened again';
  return `window shut ${times(zeroWindows)}${zeroWindowMs ? ` for ${formatDuration(zeroWindowMs)}` : ''}${still}`;
}

function describeEnd(end: TcpEnd, side: Side): string {
  const { synRetries, synWaitMs, stuck, icmp, windowProbes, keepAlives, keepAlivesUnanswered, nagleStalls } = end;
  return [
    synRetries && `${synOf(side)} repeated ${times(synRetries)}${synWaitMs ? ` in ${formatDuration(synWaitMs)}` : ''}`,
    describeLoss(end),
    end.earlyResends && `${formatNumber(end.earlyResends)} of them before the server's first ACK`,
    stuck && describeStuck(stuck, end.largestPassed),
    icmp && `${describeIcmp(icmp)}${icmp.count > 1 ? ` ${times(icmp.count)}` : ''}`,
    describeWindow(end),
    windowProbes && formatCount(windowProbes, 'window probe'),
    keepAlives && formatCount(keepAlives, 'keep-alive probe'),
    keepAlivesUnanswered && `the last ${formatCount(keepAlivesUnanswered, 'probe')} unanswered`,
    nagleStalls && `${formatCount(nagleStalls, 'write')} held ${formatDuration(end.nagleMs ?? 0)} for delayed ACKs`,
    end.uncapturedBytes && `${formatBytes(end.uncapturedBytes)} arrived but not captured`,
    end.mss && `MSS ${formatNumber(end.mss)}`,
    end.pathMtu && `path MTU ${formatNumber(end.pathMtu)}`,
    end.hops && `${formatCount(end.hops, 'hop')} away`,
    end.roundTripMs !== undefined && `${formatDuration(end.roundTripMs)} from the capture and back`,
  ]
    .filter(Boolean)
    .join(', ');
}

/** Why it is odd: "its TTL was 64, where the server's packets have 63". */
export function describeOddReset({ as, ttl, usualTtl, wentOnMs }: OddReset): string {
  return [
    usualTtl !== undefined && `its TTL was ${ttl}, where the ${as}'s packets have ${usualTtl}`,
    wentOnMs !== undefined && `${formatDuration(wentOnMs)} later the ${as} still used the connection`,
  ]
    .filter(Boolean)
    .join(', and ');
}

/** A line for each end of which something is known, and for the reset and the listener. */
export function describeTcp(tcp: Tcp | undefined): string[] {
  if (!tcp) return [];
  const { oddReset, acceptQueue: queue } = tcp;
  const lines = SIDES.flatMap((side) => {
    const phrases = describeEnd(tcp[side] ?? {}, side);
    return phrases ? [`${side}: ${phrases}`] : [];
  });
  if (oddReset) lines.push(`reset in the ${oddReset.as}'s name: ${describeOddReset(oddReset)}`);
  if (queue) {
    const drops = queue.drops ? `, ${formatCount(queue.drops, 'packet')} dropped` : '';
    lines.push(`accept queue: ${formatNumber(queue.waiting)} waiting, backlog ${formatNumber(queue.limit)}${drops}`);
  }
  return lines;
}
