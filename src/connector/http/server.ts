import { Connection } from '../connection.js';
import { beginEither } from '../http2/either.js';
import type { ServerOptions } from '../option-types.js';
import { resolveSettings } from '../options.js';
import type { Protocol } from '../protocol.js';
import { serverFor, type RequestHandler, type Server } from '../server.js';
import { HttpCodec } from './codec.js';

const HTTP: Protocol = { name: 'http', label: 'http/1.1', begin: (link) => new Connection(link, new HttpCodec(link)) };
const WITH_HTTP2: Protocol = { ...HTTP, begin: beginEither };

/** An HTTP server for node:http's handlers, which records why each connection stays open or closes. */
export function createServer(handler?: RequestHandler): Server;
export function createServer(options: ServerOptions, handler?: RequestHandler): Server;
export function createServer(options: ServerOptions | RequestHandler = {}, handler?: RequestHandler): Server {
  if (typeof options === 'function') return createServer({}, options);
  const settings = resolveSettings(options, 'http');
  return serverFor(settings, settings.http2 ? WITH_HTTP2 : HTTP, handler);
}
