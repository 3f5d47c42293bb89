// Opens a process's inspector, goes in, and closes it. This is a process of its own, in a session of its own: once the
// signal is sent, the inspector must be closed whatever becomes of the command, and a blocked process opens it late.
import { rm } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../../model/errors.js';
import type { IpEndpoint } from '../../../../model/socket.js';
import { performance } from '../../../../runtime/clock.js';
import { birthOf, entriesOf, loopsOf, NODE_LOOPS, statusOf, textOf } from '../target/status.js';
import type { Target } from '../target/vet.js';
import { runErrand, type Errand } from './enter.js';
import { asInspector, isLoopbackHost, listenersApart } from './find.js';

export interface Orders extends Pick<Target, 'pid' | 'birth' | 'inspector'> {
  call: Errand['call'];
  /** The command's temporary folder. It is removed here, since a command that is killed cannot. */
  folder: string;
}

export type Outcome =
  /** `theirs`: the inspector was open before, and still is. */
  | { is: 'entered'; theirs: boolean }
  /** `ignored`: the process has dealt with the signal, and opened nothing. */
  | { is: 'gone' | 'unsafe' | 'ignored' }
  /** `exposed` has been closed again. `unreachable` is still open. */
  | { is: 'exposed' | 'unreachable'; at: IpEndpoint }
  | { is: 'failed'; reason: string };

const LOOK_MS = { first: 5, most: 500 };
/**
 * For this long after the signal, a listener that was there before is taken for a worker thread's server, and not asked
 * whether it is the inspector.
 */
const PROMPT_MS = 300;
const MAX_WAIT_MS = 24 * 3_600_000;
const MAX_TRIES = 5;

async function visit(orders: Orders): Promise<Outcome> {
  const { pid, birth, inspector, call } = orders;
  if (inspector)
    return (await runErrand(inspector, { call, close: false })) ? { is: 'entered', theirs: true } : { is: 'gone' };

  const older = listenersApart(pid);
  const before = new Set(older.map(({ inode }) => inode));
  if (birthOf(pid) !== birth || !process.connected) return { is: 'gone' };
  if (!statusOf(pid)?.catchesSignal) return { is: 'unsafe' };
  process.kill(pid, 'SIGUSR1');

  const since = performance.now();
  let [tries, rests] = [0, 0];
  for (let waitedMs = 0; waitedMs < MAX_WAIT_MS && birthOf(pid) === birth; waitedMs = performance.now() - since) {
    const isLate = waitedMs > PROMPT_MS;
    // Before the look, so that an inspector which opens in between is not missed.
    if (isLate && isAtRest(pid)) rests++;
    const opened = listenersApart(pid).filter(({ inode }) => !before.has(inode));
    for (const at of opened) {
      const ours = await asInspector(at);
      const safe = isLoopbackHost(at.address);
      if (!ours || !(await runErrand(ours, { call: safe ? call : undefined, close: true }))) continue;
      return safe ? { is: 'entered', theirs: false } : { is: 'exposed', at };
    }
    if (opened[0] && ++tries === MAX_TRIES) return { is: 'unreachable', at: opened[0] };
    // A program can open its inspector itself, on any port.
    for (const listener of isLate && opened.length === 0 ? older.splice(0) : []) {
      const theirs = await asInspector(listener);
      if (theirs) return visit({ ...orders, inspector: theirs });
    }
    if (rests > 1 && opened.length === 0) return { is: 'ignored' };
    await sleep(Math.min(LOOK_MS.most, LOOK_MS.first + waitedMs / 10));
  }
  return { is: 'gone' };
}

/** Whether no thread has work left, and the main one waits in the program's event loop, not in that of an `execSync`. */
function isAtRest(pid: number): boolean {
  const sleeps = (thread: string): boolean => statusOf(pid, `task/${thread}/status`)?.state === 'S';
  if (!entriesOf(pid, 'task').every(sleeps) || !/epoll|ep_poll/.test(textOf(pid, 'wchan'))) return false;
  try {
    return Number(textOf(pid, 'syscall').split(' ')[1]) === loopsOf(pid)[NODE_LOOPS - 1];
  } catch {
    // Only a user who may trace it can read that.
    return textOf(pid, `task/${pid}/children`) === '';
  }
}

const given = JSON.parse(process.argv[2]!) as Orders;
process.once('disconnect', () => rm(given.folder, { recursive: true, force: true }, () => {}));
const outcome = await visit(given).catch((error: unknown): Outcome => ({
  is: 'failed',
  reason: messageOf(error),
}));
process.send!(outcome, () => process.exit());
