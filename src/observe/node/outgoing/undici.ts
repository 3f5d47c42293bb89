// Follows undici's requests, which are also those of `fetch`, from their dispatch to a socket.
import { formatEndpoint } from '../../../model/format.js';
import type { Endpoint } from '../../../model/terms.js';
import type { Tracer } from '../../../recorder/trace/tracer.js';
import { performance, queueMicrotask } from '../../../runtime/clock.js';
import { likelyOrigin, type Origin } from '../context.js';
import { hiddenField } from '../hidden-field.js';
import { bySymbol, isReal, type NodeError, type NodeSocket } from '../internals.js';
import { refreshSoon } from '../revisit.js';
import { observedSockets } from '../observed-socket.js';
import { claimantOf } from '../raw/claims.js';
import { poolOf, type Pool } from './pool.js';
import {
  leaving,
  UndiciConnection,
  undiciRequestOf,
  type UndiciCall,
  type UndiciRequest,
} from './undici-connection.js';
import { UnsentRequests, type Position } from './unsent.js';

export interface Connecting {
  connectParams: { host: string; hostname: string; protocol: string; port: string | number };
  /** Up to version 7, the Clients of one Pool share theirs. */
  connector: object;
}

/** A Pool's queue, or that of a Client outside any Pool. */
class Queue {
  dispatcher: WeakRef<object> | undefined;

  constructor(readonly pool: Pool) {}

  refresh(): void {
    const dispatcher = this.dispatcher?.deref();
    if (!dispatcher) return;
    const waiting = (): number =>
      (bySymbol<unknown[]>(dispatcher, 'queue')?.length ?? 0) - (bySymbol<number>(dispatcher, 'pending index') ?? 0);
    this.pool.queued = bySymbol<number>(dispatcher, 'queued') ?? waiting();
  }
}

export class Undici {
  readonly #tracer: Tracer;
  /** Each call, under its handler and under its request. */
  readonly #calls = hiddenField<object, UndiciCall>();
  readonly #unsent: UnsentRequests<UndiciCall>;
  readonly #carriers = hiddenField<UndiciRequest, UndiciConnection>();
  /** By dispatcher, and by our own Pool. */
  readonly #queues = new WeakMap<object, Queue>();
  /** For a Pool, and for the connector of each of its Clients: the first of those connectors. */
  readonly #firstConnectors = new WeakMap<object, object>();
  readonly #seen = new WeakSet<object>();
  /** The dispatch now under way, until it has made its request, and from then until it dials. */
  #call: UndiciCall | undefined;
  #undialled: UndiciCall | undefined;
  #signal: AbortSignal | undefined;
  /** A Pool is handing out queued requests, in the context of whichever request has just ended. */
  #draining = 0;
  /** The newest request, while it has not left. */
  #newest: UndiciCall | undefined;
  #connecting: Connecting | undefined;

  constructor(tracer: Tracer) {
    this.#tracer = tracer;
    this.#unsent = new UnsentRequests(tracer, (call) => this.#locate(call));
  }

