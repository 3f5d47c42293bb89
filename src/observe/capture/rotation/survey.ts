// What has to be known of a file, before any is imported, to find its place among the others.
import { printable } from '../../../model/format.js';
import { CaptureReader } from '../capture-reader.js';
import type { Frame } from '../frame.js';
import { Flag } from '../packet.js';
import { PacketReader } from '../packet-reader.js';
import type { EndpointKey } from '../endpoint-key.js';
import { seqDistance } from '../tcp-stream.js';

/** How many packets are decoded at each end of a file. Of the rest, only the times and lengths are read. */
const EDGE_PACKETS = 256;
const HASHED_BYTES = 128;

/** One direction of a connection, as the packets at one end of a file show it. */
export interface Stretch {
  ends: [EndpointKey, EndpointKey];
  /** Its first sequence number, and the one after its last. */
  first: number;
  next: number;
  ttl: number;
}

export interface Survey {
  path: string;
  packets: number;
  /** Epoch milliseconds. */
  start: number;
  end: number;
  longestSilenceMs: number;
  linkType: number;
  /** It ends inside a packet, or is damaged. */
  broken: boolean;
  /** A running checksum, after each of the first packets and then whenever their number has doubled. */
  marks: number[];
  /** By sender and receiver. */
  opening: Map<string, Stretch>;
  closing: Map<string, Stretch>;
}

export class Surveyor {
  readonly #reader: CaptureReader;
  readonly #survey: Survey;
  readonly #opening: Frame[] = [];
  /** The last frames so far, as a ring buffer. */
  readonly #closing: Frame[] = [];
  #checksum = 0;

  constructor(path: string) {
    this.#reader = new CaptureReader(printable(path), (frame) => this.#add(frame));
    const times = { start: Infinity, end: -Infinity, longestSilenceMs: 0 };
    const edges = { opening: new Map(), closing: new Map() };
    this.#survey = { path, packets: 0, linkType: 0, broken: false, marks: [], ...times, ...edges };
  }

  /** Throws a ConntraceError where the file is damaged. `end` then tells of what came before. */
  push(chunk: Buffer): void {
    this.#reader.push(chunk);
  }

  end(broken: boolean): Survey {
    this.#reader.release();
    const oldest = this.#survey.packets % EDGE_PACKETS;
    return {
      ...this.#survey,
      broken: broken || !this.#reader.betweenRecords,
      opening: stretchesIn(this.#opening),
      closing: stretchesIn([...this.#closing.slice(oldest), ...this.#closing.slice(0, oldest)]),
    };
  }

  #add(frame: Frame): void {
    const survey = this.#survey;
    const { time, bytes, start, end, wireLength } = frame;
    this.#closing[survey.packets % EDGE_PACKETS] = frame;
    const count = ++survey.packets;
    if (count === 1) survey.linkType = frame.linkType;
    else survey.longestSilenceMs = Math.max(survey.longestSilenceMs, time - survey.end);
    survey.start = Math.min(survey.start, time);
    survey.end = Math.max(survey.end, time);

    this.#mix(Math.round(time * 1000));
    this.#mix(wireLength);
    this.#mix(end - start);
    if (count <= EDGE_PACKETS) {
      this.#opening.push(frame);
      for (let at = start; at < Math.min(end, start + HASHED_BYTES); at++) this.#mix(bytes[at]!);
    }
    if (count <= EDGE_PACKETS || (count & (count - 1)) === 0) survey.marks.push(this.#checksum);
  }

  /** A step of FNV-1a. */
  #mix(value: number): void {
    this.#checksum = Math.imul(this.#checksum ^ value, 0x01000193);
  }
}

function stretchesIn(frames: Frame[]): Map<string, Stretch> {
  const packets = new PacketReader(() => {});
  const stretches = new Map<string, Stretch>();
  for (const frame of frames) {
    const segment = packets.read(frame);
    if (!segment || segment.icmp) continue;
    const { from, to, seq, length, flags, ttl } = segment;
    const next = seq + length + (flags & (Flag.syn | Flag.fin) ? 1 : 0);
    const stretch = stretches.get(from + to);
    if (!stretch) stretches.set(from + to, { ends: [from, to], first: seq, next, ttl });
    else if (flags & Flag.syn || seqDistance(next, stretch.next) > 0) stretch.next = next;
  }
  return stretches;
}

/** Whether `part` is `whole` again, or its beginning: as a file is beside its compressed or its later copy. */
export const isCopyOf = (part: Survey, whole: Survey): boolean =>
  part.packets <= whole.packets &&
  part.start === whole.start &&
  part.end <= whole.end &&
  part.marks.at(-1) === whole.marks[part.marks.length - 1];

/** What the packets say of whether `later` goes on where `earlier` stops. */
export interface Seam {
  /** Directions that go on at the very next byte. */
  continued: number;
  /** Directions that go on further ahead. */
  jumped: number;
  /** Directions that begin again at bytes which `earlier` has, or that come with another TTL: as seen from elsewhere. */
  elsewhere: number;
  /** One address and port takes part in both. */
  sharesEnd: boolean;
}

export function seamOf(earlier: Survey, later: Survey): Seam {
  const ends = new Set([...earlier.closing.values()].flatMap((stretch) => stretch.ends));
  const seam = { continued: 0, jumped: 0, elsewhere: 0, sharesEnd: ends.size === 0 || later.opening.size === 0 };
  for (const [key, { first, next, ttl, ends: own }] of later.opening) {
    seam.sharesEnd ||= own.some((end) => ends.has(end));
    const [opening, closing] = [earlier.opening.get(key), earlier.closing.get(key)];
    // More than one number, since a SYN, a FIN or a probe is often sent again and again.
    const again = [opening, closing].some((old) => old?.first === first && seqDistance(old.next, first) > 1);
    if ((again && seqDistance(next, first) > 1) || (closing && closing.ttl !== ttl)) seam.elsewhere++;
    else if (closing && seqDistance(first, closing.next) === 0) seam.continued++;
    else if (closing && seqDistance(first, closing.next) > 0) seam.jumped++;
  }
  return seam;
}
