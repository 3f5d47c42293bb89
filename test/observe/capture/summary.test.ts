import { expect, test } from 'vitest';
import { Importer } from '../../../src/observe/capture/importer.js';
import { summaryOf, warningsOf } from '../../../src/observe/capture/summary.js';
import { UNTRACED } from '../../../src/recorder/trace/tracer.js';
import { Conversation, START } from './support/conversation.js';
import { captured, pcap, pcapOf } from './support/files.js';
import { hex, ip, LINKS, MACS, udp } from './support/packets.js';

const { packets } = new Conversation().open().exchange().close('client');

function said(file: Buffer) {
  const importer = new Importer(UNTRACED, 'in.pcap');
  importer.push(file);
  importer.close();
  return [...summaryOf(importer.tally), ...warningsOf(importer.tally)].join('\n');
}

const frames = (...all: Buffer[]) => all.map((bytes) => ({ time: START, bytes }));
const ofType = (type: string) => Buffer.concat([MACS, hex(type), Buffer.alloc(46)]);
const [ARP, DNS] = [ofType('0806'), LINKS.Ethernet.wrap(udp(packets[0], 53, Buffer.alloc(20)))];

test('what is passed over is counted by kind, first what may hold TCP', () => {
  const ipsec = LINKS.Ethernet.wrap(ip(packets[0], { protocol: 50 }));
  expect(said(pcap([...frames(ARP, DNS, DNS, ipsec), ...captured(packets)]))).toContain(
    'Passed over 4 packets.\n  1  encrypted IPsec: may hold TCP\n  2  UDP\n  1  ARP',
  );
});

test('past eight kinds, the rest share a line', () => {
  const kinds = Array.from({ length: 10 }, (_, n) => ofType(`700${n}`));
  expect(said(pcap(frames(...kinds)))).toMatch(/0x7007: may hold TCP\n +2 {2}of 2 other kinds$/);
});

test('"none is TCP" is said only when that is known', () => {
  expect(said(pcap(frames(ARP, DNS)))).toContain(': none is TCP.');
  for (const file of [
    pcap(frames(ARP, ofType('7000'))),
    pcap(captured(packets), { linkType: 147 }),
    pcap(captured(packets, LINKS.Ethernet, 40)),
  ]) {
    expect(said(file)).toContain(': no TCP could be read in them.');
  }
});

test('a file without timestamps is named as such', () => {
  expect(said(pcapOf(packets.map((packet) => ({ ...packet, time: 0 }))))).toMatch(
    /^Imported 1 connection and 1 request from 9 packets \(no timestamps\)\.[^]*The capture has no timestamps/,
  );
});

test.each([
  ['client', 50_000],
  ['server', 8080],
])("a capture of only the %s's packets is named as such, and not blamed on a small buffer", (side, port) => {
  const text = said(pcapOf(packets.filter(({ from }) => from.port === port)));
  expect(text).toContain(`only the ${side}'s packets of 1 connection`);
  expect(text).not.toContain('larger buffer');
});

test('time that runs backwards is told of: by over a second, or at all where files were joined', () => {
  const backBy = (ms: number) => [packets[0], { ...packets[1], time: START - ms }];
  expect(said(pcapOf(backBy(1000)))).not.toContain('backwards');
  expect(said(pcapOf(backBy(1001)))).toContain('Time runs backwards by 1.0 s at packet 2.');
  const [early, late] = [pcapOf(packets.slice(0, 4)), pcapOf(packets.slice(4))];
  expect(said(Buffer.concat([early, late]))).not.toContain('backwards');
  expect(said(Buffer.concat([late, early]))).toContain('Time runs backwards by 8.0 ms at packet 6.');
});
