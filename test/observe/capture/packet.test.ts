import { describe, expect, test } from 'vitest';
import { endpointOf } from '../../../src/observe/capture/endpoint-key.js';
import { PacketReader } from '../../../src/observe/capture/packet-reader.js';
import { Conversation } from './support/conversation.js';
import { ACK, etherType, FIN, hex, ip, LINKS, tcp, u16, udp } from './support/packets.js';

const [V4, V6] = [false, true].map(
  (ipv6) => new Conversation({ ipv6, seq: 0xfffffff0 }).send('client', 'hello', FIN | ACK).packets[0],
);
const RAW_IP = LINKS['raw IP'].type;

/** Among other bytes, as a frame is in a file. */
function decode(frame: Buffer, linkType = RAW_IP, snapLength = frame.length) {
  const bytes = Buffer.concat([hex('ffff'), frame.subarray(0, snapLength)]);
  const segment = new PacketReader(() => {}).read({
    linkType,
    time: 0,
    bytes,
    start: 2,
    end: bytes.length,
    wireLength: frame.length,
  });
  if (!segment) return undefined;
  const { ttl: _ttl, ipId: _ipId, options: _options, ...rest } = segment;
  return { ...rest, from: endpointOf(segment.from), to: endpointOf(segment.to) };
}

const ethernet = LINKS.Ethernet.wrap;
const gre = (header: string, ...rest: Buffer[]) =>
  ip(V4, { protocol: 47, body: Buffer.concat([hex(header), ...rest]) });

const WHOLE = { seq: 0xfffffff0, ack: 9000, flags: FIN | ACK, window: 500, payload: Buffer.from('hello'), length: 5 };

describe.each([
  ['IPv4', V4, '192.0.2.'],
  ['IPv6', V6, '2001:db8::'],
])('%s', (_, packet, network) => {
  const ends = { from: { address: `${network}1`, port: 50_000 }, to: { address: `${network}2`, port: 8080 } };
  const expected = { ...WHOLE, ...ends, time: 0 };

  test.each(Object.entries(LINKS))('is read over %s, at any snap length', (_name, link) => {
    const frame = link.wrap(ip(packet));
    const payloadAt = frame.length - 5;
    const windowEnd = payloadAt - 16;
    for (let length = 0; length <= frame.length; length++) {
      const payload = frame.subarray(payloadAt, length);
      expect(decode(frame, link.type, length)).toEqual(length < windowEnd ? undefined : { ...expected, payload });
    }
  });

  test("a frame's padding is not payload", () => {
    expect(decode(Buffer.concat([LINKS.Ethernet.wrap(ip(packet)), Buffer.alloc(6)]), 1)).toEqual(expected);
  });

  test('an offloaded packet with a zero length takes that of its frame', () => {
    const large = ip({ ...packet, payload: Buffer.alloc(100_000) }, { zeroLength: true });
    expect(decode(large)?.payload).toHaveLength(100_000);
    expect(decode(large, RAW_IP, 200)?.length).toBe(100_000);
  });

  test.each([
    ['IP in IP', (inner) => ip(V4, { protocol: packet === V4 ? 4 : 41, body: inner })],
    ['VXLAN', (inner) => udp(V4, 4789, Buffer.concat([hex('08000000 00000100'), LINKS.Ethernet.wrap(inner)]))],
    ['Geneve', (inner) => udp(V6, 6081, Buffer.concat([hex('01006558 00000100 00000000'), LINKS.VLAN.wrap(inner)]))],
    ['GRE', (inner) => gre('0000', etherType(inner), inner)],
    ['GRE with all its fields', (inner) => gre('b000', etherType(inner), Buffer.alloc(12), inner)],
    ['NVGRE', (inner) => gre('2000 6558 00000100', ethernet(inner))],
    ['PPTP', (inner) => gre('3081 880b 00000001 00000002 00000003', LINKS.PPP.wrap(inner))],
    ['ERSPAN I', (inner) => gre('0000 88be', ethernet(inner))],
    ['ERSPAN II', (inner) => gre('1000 88be 00000001 1001000100000000', ethernet(inner))],
    ['ERSPAN III', (inner) => gre('1000 22eb 00000001 200100010000000000000000', ethernet(inner))],
    ['ERSPAN III, subheader', (inner) => gre('0000 22eb 200100010000000000000001', Buffer.alloc(8), ethernet(inner))],
    ['ERSPAN III of bare IP', (inner) => gre('0000 22eb 200100010000000000000800', inner)],
    [
      'GTP-U',
      (inner) =>
        udp(V4, 2152, Buffer.concat([hex('34ff'), u16(inner.length + 8), hex('00000001 00000085 01100100'), inner])),
    ],
    [
      'L2TP',
      (inner) =>
        udp(V4, 1701, Buffer.concat([hex('4002'), u16(inner.length + 12), hex('0001 0001'), LINKS.PPP.wrap(inner)])),
    ],
    ['TZSP', (inner) => udp(V4, 37_008, Buffer.concat([hex('01000001 00 0a01ff 01'), ethernet(inner)]))],
    ['MPLS in UDP', (inner) => udp(V6, 6635, Buffer.concat([hex('00020140'), inner]))],
  ])('is found inside %s, at any snap length', (_name, wrap) => {
    const frame = wrap(ip(packet));
    expect(decode(frame)).toEqual(expected);
    expect(decode(wrap(ip(packet, { zeroLength: true })))).toEqual(expected);
    for (let length = 0; length < frame.length; length++) {
      expect(decode(frame, RAW_IP, length)?.length).toBe(length < frame.length - 21 ? undefined : 5);
    }
  });
});

