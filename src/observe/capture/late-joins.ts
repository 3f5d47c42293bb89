import { WINDOW_STALL_MS } from '../../lifecycle/index.js';
import { otherSide, type Side } from '../../model/terms.js';
import { senderOf } from '../wire/sniff.js';
import { portOf, type EndpointKey } from './endpoint-key.js';
import { copyOf, Flag, type Segment } from './packet.js';
import { Recent } from './recent.js';
import { heldCost } from './tcp-stream.js';

const MAX_SEGMENTS = 256;
const MAX_TOTAL_BYTES = 32 * 1024 * 1024;
const MAX_SERVERS = 10_000;
/** How long to wait for a sign of which end is the server, and for the second FIN after a lone one. */
const WAIT_MS = 120_000;

/** Takes a connection's segments so far, and the side that sent the first. */
type Join = (segments: Segment[], firstFrom: Side) => void;

/**
 * Connections that began before the capture did. Their segments wait here until one shows which end is the server.
 * Those that show only acknowledgements, one FIN or one RST are left out: they may have been closed already, by either end.
 * A window that stays shut is the exception, since a capture that begins during such a stall has nothing else.
 */
export class LateJoins {
  readonly #join: Join;
  /** Oldest first. */
  readonly #waiting = new Map<string, Segment[]>();
  readonly #servers = new Recent<true>(MAX_SERVERS);
  #heldBytes = 0;

  constructor(join: Join) {
    this.#join = join;
  }

  noteServer(server: EndpointKey): void {
    this.#servers.set(server, true);
  }

  add(key: string, segment: Segment): void {
    let segments = this.#waiting.get(key);
    if (!segments) {
      if (!hasData(segment) && !(segment.flags & Flag.fin) && !shutsWindow(segment)) return;
      this.#waiting.set(key, (segments = []));
    }
    segments.push(copyOf(segment));
    this.#heldBytes += heldCost(segment.payload.length);

    const sender = hasData(segment) ? (this.#knownSender(segment) ?? senderOf(segment.payload)) : undefined;
    if (sender || segments.length >= MAX_SEGMENTS || hasEnded(segments)) {
      this.resolve(key, sender && (segment.from === segments[0]!.from ? sender : otherSide(sender)));
    } else if (this.#heldBytes > MAX_TOTAL_BYTES) {
      this.resolveBefore(Infinity);
    }
  }

  /** Stops waiting for one connection, if it is here. */
  resolve(key: string, firstFrom?: Side): void {
    const segments = this.#waiting.get(key);
    if (!segments) return;
    this.#waiting.delete(key);
    for (const { payload } of segments) this.#heldBytes -= heldCost(payload.length);
    if (!isInUse(segments) && !hasEnded(segments)) return;
    const first = segments[0]!;
    this.#join(segments, firstFrom ?? this.#knownSender(first) ?? senderByPort(first));
  }

  /** Stops waiting for those that have waited too long by `time`. */
  resolveBefore(time: number): void {
    for (const [key, segments] of this.#waiting) {
      if (segments[0]!.time + WAIT_MS > time) return;
      this.resolve(key);
    }
  }

  /** Stops waiting for those that have something to show: live input cannot wait for minutes. */
  resolveActive(): void {
    for (const [key, segments] of this.#waiting) if (isInUse(segments)) this.resolve(key);
  }

  #knownSender({ from, to }: Segment): Side | undefined {
    if (this.#servers.get(to)) return 'client';
    return this.#servers.get(from) && 'server';
  }
}

/** A single byte may be the filler in a keep-alive probe. */
const hasData = ({ length, flags }: Segment): boolean => length > 1 && !(flags & Flag.rst);

const shutsWindow = ({ window, flags, icmp }: Segment): boolean =>
  window === 0 && !icmp && (flags & (Flag.ack | Flag.rst | Flag.syn)) === Flag.ack;

/** Some systems give the last ACK of a close no window, so one such packet shows nothing. */
function isInUse(segments: Segment[]): boolean {
  if (segments.some(hasData)) return true;
  const shut = segments.filter(shutsWindow);
  return shut.length > 1 && shut.at(-1)!.time - shut[0]!.time >= WINDOW_STALL_MS;
}

function hasEnded(segments: Segment[]): boolean {
  const { flags, from } = segments.at(-1)!;
  if (flags & Flag.rst) return true;
  return (flags & Flag.fin) !== 0 && segments.some((other) => other.flags & Flag.fin && other.from !== from);
}

/** Systems give clients their high ports. */
const senderByPort = ({ from, to }: Segment): Side => (portOf(from) < portOf(to) ? 'server' : 'client');
