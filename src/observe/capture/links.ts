// From the start of a frame to its IP header.
import type { Frame } from './frame.js';
import { SKIPPED, skippedEtherType, skippedLinkType, type Skipped } from './skipped.js';

/** Where the IP header is, or why there is none. It may be past the frame's end. */
export type Found = number | Skipped;
type Link = (frame: Frame, at: number) => Found;

export const EtherType = {
  ipv4: 0x0800,
  ipv6: 0x86dd,
  bridged: 0x6558,
  ppp: 0x880b,
  mpls: 0x8847,
  mplsMulticast: 0x8848,
  pppoe: 0x8864,
  backboneBridge: 0x88e7,
  /** Linux's number for it. In Ethernet, any number up to 1500 is a length, and LLC follows. */
  llc: 4,
} as const;
const MAX_LLC_LENGTH = 1500;

/** Tags that end in the next EtherType, with their sizes: VLANs, and those of fabric extenders and TrustSec. */
const TAG_BYTES = new Map([
  [0x8100, 4],
  [0x88a8, 4],
  [0x9100, 4],
  [0x9200, 4],
  [0x8926, 6],
  [0x893f, 8],
  [0x8909, 8],
]);

const PPP_PROTOCOLS = new Map<number, number>([
  [0x21, EtherType.ipv4],
  [0x57, EtherType.ipv6],
  [0x281, EtherType.mpls],
]);
const FIRST_PPP_CONTROL = 0x8000;

/** Tags, labels and the like, before one IP header. */
const MAX_LINK_HEADERS = 16;
const ETHERNET_BYTES = 14;
const PPPOE_BYTES = 6;
const NFLOG_PAYLOAD = 9;

/** These give 0 past the frame's end, so that a header needs one check of its length, after it has been read. */
export const u8 = ({ bytes, end }: Frame, at: number): number => (at < end ? bytes[at]! : 0);
export const u16 = (frame: Frame, at: number): number => (u8(frame, at) << 8) | u8(frame, at + 1);
const u16le = (frame: Frame, at: number): number => u8(frame, at) | (u8(frame, at + 1) << 8);

const padded = (length: number): number => (length + 3) & ~3;

export const ethernet: Link = (frame, at) => byEtherType(frame, u16(frame, at + 12), at + ETHERNET_BYTES);
export const ppp: Link = (frame, at) => byEtherType(frame, EtherType.ppp, at);
const ciscoHdlc: Link = (frame, at) => byEtherType(frame, u16(frame, at + 2), at + 4);

/** By their LINKTYPE numbers. */
const LINKS = new Map<number, Link>([
  [1, ethernet],
  // Linux cooked, versions 1 and 2.
  [113, (frame, at) => byEtherType(frame, u16(frame, at + 14), at + 16)],
  [276, (frame, at) => byEtherType(frame, u16(frame, at), at + 20)],
  // BSD loopback. Its address family differs in value and byte order between systems; the IP version says the same.
  [0, (_, at) => at + 4],
  [108, (_, at) => at + 4],
  // Raw IP, under all the numbers that it has had.
  ...[12, 14, 101, 228, 229].map((linkType): [number, Link] => [linkType, (_, at) => at]),
  [9, ppp],
  [50, (frame, at) => (u8(frame, at) === 0xff ? ppp : ciscoHdlc)(frame, at)],
  [51, (frame, at) => ppp(frame, at + PPPOE_BYTES)],
  [104, ciscoHdlc],
  [239, nflog],
  // BSD's IPsec interface, and its packet filter's log.
  [109, (_, at) => at + 12],
  [117, (frame, at) => at + padded(u8(frame, at))],
  // Wi-Fi, bare and after a radiotap header.
  [105, wifi],
  [127, (frame, at) => wifi(frame, at + u16le(frame, at + 2))],
]);

/** Headers that give their own length and the link type after them, with where each is: PKTAP twice, and PPI. */
const WRAPPERS = new Map([
  [149, { lengthAt: 0, typeAt: 8 }],
  [258, { lengthAt: 0, typeAt: 8 }],
  [192, { lengthAt: 2, typeAt: 4 }],
]);

export function findIp(frame: Frame): Found {
  const { linkType, start } = frame;
  const link = LINKS.get(linkType);
  if (link) return link(frame, start);
  const wrapper = WRAPPERS.get(linkType);
  if (!wrapper) return skippedLinkType(linkType);
  const inner = u16le(frame, start + wrapper.typeAt);
  return LINKS.get(inner)?.(frame, start + u16le(frame, start + wrapper.lengthAt)) ?? skippedLinkType(inner);
}

