// Every process here is one that SIGUSR1 would end, disturb or expose.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { messageOf } from '../../../src/model/errors.js';
import { vet } from '../../../src/observe/node/attach/index.js';
import { startAttach, startTarget, stopAfterTest } from '../../observe/node/attach/support.js';
import { eventually, get, NODE, NODE_MAJOR, run, send } from '../../observe/node/harness.js';
import { runCli } from '../../support/cli.js';
import { listenOnLoopback } from '../../support/raw-client.js';
import { tempDb, tempDir } from '../../support/recording.js';
import { findProgram } from '../support/daemon.js';
import { startNginx } from '../support/nginx.js';
import { startTomcat } from '../support/tomcat.js';

const STAY = `console.log('pid', process.pid); process.stdin.on('data', () => console.log('here true')).on('end', () => process.exit());`;
const isRoot = process.getuid() === 0;

async function refusal(pid) {
  const { code, stdout, stderr } = await startAttach(pid).exited;
  expect({ code, stdout }).toEqual({ code: 1, stdout: '' });
  return stderr;
}

/** The command's checks alone, which is quicker. */
const verdict = (pid, db = tempDb()) => vet(Number(pid), db, () => undefined).then(() => 'It was accepted.', messageOf);

const verdictOn = async (target, db?) => verdict(await stopAfterTest(target).printed('pid'), db);

/** Refused, and afterwards alive with no inspector. */
async function refusalOf(target) {
  const said = await refusal(await stopAfterTest(target).printed('pid'));
  target.child.stdin.write('\n');
  await target.printed('here');
  expect(target.output.stderr).not.toMatch(/Debugger|inspector/);
  return said;
}

/** This ends the program, and so the wrappers around it. */
async function endInput({ child, exited }) {
  child.stdin.end();
  await exited;
}

const behind = (command, ...args) => startTarget([...args, NODE, '-e', STAY], { node: command });

test.for([
  ['nginx', () => startNginx('return 200;')],
  ['java', () => startTomcat()],
])('%s is refused by name, gets no signal, and serves on', async ([name, start]) => {
  const server = await start();
  onTestFinished(() => server.stop());
  expect(await refusal(server.pid)).toContain(`It is ${name}, not Node. "conntrace inspect --pid ${server.pid}"`);
  await (await send(server.port, get('/'))).until('HTTP/1.1 ');
  // nginx logs the signal, and Java dies of it.
  expect(server.log()).not.toMatch(/SIGUSR1/);
});

test('Python is refused, even when it catches SIGUSR1 and is called node', async () => {
  const program = `import os, signal, sys
signal.signal(signal.SIGUSR1, lambda *_: os._exit(9))
open('/proc/self/comm', 'w').write('node')
print('pid', os.getpid(), flush=True)
for line in sys.stdin: print('here true', flush=True)`;
  const python = startTarget(['-c', program], { node: findProgram('python3', 'python3') });
  expect(await refusalOf(python)).toMatch(/It is python[\d.]*, not Node/);
});

test.for([
  ['Bun', 'BUN_INSPECT', /It is Bun, not Node/],
  ['Deno', 'DENO_DIR', /It is Deno, not Node/],
  ['Electron', '_ZN4node5StartEiPPc node.js/v22.20.0 ELECTRON_RUN_AS_NODE', /It is Electron, not Node/],
  ['an old Node', '_ZN4node5StartEiPPc node.js/v18.20.4 ', /It runs Node 18\.20\.4, and tracing needs/],
  ['Node 22.11', '_ZN4node5StartEiPPc node.js/v22.11.0 ', /It runs Node 22\.11\.0/],
  ['a Node without the inspector', '_ZN4node5StartEiPPc', /built without the inspector/],
  ['a program that only holds a Node', '_ZN4node5StartEiPPc node.js/v22.12.0 ', /does not catch SIGUSR1 as Node does/],
])('an executable with the marks of %s is refused', async ([, marks, reason]) => {
  const file = join(tempDir(), 'node');
  // By another process, since a file that this one has open for writing could not be run.
  execFileSync('sh', ['-c', 'cp /bin/sh "$1" && printf %s "$2" >>"$1"', 'sh', file, marks]);
  const script = 'echo pid $$; while read -r line; do echo here true; done';
  expect(await verdictOn(startTarget(['-c', script], { node: file }))).toMatch(reason);
});

test('a shell and npm are refused, and the program under them is named', async () => {
  const cwd = tempDir();
  writeFileSync(join(cwd, 'app.js'), STAY);
  writeFileSync(join(cwd, 'package.json'), JSON.stringify({ scripts: { start: 'node app.js --secret' } }));
  const env = { npm_config_update_notifier: 'false' };
  const shell = startTarget(['-c', 'npm start; exit'], { node: 'sh', cwd, env });
  onTestFinished(() => endInput(shell));
  const meant = `You probably mean the Node process under it: ${await shell.printed('pid')} (app.js).\n`;
  const npm = Number(readFileSync(`/proc/${shell.pid}/task/${shell.pid}/children`, 'latin1'));
  expect(await verdict(shell.pid)).toMatch(/It is (da|ba)?sh, not Node/);
  expect(await refusal(npm)).toContain(`It is npm, which starts other programs. ${meant}`);
});

