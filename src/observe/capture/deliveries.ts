import { cameAfter, isOverdue, OVERTAKING_MS } from '../../lifecycle/index.js';
import { roundMs } from '../../model/format.js';
import type { Stuck, TcpEnd } from '../../model/tcp.js';
import { Holes, type Hole } from './holes.js';
import { markOf, orderOf } from './packet-order.js';
import type { Segment } from './packet.js';
import { seqDistance } from './tcp-stream.js';

/** The retransmissions that a receiver may yet report as needless. */
const MAX_IN_DOUBT = 8;
/** A sender that probes for the MTU cuts its segments by more than this. */
const SHRUNK = 0.8;

/** What the other direction knows, as far as it bears on this one. */
export interface Receiver {
  /** When it last sent anything. */
  readonly lastAt: number;
  readonly lastDataAt: number;
  readonly roundTripMs: number;
  readonly deliveries: Pick<Deliveries, 'sent'> | undefined;
}

/** What became of the bytes of one direction. Positions count from its first sequence number, and do not wrap. */
export class Deliveries {
  /** The end of all that is known to have been sent, a FIN included. */
  sent = 0;
  /** -1 until the receiver is heard. */
  acked = -1;
  lastDataAt = 0;
  /** Larger segments are the work of an offload, and were cut to this on the wire. */
  mss = Infinity;
  largestSent = 0;

  readonly #base: number;
  readonly #receiver: Receiver;
  #finAt = Infinity;
  #holes: Holes | undefined;

  #segments = 0;
  #retransmissions = 0;
  #needless = 0;
  #lossMs = 0;
  #longestLossMs = 0;
  #inDoubt: { start: number; end: number; costMs: number }[] | undefined;

  #largestPassed = 0;
  /** The first segment in flight that is larger than any that has passed. */
  #trialBytes = 0;
  #trialEnd = 0;

  /** Of the first byte that is not acknowledged: since when it has waited, and what has been done about it. */
  #waitingSince = 0;
  #quietMs = 0;
  #resent = 0;
  #resentBytes = 0;
  #overtaken = false;
  #shrunk: Stuck | undefined;

  constructor(firstSeq: number, receiver: Receiver) {
    this.#base = firstSeq;
    this.#receiver = receiver;
  }

