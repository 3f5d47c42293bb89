import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FRAGMENT_WAIT_MS, MAX_FRAGMENT_BYTES, MAX_FRAGMENTS } from '../../../src/observe/capture/fragments.js';
import { PacketReader } from '../../../src/observe/capture/packet-reader.js';
import { Conversation } from './support/conversation.js';
import { ACK, FIN, fragments, hex, ip, LINKS, udp } from './support/packets.js';

const TEXT = Array.from({ length: 60 }, (_, n) => `${n},`).join('');
const packetOf = (text = TEXT, ipv6 = false) => new Conversation({ ipv6 }).send('client', text, FIN | ACK).packets[0];

function read(datagrams: Buffer[], { apartMs = 0, snapLength = Infinity } = {}) {
  const skipped = {};
  const reader = new PacketReader(({ name }, packets) => (skipped[name] = (skipped[name] ?? 0) + packets));
  const segments = datagrams.flatMap((bytes, n) => {
    const end = Math.min(bytes.length, snapLength);
    return reader.read({ linkType: 101, time: n * apartMs, bytes, start: 0, end, wireLength: bytes.length }) ?? [];
  });
  reader.end();
  return { segments, skipped, text: segments.map(({ payload }) => payload).join('') };
}

test('fragments of any size and order give each byte once, and the FIN last, also those of a tunnel', () => {
  const orders = fc.array(fc.nat(), { minLength: 40, maxLength: 40 });
  fc.assert(
    fc.property(fc.boolean(), fc.boolean(), fc.integer({ min: 1, max: 20 }), orders, (ipv6, tunnel, eighths, order) => {
      const packet = packetOf(TEXT, ipv6);
      const vxlan = udp(packetOf(), 4789, Buffer.concat([hex('08000000 00000100'), LINKS.Ethernet.wrap(ip(packet))]));
      const parts = fragments(packet, eighths * 8, tunnel ? { protocol: 17, body: vxlan.subarray(20) } : {});
      const { segments, skipped, text } = read(
        parts.toSorted((a, b) => order[parts.indexOf(a)] - order[parts.indexOf(b)]),
      );
      expect({ text, skipped }).toEqual({ text: TEXT, skipped: {} });
      expect(segments.map(({ seq, flags }) => [seq, flags])).toEqual(
        segments.length === 1
          ? [[1000, FIN | ACK]]
          : [
              [1000, ACK],
              [1000 + segments[0].length, FIN | ACK],
            ],
      );
    }),
    { seed: 1, numRuns: 200 },
  );
});

test('a first fragment alone gives its bytes, and the others alone are counted', () => {
  const [first, ...rest] = fragments(packetOf(), 80);
  expect(read([first])).toEqual(expect.objectContaining({ text: TEXT.slice(0, 48), skipped: {} }));
  expect(read(rest)).toMatchObject({ segments: [], skipped: { 'IP fragments without the rest': 2 } });
});

test('a fragment seen twice counts once, and an id that comes round again starts afresh', () => {
  const [a, b, c] = fragments(packetOf(), 80);
  expect(read([b, b, c, a]).text).toBe(TEXT);
  expect(read([fragments(packetOf('x'.repeat(200)), 80)[1], b, c, a]).text).toBe(TEXT);
});

test('the snap length costs bytes, and not their count', () => {
  const { segments, text } = read(fragments(packetOf(), 80).reverse(), { snapLength: 60 });
  expect({ text, length: segments[0].length }).toEqual({ text: TEXT.slice(0, 8), length: TEXT.length });
});

test('fragments of other traffic are each counted as what they are', () => {
  expect(read(fragments(packetOf(), 80, { protocol: 17 })).skipped).toEqual({ UDP: 3 });
});

test('the rest is awaited for 30 s', () => {
  const after = (ms: number) => read(fragments(packetOf(), 160), { apartMs: ms }).text;
  expect(after(FRAGMENT_WAIT_MS)).toBe(TEXT);
  expect(after(FRAGMENT_WAIT_MS + 1)).toBe(TEXT.slice(0, 128));
});

test('a datagram may have 256 fragments and 65,535 bytes', () => {
  const lengthRead = (bytes: number, size: number) =>
    read(fragments(packetOf('x'.repeat(bytes - 32)), size)).text.length;
  expect([0, 1].map((more) => lengthRead(MAX_FRAGMENTS * 8 + more, 8))).toEqual([MAX_FRAGMENTS * 8 - 32, 0]);
  expect([0, 1].map((more) => lengthRead(65_535 + more, 32_768))).toEqual([65_503, 32_736]);
});

test('past 16 MB, the oldest are let go', () => {
  const [first, last] = fragments(packetOf(), 160);
  const large = packetOf('x'.repeat(65_000));
  const others = Array.from(
    { length: MAX_FRAGMENT_BYTES / 32_768 },
    (_, n) => fragments(large, 32_768, { id: n + 2 })[0],
  );
  const isWhole = (between: Buffer[]) => read([last, ...between, first]).text.endsWith(TEXT);
  expect([isWhole(others.slice(1)), isWhole(others)]).toEqual([true, false]);
});
