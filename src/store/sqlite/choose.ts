import { codeOf, ConntraceError } from '../../model/errors.js';
import { loadBetterSqlite3 } from './better-sqlite3.js';
import type { Driver } from './driver.js';
import { loadNodeSqlite, NODE_SQLITE_SINCE } from './node-sqlite.js';

let chosen: Driver | undefined;

/** The same for every file and thread: two copies of SQLite in one process do not see each other's locks. */
export const driver = (): Driver => (chosen ??= choose(process.env.CONNTRACE_SQLITE_BINDING || undefined));

/** Call it before any file is opened. */
export const useDriver = (given: Driver): void => void (chosen = given);

function choose(binding: string | undefined): Driver {
  const node = process.versions.node;
  if (binding === 'node:sqlite') {
    return loadNodeSqlite() ?? refuse(`node:sqlite needs Node ${NODE_SQLITE_SINCE} or later, and this is ${node}.`);
  }
  try {
    return loadBetterSqlite3(binding);
  } catch (error) {
    if (binding) refuse(`CONNTRACE_SQLITE_BINDING names ${binding}, which Node ${node} cannot load.`);
    return loadNodeSqlite() ?? refuse(adviceOn(error, node));
  }
}

/** A binding serves one Node version, so to rebuild one that works would break whatever uses it. */
function adviceOn(error: unknown, node: string): string {
  const code = codeOf(error);
  const newer = `use Node ${NODE_SQLITE_SINCE} or later, which has its own SQLite`;
  if (code === 'ERR_DLOPEN_DISABLED')
    return `Node ${node} may not load addons here, such as SQLite's. Take --no-addons out of its flags and NODE_OPTIONS, or ${newer}.`;
  if (code === 'ERR_DLOPEN_FAILED') {
    return (
      `SQLite's binding was built for another Node version or system than this Node ${node}. ` +
      `Install a second conntrace with this Node, in another folder, and run that one; or ${newer}.`
    );
  }
  return `SQLite's binding was never built. Where conntrace is installed, run "npm rebuild better-sqlite3"; or ${newer}.`;
}

function refuse(reason: string): never {
  throw new ConntraceError(reason);
}
