import { OVERTAKING_MS, PROMPT_MS } from '../../lifecycle/index.js';
import { roundMs } from '../../model/format.js';
import type { OddReset, Tcp } from '../../model/tcp.js';
import { SIDES, type Side } from '../../model/terms.js';
import { Episodes } from './episodes.js';
import { Flag, type Segment } from './packet.js';
import { TcpSpeaker } from './tcp-speaker.js';

/** What the timestamp option takes from each segment's room. */
const TIMESTAMP_BYTES = 12;
const MIN_MSS = 48;

/** Keeps what a connection's packets show of the network, whatever they carry. It holds no bytes. */
export class TcpWatch {
  readonly client = new TcpSpeaker('client', () => this.#log());
  readonly server = new TcpSpeaker('server', () => this.#log());

  #episodes: Episodes | undefined;
  #established = false;
  #reset: OddReset | undefined;
  #resetAt = 0;

  constructor() {
    this.client.peer = this.server;
    this.server.peer = this.client;
  }

  /** Set once something shows that the reset was not its end's. */
  get oddReset(): OddReset | undefined {
    return (this.#reset?.usualTtl ?? this.#reset?.wentOnMs) === undefined ? undefined : this.#reset;
  }

  /** The client waits for an answer, or has yet to acknowledge some of one. */
  get isServersTurn(): boolean {
    const [client, server] = [this.client.deliveries, this.server.deliveries];
    return !!client && !!server && (server.outstanding > 0 || client.lastDataAt > server.lastDataAt);
  }

  /** Any segment but a reset. Returns the round trip, if this one completes a handshake that has measured it. */
  add(from: Side, segment: Segment): number | undefined {
    const speaker = from === 'client' ? this.client : this.server;
    if (segment.icmp) speaker.refused(segment.icmp, segment.time);
    else if (segment.flags & Flag.syn) speaker.syn(segment);
    else {
      const roundTripMs = this.#established ? undefined : this.#establish(from, segment);
      speaker.add(segment);
      return roundTripMs;
    }
    return undefined;
  }

  reset(from: Side, { ttl, time }: Segment): void {
    const speaker = this[from];
    const quietMs =
      speaker.lastAt > 0 && time - speaker.lastAt >= PROMPT_MS ? roundMs(time - speaker.lastAt) : undefined;
    const unackedBytes = speaker.peer.deliveries?.outstanding || undefined;
    this.#reset = { as: from, ttl, usualTtl: speaker.usualTtlUnlike(ttl), unackedBytes, quietMs };
    this.#resetAt = time;
  }

  /** A packet that follows the reset. An end that has reset a connection has nothing more to say on it. */
  afterReset(from: Side, segment: Segment): void {
    const reset = this.#reset!;
    const ms = segment.time - this.#resetAt;
    if (from !== reset.as || ms <= OVERTAKING_MS || segment.flags & (Flag.rst | Flag.syn) || segment.icmp) return;
    if (!this[from].isOld(segment)) reset.wentOnMs ??= roundMs(ms);
  }

  /** Undefined for a connection on which nothing has happened. */
  facts(openedAt: number, now: number): Tcp | undefined {
    const { oddReset } = this;
    if (!this.client.eventful && !this.server.eventful && !oddReset) return undefined;
    const episodes = this.#log().copy();
    const ends = SIDES.map((side) => this[side].facts(now, episodes));
    if (!oddReset && ends.every((end) => Object.keys(end).length === 0)) return undefined;
    const [client, server] = SIDES.map((side, index) => ({ ...ends[index], ...this[side].distance() }));
    return { client, server, oddReset, ...episodes.facts(openedAt) };
  }

  #log(): Episodes {
    return (this.#episodes ??= new Episodes());
  }

  /** A repeated SYN or SYN-ACK leaves it open which one was answered, so that handshake reports no round trip. */
  #establish(from: Side, { time, options }: Segment): number | undefined {
    const { client, server } = this;
    this.#established = true;
    const mss = Math.min(client.wantedMss, server.wantedMss) - (options.timestamp === undefined ? 0 : TIMESTAMP_BYTES);
    for (const { deliveries } of [client, server]) if (deliveries) deliveries.mss = Math.max(MIN_MSS, mss);
    if (from !== 'client' || client.synAt === undefined || server.synAt === undefined) return undefined;
    client.timeReply(time);
    return client.repeatedSyn || server.repeatedSyn || time < client.synAt ? undefined : time - client.synAt;
  }
}
