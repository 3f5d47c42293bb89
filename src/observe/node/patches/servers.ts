import type { IncomingMessage } from 'node:http';
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { isOwn } from '../../../sockets/own.js';
import type { IncomingConnection } from '../incoming/connection.js';
import { connectionOf, Listener } from '../incoming/listener.js';
import { chunkBytes, type NodeResponse, type NodeServer, type NodeSocket } from '../internals.js';
import { refreshSoon } from '../revisit.js';
import { observe, subscribe } from './wrap.js';

const http = process.getBuiltinModule('node:http');
const https = process.getBuiltinModule('node:https');
const net = process.getBuiltinModule('node:net');

/** Returns how to take up a server that was made before. */
export function patchServers(tracer: Tracer): (server: NodeServer) => Listener | undefined {
  const listeners = new WeakMap<object, Listener>();
  const find = (server: NodeServer): Listener | undefined => {
    let listener = listeners.get(server);
    if (!listener && Listener.speaksHttp(server) && !isOwn(server))
      listeners.set(server, (listener = new Listener(tracer, server)));
    return listener;
  };

  // Instrumentation that loaded first may have given a class an `emit` of its own, which skips the inherited one.
  const shadowed = [http.Server.prototype, https.Server.prototype].filter((each) => Object.hasOwn(each, 'emit'));
  [net.Server.prototype, ...shadowed].forEach(patchEmit);
  function patchEmit(target: object): void {
    observe(target, 'emit', {
      find,
      before: (listener, args: unknown[]) => listener.emitting(args[0], args[1], args[2], args[3]),
      after: (listener, args) => listener.emitted(args[0], args[1]),
    });
  }
  observe(net.Server.prototype, 'close', { find, before: (listener) => listener.close() });
  patchResponses();
  return (server) => {
    // A server whose own `emit` was set before tracing began calls the unpatched one, so its own is patched too.
    if (Object.hasOwn(server, 'emit') && Listener.speaksHttp(server)) patchEmit(server);
    return find(server);
  };
}

function patchResponses(): void {
  type Message = { response: NodeResponse; socket: NodeSocket };
  subscribe('http.server.request.start', ({ socket, response }: Message) => connectionOf(socket)?.handling(response));
  subscribe('http.server.response.finish', ({ socket, response }: Message) => connectionOf(socket)?.finished(response));

  // A write after the end is refused, and a pipelined response has no socket of its own yet.
  const find = (response: NodeResponse): IncomingConnection | undefined =>
    response.writableEnded ? undefined : connectionOf(response.socket ?? response.req?.socket);
  const { prototype } = http.ServerResponse;
  for (const name of ['write', 'end', 'flushHeaders']) {
    observe(prototype, name, {
      find,
      after: (connection, args: unknown[], response) => connection.sent(response, chunkBytes(args[0], args[1])),
    });
  }
  observe(prototype, 'writeContinue', {
    find,
    after(connection, _, response) {
      connection.exchangeOf(response.req)?.catchUp();
      refreshSoon(connection);
    },
  });

  type Routed = { request: { raw: IncomingMessage }; route: { url?: string } };
  subscribe('tracing:fastify.request.handler:start', ({ request: { raw }, route }: Routed) => {
    connectionOf(raw.socket)?.exchangeOf(raw)?.route(route.url);
  });
}
