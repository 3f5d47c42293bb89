// The part of the preload that starts the recorder's worker. It loads as little as it can, since the program waits.
import { prepareLaunch, type Tuning } from '../../recorder/launch.js';
import { resolveOptions } from '../../recorder/options.js';
import type * as Watch from './watch.js';

/** Half of a connector's, since node:http serves about half as many requests a second. */
const RING_BYTES = 8 * 1024 * 1024;

/** Throws, with nothing patched, if the recorder cannot start. */
export function traceProcess(names: Tuning, loadRest: () => typeof Watch): void {
  const launch = prepareLaunch(resolveOptions({}), { ...names, ringBytes: RING_BYTES });
  const watch = launch.link.startNow(() => loadRest().prepareToWatch(launch));
  watch();
}
