// A process that is not the program often started it: a shell, npm, a watcher.
import { codeOf } from '../../../../model/errors.js';
import { installed } from '../../../../runtime/installation.js';
import { familyOf } from '../../../kernel/holders.js';
import { PACKAGE_MANAGERS } from '../../launch/node-options.js';
import { PM2_COMMAND, PM2_DAEMON } from '../../launch/pm2.js';
import { runtimeOf } from './executable.js';
import { Invocation } from './flags.js';
import { textOf } from './status.js';

const TITLES = /^(npm|npx|yarn|pnpm)( |$)|^PM2 v\d/;
const WATCHERS = /[\\/]node_modules[\\/](nodemon|tsx|concurrently|cross-env|npm-run-all2?)[\\/]/;
const WORKER = /(^|\0)NODE_UNIQUE_ID=/;
const MAX_NAMED = 8;

/** Whether this Node process only starts others. */
export function isLauncher(invocation: Invocation): boolean {
  const { script = '', words } = invocation;
  const isKnown = [PACKAGE_MANAGERS, PM2_COMMAND, PM2_DAEMON, WATCHERS].some((pattern) => pattern.test(script));
  const watches = /^--watch(-path)?(=|$)/.test(words[1] ?? '');
  return isKnown || watches || TITLES.test(words[0]!) || script === installed('dist/cli/main.js');
}

/** Node passes SIGUSR1 on from a primary to each of its workers. */
export const isClusterPrimary = (pid: number): boolean =>
  familyOf(pid).some(
    (each) => each.parent === pid && undefinedIfDenied(() => WORKER.test(textOf(each.pid, 'environ'))),
  );

function undefinedIfDenied<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) !== 'EACCES') throw error;
    return undefined;
  }
}

/** The Node programs that descend from it, each as "4242 (app.js)". */
export function programsUnder(pid: number): string[] {
  const programs: string[] = [];
  for (const { pid: child } of familyOf(pid).slice(1)) {
    const invocation = undefinedIfDenied(() => runtimeOf(child).name === 'Node' && Invocation.of(child));
    if (invocation && !isLauncher(invocation)) programs.push(`${child} (${invocation.name})`);
    if (programs.length === MAX_NAMED) break;
  }
  return programs;
}
