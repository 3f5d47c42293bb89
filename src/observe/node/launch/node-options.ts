// The preload travels in NODE_OPTIONS. That must not be the death of a process, nor cost it options of its own.
import { accessSync, constants, readFileSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { parseEnv } from 'node:util';
import { installed } from '../../../runtime/installation.js';
import { sandboxAdvice } from '../../../runtime/sandbox.js';
import { nodeFlags, type Flag } from './node-flags.js';

const PRELOAD = installed('dist/observe/node/preload.cjs');

// Not --import, which sends a CommonJS program through the ES module loader: that reorders its first callbacks, and
// refuses an entry such as app.ts.
export const PRELOAD_OPTION = `--require "${PRELOAD.replace(/["\\]/g, '\\$&')}"`;

/** The scripts of package managers, which are not traced: they have the preload only to pass it on. */
export const PACKAGE_MANAGERS =
  /[\\/](np[mx]-cli|(yarn|yarnpkg|pnpm|pnpx|corepack)(-[\d.]+)?|corepack[\\/]dist[\\/]np[mx])\.[cm]?js$/;

export interface Launch {
  /** The program, and then its arguments. */
  command: readonly string[];
  env: NodeJS.ProcessEnv;
  cwd?: string;
  uid?: number;
}

export interface Plan {
  nodeOptions: string | undefined;
  /** Why the preload is left out. */
  obstacle?: string;
  /** The process may be unable to tell `run` of itself. */
  unheard: boolean;
}

/** The NODE_OPTIONS to start a process with, whether or not its own have the preload yet. */
export function planLaunch({ command, env, cwd = '.', uid }: Launch): Plan {
  const own = (env.NODE_OPTIONS ?? '').replaceAll(PRELOAD_OPTION, '').trim();
  // Node ignores the NODE_OPTIONS of an --env-file when the environment has its own, as it is about to.
  const options = own || fromEnvFiles(nodeFlags(command, ''), cwd);
  const flags = nodeFlags(command, options);
  const sandboxed = valuesOf(flags, /^--(experimental-)?permission$/).length > 0;
  // Node 20 ends a process whose permissions do not cover a preload.
  const obstacle =
    sandboxed && !valuesOf(flags, /^--allow-fs-read$/).includes('*')
      ? sandboxAdvice(resolve(cwd, env.CONNTRACE_DB ?? 'conntrace.db'))
      : unreadable(uid);
  if (obstacle) return { nodeOptions: own || undefined, obstacle, unheard: true };
  return { nodeOptions: `${PRELOAD_OPTION} ${options}`.trim(), unheard: sandboxed };
}

const valuesOf = (flags: Flag[], name: RegExp): string[] =>
  flags.flatMap((flag) => (name.test(flag.name) ? [flag.value ?? ''] : []));

export function fromEnvFiles(flags: Flag[], cwd: string): string {
  let options = '';
  for (const name of valuesOf(flags, /^--env-file(-if-exists)?$/)) {
    try {
      const file = resolve(cwd, name);
      // What is read from a pipe would be lost to the program.
      if (!statSync(file).isFile()) continue;
      options = (parseEnv(readFileSync(file, 'utf8')) as NodeJS.ProcessEnv).NODE_OPTIONS ?? options;
    } catch {
      // Node itself reports a file that cannot be read, unless it was optional.
    }
  }
  return options;
}

/** Node ends a process that cannot open a preload: conntrace has been removed, or is in another user's home. */
function unreadable(uid: number | undefined): string | undefined {
  try {
    accessSync(PRELOAD, constants.R_OK);
    if (!uid || opensFor(uid, PRELOAD, constants.R_OK)) return undefined;
  } catch {
    // Not even this process can read it.
  }
  return `It cannot read ${PRELOAD}.`;
}

function opensFor(uid: number, path: string, access: number): boolean {
  const { mode, uid: owner } = statSync(path);
  if (!((owner === uid ? mode >> 6 : mode) & access)) return false;
  return dirname(path) === path || opensFor(uid, dirname(path), constants.X_OK);
}