  /** An Agent passes a request to a Pool, and that to a Client, at once or later. The first of them knows its origin. */
  dispatching(dispatcher: object, options: UndiciCall['target'], handler: object): void {
    const known = this.#calls.get(handler);
    // A handler that retries, or follows a redirect, is dispatched again for a new request.
    const again = known?.made ? this.#newCall(options, { ...known.origin, calledAt: performance.now() }) : known;
    const call = this.#call ?? again ?? this.#newCall(options, this.#origin(options));
    if (call !== known) this.#calls.set(handler, call);
    if (call.queued) this.#unsent.waiting.delete(call);
    if (!this.#seen.has(dispatcher)) this.#noteOwner(dispatcher, this.#call?.dispatcher);
    call.dispatcher = dispatcher;
    this.#call = call;
    this.#requeue(dispatcher);
  }

  dispatched(): void {
    const call = this.#call ?? this.#undialled;
    this.#call = this.#undialled = undefined;
    if (!call || call.settled) return;
    // Without a request, it is in a Pool's queue, unless it was turned down or a mock has answered it.
    if (!call.made && !bySymbol<number>(call.dispatcher!, 'queued')) return;
    call.queued = true;
    this.#unsent.add(call);
    if (call.dispatcher && !this.#queues.has(call.dispatcher)) this.#meetEarly(call.dispatcher, call);
  }

  emitting(dispatcher: object, event: unknown, targets: unknown): void {
    if (event === 'drain') this.#draining++;
    if (event === 'connect' && Array.isArray(targets)) this.#meet(dispatcher, targets as object[]);
    this.#requeue(dispatcher);
  }

  emitted(event: unknown): void {
    if (event === 'drain') this.#draining--;
  }

  created(request: UndiciRequest): void {
    const call = this.#call ?? this.#newCall(request, this.#origin(request));
    call.target = request;
    call.made = true;
    this.#calls.set(request, call);
    this.#unsent.add(call);
    // The dispatch goes on to run the application's callbacks, whose own requests are not this one.
    this.#call = undefined;
    this.#newest = this.#undialled = call;
  }

  connecting(connecting: Connecting): void {
    this.#connecting = connecting;
    this.#undialled = undefined;
    queueMicrotask(() => (this.#connecting = undefined));
  }

  /** `fetch` gives undici no signal, but listens to one just before it dispatches. */
  listening(signal: AbortSignal): void {
    if (!this.#signal) queueMicrotask(this.#forgetSignal);
    this.#signal = signal;
  }

  /** undici fails a request that has not left only when its turn comes, and `fetch` then drops the reason. */
  aborted(signal: AbortSignal): void {
    for (const call of this.#unsent.waiting) if (call.signal === signal) this.#lose(call, signal.reason as NodeError);
  }

  /** A Pool fails its queue without making requests of it. */
  destroying(dispatcher: object): void {
    for (const call of this.#unsent.waiting) {
      if (call.dispatcher === dispatcher && !call.made) this.#lose(call, undefined);
    }
  }

  /** Some socket has begun to connect. It is undici's if undici has just said that it would connect there. */
  dialled(socket: NodeSocket, { host, port, path }: { host?: string; port?: string | number; path?: string }): void {
    const connecting = this.#connecting;
    if (!connecting) return;
    const server = serverOf(connecting);
    if (!path && (host !== server.address || Number(port) !== server.port)) return;
    this.#connecting = undefined;
    this.#open(connecting, socket, path ? { address: path, port: null } : server);
  }

  /** Returns the Client that has connected. */
  connected(connecting: Connecting, socket: NodeSocket): object | undefined {
    if (!isReal(socket)) return undefined;
    // A custom connector may have made its socket later, or taken it from a proxy's tunnel.
    const connection = claimantOf(socket) ?? this.#open(connecting, socket, serverOf(connecting));
    if (!(connection instanceof UndiciConnection)) return undefined;
    const client = connection.adopted();
    const { pool } = connection;
    if (client && pool) this.#queues.set(client, this.#queueOf(pool));
    return client;
  }

  /** Over either protocol, and just before it is written. */
  starting(request: UndiciRequest): void {
    leaving.call = this.#calls.get(request);
  }

  /** A socket that `client` had before tracing began. `owner` is its Pool or its Agent, if that is known. */
  join(socket: NodeSocket, client: object, owner: object | undefined): void {
    const server = serverAt(String(bySymbol<URL>(client, 'url')));
    const connector = bySymbol<object>(client, 'connector');
    if (!server || !connector) return;
    this.#noteOwner(client, owner);
    const pool = this.#poolOf(connector, server);
    new UndiciConnection({ tracer: this.#tracer, socket, server, pool }).adopted();
    this.#queues.set(client, this.#queueOf(pool));
    for (const each of owner ? [client, owner] : [client]) this.emitting(each, 'connect', [client]);
  }

  sending(request: UndiciRequest, head: string, socket: NodeSocket): void {
    const call = this.#calls.get(request) ?? this.#newCall(request, { calledAt: performance.now() });
    this.#settle(call);
    const connection = observedSockets.get(socket);
    if (!(connection instanceof UndiciConnection)) return;
    this.#carriers.set(request, connection);
    connection.sending(request, head, call);
    if (!connection.user) leaving.call = undefined;
  }

  /** Without an error, it has had its response. */
  finished(request: UndiciRequest, error?: NodeError): void {
    const call = this.#calls.get(request);
    if (call && error) this.#lose(call, error);
    else if (call) this.#settle(call);
  }

  carrierOf(request: UndiciRequest): UndiciConnection | undefined {
    return this.#carriers.get(request);
  }

  /**
   * While a Pool drains its queue, the context is another request's, and it is better to give no origin than that one.
   */
  #origin({ origin, method, path }: UndiciCall['target']): Origin {
    return this.#draining > 0 ? { calledAt: performance.now() } : likelyOrigin(String(origin), method, String(path));
  }

  readonly #forgetSignal = (): undefined => (this.#signal = undefined);

  #newCall(target: UndiciCall['target'] & { signal?: unknown }, origin: Origin): UndiciCall {
    const signal = target.signal ?? (this.#signal && isFromFetch(target) ? this.#signal : undefined);
    this.#signal = undefined;
    return { origin, target, signal, made: false, queued: false, settled: false, dispatcher: undefined };
  }

  #settle(call: UndiciCall): void {
    call.settled = true;
    this.#unsent.waiting.delete(call);
    if (this.#newest === call) this.#newest = undefined;
  }

  #lose(call: UndiciCall, error: NodeError | undefined): void {
    const id = call.settled ? undefined : this.#unsent.ended(call, error);
    // undici goes on dialling. If that fails too, it is still one failed request.
    if (id) call.connection?.trace.addFacts({ connection: id });
    this.#settle(call);
  }

  #locate(call: UndiciCall): Position | undefined {
    const { target, connection, dispatcher, queued, origin } = call;
    const server = serverFor(call);
    if (call.settled || !server || (call.made && target.abort)) return undefined;
    if (connection) return { server, ...connection.position(call) };
    const pool = dispatcher && this.#queues.get(dispatcher)?.pool.trace;
    return {
      server,
      pool,
      request: undiciRequestOf(call),
      state: queued ? 'queued' : 'connecting',
      since: origin.calledAt,
    };
  }

  /** A queue can form before any connection has been made. */
  #meetEarly(dispatcher: object, call: UndiciCall): void {
    const [client = dispatcher] = bySymbol<object[]>(dispatcher, 'clients') ?? [];
    const connector = bySymbol<object>(client, 'connector');
    const server = serverFor(call);
    if (!connector || !server) return;
    const queue = this.#queueOf(this.#poolOf(connector, server));
    // The Client of a Pool holds only the request that it is about to send.
    if (!queue.dispatcher || client !== dispatcher) this.#own(queue, dispatcher);
    this.#queues.set(dispatcher, queue);
    refreshSoon(queue);
  }

  #own(queue: Queue, dispatcher: object): void {
    const connections = bySymbol<number | null>(dispatcher, 'connections');
    queue.pool.settings.connections = connections === undefined ? 1 : (connections ?? -1);
    queue.dispatcher = new WeakRef(dispatcher);
  }

  #queueOf(pool: Pool): Queue {
    if (!this.#queues.has(pool)) this.#queues.set(pool, new Queue(pool));
    return this.#queues.get(pool)!;
  }

  #poolOf(connector: object, server: Endpoint): Pool {
    const owner = this.#firstConnectors.get(connector) ?? connector;
    return poolOf(this.#tracer, owner, formatEndpoint(server), () => ({ kind: 'undici', settings: {} }));
  }

  /** A Pool makes a Client only to hand it a request, so the first dispatch to a Client comes from its Pool. */
  #noteOwner(client: object, outer: object | undefined): void {
    this.#seen.add(client);
    const connector = bySymbol<object>(client, 'connector');
    if (!connector || !outer || bySymbol(outer, 'connections') === undefined) return;
    const oldest = bySymbol<object[]>(outer, 'clients')?.[0] ?? client;
    const first = this.#firstConnectors.get(outer) ?? bySymbol<object>(oldest, 'connector') ?? connector;
    this.#firstConnectors.set(outer, first).set(connector, first);
  }

  #open({ connector, connectParams }: Connecting, socket: NodeSocket, server: Endpoint): UndiciConnection {
    const pool = this.#poolOf(connector, server);
    const call = String(this.#newest?.target.origin).includes(`//${connectParams.host}`) ? this.#newest : undefined;
    const callSite = call?.origin.callSite;
    const connection = new UndiciConnection({ tracer: this.#tracer, socket, server, pool, callSite });
    if (call && !call.connection) connection.openedFor(call);
    return connection;
  }

  /** 'connect' rises from a Client through its Pool to its Agent, with the list of those that it has passed. */
  #meet(dispatcher: object, targets: object[]): void {
    const client = targets.at(-1)!;
    const queue = this.#queues.get(client);
    const connections = bySymbol<number | null>(dispatcher, 'connections');
    if (!queue || (dispatcher !== client && connections === undefined)) return;
    this.#own(queue, dispatcher);
    this.#queues.set(dispatcher, queue);
  }

  #requeue(dispatcher: object): void {
    const queue = this.#queues.get(dispatcher);
    if (queue) refreshSoon(queue);
  }
}

/** Every `fetch` sends this header. */
const isFromFetch = ({ headers }: UndiciCall['target']): boolean =>
  Array.isArray(headers) ? headers.includes('sec-fetch-mode') : !!headers && Object.hasOwn(headers, 'sec-fetch-mode');

function serverFor({ target, dispatcher }: UndiciCall): Endpoint | undefined {
  // A Pool needs no origin in its options.
  return serverAt(String(target.origin ?? (dispatcher && bySymbol<URL>(dispatcher, 'url'))));
}

function serverAt(origin: string): Endpoint | undefined {
  if (!URL.canParse(origin)) return undefined;
  const { host, hostname, protocol, port } = new URL(origin);
  return serverOf({ connectParams: { host, hostname: hostname.replace(/^\[|\]$/g, ''), protocol, port } });
}

function serverOf({ connectParams: { hostname, protocol, port } }: Pick<Connecting, 'connectParams'>): Endpoint {
  return { address: hostname, port: Number(port) || (protocol === 'https:' ? 443 : 80) };
}
