import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { resolve } from 'node:path';
import { isatty } from 'node:tty';
import { fileURLToPath } from 'node:url';
import { Command, type OptionValues } from 'commander';
import { codeOf, ConntraceError, messageOf } from '../../model/errors.js';
import { RECORDER_OPTIONS, variableOf } from '../../recorder/options.js';
import { addRecorderFlags, settingsFrom } from '../flags.js';
import { note } from '../terminal.js';

// Not --import, which sends a CommonJS program through the ES module loader: that reorders its first callbacks, and
// refuses an entry such as app.ts.
const PRELOAD = fileURLToPath(new URL('../../observe/node/preload.cjs', import.meta.url));
const FORWARDED = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;

type Exit = { code: number | null; signal: NodeJS.Signals | null };

export const command: Command = addRecorderFlags(new Command('run'))
  .summary('record an unmodified Node program')
  .description('Runs a command, and records the HTTP connections of every Node process that it starts.')
  .usage('[options] -- <command> [args...]')
  .argument('<command>', 'such as node, npm or npx')
  .argument('[args...]', 'its arguments')
  .passThroughOptions()
  .action(async (program: string, args: string[], options: OptionValues) => {
    const settings = settingsFrom(options);
    const db = resolve(settings.db);
    const dashboard =
      settings.dashboard &&
      (await (await import('../../api/thread.js')).startDashboardThread({ db, address: settings.dashboard }));
    if (dashboard) note(`conntrace: the dashboard is at ${dashboard.url}`);
    const exit = await runToExit(program, args, environment({ ...options, db })).finally(() => dashboard?.close());
    exitAs(exit);
  });

function environment(options: OptionValues): NodeJS.ProcessEnv {
  const env = { ...process.env };
  for (const option of Object.keys(RECORDER_OPTIONS)) {
    if (options[option] !== undefined) env[variableOf(option)] = String(options[option]);
  }
  // This process serves it, so that it outlasts the program's restarts.
  delete env.CONNTRACE_DASHBOARD;
  env.NODE_OPTIONS = `--require "${PRELOAD.replace(/["\\]/g, '\\$&')}" ${env.NODE_OPTIONS ?? ''}`.trim();
  return env;
}

function runToExit(program: string, args: string[], env: NodeJS.ProcessEnv): Promise<Exit> {
  // Listening comes first, or an early signal would end this process and leave the program behind.
  for (const signal of FORWARDED) {
    process.on(signal, () => {
      // A terminal sends these to the program as well, and to many programs a second one means "at once".
      const typed = (signal === 'SIGINT' || signal === 'SIGQUIT') && inForeground();
      if (!typed) child.kill(signal);
    });
  }
  const child = spawn(program, args, { stdio: 'inherit', env });
  return new Promise((done, fail) => {
    child.on('exit', (code, signal) => done({ code, signal }));
    child.on('error', (error) => {
      fail(new ConntraceError(`Cannot run "${program}": ${reasonFor(error)}.${hintFor(program)}`));
    });
  });
}

function reasonFor(error: Error): string {
  const reasons: Record<string, string> = { ENOENT: 'there is no such command', EACCES: 'it is not executable' };
  return reasons[codeOf(error) ?? ''] ?? messageOf(error);
}

/** For what a shell would have understood, or Node. */
function hintFor(program: string): string {
  if (/^\w+=/.test(program)) return ' Put variables before "conntrace run".';
  if (/\s/.test(program)) return ` Leave out the quotes: conntrace run -- ${program}`;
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

function exitAs({ code, signal }: Exit): void {
  // The shell's convention is for where the signal cannot end us: Node ignores SIGPIPE, and process 1 ignores all.
  process.exitCode = signal ? 128 + constants.signals[signal] : (code ?? 1);
  if (!signal) return;
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}
