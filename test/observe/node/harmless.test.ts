// A program must not suffer from being traced, nor see more of it than docs/node.md admits.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { CLI, startNode } from '../../support/cli.js';
import { listenOnLoopback } from '../../support/raw-client.js';
import { tempDir } from '../../support/recording.js';
import { get, NODE, NODE_MAJOR, PROGRAMS, recorded, run, RUN_ENV, send, startProgram } from './harness.js';

const ONCE = join(PROGRAMS, 'once.cjs');
const SANDBOX = [NODE_MAJOR < 22 ? '--experimental-permission' : '--permission', '--no-warnings'];

async function listening(options: net.ServerOpts = {}) {
  const server = net.createServer(options);
  return { server, port: await listenOnLoopback(server) };
}

describe.concurrent('a traced program', () => {
  test.each([
    ['sinon', []],
    ['node:test', ['--disable-proto=throw', '--no-warnings']],
  ])('sees the process that it would see untraced, on the fake clock of %s', async (clock, flags) => {
    const args = [...flags, join(PROGRAMS, 'mirror.cjs'), clock];
    const startedAt = Date.now();
    const app = run(['--', 'node', ...args]);
    const [bare, traced] = await Promise.all([startNode(args, { node: NODE, env: RUN_ENV }).exited, app.exited]);
    expect([bare.code, JSON.parse(bare.stdout).nonBlocking]).toEqual([0, [false, false, false]]);
    expect(traced).toEqual(bare);

    const times = recorded(app.cwd).map(({ openedAt }) => Date.parse(openedAt));
    expect(times).toHaveLength(2);
    expect(Math.min(...times)).toBeGreaterThan(startedAt);
  });

  test("gets its supervisor's sockets, pipes and messages", async ({ onTestFinished }) => {
    const [activated, sticky] = [await listening(), await listening({ pauseOnConnect: true })];
    const socket = (activated.server as unknown as { _handle: { fd: number } })._handle.fd;
    const cwd = tempDir();
    const command = [NODE, CLI, 'run', '--', 'node', join(PROGRAMS, 'supervised.cjs')];
    const child = spawn('sh', ['-c', 'LISTEN_FDS=1 LISTEN_PID=$$ exec "$@"', 'sh', ...command], {
      cwd,
      env: { ...process.env, ...RUN_ENV },
      stdio: ['ignore', 'inherit', 'inherit', socket, 'ipc', 'ignore', 'ignore', 'ignore', 'ignore', 'pipe'],
      serialization: 'advanced',
    });
    onTestFinished(() => void child.kill());
    activated.server.close();
    const messages: unknown[] = [];
    child.on('message', (message) => messages.push(message));
    // Before anything has started, and of a type that JSON would lose.
    child.send(new Map([['early', 1n]]));
    sticky.server.on('connection', (connection) => child.send('yours', connection));

    // The pipe ends only once no process holds it.
    expect(await text((child.stdio as unknown as Readable[])[9]!)).toBe('ready');
    for (const { port } of [activated, sticky]) {
      const client = await send(port, get('/'));
      await client.until(/\r\n\r\ntrue$/);
    }
    sticky.server.close();
    child.send('stop');
    expect(await once(child, 'close')).toEqual([4, null]);
    expect(messages).toEqual([new Map([['early', 1n]]), 'x'.repeat(1e6)]);
    expect(recorded(cwd).map(({ requests }) => requests)).toEqual([1, 1]);
  });

  test("runs untraced under Node's permission model, and is told what tracing needs", async () => {
    const app = run(['--', 'node', ...SANDBOX, '-p', '6 * 7']);
    const { code, stdout, stderr } = await app.exited;
    expect([code, stdout]).toEqual([0, '42\n']);
    expect(stderr).toMatch(
      /^conntrace: not tracing this program\. Node's permission model is on\. .*--allow-worker.*\n$/,
    );
  });

  test('is traced in a sandbox that allows it, which the recorder does not leave', async () => {
    const [cwd, elsewhere] = [tempDir(), tempDir()];
    const allowed = ['--allow-worker', '--allow-addons', '--allow-fs-read=*', `--allow-fs-write=${cwd}/*`];
    const args = [...SANDBOX, ...allowed, ...(NODE_MAJOR >= 25 ? ['--allow-net'] : []), ONCE];
    const [inside, outside] = await Promise.all([
      run(['--', 'node', ...args], { cwd }).exited,
      startProgram(args, { env: { CONNTRACE_DB: join(elsewhere, 'conntrace.db') } }).exited,
    ]);
    expect(inside).toMatchObject({ code: 0, stdout: '200 true\n', stderr: '' });
    expect(recorded(cwd)).toHaveLength(2);
    expect(outside).toMatchObject({ code: 0, stdout: '200 true\n', stderr: expect.stringContaining(`${elsewhere}/*`) });
    expect(() => recorded(elsewhere)).toThrow('There is no recording');
  });

  test('starts sandboxed children in every way, and keeps the NODE_OPTIONS of an --env-file', async () => {
    const cwd = tempDir();
    writeFileSync(join(cwd, '.env'), 'NODE_OPTIONS=--title=mine');
    const script = `import { execFileSync, execSync, spawn, spawnSync } from 'node:child_process';
      const [sandbox, stdio] = [${JSON.stringify(SANDBOX)}, 'inherit'];
      console.log(process.title);
      spawnSync(process.execPath, [...sandbox, '-p', '"a"'], { stdio });
      process.stdout.write(execFileSync('node', [...sandbox, '-p', '"b"']));
      execSync('node ' + sandbox.join(' ') + ' -p process.title', { stdio });
      spawn('node', ['-p', '"c"'], { stdio, env: { ...process.env, NODE_OPTIONS: process.env.NODE_OPTIONS + ' ' + sandbox.join(' ') } });`;
    const app = run(['--', 'node', '--env-file', '.env', '--input-type=module', '-e', script], { cwd });
    const { code, stdout, stderr } = await app.exited;
    expect([code, stdout]).toEqual([0, 'mine\na\nb\nmine\nc\n']);
    expect(stderr).toMatch(/^conntrace: not tracing a child process\. Node's permission model is on\..*\n$/);
  });

  // Each leaves a bare Node enough, and a thread too little.
  test.each([`-v ${NODE_MAJOR < 24 ? 1_200_000 : 1_700_000}`, '-n 32'])('runs on under ulimit %s', async (limit) => {
    const args = ['-c', `ulimit ${limit}; exec "$@"`, 'sh', NODE, '--require', 'conntrace/register', ONCE];
    const { code, stdout, stderr } = await startProgram(args, { traced: false, node: 'sh' }).exited;
    expect([code, stdout]).toEqual([0, '200 true\n']);
    expect(stderr).toMatch(
      new RegExp(`^conntrace: not tracing this process\\. "ulimit ${limit.slice(0, 2)}" leaves .*\n$`),
    );
  });

  test('exits though its beforeExit handler touches a socket', async () => {
    const program = `const net = require('node:net');
      let client, runs = 0;
      const server = net.createServer((socket) => socket.unref()).listen(0, '127.0.0.1', () => {
        client = net.connect(server.address().port, '127.0.0.1', () => (client.unref(), server.unref()));
      });
      process.on('beforeExit', () => ++runs < 10 && client.ref().setKeepAlive(true).pause().resume().setTimeout(9000).unref());
      process.on('exit', () => console.log(runs));`;
    expect(await run(['--', 'node', '-e', program]).exited).toMatchObject({ code: 0, stdout: '1\n' });
  });

  test("does not have its agent's queues searched at each request", async () => {
    // No socket is ever made, so all but the first request wait, each for an origin of its own.
    const script = `const agent = new http.Agent({ maxTotalSockets: 1 });
      agent.createConnection = () => new net.Socket();
      let searches = 0;
      agent.requests = new Proxy(agent.requests, { ownKeys: (queues) => (searches++, Reflect.ownKeys(queues)) });
      for (let port = 1; port <= 50; port++) http.get({ agent, host: '127.0.0.1', port });
      console.log(searches, Object.keys(agent.requests).length);
      process.exit();`;
    expect(await startProgram(['-e', script]).exited).toMatchObject({ code: 0, stdout: '0 49\n', stderr: '' });
  });
});
