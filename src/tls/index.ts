export { KeyLog, KeyLogReader, MAX_SESSIONS } from './key-log.js';
