import { datagramAt, type Datagram, type Fragment } from './datagram.js';
import { Fragments } from './fragments.js';
import type { Frame } from './frame.js';
import { findIp, type Found } from './links.js';
import { Flag, Protocol, quotedSegment, tcpSegment, type Segment } from './packet.js';
import { SKIPPED, type Skipped } from './skipped.js';
import { findInnerIp } from './tunnels.js';

const MAX_TUNNELS = 4;

/** Undefined for a fragment that waits for the rest. */
type Result = Segment | Skipped | undefined;

/** From a frame down to its TCP segment, through link layers, tunnels and fragments. */
export class PacketReader {
  readonly #onSkipped: (kind: Skipped, packets: number) => void;
  readonly #fragments = new Fragments((packets) => this.#onSkipped(SKIPPED.fragment, packets));

  constructor(onSkipped: (kind: Skipped, packets: number) => void) {
    this.#onSkipped = onSkipped;
  }

  read(frame: Frame): Segment | undefined {
    return this.#counted(this.#ip(frame, findIp(frame), 0), 1);
  }

  /** The capture is over. */
  end(): void {
    this.#fragments.end();
  }

  #counted(result: Result, packets: number): Segment | undefined {
    if (!result || 'seq' in result) return result;
    this.#onSkipped(result, packets);
    return undefined;
  }

  /** `inFragment`: the frame is itself the first fragment of something. */
  #ip(frame: Frame, found: Found, tunnels: number, inFragment = false): Result {
    if (typeof found !== 'number') return found;
    if (tunnels > MAX_TUNNELS) return SKIPPED.tooDeep;
    const datagram = datagramAt(frame, found);
    if ('name' in datagram) return datagram;
    if (inFragment) datagram.end = Math.min(datagram.end, frame.start + frame.wireLength);
    if (!datagram.fragment) return this.#contents(frame, datagram, tunnels, inFragment);
    return inFragment ? undefined : this.#fragment(frame, datagram, datagram.fragment, tunnels);
  }

  #contents(frame: Frame, datagram: Datagram, tunnels: number, inFragment: boolean): Result {
    const { protocol, start, end } = datagram;
    if (protocol === Protocol.tcp) return tcpSegment(frame, datagram);
    if (protocol === Protocol.icmp || protocol === Protocol.icmpv6)
      return quotedSegment(frame, datagram) ?? SKIPPED.icmp;
    const inner = { ...frame, start, end: Math.min(end, frame.end), wireLength: end - start };
    return this.#ip(inner, findInnerIp(inner, protocol, start), tunnels + 1, inFragment);
  }

  /** The first fragment gives its bytes at once, because a filter by port captures none of the others. */
  #fragment(frame: Frame, datagram: Datagram, fragment: Fragment, tunnels: number): Segment | undefined {
    const early = fragment.offset === 0 ? this.#contents(frame, datagram, tunnels, true) : undefined;
    const first = early && 'seq' in early && early.length > 0 ? early : undefined;
    const whole = this.#fragments.add(frame, datagram, fragment, first?.length);
    // A FIN comes after the last fragment's bytes, not after these.
    if (!whole) return first && { ...first, flags: first.flags & ~Flag.fin };

    const segment = this.#counted(this.#ip(whole.frame, 0, tunnels + 1), whole.packets);
    return segment && whole.given && !first ? without(segment, whole.given) : segment;
  }
}

/** The rest of a segment whose first bytes have been given, so that they do not look like a retransmission. */
function without(segment: Segment, given: number): Segment {
  const { seq, flags, payload, length } = segment;
  return {
    ...segment,
    seq: (seq + given + (flags & Flag.syn ? 1 : 0)) >>> 0,
    flags: flags & ~Flag.syn,
    payload: payload.subarray(given),
    length: Math.max(0, length - given),
  };
}
