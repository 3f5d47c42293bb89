import type { KeyFile } from '../../observe/capture/index.js';
import type { RecorderSettings } from '../../recorder/options.js';

/** What the sources of one `conntrace import` share. */
export interface Job {
  readonly settings: RecorderSettings;
  /** Aborted by Ctrl-C. What has been read by then is kept. */
  readonly signal: AbortSignal;
  readonly keyFile?: KeyFile;
  /** Whether there is now anything to ask about, and whether some of it is open. */
  found: { any: boolean; open: boolean };
}
