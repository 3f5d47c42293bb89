import { expect, test } from 'vitest';
import { answer, client, clientCloses, everySplit, get, server, serverCloses, watch } from './script.js';

const hex = (text: string) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const sized = (...parts: (Buffer | string)[]) => {
  const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)));
  return Buffer.concat([Buffer.of(bytes.length >> 8, bytes.length), bytes]);
};
const tlv = (type: number, ...parts: (Buffer | string)[]) => Buffer.concat([Buffer.of(type), sized(...parts)]);
const v2 = (kind: string, ...parts: Buffer[]) =>
  Buffer.concat([hex(`0d0a0d0a000d0a515549540a ${kind}`), sized(...parts)]);

const V1 = 'PROXY TCP4 203.0.113.9 192.0.2.1 5000 443\r\n';
const INET = hex('cb007109 c0000201 1388 01bb');
const ends = (from: string, to: string) => ({
  client: { address: from, port: 5000 },
  server: { address: to, port: 443 },
});
const ENDS = ends('203.0.113.9', '192.0.2.1');

test.each(
  Object.entries({
    'v1 for IPv4': [V1, { version: 1, ...ENDS }],
    'v1 for IPv6': [
      'PROXY TCP6 2001:0DB8:0:0::9 ::ffff:192.0.2.1 5000 443\r\n',
      { version: 1, ...ends('2001:db8::9', '192.0.2.1') },
    ],
    'v1 UNKNOWN': ['PROXY UNKNOWN anything at all\r\n', { version: 1 }],
    'v1 with no true address': ['PROXY TCP4 <b> 192.0.2.1 5000 99999\r\n', { version: 1 }],
    'v2 for IPv4': [v2('21 11', INET), { version: 2, ...ENDS }],
    'v2 for IPv6': [
      v2('21 21', hex(`20010db8${'0'.repeat(23)}9 ${'0'.repeat(31)}1 1388 01bb`)),
      { version: 2, ...ends('2001:db8::9', '::1') },
    ],
    'v2 LOCAL, whose addresses mean nothing': [v2('20 11', INET), { version: 2, local: true }],
    'v2 for a Unix socket': [v2('21 31', Buffer.alloc(216), tlv(2, 'a.test')), { version: 2, authority: 'a.test' }],
    'v2 too short for its addresses': [v2('21 11', INET.subarray(0, 9)), { version: 2 }],
    'v2 with TLVs': [
      v2(
        '21 11',
        INET,
        tlv(3, 'crc.'),
        tlv(1, 'h2'),
        tlv(2, 'a.test'),
        tlv(0x20, hex('01 00000000'), tlv(0x21, 'TLSv1.3'), tlv(0x22, 'a person')),
        tlv(0xea, '\x01vpce-1'),
        hex('02 ffff 61'),
      ),
      { version: 2, ...ENDS, alpn: 'h2', authority: 'a.test', tls: 'TLSv1.3', vpcEndpoint: 'vpce-1' },
    ],
    'two in a row': [`${V1}PROXY UNKNOWN\r\n`, { version: 1, ...ENDS }],
  } as Record<string, [string | Buffer, object]>),
)('reads %s, wherever the packets are cut', (_, [header, expected]) => {
  for (const split of everySplit([client(header, get().bytes)])) {
    const { record, calls } = watch([...split, answer()]);
    expect([record.transport?.proxy, record.client.address, calls]).toEqual([expected, '10.0.0.1', ['GET / 200']]);
  }
});

test('passes over the largest header there can be', () => {
  const { record, calls } = watch([client(v2('21 11', INET, tlv(4, Buffer.alloc(65_520)))), get(), answer()]);
  expect([record.transport?.proxy, calls]).toEqual([{ version: 2, ...ENDS }, ['GET / 200']]);
});

test('reads what follows as HTTP/2 or TLS, with or without a SYN before it', () => {
  const hello = hex(`160301002d 01000029 0303${'00'.repeat(32)} 00 00021301 0100`);
  for (const start of ['established', 'joined'] as const) {
    const after = (bytes: string | Buffer) => watch([client(V1, bytes)], start).record;
    const transport = { proxy: ENDS };
    expect(after('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n')).toMatchObject({ protocol: 'http/2', transport });
    expect(after(hello)).toMatchObject({ protocol: 'tls', transport, wait: { state: 'tls_handshake' } });
  }
});

test('blames the header only for a refusal that nothing else can have drawn', () => {
  const refusal = answer(400, 'Connection: close');
  const blamed = (...steps: Parameters<typeof watch>[0]) => watch([client(V1), ...steps]).facts?.clientSpoke;
  expect(blamed(refusal, get(), ...serverCloses)).toBe('proxy');
  expect(blamed(server(hex('1503030002020a')), ...serverCloses)).toBe('proxy');
  expect(blamed(get(), refusal, ...serverCloses)).toBeUndefined();
  expect(blamed(client.fin, refusal, server.fin)).toBeUndefined();
  expect(blamed(60_000, answer(408, 'Connection: close'), ...clientCloses)).toBeUndefined();
});