/** `type` says what is at `at`. */
export function byEtherType(frame: Frame, type: number, at: number): Found {
  for (let headers = 0; headers <= MAX_LINK_HEADERS; headers++) {
    if (type === EtherType.ipv4 || type === EtherType.ipv6) return at;
    if (at > frame.end) return SKIPPED.cutShort;
    const next = headerAt(frame, type, at);
    if ('name' in next) return next;
    ({ type, at } = next);
  }
  return SKIPPED.tooDeep;
}

type Next = { type: number; at: number } | Skipped;

/** For a header that ends in an EtherType. */
const endingAt = (frame: Frame, at: number): Next => ({ type: u16(frame, at - 2), at });

function headerAt(frame: Frame, type: number, at: number): Next {
  switch (type) {
    case EtherType.bridged:
      return endingAt(frame, at + ETHERNET_BYTES);
    case EtherType.backboneBridge:
      return endingAt(frame, at + 4 + ETHERNET_BYTES);
    case EtherType.pppoe:
      return { type: EtherType.ppp, at: at + PPPOE_BYTES };
    case EtherType.ppp:
      return pppHeader(frame, at);
    case EtherType.mpls:
    case EtherType.mplsMulticast:
      return u8(frame, at + 2) & 1 ? afterLabels(frame, at + 4) : { type, at: at + 4 };
  }
  const tagBytes = TAG_BYTES.get(type);
  if (tagBytes) return endingAt(frame, at + tagBytes);
  return type > 0 && type <= MAX_LLC_LENGTH ? llcHeader(frame, at) : skippedEtherType(type);
}

/** The two ends may agree to leave out the address, and the protocol's first byte. */
function pppHeader(frame: Frame, at: number): Next {
  if (u16(frame, at) === 0xff03) at += 2;
  const size = u8(frame, at) & 1 ? 1 : 2;
  const protocol = size === 1 ? u8(frame, at) : u16(frame, at);
  if (at + size > frame.end) return SKIPPED.cutShort;
  const type = PPP_PROTOCOLS.get(protocol);
  if (type) return { type, at: at + size };
  return protocol >= FIRST_PPP_CONTROL ? SKIPPED.linkControl : SKIPPED.ppp;
}

/** SNAP carries an EtherType under two vendors' numbers. The rest of LLC is spanning tree, CDP and their like. */
function llcHeader(frame: Frame, at: number): Next {
  if (at + 8 > frame.end) return SKIPPED.cutShort;
  if (u16(frame, at) === 0x0606) return { type: EtherType.ipv4, at: at + 3 };
  const isSnap = u16(frame, at) === 0xaaaa && u16(frame, at + 3) === 0 && [0, 0xf8].includes(u8(frame, at + 5));
  return isSnap ? endingAt(frame, at + 8) : SKIPPED.linkControl;
}

/** MPLS does not say what it carries: IP, or Ethernet with or without a control word before it. */
function afterLabels(frame: Frame, at: number): Next {
  const first = u8(frame, at);
  const [type, after] = [u16(frame, at + 12), u8(frame, at + 14) >> 4];
  const isEthernet = (type === EtherType.ipv4 && after === 4) || (type === EtherType.ipv6 && after === 6);
  if (first !== 0x45 && isEthernet) return { type: EtherType.bridged, at };
  if (first >> 4 === 4 || first >> 4 === 6) return { type: EtherType.ipv4, at };
  return { type: EtherType.bridged, at: first >> 4 === 0 ? at + 4 : at };
}

/** A row of attributes in the byte order of the machine that wrote them, which shows since no type reaches 256. */
function nflog(frame: Frame, at: number): Found {
  const read = u8(frame, at + 6) === 0 ? u16 : u16le;
  for (at += 4; at + 4 <= frame.end; at += padded(read(frame, at))) {
    if (read(frame, at + 2) === NFLOG_PAYLOAD) return at + 4;
    if (read(frame, at) < 4) return SKIPPED.malformed;
  }
  return SKIPPED.cutShort;
}

function wifi(frame: Frame, at: number): Found {
  if (at + 2 > frame.end) return SKIPPED.cutShort;
  const [kind, flags] = [u8(frame, at), u8(frame, at + 1)];
  const hasData = (kind & 0x4c) === 0x08;
  if (!hasData) return SKIPPED.linkControl;
  const fourthAddress = (flags & 3) === 3 ? 6 : 0;
  const qualityOfService = kind & 0x80 ? (flags & 0x80 ? 6 : 2) : 0;
  const size = 24 + fourthAddress + qualityOfService;
  // Some drivers pad the header, and some decrypt a frame and leave it marked as protected.
  const snapAt = [at + size, at + padded(size)].find((place) => u16(frame, place) === 0xaaaa);
  if (snapAt !== undefined) return byEtherType(frame, EtherType.llc, snapAt);
  return flags & 0x40 ? SKIPPED.wifi : SKIPPED.malformed;
}
