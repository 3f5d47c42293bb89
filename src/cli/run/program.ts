// Runs a program as if the caller had started it: with the caller's descriptors and signals, and ending as it ends.
import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { isatty } from 'node:tty';
import { codeOf, ConntraceError, messageOf } from '../../model/errors.js';
import { echo } from '../../model/secrets.js';
import { release } from './descriptors.js';
import { channelDescriptor, channelSerialization, relayMessages } from './messages.js';

/** A terminal sends these to the program as well, and to many programs a second SIGINT means "at once". */
const FROM_TERMINAL: NodeJS.Signals[] = ['SIGINT', 'SIGQUIT', 'SIGWINCH'];
const FORWARDED: NodeJS.Signals[] = [
  ...FROM_TERMINAL,
  ...(['SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2', 'SIGALRM', 'SIGABRT', 'SIGPWR'] as const),
];
/** systemd names the process that its sockets and its watchdog are for. */
const PID_VARIABLES = ['LISTEN_PID', 'WATCHDOG_PID'];

export type Exit = { code: number | null; signal: NodeJS.Signals | null; pid: number };

export async function runToExit(command: string[], env: NodeJS.ProcessEnv, descriptors: number[]): Promise<Exit> {
  // Listening comes first, or an early signal would end this process and leave the program behind.
  for (const signal of FORWARDED) {
    process.on(signal, () => {
      if (!FROM_TERMINAL.includes(signal) || !inForeground()) child.kill(signal);
    });
  }
  const channel = channelDescriptor();
  const child = start(command, env, descriptors, channel);
  release(descriptors.filter((fd) => fd !== channel));
  const finishRelay = channel !== undefined && child.pid !== undefined ? relayMessages(child) : undefined;

  const exit = await new Promise<Exit>((done, fail) => {
    child.on('exit', (code, signal) => done({ code, signal, pid: child.pid! }));
    child.on('error', (error) => {
      // Once it has a pid, an error only means that a signal could not be sent, as when the program has changed its
      // user.
      if (child.pid === undefined) fail(cannotRun(command[0]!, error));
    });
  });
  await finishRelay?.();
  return exit;
}

function start(command: string[], env: NodeJS.ProcessEnv, descriptors: number[], channel?: number): ChildProcess {
  const passed = new Set([0, 1, 2, ...descriptors]);
  const stdio: StdioOptions = Array.from({ length: Math.max(...passed, channel ?? 0) + 1 }, (_, fd) =>
    fd === channel ? 'ipc' : passed.has(fd) ? fd : 'ignore',
  );
  // Only the new process knows its id in time, so a shell sets these and then becomes the program.
  const ids = PID_VARIABLES.filter((name) => env[name] === String(process.pid)).map((name) => `${name}=$$`);
  const [file, ...args] =
    ids.length > 0 ? ['/bin/sh', '-c', `export ${ids.join(' ')}; exec "$@"`, 'conntrace', ...command] : command;
  return spawn(file!, args, { stdio, env, serialization: channelSerialization() });
}

function cannotRun(program: string, error: Error): ConntraceError {
  const reasons: Record<string, string> = { ENOENT: 'there is no such command', EACCES: 'it is not executable' };
  const reason = reasons[codeOf(error) ?? ''] ?? messageOf(error);
  // A whole command line in quotes has the program's arguments in it.
  const shown = echo(program.replace(/\s.*/s, ' …'));
  return new ConntraceError(`Cannot run "${shown}": ${reason}.${hintFor(program)}`);
}

/** Advice for a command that only a shell would have understood, or that is a script for Node. */
function hintFor(program: string): string {
  if (/^\w+=/.test(program)) return ' Put variables before "conntrace run".';
  if (/\s/.test(program)) return ' Leave out the quotes around the command and its arguments.';
  return /\.[cm]?[jt]s$/.test(program) ? ` Try: conntrace run -- node ${program}` : '';
}

function inForeground(): boolean {
  if (![0, 1, 2].some(isatty)) return false;
  try {
    const stat = readFileSync('/proc/self/stat', 'latin1');
    const [, , group, , , terminalGroup] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return group === terminalGroup;
  } catch {
    // Only Linux says.
    return true;
  }
}

export function exitAs({ code, signal }: Exit): void {
  // The shell's convention is for where the signal cannot end us: Node ignores SIGPIPE, and process 1 ignores all.
  process.exitCode = signal ? 128 + constants.signals[signal] : (code ?? 1);
  if (!signal) return;
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}
