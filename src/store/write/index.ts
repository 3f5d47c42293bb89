// The store as its writers see it.
export { isBusy } from '../database.js';
export { HEARTBEAT_MS } from '../processes.js';
export { noteChildEnd } from './child-end.js';
export type { ConnectionChange } from './connection-writer.js';
export { ImportTarget, type Merged } from './merge.js';
export { LogFullError } from './open-file.js';
export { SnapshotTarget } from './snapshots.js';
export { WritableStore } from './writable-store.js';
