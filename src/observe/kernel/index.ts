export { listenersOf } from './proc.js';
