import {
  cameAfter,
  hopsBy,
  isDelayedAck,
  isOddTtl,
  PROMPT_MS,
  REACTION_MS,
  SEND_BUFFER_BYTES,
  wasReleasedByAck,
  WINDOW_STALL_MS,
} from '../../lifecycle/index.js';
import { roundMs } from '../../model/format.js';
import type { EpisodeKind, Icmp, TcpEnd } from '../../model/tcp.js';
import type { Side } from '../../model/terms.js';
import { Deliveries } from './deliveries.js';
import { endpointOf } from './endpoint-key.js';
import type { Episodes } from './episodes.js';
import type { IcmpError } from './icmp.js';
import { orderOf, type Mark } from './packet-order.js';
import { Flag, type Segment } from './packet.js';

/** A mirror port or `-i any` shows a packet again this soon, and no TCP sends one again sooner. */
const COPY_MS = 1;
/** Just under the second after which a SYN or SYN-ACK is repeated. */
const FIRST_RETRY_MS = 900;
/** A number that is further from its stream belongs to another connection. */
const MAX_LEAP = 2 ** 26;
/** The smallest segment size that every host must take. A segment this long is not one that Nagle's algorithm waits for. */
const SMALL_BYTES = 536;

/** Counts of trouble. Most connections have none, so a copy of this is made only when the first is counted. */
const NO_COUNTS = {
  synRetries: 0,
  synWaitMs: 0,
  earlyResends: 0,
  zeroWindows: 0,
  zeroWindowMs: 0,
  longestZeroWindowMs: 0,
  windowProbes: 0,
  keepAlives: 0,
  keepAlivesUnanswered: 0,
  nagleStalls: 0,
  nagleMs: 0,
};

type Counts = typeof NO_COUNTS & Pick<TcpEnd, 'icmp'>;

/** One end of a captured connection, as its packets show it. */
export class TcpSpeaker {
  peer!: TcpSpeaker;
  /** Missing until one of its sequence numbers is known. */
  deliveries: Deliveries | undefined;
  lastAt = 0;
  /** From the capture to this end and back. 0 where the handshake was not seen. */
  roundTripMs = 0;
  synAt: number | undefined;
  /** The largest segment that its SYN asked for. */
  wantedMss = Infinity;

  readonly #side: Side;
  readonly #episodes: () => Episodes;
  #counts: Counts | undefined;
  readonly #newest: Mark = { time: 0, ipId: 0, timestamp: undefined };
  readonly #last = { seq: -1, length: 0 };
  /** The capture has shown one of its packets twice. */
  #doubled = false;
  /** It has sent more than a SYN. */
  #hasSpoken = false;
  #leastTtl = Infinity;
  #mostTtl = 0;

  #shutAt: number | undefined;
  #openedAt = 0;
  #probedAt = 0;
  #refusedAt = -1;
  /**
   * Set while this end may only be catching up: its peer's window was shut for `ms`, and all that it has sent since may
   * have been waiting in its buffer.
   */
  #backlog: { ms: number; from: number } | undefined;

  /** What it has sent since its peer last did, until the first ACK of that. Infinity afterwards. */
  #firstFlightBytes = 0;
  #delayedAckAt: number | undefined;

  constructor(side: Side, episodes: () => Episodes) {
    this.#side = side;
    this.#episodes = episodes;
  }

  get eventful(): boolean {
    return this.#counts !== undefined || this.deliveries?.eventful === true;
  }

  /** The ICMP error that its latest packet drew. */
  get refusal(): Icmp | undefined {
    return this.#refusedAt >= this.lastAt ? this.#counts?.icmp : undefined;
  }

  get lastDataAt(): number {
    return this.deliveries?.lastDataAt ?? 0;
  }

