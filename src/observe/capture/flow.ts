import { createHash } from 'node:crypto';
import type { Decryption } from '../../model/decryption.js';
import { connectionId, tagFrom } from '../../model/ids.js';
import type { Side } from '../../model/terms.js';
import type { ConnectionTrace, Tracer } from '../../recorder/trace/tracer.js';
import type { KeyLog } from '../../tls/index.js';
import { WireDecoder, type WireStart } from '../wire/decoder.js';
import { endpointOf, portOf, type EndpointKey } from './endpoint-key.js';
import { copyOf, Flag, type Segment } from './packet.js';
import { Reassembler, type StreamSink } from './reassembler.js';
import { seqDistance } from './tcp-stream.js';

/** While the handshake is unseen, how far past the SYN a number may be and still belong to this connection. */
const HANDSHAKE_WINDOW = 65_536;
/** A SYN carries one segment of data at most, and an Ethernet's is smaller than this. */
const MAX_EARLY_BYTES = 2048;

/** One TCP connection in a capture. It tells the wire decoder what its segments mean, at the capture's times. */
export class Flow implements StreamSink {
  readonly client: EndpointKey;
  readonly server: EndpointKey;
  readonly trace: ConnectionTrace;
  /** The sequence number of the client's SYN, if the capture shows it or its answer. */
  readonly synSeq: number | undefined;
  /** The SYN has had no answer. */
  connecting: boolean;
  lastPacketAt: number;
  hasGap = false;

  /** Whose packets the capture has. */
  readonly #heard = { client: false, server: false };

  readonly #decoder: WireDecoder;
  readonly #reassembler = new Reassembler(this);
  readonly #windowShut = { client: false, server: false };
  #now: number;
  #pastHandshake = false;
  /** When the client's SYN passed, if the capture shows it. */
  #synAt: number | undefined;
  #synsSeen = 0;
  #earlyData: Segment | undefined;

  /** `first` is the connection's first segment, and `from` its sender. It is yet to be added. */
  constructor(tracer: Tracer, first: Segment, from: Side, keys?: KeyLog) {
    [this.client, this.server] = from === 'client' ? [first.from, first.to] : [first.to, first.from];
    const start = startOf(first);
    this.connecting = start === 'connecting';
    this.synSeq = synSeqOf(first);
    if (this.synSeq !== undefined) this.#reassembler.stream('client').startAt(this.synSeq + 1);

    this.#now = this.lastPacketAt = first.time;
    this.trace = tracer.open({
      source: 'capture',
      role: 'observer',
      protocol: 'unknown',
      client: endpointOf(this.client),
      server: endpointOf(this.server),
      id: repeatableId(first, portOf(this.client)),
      clock: () => this.#now,
    });
    if (this.synSeq !== undefined) this.trace.update({ transport: { synSequence: this.synSeq } });
    this.#decoder = new WireDecoder(this.trace, start, keys);
  }

  get closed(): boolean {
    return this.#decoder.closed;
  }

  /** The end whose packets alone were captured. The other must have sent some: a handshake, or what was acknowledged. */
  get onlyFrom(): Side | undefined {
    const { client, server } = this.#heard;
    const bothSent = this.hasGap || (this.synSeq !== undefined && !this.connecting);
    if (!bothSent || client === server) return undefined;
    return client ? 'client' : 'server';
  }

  get decryption(): Decryption | undefined {
    return this.#decoder.decryption;
  }

  get endsInDoubt(): boolean {
    return this.#reassembler.endsInDoubt;
  }

  get heldBytes(): number {
    return this.#reassembler.heldBytes;
  }

  /** Whether this SYN or SYN-ACK begins another connection between the same ports. */
  isReplacedBy(syn: Segment): boolean {
    if (this.synSeq === undefined) return true;
    // An answer also acknowledges any data on the SYN.
    const slack = syn.flags & Flag.ack ? MAX_EARLY_BYTES : 0;
    const distance = seqDistance(synSeqOf(syn)!, this.synSeq);
    return distance < 0 || distance > slack;
  }

