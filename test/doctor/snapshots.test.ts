// The doctor's rules on the kernel's view. A snapshot gives the same findings directly and from a file.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { withShortages } from '../../src/doctor/shortages.js';
import { asMinimum, reuseOf } from '../../src/model/groups.js';
import { inspectionOf } from '../../src/observe/kernel/groups.js';
import { recordsOf } from '../../src/observe/kernel/records.js';
import { BUDGETS, openStore, readCopy, snapshotAsStore } from '../../src/store/index.js';
import { ImportTarget, SnapshotTarget } from '../../src/store/write/index.js';
import { accepted, AT, dialled, processOf, SHOP, snapshotOf, socket } from '../support/kernel.js';
import { tempDir } from '../support/recording.js';

const [MINUTE, HOUR] = [60_000, 3_600_000];

function save(snapshots, file = join(tempDir(), 'snapshot.db')) {
  const target = new SnapshotTarget(file);
  for (const snapshot of snapshots) target.save(recordsOf(snapshot));
  target.close();
  return file;
}

function ask(file, question) {
  const store = openStore(file);
  try {
    return question(store);
  } finally {
    store.close();
  }
}

/** Among equals, any may be the examples. */
const withoutExamples = (finding) => ({ ...finding, connections: finding.connections.length });

function findingsOn(sockets) {
  const { findings, checked } = diagnose(snapshotAsStore(recordsOf(snapshotOf(sockets))));
  const stored = ask(save([snapshotOf(sockets)]), diagnose);
  expect(stored.findings.map(withoutExamples)).toEqual(findings.map(withoutExamples));
  expect(stored.checked.connections).toBe(checked.connections);
  return findings;
}

const closeWait = (quietMs, more = {}) => ({ state: 'CLOSE_WAIT', quietMs, ...more }) as const;
const trickle = (index) => ({ quietMs: MINUTE + index * 2000 });
const ports = (used) => ({ ports: { used, limit: 100 } });
const timeWait = { state: 'TIME_WAIT', inode: 0, info: null } as const;
const NOBODY = { kind: 'nobody' };

const queue = (receiveQueue, sendQueue) => ({ listener: socket({ state: 'LISTEN', receiveQueue, sendQueue }) });
const shut = (quietMs) => ({ sendQueue: 9e5, timer: 'probe', quietMs }) as const;
const unacknowledged = (sendQueue, quietMs, bytesAcked = 100) =>
  ({
    sendQueue,
    timer: 'retransmit',
    retries: 8,
    retryMs: 51_200,
    quietMs,
    info: { segmentsResent: 8, bytesAcked },
  }) as const;

const TROUBLE = [
  ['mtu_black_hole', dialled(1, unacknowledged(9000, MINUTE, 1)), 'although the handshake had passed'],
  ['accept_backlog', accepted(3, { inode: 0, quietMs: 2000 }, queue(3, 2)), 'is full: 3 connections wait'],
  [
    'accept_backlog',
    accepted(3, { inode: 0, quietMs: MINUTE }, queue(3, 511)),
    'in its accept queue for at least 60 s',
  ],
  ['slow_reader', accepted(1, shut(30_000)), 'is not reading'],
  ['packet_loss', dialled(1, unacknowledged(90, MINUTE)), 'stopped getting through'],
  ['packet_loss', dialled(1, unacknowledged(9000, MINUTE, 1e6)), 'stopped getting through'],
  ['packet_loss', dialled(1, unacknowledged(9000, HOUR)), 'a NAT or firewall may have forgotten it'],
  ['mtu_black_hole', dialled(1, unacknowledged(9000, MINUTE)), 'probably do not get through'],
  [
    'connect_failing',
    [
      ...dialled(5, { state: 'SYN_SENT', retries: 5, retryMs: 32_000 }),
      ...dialled(200, { quietMs: 40_000 }, {}, 50_000),
    ],
    '5 attempts',
  ],
  [
    'close_wait_leak',
    accepted(3, closeWait(30_000)),
    'held 3 connections in CLOSE_WAIT for at least 30 s: the client at 10.0.0.2',
  ],
  [
    'close_wait_leak',
    dialled(1, closeWait(HOUR)),
    'The app (shop) has held 1 connection in CLOSE_WAIT for at least 1 h',
  ],
  [
    'close_wait_leak',
    accepted(10, closeWait(0, { info: null })),
    'did not tell since when, but so many at once are probably',
  ],
  [
    'close_wait_leak',
    accepted(10, closeWait(HOUR, { timer: 'keep_alive', info: { ackedAgoMs: 5000 } })),
    'probably a leak',
  ],
  [
    'unread_input',
    accepted(2, { receiveQueue: 78, quietMs: MINUTE }),
    'on 2 connections for at least 60 s: up to 78 bytes each',
  ],
  ['unread_input', dialled(2, { receiveQueue: 32_768, quietMs: MINUTE }), 'has left input from the upstream'],
  [
    'no_idle_timeout',
    accepted(2, { quietMs: HOUR }),
    'silent for at least 1 h, with no TCP keep-alive. So it probably',
  ],
  [
    'connection_leak',
    dialled(50, trickle),
    'has 50 connections open to the upstream 10.0.0.1:8080 that have been silent',
  ],
  ['connect_failing', dialled(2, { state: 'SYN_SENT', retries: 5, retryMs: 32_000 }), 'to connect for at least 31 s'],
  [
    'out_of_descriptors',
    accepted(3, {}, { owner: processOf({ descriptors: 1024 }) }),
    'has all of its 1,024 file descriptors',
  ],
  ['out_of_descriptors', accepted(3, {}, { owner: processOf({ descriptors: 922 }) }), '922 of its 1,024'],
  ['out_of_ports', dialled(95, {}, ports(95)), 'taken 95 of the 100 ephemeral ports. 95 of them are held by shop'],
  [
    'out_of_ports',
    [...dialled(99, timeWait, { ...ports(100), owner: NOBODY }), ...dialled(1, {}, ports(100), 50_000)],
    'TIME_WAIT',
  ],
] as const;

