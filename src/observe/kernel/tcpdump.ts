// Runs tcpdump for one port, so that it cannot outlive us.
import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConntraceError, UsageError } from '../../model/errors.js';
import { findProgram } from './programs.js';

const BUFFER_KB = 65_536;
/** The kernel hands packets over in blocks, each a second after it was begun at the latest. */
const LAST_BLOCK_MS = 1250;
const MAX_SAID = 8192;

/**
 * Stops tcpdump when our end of standard input closes, which it does however we die. Nothing simpler will do: tcpdump loses
 * its parent-death signal as it drops root, and on a quiet port it writes nothing that would bring a SIGPIPE.
 */
const GUARD = `exec 3<&0
"$@" </dev/null 3<&- &
dump=$!
{ read -r _ <&3; kill "$dump"; } >/dev/null 2>&1 &
guard=$!
wait "$dump"
status=$?
kill "$guard" 2>/dev/null
exit "$status"`;

const INSTALL = 'sudo apt-get install tcpdump (or dnf install, or apk add)';

/** No --immediate-mode: there each packet takes a slot as large as the largest, and a burst of a few hundred fills the buffer. */
const tcpdumpArguments = (port: number, device: string): string[] => [
  '-i',
  device,
  '-n',
  '-p',
  '-s',
  '0',
  '-B',
  String(BUFFER_KB),
  '-U',
  '-w',
  '-',
  `tcp port ${port}`,
];

/** How many packets were dropped, from the counts that tcpdump prints as it ends. */
export const droppedIn = (said: string): number =>
  Array.from(said.matchAll(/^(\d+) packets? dropped by (?:kernel|interface)/gm)).reduce(
    (sum, [, count]) => sum + Number(count),
    0,
  );

/** Why it did not start, with the command that mends that. */
export function explainRefusal(said: string, program: string, device: string, isRoot: boolean): ConntraceError {
  if (/permission|not permitted/i.test(said)) {
    const remedy = isRoot
      ? 'A container needs the capability NET_RAW: docker run --cap-add NET_RAW'
      : `Run this with sudo, or allow it once: sudo setcap cap_net_raw=ep ${program}`;
    return new ConntraceError(`tcpdump lacks the privilege to capture. ${remedy}`);
  }
  if (/no such device/i.test(said))
    return new UsageError(`There is no interface "${device}". "tcpdump -D" lists them.`);
  return new ConntraceError(`tcpdump did not start: ${said.trim() || 'it gave no reason'}`);
}

export class Tcpdump {
  readonly isPipe = true;
  /** Resolves when it has ended, with or without `stop`. */
  readonly ended: Promise<void>;

  readonly #child: ChildProcessWithoutNullStreams;
  #said = '';

  private constructor(program: string, args: string[]) {
    // In a session of its own, Ctrl-C does not reach it before it has handed over the last packets.
    const env = { ...process.env, LC_ALL: 'C' };
    const child = (this.#child = spawn('/bin/sh', ['-c', GUARD, 'sh', program, ...args], { detached: true, env }));
    child.stdin.on('error', () => {});
    child.stderr.setEncoding('utf8').on('data', (text: string) => (this.#said = (this.#said + text).slice(-MAX_SAID)));
    child.on('error', (error) => (this.#said += error.message));
    this.ended = new Promise((resolve) => child.stderr.on('close', resolve));
  }

  /** Resolves once it captures. */
  static async start(port: number, device: string): Promise<Tcpdump> {
    const program = findProgram('tcpdump');
    if (!program) throw new ConntraceError(`tcpdump is not installed. Install it with: ${INSTALL}`);
    const tcpdump = new Tcpdump(program, tcpdumpArguments(port, device));
    const listening = new Promise<true>((resolve) => {
      tcpdump.#child.stderr.on('data', () => tcpdump.#said.includes('listening on') && resolve(true));
    });
    if (await Promise.race([listening, tcpdump.ended])) return tcpdump;
    throw explainRefusal(tcpdump.#said, realpathSync(program), device, process.geteuid!() === 0);
  }

  /** Known once it has ended. */
  get dropped(): number {
    return droppedIn(this.#said);
  }

  /** What it said after it had begun, besides its counts. */
  get complaint(): string {
    const lines = this.#said.split('\n');
    const since = lines.slice(lines.findIndex((line) => line.includes('listening on')) + 1);
    return since.filter((line) => line !== '' && !/^\d+ packets? /.test(line)).join(' ');
  }

  async *chunks(): AsyncGenerator<Buffer> {
    yield* this.#child.stdout as AsyncIterable<Buffer>;
  }

  /** Ends `chunks` once all that has passed until now is in them. */
  async stop(): Promise<void> {
    await Promise.race([sleep(LAST_BLOCK_MS), this.ended]);
    this.#child.stdin.end();
  }

  /** Ends it at once. */
  async kill(): Promise<void> {
    this.#child.stdin.end();
    this.#child.stdout.destroy();
    await this.ended;
  }
}
