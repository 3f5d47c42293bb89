// The part of the preload that starts the recorder's worker. It loads as little as it can, since the program waits.
import { prepareLaunch, type Tuning } from '../../recorder/launch.js';
import { resolveOptions } from '../../recorder/options.js';
import type * as Watch from './watch.js';

/** Throws, with nothing patched, if the recorder cannot start. */
export function traceProcess(names: Tuning, loadRest: () => typeof Watch): void {
  const launch = prepareLaunch(resolveOptions({}), names);
  const watch = launch.link.startNow(() => loadRest().prepareToWatch(launch));
  watch();
}
