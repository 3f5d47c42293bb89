// The TCP segment in an IP datagram. Checksums are never checked: with offloading, a sender's own are all wrong.
import { datagramAt, type Datagram } from './datagram.js';
import { endpointKey, type EndpointKey } from './endpoint-key.js';
import type { Frame } from './frame.js';
import { icmpErrorAt, ICMP_HEADER_BYTES, type IcmpError } from './icmp.js';
import { u16be, u32be } from './integers.js';
import { SKIPPED, type Skipped } from './skipped.js';
import { NO_OPTIONS, optionsAt, type TcpOptions } from './tcp-options.js';

export const Flag = { fin: 0x01, syn: 0x02, rst: 0x04, push: 0x08, ack: 0x10 } as const;

export interface Segment {
  time: number;
  from: EndpointKey;
  to: EndpointKey;
  seq: number;
  ack: number;
  flags: number;
  window: number;
  /** As much of the payload as was captured. */
  payload: Buffer;
  /** The payload's length on the wire. */
  length: number;
  /** IPv6 calls it the hop limit. */
  ttl: number;
  /** 0 in IPv6, which has none. */
  ipId: number;
  options: TcpOptions;
  /** Set where this is no segment but an ICMP error about one, of which only `from`, `to` and `seq` are known. */
  icmp?: IcmpError;
}

export const Protocol = { icmp: 1, tcp: 6, icmpv6: 58 } as const;
/** Up to the window. The rest of a TCP header may be lost to the snap length at no cost. */
const TCP_FIELD_BYTES = 16;
const NO_BYTES = Buffer.alloc(0);

/** For keeping: a segment's own payload is a view, which would keep its whole chunk of the file in memory. */
export const copyOf = (segment: Segment, maxBytes?: number): Segment => ({
  ...segment,
  payload: Buffer.from(segment.payload.subarray(0, maxBytes)),
});

export function tcpSegment(frame: Frame, { sourceAt, addressBytes, start, end }: Datagram): Segment | Skipped {
  if (start + TCP_FIELD_BYTES > frame.end) return SKIPPED.cutShort;
  const { bytes } = frame;
  const payloadAt = start + (bytes[start + 12]! >> 4) * 4;
  if (payloadAt < start + 20 || payloadAt > end) return SKIPPED.malformed;
  const capturedEnd = Math.min(end, frame.end);
  return {
    time: frame.time,
    from: endpointKey(bytes, sourceAt, addressBytes, start),
    to: endpointKey(bytes, sourceAt + addressBytes, addressBytes, start + 2),
    seq: u32be(bytes, start + 4),
    ack: u32be(bytes, start + 8),
    flags: bytes[start + 13]!,
    window: u16be(bytes, start + 14),
    payload: payloadAt < capturedEnd ? bytes.subarray(payloadAt, capturedEnd) : NO_BYTES,
    length: end - payloadAt,
    ttl: bytes[sourceAt - (addressBytes === 4 ? 4 : 1)]!,
    ipId: addressBytes === 4 ? u16be(bytes, sourceAt - 8) : 0,
    options: optionsAt(bytes, start + 20, Math.min(payloadAt, frame.end)),
  };
}

/** An ICMP error quotes the packet that it is about: its IP header, and at least its ports and sequence number. */
export function quotedSegment(frame: Frame, outer: Datagram): Segment | undefined {
  const at = outer.start + ICMP_HEADER_BYTES;
  if (at + 20 > frame.end) return undefined;
  const { bytes } = frame;
  const error = icmpErrorAt(bytes, outer.start, outer.sourceAt, outer.addressBytes);
  const quoted = error && datagramAt(frame, at);
  if (!quoted || 'name' in quoted || quoted.fragment?.offset) return undefined;
  if (quoted.protocol !== Protocol.tcp || quoted.start + 8 > frame.end) return undefined;
  const { sourceAt, addressBytes, start } = quoted;
  return {
    time: frame.time,
    from: endpointKey(bytes, sourceAt, addressBytes, start),
    to: endpointKey(bytes, sourceAt + addressBytes, addressBytes, start + 2),
    seq: u32be(bytes, start + 4),
    ack: 0,
    flags: 0,
    window: 0,
    payload: NO_BYTES,
    length: 0,
    ttl: 0,
    ipId: 0,
    options: NO_OPTIONS,
    icmp: error,
  };
}
