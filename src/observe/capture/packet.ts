// From a frame down to its TCP segment. Checksums are never checked: with offloading, a sender's own are all wrong.
import { endpointKey, type EndpointKey } from './endpoint-key.js';
import type { Frame } from './frame.js';
import { icmpErrorAt, ICMP_HEADER_BYTES, type IcmpError } from './icmp.js';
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

const EtherType = { ipv4: 0x0800, ipv6: 0x86dd, bridged: 0x6558 } as const;
const VLAN_TAGS = new Set([0x8100, 0x88a8, 0x9100]);
const Protocol = { icmp: 1, ipv4: 4, tcp: 6, udp: 17, ipv6: 41, fragment: 44, authentication: 51, icmpv6: 58 } as const;
/** Hop-by-hop options, routing and destination options, which share one layout. */
const IPV6_EXTENSIONS = new Set([0, 43, 60]);
const VXLAN_PORTS = new Set([4789, 8472]);
const GENEVE_PORT = 6081;
const MAX_TUNNELS = 4;
/** Up to the window. The rest of a TCP header may be lost to the snap length at no cost. */
const TCP_FIELD_BYTES = 16;
const NO_BYTES = Buffer.alloc(0);

type Layer = (frame: Frame, at: number, tunnels: number) => Segment | undefined;

/** By their LINKTYPE numbers. */
const LINK_LAYERS = new Map<number, Layer>([
  [1, ethernet],
  // Linux cooked, versions 1 and 2.
  [113, (frame, at) => byEtherType(frame, at + 14, at + 16, 0)],
  [276, (frame, at) => byEtherType(frame, at, at + 20, 0)],
  // BSD loopback. Its address family differs in value and byte order between systems; the IP version says the same.
  [0, (frame, at) => ip(frame, at + 4, 0)],
  [108, (frame, at) => ip(frame, at + 4, 0)],
  // Raw IP, under all the numbers that it has had.
  ...[12, 14, 101, 228, 229].map((linkType): [number, Layer] => [linkType, ip]),
]);

export const isKnownLinkType = (linkType: number): boolean => LINK_LAYERS.has(linkType);

/** Undefined for other traffic, and for a packet whose headers are cut short or make no sense. */
export const segmentOf = (frame: Frame): Segment | undefined =>
  LINK_LAYERS.get(frame.linkType)?.(frame, frame.start, 0);

/** For keeping: a segment's own payload is a view, which would keep its whole chunk of the file in memory. */
export const copyOf = (segment: Segment, maxBytes?: number): Segment => ({
  ...segment,
  payload: Buffer.from(segment.payload.subarray(0, maxBytes)),
});

function ethernet(frame: Frame, at: number, tunnels: number): Segment | undefined {
  return byEtherType(frame, at + 12, at + 14, tunnels);
}

function byEtherType(frame: Frame, typeAt: number, at: number, tunnels: number): Segment | undefined {
  for (; at < frame.end; typeAt = at + 2, at += 4) {
    const type = frame.bytes.readUInt16BE(typeAt);
    if (type === EtherType.ipv4 || type === EtherType.ipv6) return ip(frame, at, tunnels);
    if (!VLAN_TAGS.has(type)) break;
  }
  return undefined;
}

/** What an IP header says of its contents. */
interface Datagram {
  protocol: number;
  sourceAt: number;
  addressBytes: 4 | 16;
  start: number;
  /** Past the frame's end, where the snap length cut it. */
  end: number;
  /** The first of several fragments. The others are not read, and so count as lost. */
  fragmented: boolean;
}

function ip(frame: Frame, at: number, tunnels: number): Segment | undefined {
  if (at + 20 > frame.end || tunnels > MAX_TUNNELS) return undefined;
  const version = frame.bytes[at]! >> 4;
  const datagram = version === 4 ? ipv4(frame, at) : version === 6 ? ipv6(frame, at) : undefined;
  if (!datagram) return undefined;
  if (datagram.protocol === Protocol.tcp) return tcp(frame, datagram);
  if (datagram.fragmented) return undefined;
  if (datagram.protocol === Protocol.icmp || datagram.protocol === Protocol.icmpv6) return icmp(frame, datagram);
  if (datagram.protocol === Protocol.udp) return udpTunnel(frame, datagram.start, tunnels + 1);
  const wrapsIp = datagram.protocol === Protocol.ipv4 || datagram.protocol === Protocol.ipv6;
  return wrapsIp ? ip(frame, datagram.start, tunnels + 1) : undefined;
}

/** Segmentation offload and BIG TCP leave the IP length at zero. */
const offloadedEnd = (frame: Frame): number => Math.max(frame.end, frame.start + frame.wireLength);

