export type { AjpRequest } from './ajp/forwarded.js';
export { createAjpServer } from './ajp/server.js';
export { requestClientCertificate } from './client-certificate.js';
export { exchangeOf, type Exchange } from './exchange.js';
export { createServer } from './http/server.js';
export type { AjpServerOptions, ConnectorOptions, ServerOptions } from './option-types.js';
export { sendFile, type FileRange } from './send-file.js';
export type { RequestHandler, Server } from './server.js';