test("IPv6's extension headers are passed over", () => {
  const body = Buffer.concat([hex('3c00 000000000000'), hex('0601'), Buffer.alloc(14), tcp(V6)]);
  expect(decode(ip(V6, { protocol: 0, body }))).toMatchObject(WHOLE);
});

test('a first fragment gives its bytes without the FIN, and a later one is never taken for a TCP header', () => {
  const v6 = (offset: string) => ip(V6, { protocol: 44, body: Buffer.concat([hex(`0600${offset}00000001`), tcp(V6)]) });
  for (const first of [ip(V4, { fragment: 0x2000 }), v6('0001')]) {
    expect(decode(first)).toMatchObject({ ...WHOLE, flags: ACK });
  }
  for (const later of [ip(V4, { fragment: 185 }), v6('05c8')]) expect(decode(later)).toBeUndefined();
});

test('other traffic gives no segment, not even a TCP header inside a ping', () => {
  const arp = Buffer.concat([Buffer.alloc(12), hex('0806'), ip(V4)]);
  expect(decode(arp, 1)).toBeUndefined();
  expect(decode(udp(V4, 53, tcp(V4)))).toBeUndefined();
  expect(decode(ip(V4, { protocol: 1, body: Buffer.concat([hex('0800000000000000'), ip(V4)]) }))).toBeUndefined();
});

test('a mirror that cuts a packet short does not pass the checksum after it off as payload', () => {
  const frame = Buffer.concat([ethernet(gre('0000 88be', ethernet(ip(V4)).subarray(0, -2))), hex('deadbeef')]);
  expect(decode(frame, 1)).toMatchObject({ payload: Buffer.from('hel'), length: 5 });
});

test('sixteen tags are passed, and no more', () => {
  const tagged = (count: number) => Buffer.concat([Buffer.alloc(12), hex(`${'81000001'.repeat(count)}0800`), ip(V4)]);
  expect(decode(tagged(16), 1)).toMatchObject(WHOLE);
  expect(decode(tagged(17), 1)).toBeUndefined();
});

test('tunnels are opened four deep', () => {
  const nested = (depth: number) => (depth === 0 ? ip(V4) : ip(V4, { protocol: 4, body: nested(depth - 1) }));
  expect(decode(nested(4))).toMatchObject(WHOLE);
  expect(decode(nested(5))).toBeUndefined();
});

test.each([
  ['IPv4', V4, 1, '0304 0000 0000 0578', 28],
  ['IPv6', V6, 58, '0200 0000 0000 0578', 48],
])('an ICMP error of %s names the segment that it quotes', (_, packet, protocol, header, quotedBytes) => {
  const error = ip(packet, { protocol, body: Buffer.concat([hex(header), ip(packet).subarray(0, quotedBytes)]) });
  const about = { from: { port: 50_000 }, to: { port: 8080 }, seq: 0xfffffff0, flags: 0, length: 0 };
  expect(decode(error)).toMatchObject({ ...about, icmp: { kind: 'too_big', mtu: 1400 } });
  for (let length = 0; length < error.length; length++) expect(decode(error, RAW_IP, length)).toBeUndefined();
});