function ipv4(frame: Frame, at: number): Datagram | undefined {
  const { bytes } = frame;
  const headerBytes = (bytes[at]! & 0x0f) * 4;
  const length = bytes.readUInt16BE(at + 2);
  const fragment = bytes.readUInt16BE(at + 6);
  if (headerBytes < 20 || (fragment & 0x1fff) !== 0) return undefined;
  return {
    protocol: bytes[at + 9]!,
    sourceAt: at + 12,
    addressBytes: 4,
    start: at + headerBytes,
    end: length === 0 ? offloadedEnd(frame) : at + length,
    fragmented: (fragment & 0x2000) !== 0,
  };
}

function ipv6(frame: Frame, at: number): Datagram | undefined {
  const { bytes } = frame;
  const length = bytes.readUInt16BE(at + 4);
  let protocol = bytes[at + 6]!;
  let start = at + 40;
  let fragmented = false;
  const end = length === 0 ? offloadedEnd(frame) : start + length;

  while (start + 8 <= frame.end) {
    let headerBytes = 8;
    if (IPV6_EXTENSIONS.has(protocol)) headerBytes += bytes[start + 1]! * 8;
    else if (protocol === Protocol.authentication) headerBytes += bytes[start + 1]! * 4;
    else if (protocol !== Protocol.fragment)
      return { protocol, sourceAt: at + 8, addressBytes: 16, start, end, fragmented };
    else if (bytes.readUInt16BE(start + 2) >> 3 !== 0) return undefined;
    else fragmented = (bytes[start + 3]! & 1) === 1;
    protocol = bytes[start]!;
    start += headerBytes;
  }
  return undefined;
}

/** The overlays of container networks and of cloud traffic mirroring. */
function udpTunnel(frame: Frame, at: number, tunnels: number): Segment | undefined {
  const header = at + 8;
  if (header + 8 > frame.end) return undefined;
  const port = frame.bytes.readUInt16BE(at + 2);
  if (VXLAN_PORTS.has(port)) return ethernet(frame, header + 8, tunnels);
  if (port !== GENEVE_PORT) return undefined;
  const inner = header + 8 + (frame.bytes[header]! & 0x3f) * 4;
  const bridged = frame.bytes.readUInt16BE(header + 2) === EtherType.bridged;
  return bridged ? ethernet(frame, inner, tunnels) : byEtherType(frame, header + 2, inner, tunnels);
}

function tcp(frame: Frame, { sourceAt, addressBytes, start, end, fragmented }: Datagram): Segment | undefined {
  if (start + TCP_FIELD_BYTES > frame.end) return undefined;
  const { bytes } = frame;
  const payloadAt = start + (bytes[start + 12]! >> 4) * 4;
  if (payloadAt < start + 20 || payloadAt > end) return undefined;
  const capturedEnd = Math.min(end, frame.end);
  return {
    time: frame.time,
    from: endpointKey(bytes, sourceAt, addressBytes, start),
    to: endpointKey(bytes, sourceAt + addressBytes, addressBytes, start + 2),
    seq: bytes.readUInt32BE(start + 4),
    ack: bytes.readUInt32BE(start + 8),
    // A FIN comes after the last fragment's bytes, not after these.
    flags: fragmented ? bytes[start + 13]! & ~Flag.fin : bytes[start + 13]!,
    window: bytes.readUInt16BE(start + 14),
    payload: payloadAt < capturedEnd ? bytes.subarray(payloadAt, capturedEnd) : NO_BYTES,
    length: end - payloadAt,
    ttl: bytes[sourceAt - (addressBytes === 4 ? 4 : 1)]!,
    ipId: addressBytes === 4 ? bytes.readUInt16BE(sourceAt - 8) : 0,
    options: optionsAt(bytes, start + 20, Math.min(payloadAt, frame.end)),
  };
}

/** An ICMP error quotes the packet that it is about: its IP header, and at least its ports and sequence number. */
function icmp(frame: Frame, outer: Datagram): Segment | undefined {
  const at = outer.start + ICMP_HEADER_BYTES;
  if (at + 20 > frame.end) return undefined;
  const { bytes } = frame;
  const error = icmpErrorAt(bytes, outer.start, outer.sourceAt, outer.addressBytes);
  const quoted = error && (outer.addressBytes === 4 ? ipv4(frame, at) : ipv6(frame, at));
  if (quoted?.protocol !== Protocol.tcp || quoted.start + 8 > frame.end) return undefined;
  const { sourceAt, addressBytes, start } = quoted;
  return {
    time: frame.time,
    from: endpointKey(bytes, sourceAt, addressBytes, start),
    to: endpointKey(bytes, sourceAt + addressBytes, addressBytes, start + 2),
    seq: bytes.readUInt32BE(start + 4),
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
