// Builds packets from the TCP header outwards. Every checksum is wrong, as offloading leaves them.
export const FIN = 0x01;
export const SYN = 0x02;
export const RST = 0x04;
export const ACK = 0x10;

export interface Host {
  /** Dotted IPv4, or all eight groups of IPv6. */
  address: string;
  port: number;
}

export interface Packet {
  /** Epoch milliseconds. */
  time: number;
  from: Host;
  to: Host;
  seq: number;
  ack: number;
  flags: number;
  window: number;
  payload: Buffer;
  ttl?: number;
  /** Its sender's clock. Without it, a packet that comes again is a copy. */
  timestamp?: number;
}

export const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const u16 = (value: number) => Buffer.from([value >> 8, value]);
export const u32 = (value: number) => Buffer.from([value >>> 24, value >> 16, value >> 8, value]);

const addressBytes = ({ address }: Host) =>
  address.includes(':')
    ? Buffer.concat(address.split(':').map((group) => u16(parseInt(group, 16))))
    : Buffer.from(address.split('.').map(Number));

export function tcp({ from, to, seq, ack, flags, window, payload, timestamp = 1 }: Packet) {
  const options = Buffer.concat([hex('0101080a'), u32(timestamp), u32(2)]);
  const fields = [u16(from.port), u16(to.port), u32(seq), u32(ack), u16(0x8000 | flags), u16(window), hex('dead0000')];
  return Buffer.concat([...fields, options, payload]);
}

export interface IpOptions {
  protocol?: number;
  body?: Buffer;
  zeroLength?: boolean;
  /** IPv4's flags and fragment offset. */
  fragment?: number;
}

export function ip(
  packet: Packet,
  { protocol = 6, body = tcp(packet), zeroLength, fragment = 0x4000 }: IpOptions = {},
) {
  const addresses = Buffer.concat([addressBytes(packet.from), addressBytes(packet.to)]);
  const length = (headerBytes: number) => u16(zeroLength ? 0 : headerBytes + body.length);
  const header =
    addresses.length === 8
      ? [hex('4500'), length(20), u16(1), u16(fragment), Buffer.from([packet.ttl ?? 64, protocol]), hex('dead')]
      : [hex('60000000'), length(0), Buffer.from([protocol, packet.ttl ?? 64])];
  return Buffer.concat([...header, addresses, body]);
}

const isV6 = (datagram: Buffer) => datagram[0] >> 4 === 6;
export const etherType = (datagram: Buffer) => u16(isV6(datagram) ? 0x86dd : 0x0800);
const pppType = (datagram: Buffer) => u16(isV6(datagram) ? 0x57 : 0x21);
export const MACS = hex('020000000001 020000000002');

export interface Link {
  type: number;
  wrap(datagram: Buffer): Buffer;
}

const link = (type: number, parts: (datagram: Buffer) => Buffer[]): Link => ({
  type,
  wrap: (datagram) => Buffer.concat(parts(datagram)),
});

export const LINKS = {
  Ethernet: link(1, (d) => [MACS, etherType(d), d]),
  VLAN: link(1, (d) => [MACS, hex('8100 0064'), etherType(d), d]),
  'two VLAN tags': link(1, (d) => [MACS, hex('88a8 0001 8100 0064'), etherType(d), d]),
  'Linux cooked v1': link(113, (d) => [hex('0000 0304 0006 0000000000000000'), etherType(d), d]),
  'Linux cooked v2': link(276, (d) => [etherType(d), hex('0000 00000001 0304 00 06 0000000000000000'), d]),
  'BSD loopback': link(0, (d) => [hex(isV6(d) ? '1e000000' : '02000000'), d]),
  'OpenBSD loopback': link(108, (d) => [u32(isV6(d) ? 24 : 2), d]),
  'raw IP': link(101, (d) => [d]),
  'LLC and SNAP': link(1, (d) => [MACS, hex('0064 aaaa03 000000'), etherType(d), d]),
  PPPoE: link(1, (d) => [MACS, hex('8100 0007 8864 1100 0001'), u16(d.length + 2), pppType(d), d]),
  PPP: link(9, (d) => [hex('ff03'), pppType(d), d]),
  'PPP at its shortest': link(9, (d) => [pppType(d).subarray(1), d]),
  'Cisco HDLC': link(104, (d) => [hex('0f00'), etherType(d), d]),
  MPLS: link(1, (d) => [MACS, hex('8847 00010040 00020140'), d]),
  'Ethernet over MPLS': link(1, (d) => [MACS, hex('8847 00020140'), MACS, etherType(d), d]),
  'the same with a control word': link(1, (d) => [MACS, hex('8847 00020140 00000001'), MACS, etherType(d), d]),
  'a backbone bridge': link(1, (d) => [MACS, hex('88e7 00000001'), MACS, etherType(d), d]),
  NFLOG: link(239, (d) => [hex('02000000 0500 0a00 00000000'), u16(d.length + 4).reverse(), hex('0900'), d]),
  'big-endian NFLOG': link(239, (d) => [hex('02000000 0005 000a 00000000'), u16(d.length + 4), hex('0009'), d]),
  PKTAP: link(258, (d) => [hex('6c000000 01000000 01000000'), Buffer.alloc(96), MACS, etherType(d), d]),
  pflog: link(117, (d) => [hex(isV6(d) ? '3d18' : '3d02'), Buffer.alloc(62), d]),
  'Wi-Fi': link(127, (d) => [hex('0000 0800 00000000 8801'), Buffer.alloc(24), hex('aaaa03 000000'), etherType(d), d]),
};

export const udp = (packet: Packet, port: number, body: Buffer) =>
  ip(packet, { protocol: 17, body: Buffer.concat([u16(50_000), u16(port), u16(8 + body.length), u16(0), body]) });

/** The datagram that carries `body`, cut every `size` bytes. */
export function fragments(packet: Packet, size: number, { protocol = 6, body = tcp(packet), id = 1 } = {}) {
  return Array.from({ length: Math.ceil(body.length / size) }, (_, n) => {
    const [part, more] = [body.subarray(n * size, (n + 1) * size), Number((n + 1) * size < body.length)];
    if (!packet.from.address.includes(':')) {
      const datagram = ip(packet, { protocol, body: part, fragment: (more << 13) | ((n * size) / 8) });
      return datagram.fill(u16(id), 4, 6);
    }
    const header = Buffer.concat([Buffer.from([protocol, 0]), u16((n * size) | more), u32(id)]);
    return ip(packet, { protocol: 44, body: Buffer.concat([header, part]) });
  });
}
