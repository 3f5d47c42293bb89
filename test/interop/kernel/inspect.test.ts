// `conntrace inspect` on a Python program, each time in a network namespace of its own.
import { join } from 'node:path';
import { test, vi } from 'vitest';
import { diagnose } from '../../../src/doctor/index.js';
import { withStore } from '../../../src/store/index.js';
import { runCli } from '../../support/cli.js';
import { exportedSpans, jsonLines } from '../../support/fleet.js';
import { tempDir } from '../../support/recording.js';
import { eventually, inside, inspect, NOBODY, POWERLESS, startTrouble, startUnder, without } from './support.js';

// Each starts several programs, and they run side by side.
vi.setConfig({ testTimeout: 180_000, maxConcurrency: 6 });

const heldUp = ({ groups }) =>
  groups
    .filter(({ standing }) => standing !== 'fine')
    .map(({ role, server, count, condition }) => `${server.port} ${role}: ${count} ${condition}`)
    .sort();

test('--pid follows it into its namespace, and tells each trouble apart', async ({ expect, onTestFinished }) => {
  const pid = await startTrouble('everything', [], onTestFinished);
  const cwd = tempDir();
  const db = join(cwd, 'saved.db');
  const seen = await eventually(async () => {
    const now = await inspect(['--pid', pid, '--stuck-after', '1s', '--db', db]);
    expect(now.rules).toEqual([
      'accept_backlog',
      'close_wait_leak',
      'connect_failing',
      'packet_loss',
      'slow_reader',
      'unread_input',
    ]);
    return now;
  });
  expect(seen).toMatchObject({ via: 'ss', hidden: 0, notes: [] });
  expect(heldUp(seen)).toEqual([
    '7001 server: 12 peer_closed',
    '7002 server: 1 unread',
    '7003 client: 1 unread',
    '7003 server: 1 peer_not_reading',
    '7004 client: 1 unacknowledged',
    '7005 client: 1 connecting',
    '7006 server: 1 queue_full',
    '7006 server: 3 unaccepted',
  ]);
  expect(seen.groups.find(({ condition }) => condition === 'peer_closed')).toMatchObject({ unreadBytes: 60 });

  // The file gives the same findings, and so do its spans.
  const findingsIn = (file) => withStore(file, (store) => diagnose(store, { stuckAfterMs: 1000 }).findings);
  const told = (findings) => findings.map(({ rule, count, summary }) => `${rule} ${count} ${summary}`).sort();
  expect(told(await findingsIn(db))).toEqual(told(seen.findings));
  const stories = await withStore(db, (store) =>
    Array.from(store.scanConnections({}), ({ record, view }) => ({
      connection: record,
      process: view.process,
      readAt: record.seenUntil,
    })),
  );
  await runCli(['import', '-', '--db', 'spans.db'], { cwd, input: jsonLines(await exportedSpans(stories)) });
  expect(told(await findingsIn(join(cwd, 'spans.db')))).toEqual(told(seen.findings));
});

test.concurrent('workers share a socket once, and an odd name stays text', async ({ expect, onTestFinished }) => {
  const pid = await startTrouble('forked', [], onTestFinished);
  const { stdout } = await startUnder(inside(pid), ['inspect']).exited;
  expect(stdout).toContain(String.raw`a") (\x1b[2J,b  process ${pid},`);
  expect(stdout.match(/\d+ CLOSE_WAIT .*/g)).toEqual([expect.stringMatching(/^12 .* Also held by process \d+\.$/)]);
  expect(stdout).toContain('12 sockets are held up, but not known to have been for 30 s');
});

test.concurrent(
  'without the privilege to enter, or without ss, /proc still shows the leak',
  async ({ expect, onTestFinished }) => {
    const pid = await startTrouble('forked', POWERLESS, onTestFinished);
    const ways = { 'may not enter': POWERLESS, 'ss is not installed': without('ss', 'iproute2') };
    for (const [reason, under] of Object.entries(ways)) {
      const seen = await inspect(['--pid', pid], under);
      expect(seen).toMatchObject({ via: 'proc', hidden: 0, rules: ['close_wait_leak'] });
      expect(seen.notes[0]).toContain(reason);
      expect(heldUp(seen)).toEqual(['7001 server: 12 peer_closed']);
    }
  },
);

test.concurrent('another user is told what is hidden', async ({ expect, onTestFinished }) => {
  const pid = await startTrouble('forked', [], onTestFinished);
  const [bare, named] = await Promise.all([inspect([], [...inside(pid), ...NOBODY]), inspect(['--pid', pid], NOBODY)]);
  expect(bare).toMatchObject({
    via: 'ss',
    hidden: 13,
    notes: [expect.stringContaining('13 sockets is hidden for lack of permission')],
  });
  expect(bare.processes[0]).toMatchObject({ pid: null, name: 'unseen process of user 0' });
  expect(named.notes[0]).toContain(`Permission is lacking to see which sockets belong to process ${pid}`);
  expect(heldUp(named)).toEqual(['7001 server: 12 peer_closed']);
});

test.concurrent.for([
  ['descriptors', 'has all of its 32 file descriptors open'],
  ['ports', 'have taken all of the 20 ephemeral ports'],
])('it is seen to be out of %s', async ([what, words], { expect, onTestFinished }) => {
  const { findings } = await inspect(['--pid', await startTrouble(what, [], onTestFinished)]);
  expect(findings).toMatchObject([
    { rule: `out_of_${what}`, severity: 'error', summary: expect.stringContaining(words) },
  ]);
});

test.concurrent(
  'what it saved outlives it, and claims no age, requests or timers',
  async ({ expect, onTestFinished }) => {
    const cwd = tempDir();
    const cli = async (...args) => (await runCli([...args, '--db', 'saved.db'], { cwd })).stdout;
    const pid = await startTrouble('forked', [], onTestFinished);
    await cli('inspect', '--pid', pid);
    process.kill(Number(pid));
    const [open, list, csv] = await Promise.all([
      cli('open'),
      cli('list', '--source', 'kernel'),
      cli('export', '--format', 'csv'),
    ]);
    expect(open).toMatch(/ \? +half_closed +application +≥ [\d.]+ s +\?\n.*timers are not known\. That is as of 2/);
    expect(list).toMatch(/\n\S+ +\? .* \? +≥ [\d.]+ s +open: half_closed/);
    expect(csv).toMatch(/,tcp,127\.0\.0\.1,\d+,127\.0\.0\.1,7001,,,,5,0,/);
    const shown = await cli('show', csv.split('\n')[1].split(',')[0]);
    expect(shown).toMatch(/opened +not known/);
    expect(shown).not.toMatch(/request|accept|open for|No timer|exit/);
  },
);