  /** Whether the segment's numbers are just where both directions stand, give or take a FIN. */
  goesOnWith({ from, seq, ack }: Segment): boolean {
    const [client, server] = from === this.client ? [seq, ack] : [ack, seq];
    const standsAt = (side: Side, number: number): boolean =>
      [0, 1].includes(seqDistance(number, this.#reassembler.stream(side).next));
    return standsAt('client', client) && standsAt('server', server);
  }

  add(segment: Segment): void {
    if (segment.icmp) return;
    const from = segment.from === this.client ? 'client' : 'server';
    const { flags, time } = segment;
    this.lastPacketAt = time;
    if (!segment.icmp) this.#heard[from] = true;
    if (!this.#pastHandshake) this.#timeHandshake(from, segment);
    if (this.connecting && !this.#handshake(from, segment)) return;
    if (flags & Flag.rst) {
      if (this.#reassembler.reset(from, segment)) this.#at(time).reset(from);
      return;
    }

    // A server that is asked twice may answer with two different numbers. The last one before the client's ACK holds.
    if (!(flags & Flag.syn)) this.#pastHandshake = true;
    else if (from === 'server' && !this.#pastHandshake) this.#reassembler.stream(from).startAt(segment.seq + 1);
    this.#reassembler.add(from, segment);

    const shut = segment.window === 0 && !(flags & Flag.syn);
    if (shut !== this.#windowShut[from]) {
      this.#windowShut[from] = shut;
      this.#at(time).blocked(from, shut);
    }
  }

  data(from: Side, bytes: Buffer, time: number): void {
    this.#at(time).data(from, bytes);
  }

  gap(from: Side, length: number, time: number): void {
    this.hasGap = true;
    this.#at(time).gap(from, length);
  }

  fin(from: Side, crossed: boolean, time: number): void {
    this.#at(time).fin(from, crossed);
  }

  /** Gives up on the bytes that were acknowledged by `time` and have still not been seen. */
  settle(time: number): void {
    this.#reassembler.settle(time);
  }

  flush(): void {
    this.#reassembler.flush();
  }

  /** Its client has stopped repeating the SYN, its ports have gone to a new connection, or its close was partly lost. */
  abandon(): void {
    this.flush();
    const decoder = this.#at(this.lastPacketAt);
    // No error code: the client may have timed out, given up sooner, or been turned away by ICMP.
    if (this.connecting) this.trace.blame('connect_failed', { detail: 'its SYN was never answered' }, 'inferred');
    decoder.vanish();
  }

  /** Leaves its own clock alone, since packets from before `time` may still come. */
  showAsOf(time: number): void {
    const now = this.#now;
    this.#at(time);
    this.trace.progress();
    this.#now = now;
  }

  loseSight(time: number): void {
    this.#at(time).loseSight(this.onlyFrom === 'client');
  }

  /** A repeated SYN or SYN-ACK leaves it open which one was answered, so that handshake measures nothing. */
  #timeHandshake(from: Side, { flags, time }: Segment): void {
    if (flags & Flag.syn) {
      if (this.#synsSeen++ === 0 && from === 'client') this.#synAt = time;
    } else if (from === 'client' && !(flags & Flag.rst) && !this.connecting && this.#synsSeen === 2) {
      const roundTripMs = time - (this.#synAt ?? Infinity);
      if (roundTripMs < 0) return;
      this.#at(time);
      this.trace.update({ transport: { roundTripMs } });
    }
  }

  /** Returns whether the segment goes on to be reassembled. */
  #handshake(from: Side, segment: Segment): boolean {
    const { flags, time } = segment;
    if (from === 'server' && !(flags & Flag.ack)) return false;
    if (from === 'client' && flags & Flag.syn) {
      // Data on a SYN (TCP Fast Open) counts only once it has been answered.
      if (segment.length > 0) this.#earlyData = copyOf(segment, MAX_EARLY_BYTES);
      return false;
    }
    // What does not follow from this SYN is left over from an earlier connection between the same ports.
    const sinceSyn = seqDistance(from === 'client' ? segment.seq : segment.ack, this.synSeq!);
    if (sinceSyn <= 0 || sinceSyn > HANDSHAKE_WINDOW) return false;

    if (flags & Flag.rst && from === 'server') {
      this.#at(time).connectFailed('ECONNREFUSED');
      return false;
    }
    this.connecting = false;
    this.#at(time).connected();
    if (this.#earlyData) this.#reassembler.add('client', this.#earlyData);
    this.#earlyData = undefined;
    return true;
  }

  /** Merged captures and stepped clocks run backwards at times. A connection's own time never does. */
  #at(time: number): WireDecoder {
    if (time > this.#now) this.#now = time;
    return this.#decoder;
  }
}

function startOf({ flags }: Segment): WireStart {
  if (!(flags & Flag.syn)) return 'joined';
  return flags & Flag.ack ? 'established' : 'connecting';
}

/** The sequence number of the SYN that this segment is, or answers. */
export function synSeqOf({ flags, seq, ack }: Segment): number | undefined {
  if (!(flags & Flag.syn)) return undefined;
  return flags & Flag.ack ? (ack - 1) >>> 0 : seq;
}

/** The same for every import of this connection, also from a converted or a longer copy of the capture. */
function repeatableId({ from, to, seq, time }: Segment, clientPort: number): string {
  const hash = createHash('sha256').update(`${seq} ${time} ${from}${to}`, 'utf16le').digest();
  return connectionId(tagFrom(hash), clientPort);
}
