import { queueMicrotask } from '../../../../runtime/clock.js';
import { localEnd } from '../../../../sockets/endpoints.js';
import { IncomingConnection } from '../../incoming/connection.js';
import type { Listener } from '../../incoming/listener.js';
import { agreedTls, type NodeServer, type NodeSocket, type Parser } from '../../internals.js';
import type { ObservedSocket } from '../../observed-socket.js';
import type { Watchers } from '../../patches/attach.js';
import { adoptSession } from '../../patches/http2.js';
import { RawIncoming, type RawListener } from '../../raw/incoming.js';
import { parsersOf } from './found.js';
import { joinWebSocket, wsOn } from './websocket.js';

/** Adopts servers, and the sockets that they have accepted. */
export class Incoming {
  /** How many of the adopted servers are listening. */
  servers = 0;

  readonly #watchers: Watchers;
  readonly #listeners = new WeakMap<NodeServer, { http?: Listener; raw?: RawListener }>();
  #resting: Map<NodeServer, Set<Parser>> | undefined;

  constructor(watchers: Watchers) {
    this.#watchers = watchers;
  }

  server(server: NodeServer): { http?: Listener; raw?: RawListener } {
    let known = this.#listeners.get(server);
    if (known) return known;
    known = { http: this.#watchers.listenerOf(server), raw: this.#watchers.rawListenerOf(server) };
    this.#listeners.set(server, known);
    const listener = known.http ?? known.raw;
    listener?.join();
    if (listener && server.listening) this.servers++;
    return known;
  }

  /** Undefined for one of our own connector's. */
  socket(socket: NodeSocket, server: NodeServer): ObservedSocket | undefined {
    const { http, raw } = this.server(server);
    if (raw) {
      const observed = new RawIncoming(raw, socket);
      const tls = agreedTls(socket);
      if (tls) observed.trace.update({ tls });
      return observed;
    }
    if (!http) return undefined;
    // A server that is only handed its sockets does not listen either, but has accepted none.
    if (!server.listening && server._connections > 0 && !http.closing) http.joinClosing(localEnd(socket));
    const connection = new IncomingConnection(http, socket);
    const { parser } = socket;
    connection.join(!!parser && !this.#restingIn(server).has(parser));
    if (adoptSession(http.tracer, connection)) return connection;
    const ws = wsOn(socket);
    if (ws) joinWebSocket(connection, ws);
    else if (!parser && (!http.secure || socket._secureEstablished)) connection.beginTunnel('unknown');
    return connection;
  }

  /** The parsers that are between two requests. The list costs as much as it is long, so it is kept for one turn. */
  #restingIn(server: NodeServer): Set<Parser> {
    if (!this.#resting) queueMicrotask(() => (this.#resting = undefined));
    this.#resting ??= new Map();
    if (!this.#resting.has(server)) this.#resting.set(server, new Set(parsersOf(server, 'idle')));
    return this.#resting.get(server)!;
  }
}