test.each(TROUBLE)('%s, case %#', (rule, sockets, words) => {
  const findings = findingsOn(sockets);
  expect(findings).toMatchObject([{ rule, summary: expect.stringContaining(words) }]);
  expect(findings[0].summary).toMatch(/That is as of 2026-03-01 12:00:00 UTC\.$/);
});

test.each([
  ['clients that closed a moment ago', accepted(200, closeWait(29_999))],
  ['a half-closed connection that still gets its response', accepted(20, closeWait(HOUR, { info: { sentAgoMs: 10 } }))],
  ['a few in CLOSE_WAIT for nobody knows how long', accepted(9, closeWait(0, { info: null }))],
  ['session tickets that a client has not read', dialled(5, { receiveQueue: 32_767, quietMs: HOUR })],
  ['connections that are silent for less than an hour', accepted(5, { quietMs: HOUR - 1 })],
  ['silent connections with TCP keep-alive', accepted(5, { quietMs: 9 * HOUR, timer: 'keep_alive' })],
  ['silent connections whose peer is here too', [...accepted(5, { quietMs: HOUR }), ...dialled(5, { quietMs: HOUR })]],
  ['a pool that was filled at once', dialled(200, (index) => ({ quietMs: HOUR + index }))],
  ['a pool that grew in three bursts', dialled(200, (index) => ({ quietMs: HOUR + (index % 3) * MINUTE }))],
  ['a pool in use', dialled(200, (index) => ({ ...trickle(index), info: { segmentsSent: index < 3 ? 900 : 2 } }))],
  ['a reader in a pause', accepted(3, shut(29_999))],
  ['one vanished client among many', [...accepted(1, unacknowledged(90, MINUTE)), ...accepted(10, {}, {}, 50_000)]],
  [
    'one bad line among many small segments',
    [
      ...accepted(1, { info: { segmentsSent: 99, segmentsResent: 30 } }),
      ...accepted(10, { info: { segmentsSent: 9000 } }, {}, 50_000),
    ],
  ],
  ['a small pool', dialled(49, trickle)],
  ['a process with a tenth of its descriptors free', accepted(3, {}, { owner: processOf({ descriptors: 921 }) })],
  ['a lost segment in a long transfer', accepted(3, { info: { segmentsSent: 9000, segmentsResent: 2 } })],
  [
    'a moment in the accept queue',
    accepted(3, { inode: 0 }, { forMs: 5, listener: socket({ state: 'LISTEN', receiveQueue: 3, sendQueue: 2 }) }),
  ],
])('nothing is raised for %s', (_, sockets) => {
  expect(findingsOn(sockets)).toEqual([]);
});

test('heavy loss shows in the counters', () => {
  const findings = findingsOn(dialled(2, { info: { segmentsSent: 500, segmentsResent: 40 } }));
  expect(findings).toMatchObject([{ rule: 'packet_loss', summary: expect.stringContaining('80 of 1,000 segments') }]);
});

