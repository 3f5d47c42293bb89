// The programs that a benchmark starts, and what Linux says that they cost.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const TICK_US = 1e6 / Number(execFileSync('getconf', ['CLK_TCK']));

export const pathOf = (relative) => fileURLToPath(new URL(`../../${relative}`, import.meta.url));
export const CLI = pathOf('dist/cli/main.js');
export const run = promisify(execFile);

// To read a bundle of certificates triples the time that Node takes to start, and nothing here needs them.
delete process.env.NODE_EXTRA_CA_CERTS;

export const scratch = mkdtempSync(join(tmpdir(), 'conntrace-bench-'));
const children = new Set();
process.on('SIGINT', () => process.exit(130));
process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL');
  rmSync(scratch, { recursive: true, force: true });
});

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** The Node that is measured, if not the one that runs the benchmark. */
export const NODE = process.env.BENCH_NODE ?? process.execPath;

/** Starts Node or `program` with `args`, and resolves once it listens on `port`, which it is also given as PORT. */
export async function startServer(port, args, env = {}, program = NODE) {
  const child = spawn(program, args, {
    env: { ...process.env, PORT: port, ...env },
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  children.add(child);
  const exited = once(child, 'exit');
  while (!(await accepts(port))) {
    if (child.exitCode !== null) throw new Error(`${program} ${args.join(' ')} exited with ${child.exitCode}`);
    await sleep(50);
  }
  return {
    port,
    pid: child.pid,
    /** User and system time, over all its threads. */
    cpuUs() {
      const fields = readFileSync(`/proc/${child.pid}/stat`, 'latin1').split(') ')[1].split(' ');
      return (Number(fields[11]) + Number(fields[12])) * TICK_US;
    },
    residentMb: () => /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'latin1'))[1] / 1024,
    peakMb: () => /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'latin1'))[1] / 1024,
    async stop() {
      child.kill('SIGTERM');
      await exited;
      children.delete(child);
    },
  };
}

function accepts(port) {
  return new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => socket.end(() => resolve(true)));
    socket.on('error', () => resolve(false)).resume();
  });
}

/** 64 connections for `seconds`. Any failed request makes the run worthless, so it throws. */
export async function wrk(port, seconds, { path = '/', headers = [] } = {}) {
  const flags = ['-t1', '-c64', `-d${seconds}s`, '--latency', '--timeout', '10s'];
  const { stdout } = await run('wrk', [
    ...flags,
    ...headers.flatMap((line) => ['-H', line]),
    `http://127.0.0.1:${port}${path}`,
  ]);
  if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(`Requests failed:\n${stdout}`);
  const [, p99, unit] = /99%\s+([\d.]+)(us|ms|s)/.exec(stdout);
  return { requests: Number(/(\d+) requests in/.exec(stdout)[1]), p99Ms: p99 * { us: 0.001, ms: 1, s: 1000 }[unit] };
}
