// The half of the preload that loads Node's network modules, which it does while the recorder's thread starts.
import type { Recorder } from '../../recorder/recorder.js';
import { markTraced } from './attach/mark.js';
import { attach } from './patches/attach.js';

export function watch(recorder: Recorder): void {
  attach(recorder);
  markTraced(recorder.settings.db);
}