test('among many sockets, the few that are silent are found and the many counted exactly', () => {
  const sockets = [
    ...accepted(2, { quietMs: HOUR }),
    ...accepted(700, { quietMs: MINUTE }, {}, 41_000),
    ...dialled(701, trickle, {}, 50_000),
  ];
  expect(findingsOn(sockets).map(({ rule, count }) => `${rule} ${count}`)).toEqual([
    'connection_leak 701',
    'no_idle_timeout 2',
  ]);
});

test('a shortage of descriptors is told once, and beside the leak that makes it', () => {
  const own = { owner: processOf({ descriptors: 1024 }) };
  const findings = findingsOn([...accepted(5, closeWait(HOUR), own), ...dialled(2, {}, own, 50_000)]);
  expect(findings.map(({ rule, severity }) => `${severity} ${rule}`)).toEqual([
    'error out_of_descriptors',
    'warning close_wait_leak',
  ]);
});

test.each([
  [1024, 0, ['error: Process 4242 (shop) has all of its 1,024 file descriptors open']],
  [922, 0, ['warning: Process 4242 (shop) has 922 of its 1,024 file descriptors open']],
  [921, 0, []],
  [1024, 3, ['error: A process of shop has all of its 1,024 file descriptors open']],
])('a process with %i descriptors and %i connections is judged once', (descriptors, count, told) => {
  const owner = processOf({ descriptors });
  const snapshot = snapshotOf(accepted(count, {}, { owner }), { asked: [owner] });
  const { findings } = withShortages(diagnose(snapshotAsStore(recordsOf(snapshot))), inspectionOf(snapshot, MINUTE));
  expect(findings.map(({ severity, summary }) => `${severity}: ${summary.split('. ')[0]}`)).toEqual(told);
});

test('totals claim no requests and no reuse for a snapshot', () => {
  const top = (store) => store.top({}, { group: 'server', limit: 9, budget: BUDGETS.exact });
  const [group] = ask(save([snapshotOf(accepted(3))]), top).groups;
  expect([group.joinedLate, asMinimum(group, group.requests, '0'), reuseOf(group)]).toEqual([3, '?', '']);
  expect([0, 1].map((reused) => reuseOf({ ...group, requests: 4, reused }))).toEqual(['?', '≥ 33%']);
});

test('a leak whose both ends are in the snapshot is one finding', () => {
  const ends = [
    ...accepted(4, closeWait(HOUR)),
    ...dialled(4, { state: 'FIN_WAIT2', quietMs: HOUR }, { owner: processOf({ pid: 5, name: 'curl' }) }),
  ];
  expect(findingsOn(ends)).toMatchObject([{ rule: 'close_wait_leak', service: 'shop', count: 4 }]);
});

const leak = (count, own = {}, more = {}) => snapshotOf(accepted(count, closeWait(HOUR), more), own);
const counts = (file) => ask(file, diagnose).findings.map(({ count }) => count);

test('a snapshot with no socket in it is not taken for a file that has lost its log', () => {
  expect(ask(save([snapshotOf([])]), (store) => store.losses())).toEqual([]);
});

test('a later snapshot takes the place of an earlier one', () => {
  expect(counts(save([leak(5), leak(5, { at: AT + MINUTE })]))).toEqual([5]);
  expect(counts(save([leak(5), leak(2, { at: AT + MINUTE })]))).toEqual([2]);
  expect(counts(save([leak(5), leak(0, { asked: [SHOP] })]))).toEqual([]);
  expect(counts(save([leak(5), leak(5, {}, { owner: processOf({ pid: 9 }) })]))).toEqual([5]);
});

test('but not for another port, or for a process that has been restarted since', () => {
  expect(counts(save([leak(5), leak(0, { asked: [SHOP], port: 9090 })]))).toEqual([5]);
  expect(counts(save([leak(5), leak(0, { asked: [processOf({ birth: 999 })] })]))).toEqual([5]);
});

test.each([false, true])('importing two snapshots keeps the later, whole (later first: %s)', (reversed) => {
  const whole = (at) =>
    snapshotOf([...accepted(3, closeWait(HOUR)), ...dialled(3, { state: 'FIN_WAIT2', quietMs: HOUR })], { at });
  const files = [save([whole(AT)]), save([whole(AT + 2000)])];
  const target = new ImportTarget(join(tempDir(), 'all.db'), { maxSize: -1, maxAge: -1 });
  for (const file of reversed ? files.toReversed() : files)
    target.merge([...readCopy(file, file, () => {})].map(({ part }) => part));
  expect(target.report().conflicts).toBe(0);
  target.close();
  expect(ask(target.file, diagnose)).toEqual(ask(files[1], diagnose));
});