  get repeatedSyn(): boolean {
    return (this.#counts?.synRetries ?? 0) > 0;
  }

  /** How long its peer had left unread the bytes behind which its FIN came. */
  get unreadMs(): number | undefined {
    return this.#backlog?.ms;
  }

  /** The TTL of its packets, if this one differs from it. */
  usualTtlUnlike(ttl: number): number | undefined {
    return this.#mostTtl > 0 && isOddTtl(ttl, this.#leastTtl, this.#mostTtl) ? this.#mostTtl : undefined;
  }

  /** Whether it left no later than a packet that was seen, so that the capture shows it for the second time, or late. */
  isOld(segment: Segment): boolean {
    const sinceMs = segment.time - this.#newest.time;
    if (sinceMs > REACTION_MS) return false;
    const order = orderOf(segment, this.#newest);
    return order === undefined ? sinceMs < COPY_MS && (this.#doubled || this.#repeatsLast(segment)) : order <= 0;
  }

  syn(segment: Segment): void {
    const { time, seq, options } = segment;
    const before = this.synAt;
    this.#hear(segment);
    if (before !== undefined && time - before < PROMPT_MS) return void (this.#doubled = true);
    if (before === undefined && segment.flags & Flag.ack) this.timeReply(time);
    this.synAt = time;
    this.wantedMss = options.mss ?? Infinity;
    // A server that is asked twice may answer with two different numbers.
    if (!this.deliveries || this.deliveries.acked < 0) {
      this.deliveries = new Deliveries(seq + 1, this.peer);
      if (segment.length > 0) this.deliveries.send(segment, 0, false);
    }
    if (segment.flags & Flag.ack) this.peer.#acknowledged(segment);
    if (before === undefined) return;
    this.#count().synRetries++;
    this.#count().synWaitMs += time - before;
    this.#episode('syn_retry', before, time);
  }

  /** It answers its peer's latest SYN or SYN-ACK. An answer as late as a retry may have been sent again itself. */
  timeReply(time: number): void {
    const ms = time - (this.peer.synAt ?? Infinity);
    if (ms > 0 && ms < FIRST_RETRY_MS) this.roundTripMs = ms;
  }

  /** Any segment but a SYN or a reset. */
  add(segment: Segment): void {
    const { time, length, flags } = segment;
    const own = (this.deliveries ??= new Deliveries(segment.seq, this.peer));
    const start = own.positionOf(segment.seq);
    if (Math.abs(start - own.sent) > MAX_LEAP) return;
    const fin = (flags & Flag.fin) !== 0;
    const old = start < own.sent && this.isOld(segment);
    this.#hear(segment);
    this.#hasSpoken = true;
    if (old && !own.lacks(start)) return void (this.#doubled = true);

    if (length <= 1 && !fin && this.#isProbe(own, start, length)) this.#probe(time);
    else if (start < own.sent) this.#sendAgain(own, segment, start, fin);
    else if (length > 0 || fin || start > own.sent) this.#send(own, segment, start, fin);
    if (flags & Flag.ack) this.peer.#acknowledged(segment);
    if (segment.window === 0 ? this.#shutAt === undefined : this.#shutAt !== undefined) this.#moveWindow(time);
  }

  /** An ICMP error about one of its packets. */
  refused({ kind, sender, mtu }: IcmpError, time: number): void {
    const counts = this.#count();
    const count = (counts.icmp?.count ?? 0) + 1;
    counts.icmp = { kind, from: endpointOf(sender).address!, count, mtu: mtu || undefined };
    this.#refusedAt = time;
    this.#episode('icmp', time, time);
  }

  /** Adds what is still going on to `episodes`. */
  facts(now: number, episodes: Episodes): TcpEnd {
    const blocked = this.peer.#shutAt !== undefined;
    const end = { ...this.#counts, ...this.deliveries?.facts(now, this.#pathMs, blocked) };
    const { stuck } = end;
    if (stuck?.unseen && !stuck.recovered) episodes.add('missing', this.#side, now - stuck.ms, now);
    if (this.#shutAt !== undefined) {
      const ms = now - this.#shutAt;
      Object.assign(end, withShutTime(this.#counts!, ms), { stillShutMs: roundMs(ms) });
      episodes.add('zero_window', this.#side, this.#shutAt, now, 0);
    }
    // The answer to the last probe may only be on its way.
    if (end.keepAlivesUnanswered && !cameAfter(now - this.#probedAt, this.#pathMs)) end.keepAlivesUnanswered--;
    for (const name of ['synWaitMs', 'zeroWindowMs', 'longestZeroWindowMs', 'nagleMs'] as const)
      end[name] = roundMs(end[name] ?? 0);
    return Object.fromEntries(
      Object.entries(end).filter(([name, value]) => value || (value === 0 && MAY_BE_0.has(name))),
    );
  }

  /** Where the capture was made, as seen from this end. */
  distance(): TcpEnd {
    return {
      hops: this.#mostTtl > 0 ? hopsBy(this.#mostTtl) : undefined,
      roundTripMs: roundMs(this.roundTripMs) || undefined,
    };
  }

  get #pathMs(): number {
    return this.roundTripMs + this.peer.roundTripMs;
  }

  #count(): Counts {
    return (this.#counts ??= { ...NO_COUNTS });
  }

  #episode(kind: EpisodeKind, from: number, to: number, count?: number): void {
    this.#episodes().add(kind, this.#side, from, to, count);
  }

  #hear(segment: Segment): void {
    const { time, ttl } = segment;
    const newest = this.#newest;
    if (time - newest.time > REACTION_MS || (orderOf(segment, newest) ?? 0) >= 0) {
      newest.time = time;
      newest.ipId = segment.ipId;
      newest.timestamp = segment.options.timestamp;
    }
    if (ttl < this.#leastTtl) this.#leastTtl = ttl;
    if (ttl > this.#mostTtl) this.#mostTtl = ttl;
    if (this.peer.#counts) this.peer.#counts.keepAlivesUnanswered = 0;
    this.lastAt = time;
    this.#last.seq = segment.seq;
    this.#last.length = segment.length;
  }

  #repeatsLast({ seq, length }: Segment): boolean {
    return seq === this.#last.seq && length === this.#last.length;
  }

  /** A probe has a number that was acknowledged already. Some systems probe a shut window with the next byte instead. */
  #isProbe({ acked, sent }: Deliveries, start: number, length: number): boolean {
    if (this.peer.#shutAt !== undefined) return length === 1 || start === acked - 1;
    return start === sent - 1 && acked === sent;
  }

  #probe(time: number): void {
    const counts = this.#count();
    const { peer } = this;
    if (peer.#shutAt !== undefined) {
      counts.windowProbes++;
      return peer.#episode('zero_window', peer.#shutAt, time);
    }
    const inOneRest = counts.keepAlives > 0 && this.#probedAt > Math.max(this.lastDataAt, peer.lastDataAt);
    this.#episode('keep_alive', inOneRest ? this.#probedAt : time, time);
    counts.keepAlives++;
    counts.keepAlivesUnanswered++;
    this.#probedAt = time;
  }

  #send(own: Deliveries, segment: Segment, start: number, fin: boolean): void {
    const { time, length } = segment;
    if (this.#backlog) {
      const paused = own.outstanding === 0 && cameAfter(time - this.peer.lastAt, this.roundTripMs);
      if (paused || start - this.#backlog.from > SEND_BUFFER_BYTES) this.#backlog = undefined;
    }
    if (length > 0) {
      if (this.#delayedAckAt !== undefined) this.#release(time, own);
      this.#firstFlightBytes += length;
      this.peer.#firstFlightBytes = 0;
      this.peer.#delayedAckAt = undefined;
    }
    own.send(segment, start, fin);
  }

  /** More data follows a small write whose ACK was delayed. */
  #release(time: number, { lastDataAt }: Deliveries): void {
    if (wasReleasedByAck(time - this.#delayedAckAt!, this.roundTripMs)) {
      this.#count().nagleStalls++;
      this.#count().nagleMs += time - lastDataAt;
      this.#episode('nagle', lastDataAt, time);
    }
    this.#delayedAckAt = undefined;
  }

  #sendAgain(own: Deliveries, segment: Segment, start: number, fin: boolean): void {
    const { peer } = this;
    // What waits for a window has not been lost.
    const notBefore = peer.#shutAt === undefined ? peer.#openedAt : segment.time;
    const since = own.sendAgain(segment, start, fin, this.#pathMs, notBefore);
    if (since === undefined) return;
    this.#firstFlightBytes = Infinity;
    if (this.#side === 'client' && peer.synAt !== undefined && !peer.#hasSpoken) this.#count().earlyResends++;
    this.#episode('retransmission', since, segment.time);
  }

  #acknowledged(segment: Segment): void {
    const own = (this.deliveries ??= new Deliveries(segment.ack, this.peer));
    const position = own.positionOf(segment.ack);
    if (Math.abs(position - own.sent) > MAX_LEAP) return;
    if (position > own.acked && this.#firstFlightBytes > 0) {
      const small = this.#firstFlightBytes < (own.mss < Infinity ? own.mss : SMALL_BYTES);
      const whole = segment.length === 0 && position === own.sent;
      if (small && whole && isDelayedAck(segment.time - own.lastDataAt, this.peer.roundTripMs))
        this.#delayedAckAt = segment.time;
      this.#firstFlightBytes = Infinity;
    }
    own.acknowledge(segment, position);
  }

  #moveWindow(time: number): void {
    const counts = this.#count();
    const shutAt = this.#shutAt;
    if (shutAt === undefined) {
      this.#shutAt = time;
      counts.zeroWindows++;
      return;
    }
    const ms = time - shutAt;
    Object.assign(counts, withShutTime(counts, ms));
    this.#episode('zero_window', shutAt, time, 0);
    this.#shutAt = undefined;
    this.#openedAt = time;
    if (ms >= WINDOW_STALL_MS) this.peer.#backlog = { ms, from: this.peer.deliveries?.sent ?? 0 };
  }
}

const MAY_BE_0 = new Set(['largestPassed', 'stillShutMs']);

const withShutTime = ({ zeroWindowMs, longestZeroWindowMs }: Counts, ms: number): Partial<Counts> => ({
  zeroWindowMs: zeroWindowMs + ms,
  longestZeroWindowMs: Math.max(longestZeroWindowMs, ms),
});
