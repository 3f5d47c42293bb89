import type { Frame } from './frame.js';
import { u16be, u32be } from './integers.js';
import { SKIPPED, type Skipped } from './skipped.js';

/** What an IP header says of its contents. Places are in the frame's `bytes`. */
export interface Datagram {
  protocol: number;
  headerAt: number;
  sourceAt: number;
  addressBytes: 4 | 16;
  start: number;
  /** Past the frame's end, where the snap length cut it. */
  end: number;
  /** Set where the contents are only a part of those that were sent. */
  fragment: Fragment | undefined;
}

export interface Fragment {
  id: number;
  offset: number;
  last: boolean;
}

const IPV4_BYTES = 20;
const IPV6_BYTES = 40;
const IPV6_FRAGMENT = 44;
const AUTHENTICATION = 51;
/** Hop-by-hop options, routing and destination options, which share one layout. */
const IPV6_EXTENSIONS = new Set([0, 43, 60]);

export function datagramAt(frame: Frame, at: number): Datagram | Skipped {
  if (at + IPV4_BYTES > frame.end) return SKIPPED.cutShort;
  const version = frame.bytes[at]! >> 4;
  const datagram = version === 4 ? ipv4(frame, at) : version === 6 ? ipv6(frame, at) : undefined;
  if (!datagram) return SKIPPED.malformed;
  if (!passExtensions(frame, datagram)) return SKIPPED.cutShort;
  return datagram.start <= datagram.end ? datagram : SKIPPED.malformed;
}

/** The header of the datagram that this first fragment is of. Its length is zero, which stands for that of its frame. */
export function unfragmentedHeader({ bytes }: Frame, { headerAt, addressBytes, protocol }: Datagram): Buffer {
  const header = Buffer.from(bytes.subarray(headerAt, headerAt + (addressBytes === 4 ? IPV4_BYTES : IPV6_BYTES)));
  if (addressBytes === 4) header.fill(0x45, 0, 1).fill(0, 2, 4).fill(0, 6, 8);
  else header.fill(0, 4, 6).fill(protocol, 6, 7);
  return header;
}

/** Segmentation offload and BIG TCP leave the IP length at zero. */
const offloadedEnd = (frame: Frame): number => Math.max(frame.end, frame.start + frame.wireLength);

function ipv4(frame: Frame, at: number): Datagram | undefined {
  const { bytes } = frame;
  const headerBytes = (bytes[at]! & 0x0f) * 4;
  const length = u16be(bytes, at + 2);
  const place = u16be(bytes, at + 6) & 0x3fff;
  if (headerBytes < IPV4_BYTES) return undefined;
  return {
    protocol: bytes[at + 9]!,
    headerAt: at,
    sourceAt: at + 12,
    addressBytes: 4,
    start: at + headerBytes,
    end: length === 0 ? offloadedEnd(frame) : at + length,
    fragment:
      place === 0 ? undefined : { id: u16be(bytes, at + 4), offset: (place & 0x1fff) * 8, last: place < 0x2000 },
  };
}

function ipv6(frame: Frame, at: number): Datagram {
  const length = u16be(frame.bytes, at + 4);
  const start = at + IPV6_BYTES;
  const end = length === 0 ? offloadedEnd(frame) : start + length;
  const protocol = frame.bytes[at + 6]!;
  return { protocol, headerAt: at, sourceAt: at + 8, addressBytes: 16, start, end, fragment: undefined };
}

/**
 * Moves `start` past the extension headers, and returns false if they are cut short. Any that follow a fragment's
 * header are part of the fragment's contents.
 */
function passExtensions({ bytes, end }: Frame, datagram: Datagram): boolean {
  while (!datagram.fragment) {
    const { protocol, start, addressBytes } = datagram;
    const ofIpv6 = addressBytes === 16 && (protocol === IPV6_FRAGMENT || IPV6_EXTENSIONS.has(protocol));
    if (!ofIpv6 && protocol !== AUTHENTICATION) break;
    if (start + 8 > end) return false;
    datagram.protocol = bytes[start]!;
    datagram.start += 8;
    if (protocol === IPV6_FRAGMENT) {
      const place = u16be(bytes, start + 2) & 0xfff9;
      if (place !== 0) datagram.fragment = { id: u32be(bytes, start + 4), offset: place & ~1, last: !(place & 1) };
    } else datagram.start += bytes[start + 1]! * (ofIpv6 ? 8 : 4);
  }
  return datagram.start <= end;
}