test.for([
  [['--inspect-port=0.0.0.0:0'], '', /would listen on 0\.0\.0\.0, beyond loopback/],
  [[], '--inspect-port=[::]:0', /would listen on ::, beyond/],
  [['--heapsnapshot-signal=SIGUSR1'], '--inspect-port=0', /--heapsnapshot-signal has taken SIGUSR1/],
  [['--inspect-publish-uid=stderr'], '--inspect-port=0', /neither reached nor closed/],
  [[NODE_MAJOR > 20 ? '--permission' : '--experimental-permission', '--allow-fs-read=*'], '', /permission model is on/],
])('%s %s is refused', async ([flags, NODE_OPTIONS, reason]) => {
  expect(await verdictOn(startTarget([flags, '-e', STAY].flat(), { env: { NODE_OPTIONS } }))).toMatch(reason);
});

test("a cluster's primary is refused, since its workers would be left with open inspectors", async () => {
  const cwd = tempDir();
  const forks = `const cluster = require('cluster');
    if (cluster.isWorker) console.log('worker', process.pid);
    else { cluster.setupPrimary({ inspectPort: 0 }); cluster.fork(); ${STAY} }`;
  writeFileSync(join(cwd, 'app.js'), forks);
  const primary = startTarget(['app.js'], { cwd });
  const worker = await primary.printed('worker');
  expect(await refusalOf(primary)).toMatch(new RegExp(`cluster's primary.* under it: ${worker} `));
  expect(await verdict(worker)).toBe('It was accepted.');
});

test('a Node that has given up a handler for SIGUSR1 would die of it', async () => {
  const program = `process.on('SIGUSR1', () => {}).removeAllListeners('SIGUSR1'); ${STAY}`;
  expect(await refusalOf(startTarget(['-e', program]))).toContain('does not catch SIGUSR1');
});

test("an inspector's port that is taken is named", async () => {
  const other = net.createServer(() => expect.unreachable());
  const port = await listenOnLoopback(other);
  onTestFinished(() => void other.close());
  expect(await refusalOf(startTarget([`--inspect-port=${port}`, '-e', STAY]))).toContain(`127.0.0.1:${port}, is taken`);
});

test('a process that is short of descriptors is told how to get more', async () => {
  expect(await verdictOn(behind('prlimit', '--nofile=60'))).toMatch(/of its 60 descriptors left.*prlimit --pid/);
});

test('a stopped process, a thread, and a number that is no process', async () => {
  const target = stopAfterTest(startTarget(['-e', STAY]));
  await target.printed('pid');
  const thread = readdirSync(`/proc/${target.pid}/task`).find((id) => id !== `${target.pid}`);
  expect(await verdict(thread)).toContain(`It is a thread of process ${target.pid}`);
  target.child.kill('SIGSTOP');
  await eventually(async () => expect(await verdict(target.pid)).toContain('It is stopped'));
  expect(await verdict(2 ** 22)).toContain('There is no process 4194304');
  expect(await runCli(['attach', '0'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('a whole number from 1'),
  });
});

test.runIf(isRoot)('another network namespace, and another view of the files', async () => {
  expect(await verdictOn(behind('unshare', '--net'))).toMatch(/another network namespace.*nsenter --target/);
  const folder = tempDir();
  const hidden = behind('unshare', '--mount', 'sh', '-c', `mount -t tmpfs none ${folder} && exec "$@"`, 'sh');
  expect(await verdictOn(hidden, join(folder, 'a.db'))).toMatch(/another mount namespace.*the folder of/);
});

test.runIf(isRoot)('a user who cannot read conntrace or write the file', async () => {
  const target = startTarget(['-e', `process.setgid(65534); process.setuid(65534); ${STAY}`]);
  expect(await verdictOn(target)).toMatch(/As user 65534, it cannot (read|write)/);
});

test('a process that is traced says where its file is, and gets no signal', async () => {
  const traced = run(['--', NODE, '--inspect-port=0', '-e', STAY]);
  onTestFinished(() => endInput(traced));
  const [, pid] = await traced.said(/^pid (\d+)/);
  expect(await refusal(pid)).toContain(`already traced, into ${join(realpathSync(traced.cwd), 'conntrace.db')}.`);
  expect(await verdict(traced.child.pid)).toContain(`under it: ${pid}`);
  expect(traced.output.stderr).toBe('');
});

test('on another system, it says what to use', async () => {
  const pretend = `data:text/javascript,Object.defineProperty(process,'platform',{value:'darwin'})`;
  const { code, stderr } = await runCli(['attach', `${2 ** 22}`], { env: { NODE_OPTIONS: `--import="${pretend}"` } });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/only on Linux.*conntrace run.*conntrace import/)]);
});
