// What the helpers for other people's servers share: finding the program, a work folder, starting and stopping.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import net, { type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const START_PATIENCE_MS = 30_000;
const PORT_ATTEMPTS = 3;

export interface Daemon {
  pid: number;
  /** A temporary folder, removed by `stop`. */
  folder: string;
  /** All that it has written to stdout, stderr and the folder's error.log. */
  log(): string;
  /** Safe to call twice. */
  stop(): Promise<void>;
}

export interface Listening extends Daemon {
  port: number;
}

interface Launch {
  program: string;
  /** Added to our own environment. */
  env?: NodeJS.ProcessEnv;
  user?: { uid: number; gid: number };
  /** Writes any configuration into the folder, and gives the arguments. */
  prepare(folder: string): string[];
  /** A probe connection would show up in the traces under test, so readiness is read from the log or the folder. */
  ready(daemon: Daemon): boolean;
}

export function notInstalled(what: string, debianPackage: string): never {
  throw new Error(`${what} is not installed, and the interop tests need it: apt-get install ${debianPackage}`);
}

export function findProgram(name: string, debianPackage: string): string {
  // An ordinary user's PATH lacks /usr/sbin.
  const folders = [...(process.env.PATH ?? '').split(path.delimiter), '/usr/sbin'];
  return folders.map((folder) => path.join(folder, name)).find(existsSync) ?? notInstalled(name, debianPackage);
}

export async function startDaemon({ program, env, user, prepare, ready }: Launch): Promise<Daemon> {
  const folder = mkdtempSync(path.join(tmpdir(), `conntrace-${path.basename(program)}-`));
  chmodSync(folder, 0o755); // Started by root, workers run as another user.
  const child = spawn(program, prepare(folder), { ...user, cwd: folder, env: { ...process.env, ...env } });
  const logFile = path.join(folder, 'error.log');
  let log = '';
  let running = true;
  for (const output of [child.stdout, child.stderr]) output.on('data', (chunk) => (log += chunk));
  child.on('error', (error) => (log += error.message));
  const ended = new Promise((resolve) => child.once('close', resolve)).then(() => (running = false));
  const kill = () => child.kill();
  process.once('exit', kill);

  const daemon: Daemon = {
    pid: child.pid!,
    folder,
    log: () => log + (existsSync(logFile) ? readFileSync(logFile, 'utf8') : ''),
    async stop() {
      process.off('exit', kill);
      kill();
      await ended;
      rmSync(folder, { recursive: true, force: true });
    },
  };
  const deadline = Date.now() + START_PATIENCE_MS;
  while (!ready(daemon)) {
    if (!running || Date.now() > deadline) {
      const failure = new Error(`${program} did not start:\n${daemon.log()}`);
      await daemon.stop();
      throw failure;
    }
    await sleep(10);
  }
  return daemon;
}

/** For servers that cannot listen on port 0. Another process may take the port first, so it tries again. */
export async function startOnFreePort(launch: (port: number) => Launch | Promise<Launch>): Promise<Listening> {
  for (let attempt = 1; ; attempt++) {
    const port = await freePort();
    try {
      return { ...(await startDaemon(await launch(port))), port };
    } catch (error) {
      if (attempt === PORT_ATTEMPTS || !/already in use/i.test(String(error))) throw error;
    }
  }
}

export async function freePort(): Promise<number> {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
