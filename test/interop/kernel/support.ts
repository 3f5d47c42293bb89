import { spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, vi } from 'vitest';
import type { Inspection } from '../../../src/model/snapshot.js';
import { CLI, startNode, type ChildOptions } from '../../support/cli.js';
import { findProgram } from '../support/daemon.js';

export const here = (file: string) => fileURLToPath(new URL(file, import.meta.url));

/** Root with no capabilities, which may read only its like, and enter no namespace. */
export const POWERLESS = ['setpriv', '--bounding-set=-all', '--inh-caps=-all'];
/** Another user. The capability lets it read the checkout, wherever that is, but not what descriptors lead to. */
export const NOBODY = [
  'setpriv',
  '--reuid=65534',
  '--regid=65534',
  '--clear-groups',
  '--inh-caps=+dac_read_search',
  '--ambient-caps=+dac_read_search',
];
export const inside = (pid: string) => ['nsenter', '--target', pid, '--net'];
export const without = (program: string, debianPackage: string) => [
  'unshare',
  '--mount',
  'sh',
  '-c',
  'mount --bind /dev/null "$0" && exec "$@"',
  findProgram(program, debianPackage),
];

/** The command, started by way of the programs in `under`. */
export function startUnder(under: string[], args: string[], options: ChildOptions = {}) {
  const [node, ...rest] = [...under, process.execPath, CLI, ...args];
  return startNode(rest, { ...options, node });
}

/** Its pid. It ends with the test, or with the test's process. */
export async function startTrouble(name: string, under: string[] = [], finished = onTestFinished) {
  findProgram('python3', 'python3');
  const args = [
    '--net',
    'sh',
    '-c',
    'ip link set lo up && exec "$@"',
    'sh',
    ...under,
    'python3',
    here('troubles.py'),
    name,
  ];
  const child = spawn('unshare', args, { stdio: ['pipe', 'pipe', 'inherit'] });
  finished(() => void child.stdin.end());
  expect(String((await Promise.race([once(child.stdout, 'data'), once(child, 'exit')]))[0])).toBe('ready\n');
  return String(child.pid);
}

export async function inspect(args: (string | number)[], under: string[] = []) {
  const { stdout, stderr, code } = await startUnder(under, ['inspect', '--json', ...args.map(String)]).exited;
  expect({ stderr, code }).toEqual({ stderr: '', code: 0 });
  const seen: Inspection = JSON.parse(stdout);
  const groups = seen.processes.flatMap((each) => each.groups);
  return { ...seen, groups, rules: [...new Set(seen.findings.map(({ rule }) => rule))].sort() };
}

/** For what takes the kernel's timers some seconds to show. */
export const eventually = <T>(check: () => Promise<T>) => vi.waitFor(check, { timeout: 45_000, interval: 200 });

export async function connect(port: number, request?: string, finished = onTestFinished) {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {});
  finished(() => void socket.destroy());
  await once(socket, 'connect');
  if (request) socket.write(`GET ${request} HTTP/1.1\r\nHost: test\r\n\r\n`);
  return socket;
}
