import { cautionsAbout } from './recorder/cautions.js';
import type { RecorderOptions, RecorderSettings } from './recorder/options.js';
import { resolveOptions } from './recorder/options.js';
import { idleRecorder, openRecorder, type Recorder, type Tuning } from './recorder/recorder.js';
import { UnavailableError } from './runtime/unavailable.js';
import { warn } from './runtime/warn.js';

/** Starts recording. An option that is not given comes from its `CONNTRACE_` variable, else its default. */
export async function startRecorder(options: RecorderOptions = {}): Promise<Recorder> {
  const settings = resolveOptions(options);
  cautionsAbout(options, process.env).forEach(warn);
  try {
    return await startRecorderWith(settings);
  } catch (error) {
    if (!(error instanceof UnavailableError)) throw error;
    warn(`not recording this process. ${error.message}`);
    return idleRecorder(settings);
  }
}

export async function startRecorderWith(settings: RecorderSettings, tuning?: Tuning): Promise<Recorder> {
  const recorder = await openRecorder(settings, tuning);
  try {
    await serveDashboard(recorder);
    return recorder;
  } catch (error) {
    await recorder.close();
    throw error;
  }
}

/** Starts the recorder's dashboard, if its settings ask for one. */
export async function serveDashboard(recorder: Recorder): Promise<void> {
  const { settings } = recorder;
  if (!settings.dashboard) return;
  const { startDashboardThread } = await import('./api/thread.js');
  const dashboard = await startDashboardThread({ db: settings.db, address: settings.dashboard });
  recorder.dashboardUrl = dashboard.url;
  recorder.closeWith(dashboard);
}
