// The sockets that no HTTP client or server claims.
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { siteIn, stack } from '../../../runtime/call-site.js';
import { dialOptions, endpoint } from '../../../sockets/endpoints.js';
import { isOwn } from '../../../sockets/own.js';
import { Listener } from '../incoming/listener.js';
import type { NodeServer, NodeSocket } from '../internals.js';
import { packageIn } from '../limits.js';
import { observedSockets, type ObservedSocket } from '../observed-socket.js';
import { offer, recordNow, withdraw } from '../raw/claims.js';
import { RawListener } from '../raw/incoming.js';
import { RawOutgoing } from '../raw/outgoing.js';
import { refreshLater, refreshNow } from '../revisit.js';
import { undoLater } from './undo.js';
import { observe } from './wrap.js';

const net = process.getBuiltinModule('node:net');
const tls = process.getBuiltinModule('node:tls');

function rawOn(socket: NodeSocket): ObservedSocket | undefined {
  const observed = observedSockets.get(socket);
  return observed?.raw && observed;
}

export function patchRaw(tracer: Tracer): (server: NodeServer) => RawListener | undefined {
  const { prototype } = net.Socket;
  observe(prototype, 'connect', {
    find: (socket: NodeSocket) => socket,
    after(socket, args: unknown[]) {
      // A socket that has closed can be dialled again.
      if (rawOn(socket)?.trace.closed) observedSockets.set(socket, undefined);
      if (observedSockets.get(socket)) return;
      const { host, port, path } = dialOptions(args);
      const server = path ? endpoint(path, undefined) : endpoint(host || 'localhost', Number(port) || 0);
      const frames = stack();
      offer(socket, () => new RawOutgoing({ tracer, socket, server, callSite: siteIn(frames) }, packageIn(frames)));
    },
  });
  observe(tls.TLSSocket.prototype, '_init', {
    find: (socket: NodeSocket) => socket,
    after(socket) {
      const tcp = socket._parent;
      if (tcp) (rawOn(tcp) ?? recordNow(tcp))?.wrappedBy(socket);
    },
  });
  // Not `refreshSoon`: its immediate would wake the event loop, so a `beforeExit` handler that calls these would run
  // for ever.
  for (const name of ['ref', 'unref']) observe(prototype, name, { find: rawOn, after: (each) => refreshLater(each) });
  observe(prototype, 'setKeepAlive', {
    find: rawOn,
    after(observed, _, socket) {
      observed.raw!.keepAliveSet(socket);
      refreshLater(observed);
    },
  });
  // Ahead of the recorder's own listener, which takes no more records.
  process.prependListener('exit', refreshNow);
  undoLater(() => process.off('exit', refreshNow));
  return patchRawServers(tracer);
}

function patchRawServers(tracer: Tracer): (server: NodeServer) => RawListener | undefined {
  const listeners = new WeakMap<object, RawListener>();
  const find = (server: NodeServer): RawListener | undefined => {
    if (isOwn(server) || Listener.speaksHttp(server)) return undefined;
    if (!listeners.has(server)) listeners.set(server, new RawListener(tracer, server));
    return listeners.get(server);
  };
  observe(net.Server.prototype, 'emit', {
    find: (server: NodeServer) => server,
    before(server, [event, socket]: unknown[]) {
      if (event === 'connection' && isOwn(server)) withdraw(socket);
      else if (event === 'connection' || event === 'listening' || event === 'close')
        find(server)?.emitting(event, socket);
    },
  });
  observe(net.Server.prototype, 'close', { find, before: (listener) => listener.close() });
  return find;
}
