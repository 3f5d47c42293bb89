// One network namespace, and the best way that we have to list its sockets.
import { spawn } from 'node:child_process';
import { on } from 'node:events';
import { readFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { PortSettings } from '../../lifecycle/index.js';
import { ConntraceError } from '../../model/errors.js';
import { formatNumber } from '../../model/format.js';
import type { KernelSocket } from '../../model/socket.js';
import { namespaceOf, tcpTableOf, unlessGone, type Pid } from './proc.js';
import { parsePortSettings } from './proc-text.js';
import { findProgram } from './programs.js';
import { lastEntryAt, parseSs } from './ss-text.js';

const MAX_SOCKETS = 1_000_000;
/** Past this, a filter costs the kernel more than it saves us. */
const MAX_FILTER_PORTS = 100;
const PATIENCE_MS = 60_000;
/** How much of a program's output may wait to be read. A chunk is 64 KB at most. */
const MAX_WAITING_CHUNKS = 256;
const PORT_FILES = ['/proc/sys/net/ipv4/ip_local_port_range', '/proc/sys/net/ipv4/tcp_tw_reuse'];

/** Why `ss` cannot be used, which leaves only what /proc says. */
export type Handicap = 'no_ss' | 'ss_failed' | 'no_nsenter' | 'not_entered';

const tooMany = (): ConntraceError =>
  new ConntraceError(`There are more than ${formatNumber(MAX_SOCKETS)} sockets. Choose some with --port.`);

/** Resolves with whether it ran to its end and succeeded. `take` returns false to have no more. */
async function run([program, ...args]: readonly string[], take: (text: string) => boolean): Promise<boolean> {
  const child = spawn(program!, args, { stdio: ['ignore', 'pipe', 'ignore'], timeout: PATIENCE_MS });
  const succeeded = new Promise<boolean>((resolve) =>
    child.on('error', () => resolve(false)).on('close', (code) => resolve(code === 0)),
  );
  const chunks = on(child.stdout, 'data', { close: ['close'], highWaterMark: MAX_WAITING_CHUNKS });
  for await (const [chunk] of chunks as AsyncIterable<[Buffer]>) {
    if (!take(chunk.toString('latin1'))) child.kill();
    // ss prints in bursts. With the pipe emptied between chunks, it gathers the next while this one is parsed.
    await nextTurn();
  }
  return succeeded;
}

/** Undefined where it fails. Its output is a kilobyte a socket, so that is read as it comes. */
async function runSs(
  command: readonly string[],
  ports: readonly number[] | undefined,
): Promise<KernelSocket[] | undefined> {
  const filter =
    ports && ports.length <= MAX_FILTER_PORTS ? ports.map((port) => `sport = :${port} or dport = :${port}`) : [];
  const sockets: KernelSocket[] = [];
  let rest = '';
  const succeeded = await run([...command, '-tanioe', ...(filter.length > 0 ? [filter.join(' or ')] : [])], (more) => {
    const text = rest + more;
    const cut = lastEntryAt(text);
    sockets.push(...parseSs(text.slice(0, cut)));
    rest = text.slice(cut);
    return sockets.length <= MAX_SOCKETS;
  });
  if (sockets.length > MAX_SOCKETS) throw tooMany();
  return succeeded ? sockets.concat(parseSs(rest)) : undefined;
}

export class Namespace {
  readonly #pid: Pid;
  /** The ways to run a program inside it. Each is what goes before the program's name. */
  #ways: string[][];
  readonly #ss = findProgram('ss');
  /** Tells it from the machine's other namespaces. */
  readonly id: number | undefined;
  readonly isOurs: boolean;
  handicap: Handicap | undefined;

  /** The network namespace that `pid` is in. */
  constructor(pid: Pid) {
    this.#pid = pid;
    this.id = namespaceOf(pid);
    this.isOurs = this.id === namespaceOf('self');
    const nsenter = findProgram('nsenter');
    const enter = nsenter && [nsenter, '--target', String(pid), '--net'];
    // The owner of a rootless container may enter it, by way of its user namespace.
    this.#ways = this.isOurs ? [[]] : enter ? [enter, [...enter, '--user', '--preserve-credentials']] : [];
    if (!this.#ss) this.handicap = 'no_ss';
    else if (this.#ways.length === 0) this.handicap = 'no_nsenter';
  }

  /** Its TCP sockets, or those that have one of `ports` at either end. */
  async look(ports?: readonly number[]): Promise<KernelSocket[]> {
    const sockets = (await this.#throughSs(ports)) ?? tcpTableOf(this.#pid);
    if (!this.isOurs && namespaceOf(this.#pid) !== this.id) throw new ConntraceError(`Process ${this.#pid} has ended.`);
    const wanted = new Set(ports);
    const found = sockets.filter(({ local, peer }) => !ports || wanted.has(local.port) || wanted.has(peer.port));
    if (found.length > MAX_SOCKETS) throw tooMany();
    return found;
  }

  /** Only a process inside the namespace can read these settings. */
  async portSettings(): Promise<PortSettings | undefined> {
    if (this.isOurs)
      return parsePortSettings(PORT_FILES.map((file) => unlessGone(() => readFileSync(file, 'latin1'))).join(''));
    for (const way of this.#ways) {
      let text = '';
      if (await run([...way, 'cat', ...PORT_FILES], (more) => !!(text += more))) return parsePortSettings(text);
    }
    return undefined;
  }

  async #throughSs(ports: readonly number[] | undefined): Promise<KernelSocket[] | undefined> {
    if (this.handicap) return undefined;
    for (const way of this.#ways) {
      const sockets = await runSs([...way, this.#ss!], ports);
      if (!sockets) continue;
      this.#ways = [way];
      return sockets;
    }
    this.handicap = this.isOurs ? 'ss_failed' : 'not_entered';
    return undefined;
  }
}
