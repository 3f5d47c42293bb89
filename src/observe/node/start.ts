import { messageOf } from '../../model/errors.js';
import { takeCautions } from '../../recorder/cautions.js';
import { resolveOptions } from '../../recorder/options.js';
import { openRecorderNow, type Tuning } from '../../recorder/recorder.js';
import { warn } from '../../runtime/warn.js';
import { serveDashboard } from '../../start-recorder.js';
import { markTraced } from './attach/mark.js';
import { attach } from './patches/attach.js';

/** Throws, with nothing patched, if the recorder cannot start. */
export function traceProcess(names: Tuning): void {
  const recorder = openRecorderNow(resolveOptions({}), names);
  attach(recorder);
  markTraced(recorder.settings.db);
  takeCautions(process.env).forEach(warn);
  serveDashboard(recorder).catch((error: unknown) => warn(`no dashboard for this process. ${messageOf(error)}`));

  // Child processes share the file wherever they run, and cannot share the ports.
  process.env.CONNTRACE_DB = recorder.settings.db;
  delete process.env.CONNTRACE_DASHBOARD;
  delete process.env.CONNTRACE_PROMETHEUS;
}