  get outstanding(): number {
    return Math.max(0, Math.min(this.sent, this.#finAt) - Math.max(0, this.acked));
  }

  /** The receiver has said that it lacks bytes which the capture lacks too. */
  get lostBeforeCapture(): boolean {
    const hole = this.#firstMissing();
    return !!hole && this.#receiver.lastAt >= hole.toldBy!.time + this.#receiver.roundTripMs / 2;
  }

  /** The cheap test of whether `facts` may have anything to say. */
  get eventful(): boolean {
    return this.#retransmissions + this.#resent > 0 || this.#holes !== undefined;
  }

  positionOf(seq: number): number {
    return this.sent + seqDistance(seq, this.#base + this.sent);
  }

  /** A segment that begins at or past all that was sent before. */
  send(segment: Segment, start: number, fin: boolean): void {
    const { time, length } = segment;
    if (this.acked >= this.sent || this.sent === 0) {
      this.#waitingSince = time;
      this.#quietMs = time - this.#receiver.lastAt;
    }
    if (start > this.sent) this.#open({ start: this.sent, end: start, toldBy: markOf(segment), bare: !length && !fin });
    this.sent = start + length + Number(fin);
    if (fin) this.#finAt = start + length;
    if (length > 0) this.#count(segment, start);
  }

  /** Whether the capture has yet to show the byte at this position. */
  lacks(position: number): boolean {
    return this.#holes?.at(position) !== undefined;
  }

  /**
   * Takes a segment that begins among the bytes that were sent before. If it is a retransmission, and not merely late,
   * returns the time since which the stream had waited for it, though none earlier than `notBefore`.
   */
  sendAgain(segment: Segment, start: number, fin: boolean, roundTripMs: number, notBefore: number): number | undefined {
    const { time, length } = segment;
    const end = start + length;
    const hole = this.#holes?.fill(start, end + Number(fin), this.acked);
    this.sent = Math.max(this.sent, end + Number(fin));
    if (fin) this.#finAt = end;
    if (length === 0) {
      // A FIN that goes unanswered costs no time, but shows that the path has gone.
      if (fin && !hole && start === this.acked) this.#resent++;
      return undefined;
    }
    if (hole && wasOvertaken(segment, hole, roundTripMs)) {
      this.#count(segment, start);
      return undefined;
    }

    const count = this.#segmentsIn(length);
    this.#retransmissions += count;
    const needless = end <= this.acked;
    const since = needless ? time : Math.min(time, Math.max(this.lastDataAt, hole?.toldBy?.time ?? 0, notBefore));
    if (needless) this.#needless += count;
    else {
      this.#lossMs += time - since;
      this.#longestLossMs = Math.max(this.#longestLossMs, time - since);
      if ((this.#inDoubt ??= []).push({ start, end, costMs: time - since }) > MAX_IN_DOUBT) this.#inDoubt.shift();
      if (start <= Math.max(0, this.acked)) this.#retry(Math.min(length, this.mss), time, hole, roundTripMs);
      // The large segment on trial may get through in smaller pieces, so its acknowledgement would prove no size.
      if (start < this.#trialEnd) this.#trialBytes = 0;
    }
    this.#count(segment, start);
    return since;
  }

  /** The receiver's word on what has arrived. */
  acknowledge({ time, options: { sack } }: Segment, position: number): void {
    if (position > this.acked) {
      if (position > this.sent) {
        this.#open({ start: this.sent, end: position, toldBy: undefined, bare: true });
        this.sent = position;
      }
      this.acked = position;
      this.#waitingSince = time;
      this.#quietMs = this.#resent = this.#resentBytes = 0;
      this.#overtaken = false;
      if (this.#trialBytes > 0 && position >= this.#trialEnd) this.#pass(this.#trialBytes);
    }
    if (sack) this.#select(this.positionOf(sack.start), this.positionOf(sack.end), position);
  }

  /** `blocked`: the receiver's window is shut, so nothing is expected to pass. */
  facts(now: number, roundTripMs: number, blocked: boolean): TcpEnd {
    const stuck = (!blocked && this.#stuck(now, roundTripMs)) || this.#recovered();
    return {
      segments: this.#retransmissions && this.#segments,
      retransmissions: this.#retransmissions,
      needless: this.#needless,
      lossMs: roundMs(this.#lossMs),
      longestLossMs: roundMs(Math.min(this.#lossMs, this.#longestLossMs)),
      stuck,
      // If the loss is `unseen`, it happened before the capture point, so every segment in the capture has passed.
      largestPassed: stuck && this.acked >= 0 ? (stuck.unseen ? this.largestSent : this.#largestPassed) : undefined,
      mss: stuck && this.mss < Infinity ? this.mss : undefined,
      uncapturedBytes: this.#holes?.uncapturedBytes(this.acked),
    };
  }

  #open(hole: Hole): void {
    (this.#holes ??= new Holes()).open(hole, this.acked);
  }

  #segmentsIn(length: number): number {
    return length <= this.mss ? 1 : Math.ceil(length / this.mss);
  }

  #count({ time, length }: Segment, start: number): void {
    const size = Math.min(length, this.mss);
    this.#segments += this.#segmentsIn(length);
    this.lastDataAt = time;
    if (size > this.largestSent) this.largestSent = size;
    if (size > this.#largestPassed && size > this.#trialBytes && start >= this.acked) {
      this.#trialBytes = size;
      this.#trialEnd = start + size;
    }
  }

  #pass(size: number): void {
    this.#largestPassed = Math.max(this.#largestPassed, size);
    if (this.#trialBytes <= size) this.#trialBytes = 0;
  }

  /** The first byte that is not acknowledged goes again, in a segment of this size. */
  #retry(size: number, time: number, hole: Hole | undefined, roundTripMs: number): void {
    const before = hole ? Math.min(hole.end - hole.start, this.mss) : this.#resentBytes;
    const ms = time - this.#waitingSince;
    if (size < before * SHRUNK && this.mss < Infinity && isOverdue(ms, roundTripMs)) {
      const how = hole ? { unseen: true } : { resent: this.#resent };
      this.#shrunk ??= { bytes: this.outstanding, ms: roundMs(ms), segmentBytes: before, recovered: true, ...how };
    }
    this.#resent++;
    this.#resentBytes = size;
  }

  #select(start: number, end: number, acked: number): void {
    if (start >= acked) {
      if ((end - start) % this.largestSent === 0) this.#pass(this.largestSent);
      this.#overtaken = true;
      return;
    }
    // A block below the acknowledgement reports bytes that came twice (RFC 2883).
    const index = this.#inDoubt?.findLastIndex((each) => each.start >= start && each.end <= end) ?? -1;
    if (index < 0) return;
    const again = this.#inDoubt!.splice(index, 1)[0]!;
    this.#needless += this.#segmentsIn(again.end - again.start);
    this.#lossMs -= again.costMs;
  }

  #firstMissing(): Hole | undefined {
    const hole = this.acked < 0 ? undefined : this.#holes?.at(this.acked);
    return hole?.toldBy && hole.end - this.acked > 1 ? hole : undefined;
  }

  /** Bytes that were seen once and never again have probably arrived, and the capture lacks only their acknowledgement. */
  #stuck(now: number, roundTripMs: number): Stuck | undefined {
    const hole = this.#firstMissing();
    if (hole) return this.#missing(hole, now, roundTripMs);
    const since = this.#waitingSince;
    if (this.acked === this.sent || !isOverdue(now - since, roundTripMs)) return undefined;
    if (this.acked < 0) return this.#onlyRetries(now);
    if (this.#resent < (this.outstanding > 0 ? 1 : 2)) return undefined;
    return {
      bytes: this.outstanding,
      ms: roundMs(now - since),
      resent: this.#resent,
      segmentBytes: this.#resentBytes || undefined,
      quietMs: cameAfter(this.#quietMs, roundTripMs) ? roundMs(this.#quietMs) : undefined,
      heard: cameAfter(this.#receiver.lastAt - since, roundTripMs) || undefined,
      overtaken: this.#overtaken || undefined,
    };
  }

  /**
   * A capture that begins during a hang has one segment over and over, and nothing from its receiver. One that merely
   * lacks the receiver's direction shows the sender moving on: it sends or acknowledges more, or stops trying.
   */
  #onlyRetries(now: number): Stuck | undefined {
    const [resent, since] = [this.#resent, this.#waitingSince];
    const movedOn = this.#segments > resent + 1 || !!this.#receiver.deliveries?.sent;
    // Each pause is twice the last, and so about as long as all before it.
    const stopped = now - this.lastDataAt > 2 * (this.lastDataAt - since);
    if (resent < 2 || movedOn || stopped) return undefined;
    return { bytes: this.outstanding, ms: roundMs(now - since), resent, segmentBytes: this.#resentBytes || undefined };
  }

  #missing({ end, toldBy, bare }: Hole, now: number, roundTripMs: number): Stuck | undefined {
    if (!bare && !this.lostBeforeCapture) return undefined;
    const receiver = this.#receiver;
    let since = Math.max(this.#waitingSince, toldBy!.time);
    // Often only the ACK of a client's FIN tells of them, as the capture ends. That FIN has said that they never came.
    if (bare && !isOverdue(now - since, roundTripMs) && !cameAfter(toldBy!.time - receiver.lastAt, roundTripMs))
      since = Math.max(this.lastDataAt, receiver.lastDataAt) || since;
    return isOverdue(now - since, roundTripMs)
      ? { bytes: end - this.acked, ms: roundMs(now - since), unseen: true }
      : undefined;
  }

  #recovered(): Stuck | undefined {
    const shrunk = this.#shrunk;
    const passed = shrunk?.unseen ? this.largestSent : this.#largestPassed;
    return shrunk && passed < shrunk.segmentBytes! ? shrunk : undefined;
  }
}

/** Whether bytes that fill a hole left their sender before the packet that told of the hole. */
function wasOvertaken(segment: Segment, { toldBy }: Hole, roundTripMs: number): boolean {
  if (!toldBy) return true;
  const order = orderOf(segment, toldBy);
  return order === undefined ? segment.time - toldBy.time < (roundTripMs || OVERTAKING_MS) : order <= 0;
}
