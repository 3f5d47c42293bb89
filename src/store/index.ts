// The store as its readers see it. The recorder's worker takes the writing side from write/index.ts.
export { copyRecording, readCopy } from './copy.js';
export { endingAt, type Case } from './read/evidence/cases.js';
export { DETAIL_EXCHANGES, type Details, type PortListener, type WindDown } from './read/evidence/details.js';
export type { Evidence } from './read/evidence/evidence.js';
export type { Need } from './read/evidence/needs.js';
export type { EndStall } from './read/evidence/stalls.js';
export type { RequestOptions } from './read/requests.js';
export type { ListOptions } from './read/list.js';
export type { StoredConnection } from './read/scan.js';
export { MAX_EXCHANGES, type TimelineOptions } from './read/timeline.js';
export { Recording } from './recording.js';
export { snapshotAsStore } from './read/evidence/snapshot.js';
export { openStore, withStore, type Store } from './store.js';
export { isSampled } from './read/sample.js';
export { EMPTY_OVERVIEW } from './read/overview.js';
export { BUDGETS } from './read/totals/budget.js';
export { recordsInto } from './recorders.js';
