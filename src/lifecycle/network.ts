// What TCP's evidence means: when bytes are overdue, why they did not pass, and who sent a reset.
import type { OddReset, Stuck, TcpEnd } from '../model/tcp.js';
import { inferred, seen, type Reason } from './reason.js';
import { PROMPT_MS, REACTION_MS } from './thresholds.js';

/** No tunnel leaves less room for a segment than this, so a smaller one is not lost for its size. */
const LARGE_SEGMENT_BYTES = 1000;
/** Of IPv4 and TCP, without options. */
const HEADER_BYTES = 40;
/** Linux delays an ACK by 40 ms, the BSDs by 100 and Windows by up to 200. */
const DELAYED_ACK_MS = { least: 30, most: 260 };
/** The least that a sender waits for its retransmission timer. */
export const LEAST_TIMEOUT_MS = 200;
/** A kernel sends what it has held back as soon as the ACK is in. */
const KERNEL_REACTION_MS = 1;
/** A packet may overtake another by this much, where the round trip is not known to be shorter. */
export const OVERTAKING_MS = 3;
/** The most that a socket's buffer holds, by Linux's default limits, of what its program has written. */
export const SEND_BUFFER_BYTES = 6 * 1024 * 1024;
/** Systems start their packets at one of these. */
const INITIAL_TTLS = [32, 64, 128, 255];

export const hopsBy = (ttl: number): number => INITIAL_TTLS.find((initial) => initial >= ttl)! - ttl;

/** TCP has had the time to send them again, and to hear of that. */
export const isOverdue = (waitedMs: number, roundTripMs: number): boolean =>
  waitedMs >= Math.max(2 * LEAST_TIMEOUT_MS, 4 * roundTripMs);

/** A packet this late cannot have been on its way already. */
export const cameAfter = (ms: number, roundTripMs: number): boolean => ms >= PROMPT_MS + roundTripMs;

/** `tookMs` is from the segment to its ACK, and the round trip is that from the capture to the end which sent the ACK. */
export function isDelayedAck(tookMs: number, roundTripMs: number): boolean {
  const heldMs = tookMs - roundTripMs;
  return heldMs >= DELAYED_ACK_MS.least && heldMs <= DELAYED_ACK_MS.most;
}

/** Whether a segment left just as an ACK reached its sender. */
export const wasReleasedByAck = (sinceAckMs: number, roundTripMs: number): boolean =>
  Math.abs(sinceAckMs - roundTripMs) <= KERNEL_REACTION_MS + roundTripMs / 4;

/** The first bytes after a rest met only silence, so the path or the other end had gone meanwhile. */
export const metSilence = ({ quietMs = 0, heard, overtaken, unseen }: Stuck): boolean =>
  quietMs >= REACTION_MS && !heard && !overtaken && !unseen;

/** Nothing refutes that the bytes stuck for their size. */
export const mayBeTooLarge = ({ stuck, largestPassed = 0 }: TcpEnd): boolean =>
  (stuck?.segmentBytes ?? 0) >= Math.max(LARGE_SEGMENT_BYTES, largestPassed + 1);

/**
 * Whether an end's bytes stuck for their size. `shown`: the path is known to have carried small packets meanwhile.
 * `likely`: it fell silent at the very first large one, as it might by chance, or the sizes that passed are not known.
 */
export function tooLarge(end: TcpEnd | undefined): 'shown' | 'likely' | undefined {
  const { stuck, largestPassed, icmp } = end ?? {};
  if (!stuck) return undefined;
  const size = stuck.segmentBytes ?? (stuck.unseen ? Math.min(stuck.bytes, end!.mss ?? Infinity) : 0);
  if (icmp?.mtu && size + HEADER_BYTES > icmp.mtu) return 'shown';
  if (size < LARGE_SEGMENT_BYTES || (largestPassed ?? 0) >= size) return undefined;
  // Several segments may be missing, of which none is known to be larger than those that came.
  if (stuck.unseen) return stuck.recovered || (largestPassed ?? 0) < size * 0.9 ? 'shown' : undefined;
  if ((stuck.resent ?? 0) < 2 || metSilence(stuck)) return undefined;
  // The kernel does not say which sizes have passed.
  if (largestPassed === undefined) return stuck.overtaken || stuck.heard ? 'likely' : undefined;
  return stuck.overtaken || stuck.recovered || stuck.heard ? 'shown' : 'likely';
}

/** Retransmissions that stood for a lost segment. */
export const lostSegments = (end: TcpEnd | undefined): number =>
  Math.max(0, (end?.retransmissions ?? 0) - (end?.needless ?? 0));

/** Whether a reset's TTL sets it apart from its end's other packets. Where those vary, a small step is only another route. */
export function isOddTtl(ttl: number, least: number, most: number): boolean {
  const slack = least === most ? 0 : 2;
  return ttl < least - slack || ttl > most + slack;
}

/** An end that goes on cannot have sent the reset. A TTL is only a sign: routes change, and some stacks set their own. */
export const forgedReset = ({ wentOnMs }: OddReset): Reason =>
  (wentOnMs === undefined ? inferred : seen)('middlebox_reset');
