// What error codes mean, and who must change what.
export { connectError } from './connect.js';
export { alertName, tlsRefusal, type TlsRefusal } from './tls.js';
export { closeCode } from './websocket.js';
