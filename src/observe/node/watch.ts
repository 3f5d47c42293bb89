// The rest of the preload, with Node's network modules. It is loaded while the recorder's worker starts.
import { messageOf } from '../../model/errors.js';
import { takeCautions } from '../../recorder/cautions.js';
import type { Launch } from '../../recorder/launch.js';
import { prepareRecorder, type Recorder } from '../../recorder/recorder.js';
import { warn } from '../../runtime/warn.js';
import { serveDashboard } from '../../start-recorder.js';
import { markTraced } from './attach/mark.js';
import { attach } from './patches/attach.js';

/** Call what it returns once the worker has started. */
export function prepareToWatch(launch: Launch): () => void {
  const recorder = prepareRecorder(launch);
  return () => watch(recorder());
}

function watch(recorder: Recorder): void {
  attach(recorder);
  markTraced(recorder.settings.db);
  takeCautions(process.env).forEach(warn);
  serveDashboard(recorder).catch((error: unknown) => warn(`no dashboard for this process. ${messageOf(error)}`));

  // Child processes share the file wherever they run, and cannot share the ports.
  process.env.CONNTRACE_DB = recorder.settings.db;
  delete process.env.CONNTRACE_DASHBOARD;
  delete process.env.CONNTRACE_PROMETHEUS;
}
