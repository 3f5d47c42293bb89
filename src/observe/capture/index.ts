export { isCapture, refuseWrongFile } from './capture-reader.js';
export { Importer } from './importer.js';
export { CaptureInput } from './input.js';
export { KeyFile } from './key-file.js';
export { summaryOf, warningsOf } from './summary.js';
export type { Tally } from './tally.js';
