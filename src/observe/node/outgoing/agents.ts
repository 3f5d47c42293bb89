// Follows a request of node:http from its making, through its agent's queue, to a socket.
import type { RequestOptions } from 'node:http';
import type { Settings } from '../../../model/facts.js';
import { formatEndpoint } from '../../../model/format.js';
import type { Endpoint } from '../../../model/terms.js';
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { performance } from '../../../runtime/clock.js';
import { exactOrigin, likelyOrigin } from '../context.js';
import { hiddenField } from '../hidden-field.js';
import { bySymbol, isReal, type NodeAgent, type NodeError, type NodeRequest, type NodeSocket } from '../internals.js';
import { observedSockets } from '../observed-socket.js';
import { claimantOf } from '../raw/claims.js';
import { AgentConnection, agentRequestOf, type Call } from './agent-connection.js';
import { makerOf } from './agent-makers.js';
import { poolOf, type Pool } from './pool.js';
import { UnsentRequests, type Position } from './unsent.js';

interface Placed extends Call {
  server?: Endpoint;
  pool?: Pool;
  place: 'new' | 'queued' | 'gone';
}

export class Agents {
  readonly #tracer: Tracer;
  readonly #calls = hiddenField<NodeRequest, Placed>();
  readonly #queued: UnsentRequests<Placed>;

  constructor(tracer: Tracer) {
    this.#tracer = tracer;
    this.#queued = new UnsentRequests(tracer, inQueue);
  }

  adding(agent: NodeAgent, request: NodeRequest, { host, port, socketPath }: RequestOptions): void {
    const server = socketPath
      ? { address: socketPath, port: null }
      : { address: host ?? null, port: Number(port) || null };
    const pool = this.poolOf(agent, server);
    // A request with no idle connection to reuse always has its call site read, since leaks are made of such requests.
    const call = this.#callOf(request, pool.idle > 0 ? pool : undefined);
    call.server = server;
    call.pool = pool;
  }

  poolOf(agent: NodeAgent, server: Endpoint): Pool {
    const describe = (): { kind: string; settings: Settings } => ({ kind: 'http.Agent', settings: settingsOf(agent) });
    return poolOf(this.#tracer, agent, formatEndpoint(server), describe);
  }

  knows(request: NodeRequest): boolean {
    return this.#calls.get(request)?.server !== undefined;
  }

  /** For a request that was made before tracing began, by code that is no longer on the stack. */
  join(request: NodeRequest): void {
    this.#calls.set(request, { request, origin: { calledAt: performance.now() }, bodyBytes: 0, place: 'new' });
  }

  added(request: NodeRequest): void {
    const call = this.#callOf(request);
    // An agent leaves its options on a request that it queues. Any other without a socket waits for one to be made.
    if (call.place !== 'new' || !bySymbol(request, 'requestOptions')) return;
    call.place = 'queued';
    call.pool!.queued++;
    this.#queued.add(call);
  }

  /** The agent keeps a destroyed request in its queue, and tells nobody until its turn comes. */
  destroying(request: NodeRequest, error: NodeError | undefined): void {
    const call = this.#calls.get(request);
    if (call?.place !== 'queued') return;
    this.#queued.ended(call, error);
    call.recorded = true;
    this.#dequeue(call);
  }

  assigned(request: NodeRequest, socket: NodeSocket | undefined): void {
    const call = this.#callOf(request);
    const { pool, origin, server = { address: request.host, port: null } } = call;
    if (call.place === 'queued') this.#dequeue(call);
    call.place = 'gone';
    if (!isReal(socket)) return;
    const connection =
      claimantOf(socket) ??
      new AgentConnection({ tracer: this.#tracer, socket, server, pool, callSite: origin.callSite });
    if (connection instanceof AgentConnection) connection.assign(call);
  }

  /** Before the write, since that may reach the socket at once. */
  writing(request: NodeRequest, bytes: number): void {
    this.#callOf(request).bodyBytes += bytes;
    agentConnectionOf(request)?.wrote(request, bytes);
  }

  #dequeue(call: Placed): void {
    call.place = 'gone';
    call.queuedMs = performance.now() - call.origin.calledAt;
    call.pool!.queued--;
    this.#queued.waiting.delete(call);
  }

  /** `reusing` is the request's pool, if that has an idle connection. */
  #callOf(request: NodeRequest, reusing?: Pool): Placed {
    let call = this.#calls.get(request);
    if (call) return call;
    const origin = reusing ? likelyOrigin(reusing.origin, request.method, request.path) : exactOrigin();
    call = { request, origin, bodyBytes: 0, place: 'new', server: undefined, pool: undefined };
    this.#calls.set(request, call);
    return call;
  }
}

function inQueue(call: Placed): Position {
  const { server, pool, origin } = call;
  return { server: server!, pool: pool!.trace, request: agentRequestOf(call), state: 'queued', since: origin.calledAt };
}

export function agentConnectionOf({ socket }: NodeRequest): AgentConnection | undefined {
  const observed = observedSockets.get(socket);
  return observed instanceof AgentConnection ? observed : undefined;
}

function settingsOf(agent: NodeAgent): Settings {
  const limit = (value: number): number => (Number.isFinite(value) ? value : -1);
  const size = agent.maxSockets <= agent.maxTotalSockets ? 'maxSockets' : 'maxTotalSockets';
  return {
    ...makerOf(agent, size, agent[size]),
    'agent.keepAlive': agent.keepAlive,
    'agent.maxSockets': limit(agent.maxSockets),
    'agent.maxTotalSockets': limit(agent.maxTotalSockets),
    'agent.maxFreeSockets': limit(agent.maxFreeSockets),
    'agent.timeout': agent.options?.timeout ?? 0,
  };
}
