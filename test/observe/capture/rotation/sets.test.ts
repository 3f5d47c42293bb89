import fc from 'fast-check';
import { expect, test } from 'vitest';
import { rotatedSets } from '../../../../src/observe/capture/rotation/sets.js';
import { Surveyor } from '../../../../src/observe/capture/rotation/survey.js';
import { Conversation, START } from '../support/conversation.js';
import { captured, pcapng, pcapOf } from '../support/files.js';

function surveyOf(path: string, bytes: Buffer) {
  const surveyor = new Surveyor(path);
  surveyor.push(bytes);
  return surveyor.end(false);
}

/** One long connection, in files of a second each. */
function rotated(names: string[], { skewMs = 0, ...options } = {}) {
  const talk = new Conversation({ time: START + skewMs, ...options }).open();
  return names.map((name) => {
    for (let n = 0; n < 4; n++) talk.exchange().wait(247);
    return surveyOf(name, pcapOf(talk.packets.splice(0)));
  });
}

const named = (count: number, name: (n: number) => string) => Array.from({ length: count }, (_, n) => name(n));
const padded = (n: number, width = 2) => String(n).padStart(width, '0');
const clock = (n: number) => new Date(START + (52 + n) * 1000).toISOString().slice(0, 19);

/** For each set, its label and then its files, with the reason for any hole. */
const sorted = (surveys) =>
  rotatedSets(surveys).sets.map(({ label, files }) => [
    label,
    ...files.flatMap(({ survey, hole }) => (hole ? [`(${hole})`, survey.path] : survey.path)),
  ]);

function inAnyOrder(surveys, expected: string[][]) {
  fc.assert(
    fc.property(fc.shuffledSubarray(surveys, { minLength: surveys.length }), (shuffled) => {
      expect(new Set(sorted(shuffled))).toEqual(new Set(expected));
    }),
    { seed: 1, numRuns: 5 },
  );
}

test.each([
  ['-C', 'capture.pcap', named(300, (n) => `capture.pcap${n || ''}`)],
  ['-W', 'capture.pcap', named(12, (n) => `capture.pcap${padded((n + 7) % 12)}`)],
  ['-z', 'capture.pcap', ['capture.pcap.gz', 'capture.pcap1.zst', 'capture.pcap2']],
  ['-G', 'web1.pcap', named(5, (n) => `web1-${clock(n)}.pcap`)],
  ['-G with only a time', 'capture.pcap', named(5, (n) => `${clock(n)}.pcap`)],
  [
    '-G with the time last',
    'web1.pcap',
    named(
      5,
      (n) =>
        `web1.pcap.${clock(n * 5)
          .slice(11)
          .replaceAll(':', '')}`,
    ),
  ],
  ['-G and -C', 'web1.pcap', named(6, (n) => `web1-${clock(n >> 1)}.pcap${n % 2 || ''}`)],
  ['dumpcap', 'eth0.pcapng', named(4, (n) => `eth0_${padded(n + 1, 5)}_${clock(n).replace(/\D/g, '')}.pcapng`)],
  ['any names', 'monday.pcap', ['monday.pcap', 'later.pcap', 'b/last.cap']],
])('the files of %s are one set', (_, label, names) => {
  inAnyOrder(rotated(names), [[label, ...names]]);
});

// At 1 s, each file of one host begins just where one of the other's ends. At 10 s, the two sets do not overlap.
test.each([0, 0.2, -900, 1000, 10_000])('two hosts whose clocks are %d ms apart keep their own sets', (skewMs) => {
  for (const [label, name] of [
    [(host) => `web${host}.pcap`, (host, n) => `web${host}.pcap${n || ''}`],
    [(host) => `web${host}/capture.pcap`, (host, n) => `web${host}/capture.pcap${n}`],
    [(host) => `web${host}.pcap`, (host, n) => `web${host}-${clock(n)}.pcap`],
    [(host) => `dump-web${host}.pcap`, (host, n) => `dump-${clock(n)}-web${host}.pcap`],
  ] as const) {
    const [one, two] = [1, 2].map((host) => named(4, (n) => name(host, n)));
    inAnyOrder(
      [...rotated(one), ...rotated(two, { skewMs: skewMs || 0.001 })],
      [
        [label(1), ...one],
        [label(2), ...two],
      ],
    );
  }
});

test.each([
  ['the same packets by another clock', {}, ['host01.pcap', 'host02.pcap']],
  ['another server', { serverPort: 81, port: 50_001 }, ['host01.pcap', 'host02.pcap']],
  ['another run', { port: 50_001 }, ['run1.pcap', 'run2.pcap']],
  ['another name', { port: 50_001 }, ['before.pcap', 'after.pcap']],
])('a later file with %s is no continuation', (_, options, [first, second]) => {
  const files = [...rotated([first]), ...rotated([second], { skewMs: 1000, ...options })];
  expect(sorted(files)).toEqual([
    [first, first],
    [second, second],
  ]);
});

test('a hole is known by a counter, and suspected from a pause', () => {
  expect(sorted(rotated(['c.pcap', 'c.pcap1', 'c.pcap2']).toSpliced(1, 1))).toEqual([
    ['c.pcap', 'c.pcap', '(counter)', 'c.pcap2'],
  ]);
  const names = named(5, (n) => `c-${clock(n)}.pcap`);
  expect(sorted(rotated(names).toSpliced(2, 1))).toEqual([['c.pcap', ...names.with(2, '(silence)')]]);
});

test('a file that is cut off leaves a hole after it', () => {
  const { packets } = new Conversation().open().exchange().exchange();
  const files = [surveyOf('c0', pcapOf(packets.slice(0, 5)).subarray(0, -1)), surveyOf('c1', pcapOf(packets.slice(5)))];
  expect(sorted(files)).toEqual([['c', 'c0', '(broken)', 'c1']]);
});

test('a copy is passed over, even a converted or a shorter one, and a file that only begins alike is not', () => {
  const talk = new Conversation().open();
  for (let n = 0; n < 200; n++) talk.exchange();
  const { packets } = talk;
  const { sets, copies } = rotatedSets([
    surveyOf('short', pcapOf(packets.slice(0, 520))),
    surveyOf('whole', pcapOf(packets)),
    surveyOf('converted', pcapng(captured(packets))),
    surveyOf('filtered', pcapOf(packets.toSpliced(300, 1))),
  ]);
  expect(sets.map(({ label }) => label)).toEqual(['whole', 'filtered']);
  expect(copies.map((pair) => pair.map(({ path }) => path).join(' in '))).toEqual([
    'converted in whole',
    'short in whole',
  ]);
});
