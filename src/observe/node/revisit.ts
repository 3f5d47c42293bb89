// Second looks at connections, for the changes that Node does not announce. One timer serves them all.
import { hasRunOut } from '../../recorder/trace/exit-watch.js';
import { setImmediate, setTimeout } from '../../runtime/clock.js';
import { guarded } from './fault.js';

const LATER_MS = 250;

interface Refreshable {
  refresh(): void;
}

const refresh = guarded((each: Refreshable) => each.refresh());

const runs: (() => void)[] = [];

function batch(schedule: (run: () => void) => void): (each: Refreshable) => void {
  let due = new Set<Refreshable>();
  const run = (): void => {
    const now = due;
    due = new Set();
    for (const each of now) refresh(each);
  };
  runs.push(run);
  return (each) => {
    if (due.size === 0) schedule(run);
    due.add(each);
  };
}

/** Once Node and the application have acted on what has just happened. */
export const refreshSoon = batch((run) => {
  if (!hasRunOut()) return void setImmediate(run);
  // Neither keeps the process alive. The timer is there because an unref'd immediate does not wake a sleeping event
  // loop.
  setImmediate(run).unref();
  setTimeout(run, 1).unref();
});

export const refreshLater = batch((run) => setTimeout(run, LATER_MS).unref());

/** Takes every look that is due, for a process that will have no later. */
export const refreshNow = (): void => runs.forEach((run) => run());
