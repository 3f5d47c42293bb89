// Rarer ways to run a program, and those that need a terminal, a shell or root.
import { chmodSync, cpSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { NODE, PROGRAMS, recorded, run, RUN_ENV, startProgram } from '../../observe/node/harness.js';
import { CLI, startNode } from '../../support/cli.js';
import { tempDir } from '../../support/recording.js';

const ROOT = fileURLToPath(new URL('../../../', import.meta.url));
const ONCE = join(PROGRAMS, 'once.cjs');

const shell = (script: string, cwd = tempDir()) =>
  startNode(['-c', script], { node: 'bash', cwd, env: { ...RUN_ENV, CLI }, input: '' }).exited;

/** A copy of conntrace in a folder that only its owner can enter. */
function privateCopy() {
  const folder = tempDir();
  for (const name of ['dist', 'migrations', 'package.json'])
    cpSync(join(ROOT, name), join(folder, name), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  chmodSync(folder, 0o700);
  return folder;
}

describe.concurrent('a traced program', () => {
  test.each([1, 2])('writes all of a large piece to descriptor %i, when both are one slow pipe', async (fd) => {
    const program = `node -e "fs.writeSync(${fd}, 'x'.repeat(1e6))"`;
    expect((await shell(`node "$CLI" run -- ${program} 2>&1 | (sleep 1; wc -c)`)).stdout.trim()).toBe('1000000');
  });

  test.each([
    ['scattered', [3, 7, 17, 40]],
    ['many in a row', Array.from({ length: 30 }, (_, i) => 3 + i)],
  ])('has the descriptors that it would have, and no more: %s', async (_, numbers) => {
    const list = `sh -c 'ls /proc/$$/fd' ${numbers.map((fd) => `${fd}<"$CLI"`).join(' ')} 8>/dev/null 9>&1`;
    // The inspector and the dashboard have sockets of their own.
    const traced = shell(`node --inspect=127.0.0.1:0 "$CLI" run --dashboard 0 -- ${list}`);
    const { stdout } = await shell(list);
    expect(stdout.split('\n').map(Number)).toEqual(expect.arrayContaining([...numbers, 8, 9]));
    expect(await traced).toMatchObject({ code: 0, stdout });
  });

  test('keeps its terminal, where it is told that it made no connection', async () => {
    const program = `node -p 'JSON.stringify([0, 1, 2].map(tty.isatty))'`;
    const inTerminal = (command: string) => shell(`script -qec "node \\"\\$CLI\\" run -- ${command}" /dev/null`);
    const [idle, busy] = await Promise.all([inTerminal(program), inTerminal(`node ${ONCE}`)]);
    expect(idle.stdout).toMatch(/\[true,true,true\]\s+conntrace: no connection was recorded/);
    expect(busy.stdout).toMatch(/200/);
    expect(busy.stdout).not.toMatch(/conntrace/);
  });

  test.each([
    '--frozen-intrinsics',
    '--disallow-code-generation-from-strings',
    '--pending-deprecation --throw-deprecation',
    '--unhandled-rejections=strict --abort-on-uncaught-exception',
    '--max-old-space-size=24',
  ])('is traced under %s', async (flags) => {
    const app = run(['--', 'node', '--disable-warning=ExperimentalWarning', ...flags.split(' '), ONCE]);
    expect(await app.exited).toMatchObject({ code: 0, stdout: '200 true\n', stderr: '' });
    expect(recorded(app.cwd)).toHaveLength(2);
  });

  test.runIf(process.getuid?.() === 0)('can give up root, and start children that cannot read conntrace', async () => {
    const script = `const child = (options) =>
        child_process.spawnSync('${process.execPath}', ['-p', 'process.getuid()'], { cwd: '/', stdio: 'inherit', ...options });
      child({ uid: 65534 });
      process.setuid(65534);
      child();
      const server = http.createServer((req, res) => res.end()).listen(0, '127.0.0.1', () =>
        http.get({ host: '127.0.0.1', port: server.address().port }, (res) => res.resume(server.close())));`;
    const cli = join(privateCopy(), 'dist/cli/main.js');
    const app = startNode([cli, 'run', '--', 'node', '-e', script], { node: NODE, env: RUN_ENV });
    const stderr = expect.stringMatching(/^conntrace: not tracing a child process\. It cannot read .*\n$/);
    expect(await app.exited).toMatchObject({ code: 0, stdout: '65534\n65534\n', stderr });
    expect(recorded(app.cwd)).toHaveLength(2);
  });

  test("runs, and is told why it is not traced, when the recorder's worker cannot load", async () => {
    const folder = privateCopy();
    writeFileSync(join(folder, 'dist/bundled/boot/main.cjs'), "require('half-installed');");
    const app = startNode(['--require', join(folder, 'dist/register.js'), ONCE], { node: NODE, env: RUN_ENV });
    const stderr = expect.stringMatching(/^conntrace: not tracing this process\. .*half-installed.*\n$/);
    expect(await app.exited).toMatchObject({ code: 0, stdout: '200 true\n', stderr });
  });

  test('is told only once that its Node is too old', async () => {
    const ended = await run(['--', 'node', '--no-experimental-require-module', '-p', '6 * 7']).exited;
    const stderr = expect.stringMatching(/^conntrace: not tracing this process\. It needs Node.*\n$/);
    expect(ended).toMatchObject({ code: 0, stdout: '42\n', stderr });
  });

  test('is told the same under --require', async () => {
    const args = ['--no-experimental-require-module', '--require', 'conntrace/register', '-p', '6 * 7'];
    const stderr = expect.stringMatching(/^conntrace: not tracing this process\. It needs Node.*\n$/);
    expect(await startProgram(args).exited).toMatchObject({ code: 0, stdout: '42\n', stderr });
  });

  test('is sandboxed by an npm script', async () => {
    const cwd = tempDir();
    const flag = process.allowedNodeEnvironmentFlags.has('--permission') ? '--permission' : '--experimental-permission';
    const start = `${process.execPath} ${flag} --no-warnings -p "6 * 7"`;
    writeFileSync(join(cwd, 'package.json'), JSON.stringify({ scripts: { start } }));
    const ended = await run(['--', 'npm', 'start', '--silent', '--no-update-notifier', '--offline'], { cwd }).exited;
    const stderr = expect.stringMatching(/^conntrace: not tracing a child process\. Node's permission model.*\n$/);
    expect(ended).toMatchObject({ code: 0, stdout: '42\n', stderr });
  });
});
