import { ConntraceError, UsageError } from '../../model/errors.js';
import type { KeyFile } from '../../observe/capture/index.js';
import type { RecorderSettings } from '../../recorder/options.js';
import { note } from '../terminal.js';

/** What the sources of one `conntrace import` share. */
export interface Job {
  readonly settings: RecorderSettings;
  /** Aborted by Ctrl-C. What has been read by then is kept. */
  readonly signal: AbortSignal;
  readonly keyFile?: KeyFile;
  /** Whether there is now anything to ask about, and whether some of it is open. */
  found: { any: boolean; open: boolean };
}

/** One damaged file is no reason to go without the others. */
export function reportFailure(error: unknown): void {
  if (!(error instanceof ConntraceError) || error instanceof UsageError) throw error;
  note(`conntrace: ${error.message}`);
  process.exitCode = 1;
}
