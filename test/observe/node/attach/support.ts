// Programs that run untraced, and the command that attaches to them.
import { onTestFinished } from 'vitest';
import { startCli, type ChildOptions } from '../../../support/cli.js';
import { readDb, tempDb } from '../../../support/recording.js';
import { startProgram } from '../harness.js';

/** Its inspector takes any free port, and it is told of no SQLite binding: one that is in production knows of none. */
export function startTarget(args: string[], { env, ...options }: ChildOptions = {}) {
  const own = { CONNTRACE_SQLITE_BINDING: undefined, CONNTRACE_DB: undefined, NODE_OPTIONS: '--inspect-port=0' };
  const program = startProgram(args, { traced: false, env: { ...own, ...env }, ...options });
  let asked = 0;
  return {
    ...program,
    pid: program.child.pid!,
    ask(command: string) {
      const label = `${command}-${++asked}`;
      program.child.stdin.write(`${label}\n`);
      return program.printed(label);
    },
  };
}

export function stopAfterTest<T extends { stop(signal: NodeJS.Signals): Promise<unknown> }>(child: T) {
  onTestFinished(() => child.stop('SIGKILL').then(() => {}));
  return child;
}

export function startAttach(pid: number, args: string[] = [], options?: ChildOptions) {
  const db = tempDb();
  return { ...readDb(db), ...startCli(['attach', String(pid), '--db', db, '--timeout', '40s', ...args], options) };
}

/** Resolves once it records. */
export async function attachTo(...args: Parameters<typeof startAttach>) {
  const attached = startAttach(...args);
  await attached.said(/^It had .* open/m);
  return attached;
}
