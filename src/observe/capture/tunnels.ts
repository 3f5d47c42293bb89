// From the contents of an IP datagram to the IP header inside them.
import type { Frame } from './frame.js';
import { byEtherType, ethernet, EtherType, ppp, u16, u8, type Found } from './links.js';
import { SKIPPED, skippedProtocol } from './skipped.js';

/** Undefined where the bytes are not this tunnel's: any program may be given its port. */
type Tunnel = (frame: Frame, at: number) => Found | undefined;

const Gre = { checksum: 0x8000, routing: 0x4000, key: 0x2000, sequence: 0x1000, acknowledgement: 0x80 } as const;
const GRE_FIELDS = [Gre.checksum, Gre.key, Gre.sequence, Gre.acknowledgement];
const ERSPAN = 0x88be;
const ERSPAN_III = 0x22eb;
const WCCP = 0x883e;
const UDP_BYTES = 8;

const mpls: Tunnel = (frame, at) => byEtherType(frame, EtherType.mpls, at);
const vxlan: Tunnel = (frame, at) => ethernet(frame, at + 8);

/** By IP protocol. */
const TUNNELS = new Map<number, Tunnel>([
  [4, (_, at) => at],
  [41, (_, at) => at],
  [17, udp],
  [47, gre],
  // EtherIP, and the Ethernet of segment routing.
  [97, (frame, at) => ethernet(frame, at + 2)],
  [143, ethernet],
  [137, mpls],
]);

/** By destination port. */
const UDP_TUNNELS = new Map<number, Tunnel>([
  [4789, vxlan],
  [8472, vxlan],
  // VXLAN with a protocol field, in which 3 is Ethernet.
  [4790, (frame, at) => ([1, 2].includes(u8(frame, at + 3)) ? at + 8 : vxlan(frame, at))],
  [6081, (frame, at) => byEtherType(frame, u16(frame, at + 2), at + 8 + (u8(frame, at) & 0x3f) * 4)],
  [4754, gre],
  [6635, mpls],
  [2152, gtp],
  [1701, l2tp],
  [37_008, tzsp],
]);

export const findInnerIp = (frame: Frame, protocol: number, at: number): Found =>
  TUNNELS.get(protocol)?.(frame, at) ?? skippedProtocol(protocol);

function udp(frame: Frame, at: number): Found {
  if (at + 4 > frame.end) return SKIPPED.cutShort;
  const [from, to] = [u16(frame, at), u16(frame, at + 2)];
  const payloadAt = at + UDP_BYTES;
  // L2TP answers from its port to any.
  const found = (from === 1701 ? l2tp : UDP_TUNNELS.get(to))?.(frame, payloadAt);
  if (found !== undefined) return found;
  if (from === 443 || to === 443) return SKIPPED.quic;
  if (from === 4500 || to === 4500) return SKIPPED.ipsec;
  return from === 51_820 || to === 51_820 ? SKIPPED.wireguard : SKIPPED.udp;
}

function gre(frame: Frame, at: number): Found {
  const [flags, type] = [u16(frame, at), u16(frame, at + 2)];
  if (flags & Gre.routing) return SKIPPED.malformed;
  const inner = GRE_FIELDS.reduce((end, field) => (flags & field ? end + 4 : end), at + 4);
  // Type I has no header of its own, and is known by having no sequence number.
  if (type === ERSPAN) return ethernet(frame, flags & Gre.sequence ? inner + 8 : inner);
  if (type === ERSPAN_III) {
    const mirrored = inner + (u8(frame, inner + 11) & 1 ? 20 : 12);
    const isIp = ((u8(frame, inner + 10) >> 2) & 0x1f) === 2;
    return isIp ? mirrored : ethernet(frame, mirrored);
  }
  if (type === WCCP) return u8(frame, inner) >> 4 === 4 ? inner : inner + 4;
  // PPTP's bare acknowledgement.
  if (type === EtherType.ppp && flags & Gre.acknowledgement && !(flags & Gre.sequence)) return SKIPPED.linkControl;
  return byEtherType(frame, type, inner);
}

/** The user plane of mobile networks. Each extension ends in the type of the next. */
function gtp(frame: Frame, at: number): Found | undefined {
  const flags = u8(frame, at);
  if (flags >> 4 !== 3 || u8(frame, at + 1) !== 0xff) return undefined;
  let inner = at + (flags & 7 ? 12 : 8);
  while (flags & 4 && u8(frame, inner - 1) !== 0 && u8(frame, inner) !== 0) inner += u8(frame, inner) * 4;
  return inner;
}

/** Version 2's data, with a length, sequence numbers and an offset if its flags say so. */
function l2tp(frame: Frame, at: number): Found | undefined {
  const flags = u16(frame, at);
  if ((flags & 0x800f) !== 2) return undefined;
  const end = at + 6 + (flags & 0x4000 ? 2 : 0) + (flags & 0x0800 ? 4 : 0);
  return ppp(frame, flags & 0x0200 ? end + 2 + u16(frame, end) : end);
}

/** How MikroTik's routers stream a capture. Tag 0 is padding and tag 1 the last; the others have a length. */
function tzsp(frame: Frame, at: number): Found | undefined {
  if (u8(frame, at) !== 1 || u16(frame, at + 2) !== 1) return undefined;
  let tag = at + 4;
  while (tag < frame.end && u8(frame, tag) !== 1) tag += u8(frame, tag) === 0 ? 1 : 2 + u8(frame, tag + 1);
  return ethernet(frame, tag + 1);
}
