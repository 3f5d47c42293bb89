// TLS as an observer reads it: records, hellos, and with a key log the plaintext. Nothing here does I/O or reads a clock.
export { KeyLog, KeyLogReader, MAX_SESSIONS } from './key-log.js';
export { beginsRecord, isAlert, isWholeRecords } from './records.js';
export { TlsSession, type Obstacle, type SessionListener } from './session.js';
