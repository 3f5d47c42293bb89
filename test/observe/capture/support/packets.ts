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
}

export const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
export const u16 = (value: number) => Buffer.from([value >> 8, value]);
export const u32 = (value: number) => Buffer.from([value >>> 24, value >> 16, value >> 8, value]);

const addressBytes = ({ address }: Host) =>
  address.includes(':')
    ? Buffer.concat(address.split(':').map((group) => u16(parseInt(group, 16))))
    : Buffer.from(address.split('.').map(Number));

export function tcp({ from, to, seq, ack, flags, window, payload }: Packet) {
  const options = hex('0101080a 00000001 00000002');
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
      ? [hex('4500'), length(20), u16(1), u16(fragment), Buffer.from([64, protocol]), hex('dead')]
      : [hex('60000000'), length(0), Buffer.from([protocol, 64])];
  return Buffer.concat([...header, addresses, body]);
}

const isV6 = (datagram: Buffer) => datagram[0] >> 4 === 6;
const etherType = (datagram: Buffer) => u16(isV6(datagram) ? 0x86dd : 0x0800);
const MACS = hex('020000000001 020000000002');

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
};

export const udp = (packet: Packet, port: number, body: Buffer) =>
  ip(packet, { protocol: 17, body: Buffer.concat([u16(50_000), u16(port), u16(8 + body.length), u16(0), body]) });
