// Runs the programs in programs/ as child processes, traced or not, on the Node that CONNTRACE_TEST_NODE names.
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { vi } from 'vitest';
import { startCli, startNode, type ChildOptions } from '../../support/cli.js';
import { rawClient } from '../../support/raw-client.js';
import { PATIENCE, readDb, tempDb } from '../../support/recording.js';

const other = process.env.CONNTRACE_TEST_NODE;

export const NODE = other || process.execPath;
const binding = other && join(dirname(other), 'better_sqlite3.node');
export const NODE_ENV = binding && existsSync(binding) ? { CONNTRACE_SQLITE_BINDING: binding } : {};
export const NODE_MAJOR = Number.parseInt(execFileSync(NODE, ['-p', 'process.versions.node'], { encoding: 'utf8' }));
export const PROGRAMS = fileURLToPath(new URL('programs', import.meta.url));
export const REGISTER = new URL('../../../dist/register.js', import.meta.url).href;

/** So that a command's `node` is the one under test. */
export const RUN_ENV = { ...NODE_ENV, PATH: dirname(NODE) + delimiter + process.env.PATH };

export const run = (args: string[], options: ChildOptions = {}) =>
  startCli(['run', ...args], { node: NODE, ...options, env: { ...RUN_ENV, ...options.env } });

/** The connections in a folder's conntrace.db. */
export const recorded = (folder: string) => readDb(join(folder, 'conntrace.db')).list();

export function startProgram(
  args: string[],
  { traced = true, env, ...options }: ChildOptions & { traced?: boolean } = {},
) {
  const db = tempDb();
  const child = startNode(traced ? ['--import', REGISTER, ...args] : args, {
    node: NODE,
    cwd: PROGRAMS,
    env: { ...NODE_ENV, CONNTRACE_DB: db, ...env },
    ...options,
  });
  return {
    ...child,
    ...readDb(db),
    /** The JSON that the program prints after `label`. */
    printed: async (label: string) => JSON.parse((await child.said(new RegExp(`^${label} (.*)\n`, 'm')))[1]!),
  };
}

export type Program = ReturnType<typeof startProgram>;

/** `file:line` of the line that ends with the comment `// site: NAME`. */
export function site(file: string, name: string) {
  const lines = readFileSync(join(PROGRAMS, file), 'utf8').split('\n');
  return `${file}:${lines.findIndex((line) => line.endsWith(`// site: ${name}`)) + 1}`;
}

export const get = (path: string, headers = '') => `GET ${path} HTTP/1.1\r\nHost: test\r\n${headers}\r\n`;

export const post = (path: string, length: number, headers = '') =>
  `POST ${path} HTTP/1.1\r\nHost: test\r\nContent-Length: ${length}\r\n${headers}\r\n`;

export async function send(port: number, bytes: string | Buffer, options?: { allowHalfOpen: boolean }) {
  const client = await rawClient(port, options);
  client.send(bytes);
  return client;
}

export const between = (from: string, to: string) => Date.parse(to) - Date.parse(from);

/** `expect.poll` does not work in concurrent tests. */
export const eventually = <T>(check: () => T | Promise<T>) => vi.waitFor(check, PATIENCE);
