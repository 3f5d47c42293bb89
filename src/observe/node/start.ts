import { messageOf } from '../../model/errors.js';
import { takeCautions } from '../../recorder/cautions.js';
import { resolveOptions } from '../../recorder/options.js';
import { openRecorderNow, type Tuning } from '../../recorder/recorder.js';
import { warn } from '../../runtime/warn.js';
import { serveDashboard } from '../../start-recorder.js';
import type * as Watch from './watch.js';

/** Throws, with nothing patched, if the recorder cannot start. */
export function traceProcess(names: Tuning, loadPatches: () => typeof Watch): void {
  const recorder = openRecorderNow(resolveOptions({}), names, loadPatches);
  loadPatches().watch(recorder);
  takeCautions(process.env).forEach(warn);
  serveDashboard(recorder).catch((error: unknown) => warn(`no dashboard for this process. ${messageOf(error)}`));

  // Child processes share the file wherever they run, and cannot share the ports.
  process.env.CONNTRACE_DB = recorder.settings.db;
  delete process.env.CONNTRACE_DASHBOARD;
  delete process.env.CONNTRACE_PROMETHEUS;
}
