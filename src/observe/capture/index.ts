export type { AlreadyOpen } from './already-open.js';
export { isCapture, refuseWrongFile } from './capture-reader.js';
export { Importer } from './importer.js';
export { CaptureInput } from './input.js';
export { KeyFile } from './key-file.js';
export { rotatedSets, type HoleSign, type RotatedSet } from './rotation/sets.js';
export { Surveyor, type Survey } from './rotation/survey.js';
export { NO_PACKETS, summaryOf, warningsOf } from './summary.js';
export type { Tally } from './tally.js';
