import { hash } from 'node:crypto';
import type { Decryption } from '../../model/decryption.js';
import { forgedReset, REACTION_MS } from '../../lifecycle/index.js';
import { connectionId, tagFrom } from '../../model/ids.js';
import { describeIcmp } from '../../model/tcp.js';
import { SIDES, type Side } from '../../model/terms.js';
import type { ConnectionTrace, Tracer } from '../../recorder/trace/tracer.js';
import type { KeyLog } from '../../tls/index.js';
import { WireDecoder, type WireStart } from '../wire/decoder.js';
import { endpointOf, portOf, type EndpointKey } from './endpoint-key.js';
import { copyOf, Flag, type Segment } from './packet.js';
import { Reassembler, type StreamSink } from './reassembler.js';
import { heldCost, seqDistance } from './tcp-stream.js';
import { TcpWatch } from './tcp-watch.js';

/** While the handshake is unseen, how far past the SYN a number may be and still belong to this connection. */
const HANDSHAKE_WINDOW = 65_536;
/** A SYN carries one segment of data at most, and an Ethernet's is smaller than this. */
const MAX_EARLY_BYTES = 2048;
/** How long after a reset its supposed sender is watched for a sign that it knows nothing of it. */
const AFTER_RESET_MS = 10_000;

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
  readonly #watch = new TcpWatch();
  readonly #windowShut = { client: false, server: false };
  #now: number;
  #pastHandshake = false;
  /** A reset whose sender is not judged yet. The decoder hears of nothing that follows it. */
  #reset: { from: Side; time: number } | undefined;
  #afterResetMs = AFTER_RESET_MS;
  #told = false;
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
    const side = client ? 'client' : 'server';
    // If this end is stuck resending, the other end really was silent, and the capture missed nothing.
    return this.#watch[side].deliveries?.facts(this.lastPacketAt, 0, false).stuck ? undefined : side;
  }

  get decryption(): Decryption | undefined {
    return this.#decoder.decryption;
  }

  /** It has ended, although no packet shows by whom: a FIN is in doubt, or ICMP has turned its SYN away. */
  get endsInDoubt(): boolean {
    return this.connecting ? !!this.#watch.client.refusal : this.#reassembler.endsInDoubt;
  }

  /** The cost of what the flow holds back. It is above 0 for as long as `settle` has work to do. */
  get heldBytes(): number {
    return this.#reset ? heldCost(0) : this.#reassembler.heldBytes;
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
    const from = segment.from === this.client ? 'client' : 'server';
    const { flags, time } = segment;
    this.lastPacketAt = time;
    if (!segment.icmp) this.#heard[from] = true;
    if (this.#reset) {
      this.#watch.afterReset(from, segment);
      if (this.#watch.oddReset?.wentOnMs) this.#endByReset();
      return;
    }
    if (segment.icmp) return this.#note(from, segment);
    if (this.connecting && !this.#handshake(from, segment)) return;
    if (flags & Flag.rst) return this.#takeReset(from, segment);
    this.#note(from, segment);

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
    this.#tell(time);
    this.#at(time).fin(from, crossed, this.#watch[from].unreadMs);
  }

  /** Gives up on the bytes that were acknowledged by `time` and have still not been seen. */
  settle(time: number): void {
    if (!this.#reset) this.#reassembler.settle(time);
    else if (time - this.#reset.time >= this.#afterResetMs) this.#endByReset();
  }

  flush(): void {
    if (this.#reset) this.#endByReset();
    else this.#reassembler.flush();
  }

  /** As `flush`, when no more packets will come. */
  finish(): void {
    this.#dropUndelivered();
    this.flush();
  }

  /** Its client has stopped repeating the SYN, its ports have gone to a new connection, or its close was partly lost. */
  abandon(): void {
    this.finish();
    const decoder = this.#at(this.lastPacketAt);
    this.#tell(this.lastPacketAt);
    const { refusal } = this.#watch.client;
    // No error code: the client may have timed out or given up sooner, and systems differ in what they make of ICMP.
    const detail = refusal ? `its SYN drew ${describeIcmp(refusal)}` : 'its SYN was never answered';
    if (this.connecting) this.trace.blame('connect_failed', { detail }, 'inferred');
    decoder.vanish();
  }

  /** Records the state as of `time`. The flow's own clock stays, since packets from before `time` may still come. */
  showAsOf(time: number): void {
    // Someone is waiting to see the close.
    this.#afterResetMs = REACTION_MS;
    if (this.#reset) return;
    const now = this.#now;
    this.#at(time);
    this.#tell(time);
    this.trace.progress();
    this.#now = now;
  }

  loseSight(time: number): void {
    this.#tell(time);
    this.#at(time).loseSight(this.onlyFrom === 'client');
  }

  #note(from: Side, segment: Segment): void {
    const roundTripMs = this.#watch.add(from, segment);
    if (roundTripMs === undefined) return;
    this.#at(segment.time);
    this.trace.update({ transport: { roundTripMs } });
  }

  /** Tells the trace what TCP has shown by `time`. It must come before a close, after which the trace takes nothing. */
  #tell(time: number): void {
    const tcp = this.#watch.facts(this.trace.openedAt, Math.max(time, this.#now));
    if (tcp || this.#told) this.trace.update({ transport: { tcp: tcp ?? {} } });
    this.#told ||= tcp !== undefined;
  }

  /** At the end, what the path lost is no gap in the capture, and what came behind it was never read. */
  #dropUndelivered(): void {
    for (const side of SIDES) if (this.#watch[side].deliveries?.lostBeforeCapture) this.#reassembler.cutAtHole(side);
  }

  #takeReset(from: Side, segment: Segment): void {
    if (!this.#reassembler.believes(from, segment)) return;
    this.#dropUndelivered();
    this.#reassembler.reset(from, segment);
    this.#reset = { from, time: segment.time };
    if (this.trace.shutBy !== 'unknown') return this.#endByReset();
    this.#watch.reset(from, segment);
    // Many clients end every connection with a reset, and those need no second look.
    const routine = from === 'client' && !this.#watch.oddReset && !this.#watch.isServersTurn;
    if (routine) this.#endByReset();
  }

  #endByReset(): void {
    const { from, time } = this.#reset!;
    const { oddReset } = this.#watch;
    const decoder = this.#at(time);
    this.#reset = undefined;
    this.#tell(time);
    if (!oddReset) return decoder.reset(from);
    const reason = forgedReset(oddReset);
    this.trace.blameOn(reason);
    this.trace.shut('unknown', 'rst');
    decoder.cut(reason.cause);
  }

  /** Returns whether the segment goes on to be reassembled. */
  #handshake(from: Side, segment: Segment): boolean {
    const { flags, time } = segment;
    if (from === 'server' && !(flags & Flag.ack)) return false;
    if (from === 'client' && flags & Flag.syn) {
      this.#note(from, segment);
      // Data on a SYN (TCP Fast Open) counts only once it has been answered.
      if (segment.length > 0) this.#earlyData = copyOf(segment, MAX_EARLY_BYTES);
      return false;
    }
    // What does not follow from this SYN is left over from an earlier connection between the same ports.
    const sinceSyn = seqDistance(from === 'client' ? segment.seq : segment.ack, this.synSeq!);
    if (sinceSyn <= 0 || sinceSyn > HANDSHAKE_WINDOW) return false;

    if (flags & Flag.rst && from === 'server') {
      this.#tell(time);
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
  const digest = hash('sha256', Buffer.from(`${seq} ${time} ${from}${to}`, 'utf16le'), 'buffer');
  return connectionId(tagFrom(digest), clientPort);
}
