export { inspectionOf } from './groups.js';
export { recordsOf } from './records.js';
export { takeSnapshot, type Choice, type Snapshot } from './snapshot.js';
export { SilentSockets } from './silent-sockets.js';
export { Tcpdump } from './tcpdump.js';
