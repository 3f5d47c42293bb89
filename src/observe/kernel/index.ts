export { inspectionOf } from './groups.js';
export { listenersOf } from './proc.js';
export { recordsOf } from './records.js';
export { takeSnapshot, type Choice, type Snapshot } from './snapshot.js';
