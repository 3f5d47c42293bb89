// The inspector is closed on every path, unless it was the user's.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { attachTo, startAttach, startTarget, stopAfterTest } from '../../observe/node/attach/support.js';
import { eventually, get, NODE, send } from '../../observe/node/harness.js';
import { CLI, startNode } from '../../support/cli.js';
import { listenersOf } from '../../support/listeners.js';
import { tempDir } from '../../support/recording.js';

const PROGRAM = `
  const { existsSync, readFileSync, writeSync } = require('fs');
  const commands = {
    inspector: () => require('inspector').url() ?? null,
    loaded: () => Object.keys(require.cache).some((file) => file.endsWith('guest.js')),
    spin() { writeSync(1, 'blocked true\\n'); while (!existsSync('free')); },
    wait() { writeSync(1, 'blocked true\\n'); readFileSync('pipe'); },
  };
  require('readline').createInterface(process.stdin).on('line', (line) => console.log(line, JSON.stringify(commands[line.split('-')[0]]() ?? null)));
  const server = require('http').createServer((request, response) => response.end('ok'));
  server.listen(0, '127.0.0.1', () => console.log('port', server.address().port));`;

async function start(flags = [], prelude = '', options = {}) {
  const target = stopAfterTest(startTarget([...flags, '-e', prelude + PROGRAM], { cwd: tempDir(), ...options }));
  return { ...target, port: await target.printed('port') };
}

/** Once an inspector has come and gone, only the program's own server listens, and nothing of ours was loaded. */
async function expectUntouched(target) {
  await target.said(/Debugger attached/);
  await eventually(async () => expect(await target.ask('inspector')).toBeNull());
  expect(await target.ask('loaded')).toBe(false);
  expect(listenersOf(target.pid).map(({ port }) => port)).toEqual([target.port]);
}

test.for([
  ['by a flag', ['--inspect=127.0.0.1:0'], ''],
  ['by the program', [], `require('inspector').open(0, '127.0.0.1');`],
])('one that was opened %s is used, and left open', async ([, flags, prelude]) => {
  const target = await start(flags, prelude);
  const url = await target.ask('inspector');
  const attached = await attachTo(target.pid, ['--for', '1ms']);
  expect(await attached.exited).toMatchObject({ code: 0, stderr: expect.stringContaining('is left open') });
  expect(await target.ask('inspector')).toBe(url);
});

test('a busy event loop gives a message, and has no open inspector while it stays busy', async () => {
  const target = await start();
  const spun = target.ask('spin');
  await target.printed('blocked');
  const { code, stderr } = await startAttach(target.pid, ['--timeout', '500ms']).exited;
  expect([code, stderr]).toEqual([1, expect.stringContaining('event loop is probably blocked')]);
  await target.said(/Debugger attached/);
  await eventually(() => expect(listenersOf(target.pid)).toHaveLength(1));
  writeFileSync(join(target.cwd, 'free'), '');
  await spun;
  await expectUntouched(target);
});

test.for(['SIGINT', 'SIGKILL'])('one that opens after the command has had %s is closed', async (signal) => {
  const target = await start();
  execFileSync('mkfifo', ['pipe'], { cwd: target.cwd });
  const waited = target.ask('wait');
  await target.printed('blocked');
  // Node's thread for SIGUSR1 wakes for nothing else.
  const wakings = () =>
    execFileSync('sh', ['-c', `grep -h ^voluntary /proc/${target.pid}/task/*/status | tail -1`], { encoding: 'utf8' });
  const before = wakings();
  const attaching = startAttach(target.pid);
  await eventually(() => expect(wakings()).not.toBe(before));
  await attaching.stop(signal);
  writeFileSync(join(target.cwd, 'pipe'), '');
  await waited;
  await expectUntouched(target);
});

test("a handler of the program's own cannot be known beforehand, and is named afterwards", async () => {
  const target = await start([], `process.on('SIGUSR1', () => console.log('handled true'));`);
  const { code, stderr } = await startAttach(target.pid).exited;
  expect([code, stderr]).toEqual([1, expect.stringContaining('a handler of its own')]);
  await target.printed('handled');
});

test('a renamed, deleted and retitled Node is traced, a second attach is told where, and its exit ends the first', async () => {
  const node = join(tempDir(), 'shop');
  execFileSync('cp', [NODE, node]);
  const target = await start([], `process.title = 'shop: web'; process.on('SIGTERM', () => process.exit(3));`, {
    node,
  });
  rmSync(node);
  const attached = await attachTo(target.pid);
  expect((await startAttach(target.pid).exited).stderr).toContain(`already traced, into ${attached.db}`);
  expect(target.output.stderr.match(/Debugger attached/g)).toHaveLength(1);
  const client = await send(target.port, get('/'));
  await client.until('ok');
  expect(await target.stop()).toMatchObject({ code: 3 });
  expect(await attached.exited).toMatchObject({ code: 0, stdout: expect.stringContaining('has ended') });
  expect(attached.list()).toMatchObject([{ requests: 1, close: { cause: 'process_exited' } }]);
});

test('being attached to does not keep a process alive', async () => {
  const target = await start([], `process.stdin.on('end', () => server.close());`);
  const attached = await attachTo(target.pid);
  target.child.stdin.end();
  expect([(await target.exited).code, (await attached.exited).code]).toEqual([0, 0]);
});

test.runIf(process.getuid() === 0)('one that hidden arguments open beyond loopback is closed at once', async () => {
  // Nothing else is in this network namespace, where the command joins it.
  const alone = ['--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh', NODE, '--inspect-port=0.0.0.0:0'];
  const target = await start(alone, `process.title = 'shop';`, { node: 'unshare' });
  const enter = ['--target', `${target.pid}`, '--net', process.execPath, CLI, 'attach', `${target.pid}`];
  const { code, stderr } = await startNode(enter, { node: 'nsenter' }).exited;
  expect([code, stderr]).toEqual([
    1,
    expect.stringMatching(/opened on 0\.0\.0\.0:\d+, beyond loopback, and was closed/),
  ]);
  await expectUntouched(target);
});
