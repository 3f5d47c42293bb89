import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CaptureReader } from '../../../src/observe/capture/capture-reader.js';
import { MAX_PACKET_BYTES } from '../../../src/observe/capture/frame.js';
import { MAX_BLOCK_BYTES, MAX_INTERFACES } from '../../../src/observe/capture/pcapng.js';
import { START } from './support/conversation.js';
import { block, cut, pcap, pcapng } from './support/files.js';
import { hex, u32 } from './support/packets.js';

function read(file: Buffer, sizes = [file.length], frames = []) {
  const reader = new CaptureReader('in.pcap', ({ linkType, time, bytes, start, end, wireLength }) =>
    frames.push({ linkType, time, bytes: bytes.subarray(start, end), wireLength }),
  );
  for (const chunk of cut(file, sizes)) reader.push(chunk);
  return { whole: reader.end(), frames };
}

const frame = (text: string, time = START) => ({ linkType: 1, time, bytes: Buffer.from(text), wireLength: 100 });
const FRAMES = [frame('first', START + 0.125), frame('the second', START + 1999.5)];

const anyFrames = fc.array(
  fc.record({
    linkType: fc.constant(1),
    time: fc.integer({ min: 0, max: 2 ** 31 }).map((eighths) => START + eighths / 8),
    bytes: fc.uint8Array({ maxLength: 70, size: 'max' }).map((bytes) => Buffer.from(bytes)),
    wireLength: fc.integer({ min: 70, max: 70_000 }),
  }),
);
const anyWriter = fc.oneof(
  fc.record({ bigEndian: fc.boolean(), nanoseconds: fc.boolean() }).map((options) => (all) => pcap(all, options)),
  fc.tuple(fc.boolean(), fc.constantFrom(undefined, 6, 7, 9, 0x80 | 30)).map(
    ([bigEndian, resolution]) =>
      (all) =>
        pcapng(all, { bigEndian, interfaces: [{ linkType: 1, resolution }] }),
  ),
);
const anySizes = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1 });

test('frames come back as written, in any format, byte order and precision, wherever the input is cut', () => {
  fc.assert(
    fc.property(anyFrames, anyWriter, anySizes, (frames, write, sizes) => {
      expect(read(write(frames), sizes)).toEqual({ whole: true, frames });
    }),
    { seed: 1, numRuns: 200 },
  );
});

test.each([pcap, pcapng])('a file that is cut off at any byte gives its whole packets, and says so (%o)', (write) => {
  const file = write(FRAMES);
  const ends = [0, 1, 2].map((count) => write(FRAMES.slice(0, count)).length);
  for (let length = ends[0]; length <= file.length; length++) {
    const frames = FRAMES.slice(0, ends.filter((end) => end <= length).length - 1);
    expect(read(file.subarray(0, length))).toEqual({ whole: ends.includes(length), frames });
  }
});

test('files that were joined with cat read as one, each in its own byte order and link type', () => {
  const expected = [...FRAMES, ...FRAMES.map((each) => ({ ...each, linkType: 101 }))];
  const second = { bigEndian: true, nanoseconds: true, linkType: 101, interfaces: [{ linkType: 101, resolution: 9 }] };
  for (const write of [pcap, pcapng]) {
    expect(read(Buffer.concat([write(FRAMES), write(FRAMES, second)]), [7]).frames).toEqual(expected);
  }
});

test("the modified pcap of some routers has eight more bytes in each packet's header", () => {
  const records = FRAMES.map((each) => pcap([each]).subarray(24));
  const longer = records.flatMap((record) => [record.subarray(0, 16), Buffer.alloc(8, 1), record.subarray(16)]);
  const file = Buffer.concat([hex('34cdb2a1'), pcap([]).subarray(4), ...longer]);
  expect(read(file, [5])).toEqual({ whole: true, frames: FRAMES });
});

describe('pcapng', () => {
  test('each interface has its own link type, resolution and offset', () => {
    const interfaces = [
      { linkType: 1, resolution: 3 },
      { linkType: 113, resolution: 9 },
      { linkType: 0, resolution: 0x80 | 10, offsetSeconds: 1_500_000_000 },
    ];
    const frames = [2, 0, 1].map((number) => ({ ...frame('x', START + 250), interface: number }));
    const found = read(pcapng(frames, { interfaces })).frames.map(({ linkType, time }) => [linkType, time - START]);
    expect(found).toEqual([0, 1, 113].map((linkType) => [linkType, 250]));
  });

  test('blocks of other kinds are passed over, and a simple packet takes the time of the one before', () => {
    const simple = block(3, [hex('03000000'), Buffer.from('abc')]);
    const { frames } = read(Buffer.concat([pcapng([FRAMES[0]]), block(0xbad, [Buffer.alloc(40, 6)]), simple]));
    expect(frames).toEqual([FRAMES[0], { ...frame('abc', FRAMES[0].time), wireLength: 3 }]);
  });

  test('a section may have 65,536 interfaces and no more', () => {
    const one = block(1, [hex('0100 0000 00000000')]);
    const having = (count: number) => Buffer.concat([pcapng([], { interfaces: [] }), ...Array(count).fill(one)]);
    expect(read(having(MAX_INTERFACES)).whole).toBe(true);
    expect(() => read(having(MAX_INTERFACES + 1))).toThrow('more than 65,536 interfaces');
  });
});

