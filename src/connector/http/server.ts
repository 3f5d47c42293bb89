import type { ServerOptions } from '../option-types.js';
import { resolveSettings } from '../options.js';
import type { Protocol } from '../protocol.js';
import { serverFor, type RequestHandler, type Server } from '../server.js';
import { HttpCodec } from './codec.js';

const HTTP: Protocol = { name: 'http', label: 'http/1.1', codec: (link) => new HttpCodec(link) };

/** An HTTP/1.x server for node:http's handlers, which records why each connection stays open or closes. */
export function createServer(handler?: RequestHandler): Server;
export function createServer(options: ServerOptions, handler?: RequestHandler): Server;
export function createServer(options: ServerOptions | RequestHandler = {}, handler?: RequestHandler): Server {
  if (typeof options === 'function') return createServer({}, options);
  return serverFor(resolveSettings(options, 'http'), HTTP, handler);
}
