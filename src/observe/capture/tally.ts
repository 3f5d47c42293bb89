import type { Decryption } from '../../model/decryption.js';
import type { CloseCause } from '../../model/terms.js';
import type { KeyLog } from '../../tls/index.js';
import type { Flow } from './flow.js';
import type { FlowEnd } from './flow-table.js';
import type { Frame } from './frame.js';
import type { Segment } from './packet.js';
import type { Skipped } from './skipped.js';

/** What an import has met so far. A connection counts once it has closed, or the capture has ended. */
export class Tally {
  packets = 0;
  tcpPackets = 0;
  /** TCP packets that lost data to the snap length. */
  shortPackets = 0;
  /** Packets that gave no segment, by the name of their kind. */
  readonly skipped = new Map<string, Skipped & { packets: number }>();
  /** The capture's span, in epoch milliseconds. */
  start = Infinity;
  end = -Infinity;
  /** How often time ran backwards, and the first place where it did. */
  rewinds: { count: number; packet: number; byMs: number } | undefined;

  connections = 0;
  requests = 0;
  withGaps = 0;
  readonly causes = new Map<CloseCause, number>();
  readonly decryptions = new Map<Decryption, number>();
  stillOpen = 0;
  evicted = 0;
  /** Open at a break in the capture, and not seen after it. */
  interrupted = 0;
  /** Those of which only one end's packets were captured, by that end. */
  readonly oneWay = { client: 0, server: 0 };
  /** The first that retention would remove. */
  firstId: string | undefined;

  constructor(readonly keys?: KeyLog) {}

  packet({ time }: Frame, segment: Segment | undefined): void {
    this.packets++;
    if (time < this.start) this.start = time;
    if (time > this.end) this.end = time;
    if (segment) {
      if (!segment.icmp) this.tcpPackets++;
      if (segment.payload.length < segment.length) this.shortPackets++;
    }
  }

  skip(kind: Skipped, packets: number): void {
    const counted = this.skipped.get(kind.name);
    if (counted) counted.packets += packets;
    else this.skipped.set(kind.name, { ...kind, packets });
  }

  /** The next packet is `byMs` older than one before it. */
  rewind(byMs: number): void {
    this.rewinds ??= { count: 0, packet: this.packets + 1, byMs };
    this.rewinds.count++;
  }

  connection({ trace, hasGap, onlyFrom, decryption }: Flow, end: FlowEnd): void {
    this.connections++;
    this.requests += trace.requests;
    this.firstId ??= trace.id;
    if (onlyFrom) this.oneWay[onlyFrom]++;
    else if (hasGap) this.withGaps++;
    if (decryption) increment(this.decryptions, decryption);
    if (end === 'closed') increment(this.causes, trace.cause ?? 'unknown');
    else if (end === 'open') this.stillOpen++;
    else this[end]++;
  }
}

function increment<K>(counts: Map<K, number>, key: K): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}