describe('a length that lies', () => {
  const patched = (file: Buffer, at: number, value: number) => {
    const copy = Buffer.from(file);
    copy.writeUInt32LE(value, at);
    return copy;
  };
  const packetAt = pcapng([]).length;

  test('is refused from its header alone, one past the limit', () => {
    const claiming = (length: number) => patched(pcap(FRAMES), 32, length).subarray(0, 40);
    expect(read(claiming(MAX_PACKET_BYTES))).toEqual({ whole: false, frames: [] });
    expect(() => read(claiming(MAX_PACKET_BYTES + 1))).toThrow(
      'in.pcap is damaged at byte 24: a packet claims 1,048,577 bytes, and the limit is 1 MB.',
    );
    expect(read(patched(pcapng(FRAMES), packetAt + 4, MAX_BLOCK_BYTES)).whole).toBe(false);
    expect(() => read(patched(pcapng(FRAMES), packetAt + 4, MAX_BLOCK_BYTES + 4))).toThrow('the limit is 16 MB');
  });

  test.each([
    [4, 0, 'impossible length 0'],
    [4, 54, 'impossible length 54'],
    [4, 44, 'two lengths differ'],
    [8, 7, 'names interface 7'],
    [12, 0xffffffff, 'impossible time'],
    [20, 0xfffffff0, 'longer than its block'],
  ])('in a pcapng packet, at byte %i as %i, is "%s"', (at, value, message) => {
    expect(() => read(patched(pcapng(FRAMES), packetAt + at, value))).toThrow(message);
  });

  test('spares the packets before it, but not one that changed line endings have grown', () => {
    const packets = [frame('sound'), frame('two\nlines'), frame('after', START + 500)];
    const converted = Buffer.from(pcap(packets).toString('latin1').replace('two\n', 'two\r\n'), 'latin1');
    const frames = [];
    expect(() => read(converted, [10], frames)).toThrow('Changed line endings');
    expect(frames).toEqual([packets[0]]);
  });
});

describe('a file that is no capture', () => {
  const LINE = '04:05:06.000001 IP 192.0.2.1.50000 > 192.0.2.2.8080: Flags [S], seq 1000, win 65495, length 0\n';
  const NOTICE = 'tcpdump: listening on lo, link-type EN10MB (Ethernet), snapshot length 262144 bytes\n';
  const RECORD = 'tcpdump -i any -w capture.pcap';

  test.each([
    ['nothing', '', `is empty. Record one with: ${RECORD}`],
    ["tcpdump's text", LINE.repeat(20), `the -w option is missing. Record one with: ${RECORD}`],
    ["tcpdump's text in UTF-16", Buffer.from(`\ufeff${LINE}`, 'utf16le'), 'the -w option is missing'],
    ["tshark's text", '    1   0.000000 192.0.2.1 → 192.0.2.2 TCP 74 50000 → 8080 [SYN] Seq=0\n', 'text that tcpdump'],
    ["tcpdump's messages", NOTICE, "holds tcpdump's messages"],
    ['a capture after 2>&1', Buffer.concat([Buffer.from(NOTICE), pcap(FRAMES)]), 'messages mixed into the capture'],
    ['a capture saved as UTF-8', pcap(FRAMES).toString(), 'saved as text'],
    [
      'a capture saved as UTF-16',
      Buffer.from(`\ufeff${pcapng(FRAMES).toString('latin1')}`, 'utf16le'),
      'saved as text',
    ],
    ['compressed again', u32(0x28b52ffd), 'is compressed twice, with zstd inside'],
    ['a later pcap', pcap(FRAMES).fill(3, 4, 5), 'is in version 3.4 of pcap, and only version 2 is known'],
    ['a later pcapng', pcapng(FRAMES).fill(2, 12, 13), 'in.pcap is in version 2.0 of pcapng, and only version 1'],
    ['the start of a header', pcap(FRAMES).subarray(0, 10), 'is cut off inside its header'],
    ['zip', 'PK\x03\x04', 'is a zip archive'],
    ['tar', `${'\0'.repeat(257)}ustar`, 'is a tar archive'],
    ['snoop', 'snoop\0\0\0', 'editcap -F pcapng'],
    [
      'anything else',
      'a log of some kind',
      `is not a packet capture (pcap or pcapng), a recording or OTLP JSON. Record one with: ${RECORD}`,
    ],
  ])('is named for what it is: %s', (_, content, message) => {
    expect(() => read(Buffer.from(content))).toThrow(message);
    expect(() => read(Buffer.from(content), [1])).toThrow(message);
  });
});
