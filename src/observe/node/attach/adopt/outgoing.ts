import type { RequestOptions } from 'node:http';
import type { Endpoint } from '../../../../model/terms.js';
import { endpoint } from '../../../../sockets/endpoints.js';
import { bySymbol, type NodeAgent, type NodeRequest, type NodeSocket } from '../../internals.js';
import { observedSockets, type ObservedSocket } from '../../observed-socket.js';
import { AgentConnection } from '../../outgoing/agent-connection.js';
import { UndiciConnection, type UndiciRequest } from '../../outgoing/undici-connection.js';
import type { Watchers } from '../../patches/attach.js';
import { adoptSession } from '../../patches/http2.js';
import { patchCopyOf, patchDispatchers } from '../../patches/undici.js';
import { RawOutgoing } from '../../raw/outgoing.js';
import { membersOf } from './found.js';
import { Packages } from './packages.js';
import { joinWebSocket, wsOn } from './websocket.js';

const http = process.getBuiltinModule('node:http');

/** Adopts the sockets that the program has dialled, and the requests that wait for one. */
export class Outgoing {
  readonly #watchers: Watchers;
  readonly #packages = new Packages();
  /** An idle socket does not say whose it is, nor a Client which Pool's. */
  readonly #agentOf = new WeakMap<object, NodeAgent>();
  readonly #poolOf = new WeakMap<object, object>();

  constructor(watchers: Watchers) {
    this.#watchers = watchers;
  }

  agent(agent: NodeAgent): void {
    const { agents } = this.#watchers;
    for (const socket of Object.values(agent.freeSockets ?? {}).flat()) this.#agentOf.set(socket!, agent);
    for (const request of Object.values(agent.requests ?? {}).flat() as unknown as NodeRequest[]) {
      const options = bySymbol<RequestOptions>(request, 'requestOptions');
      if (!options || request.destroyed || agents.knows(request)) continue;
      agents.join(request);
      agents.adding(agent, request, options);
      agents.added(request);
    }
  }

  dispatcher(dispatcher: object): void {
    patchDispatchers(dispatcher, this.#watchers.undici);
    for (const member of membersOf(dispatcher)) this.#poolOf.set(member, dispatcher);
  }

  /** `peer` is the kernel's word, which a socket that is still connecting does not give. Undefined if it is no connection. */
  socket(socket: NodeSocket, peer: Endpoint | undefined): ObservedSocket | undefined {
    const { tracer, agents } = this.#watchers;
    // As the program named it, which is what a pool goes by.
    const server = endpoint(
      socket._host ?? socket.remoteAddress ?? peer?.address ?? undefined,
      socket.remotePort ?? peer?.port ?? undefined,
    );
    const request = socket._httpMessage;
    if (request instanceof http.ClientRequest) return this.#request(socket, request, server);
    const client = bySymbol<object>(socket, 'client');
    if (client && 'dispatch' in client) return this.#undici(socket, client);
    const agent = this.#agentOf.get(socket);
    if (agent?.freeSockets && Object.values(agent.freeSockets).some((idle) => idle?.includes(socket))) {
      const connection = new AgentConnection({ tracer, socket, server, pool: agents.poolOf(agent, server) });
      connection.joinIdle(agent);
      return connection;
    }
    const ws = wsOn(socket);
    if (ws) {
      const connection = new AgentConnection({ tracer, socket, server });
      joinWebSocket(connection, ws);
      return connection;
    }
    const library = this.#packages.of(socket);
    // Standard streams and the pipes to children look like Unix sockets, and may be any socket that a parent gave.
    const isStandard = Reflect.get(socket, 'fd') !== undefined;
    if (!library && (server.address === null || isStandard)) return undefined;
    const connection = new RawOutgoing({ tracer, socket, server }, library);
    adoptSession(tracer, connection);
    return connection;
  }

  #request(socket: NodeSocket, request: NodeRequest, { port }: Endpoint): ObservedSocket | undefined {
    const { agents } = this.#watchers;
    const { agent, host, socketPath } = request as NodeRequest & RequestOptions;
    agents.join(request);
    if (agent) agents.adding(agent, request, { host, port, socketPath });
    agents.assigned(request, socket);
    const connection = observedSockets.get(socket);
    if (connection instanceof AgentConnection) connection.joinRequest(request);
    return connection;
  }

  #undici(socket: NodeSocket, client: object): ObservedSocket | undefined {
    const { tracer, undici } = this.#watchers;
    const pool = this.#poolOf.get(client);
    patchDispatchers(client, undici);
    undici.join(socket, client, pool);
    const connection = observedSockets.get(socket);
    if (!(connection instanceof UndiciConnection) || adoptSession(tracer, connection)) return connection;
    const [from, to] = ['running index', 'pending index'].map((name) => bySymbol<number>(client, name));
    for (const request of bySymbol<UndiciRequest[]>(client, 'queue')!.slice(from, to)) {
      patchCopyOf(request, undici);
      undici.sending(request, '', socket);
      connection.joinResponse(request);
    }
    return connection;
  }
}
