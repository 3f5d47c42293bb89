export { exchangeOf, type Exchange } from './exchange.js';
export { createServer } from './http/server.js';
export type { AjpServerOptions, ConnectorOptions, ServerOptions } from './option-types.js';
export type { RequestHandler, Server } from './server.js';
