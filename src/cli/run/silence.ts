// Says so when a command gives the recorder nothing, and what to do instead.
import { basename } from 'node:path';
import type { Witness } from '../../observe/node/launch/index.js';
import { note } from '../terminal.js';

/** A server runs until it is stopped, so someone who is watching is told before that. */
const PATIENCE_MS = 10_000;

const ELSEWHERE = '  For a program in another language, or in a container, put "conntrace tap" in front of it.';
const UNREACHED = [
  ELSEWHERE,
  '  If a script sets NODE_OPTIONS, have it keep what is there: NODE_OPTIONS="$NODE_OPTIONS ...".',
  '  If sudo or a daemon starts the program, start it there with "node --require conntrace/register".',
].join('\n');

/** Returns what to call when the program has ended. */
export function watchForSilence(witness: Witness, program: string, db: string): () => Promise<void> {
  const since = Date.now();
  const name = `"${basename(program)}"`;
  const watched = process.stderr.isTTY;
  const unheard = (): boolean => !witness.has('reached') && !witness.has('explained');
  let said = false;
  const timer = setTimeout(() => {
    said = watched && unheard();
    if (said)
      note(`conntrace: nothing is traced so far: ${name} has started no Node program within reach.\n${UNREACHED}`);
  }, PATIENCE_MS).unref();

  return async () => {
    clearTimeout(timer);
    if (unheard()) {
      if (!said) note(`conntrace: nothing was traced: ${name} started no Node program within reach.\n${UNREACHED}`);
    } else if (watched && !witness.has('explained') && !(await hasConnections(db, since))) {
      // Only to a terminal: a script that makes no request is nothing wrong, and its output may be compared.
      note(`conntrace: no connection was recorded. Only the main thread of a Node process is traced.\n${ELSEWHERE}`);
    }
  };
}

async function hasConnections(db: string, since: number): Promise<boolean> {
  try {
    const { withStore } = await import('../../store/index.js');
    return await withStore(db, (store) => store.list({ since }, { limit: 1 }).length > 0);
  } catch {
    // Whatever keeps us from the file must not change how the command ends, and tells us nothing.
    return true;
  }
}
