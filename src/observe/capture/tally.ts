import type { Decryption } from '../../model/decryption.js';
import type { CloseCause } from '../../model/terms.js';
import type { KeyLog } from '../../tls/index.js';
import type { Flow } from './flow.js';
import type { FlowEnd } from './flow-table.js';
import type { Frame } from './frame.js';
import { isKnownLinkType, type Segment } from './packet.js';

/** What an import has met so far. A connection counts once it has closed, or the capture has ended. */
export class Tally {
  packets = 0;
  tcpPackets = 0;
  /** TCP packets that lost data to the snap length. */
  shortPackets = 0;
  /** Packets, by the link type that kept them from being read. */
  readonly unknownLinkTypes = new Map<number, number>();
  /** The capture's span, in epoch milliseconds. */
  start = Infinity;
  end = -Infinity;

  connections = 0;
  requests = 0;
  withGaps = 0;
  readonly causes = new Map<CloseCause, number>();
  readonly decryptions = new Map<Decryption, number>();
  stillOpen = 0;
  evicted = 0;
  /** The first that retention would remove. */
  firstId: string | undefined;

  constructor(readonly keys?: KeyLog) {}

  packet({ time, linkType }: Frame, segment: Segment | undefined): void {
    this.packets++;
    if (time < this.start) this.start = time;
    if (time > this.end) this.end = time;
    if (segment) {
      if (!segment.icmp) this.tcpPackets++;
      if (segment.payload.length < segment.length) this.shortPackets++;
    } else if (!isKnownLinkType(linkType)) increment(this.unknownLinkTypes, linkType);
  }

  connection({ trace, hasGap, decryption }: Flow, end: FlowEnd): void {
    this.connections++;
    this.requests += trace.requests;
    this.firstId ??= trace.id;
    if (hasGap) this.withGaps++;
    if (decryption) increment(this.decryptions, decryption);
    if (end === 'closed') increment(this.causes, trace.cause ?? 'unknown');
    else if (end === 'open') this.stillOpen++;
    else this.evicted++;
  }
}

function increment<K>(counts: Map<K, number>, key: K): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}
