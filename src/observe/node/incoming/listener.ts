import type { IncomingMessage } from 'node:http';
import type { DropArgument } from 'node:net';
import { upgradeProtocol } from '../../../http1/upgrade.js';
import { seen, type Reason } from '../../../lifecycle/index.js';
import type { Settings } from '../../../model/facts.js';
import type { Endpoint } from '../../../model/terms.js';
import type { ListenerTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { Roster } from '../../../runtime/roster.js';
import { DescriptorWatch } from '../../../sockets/descriptors.js';
import { boundEnd, localEnd, NOWHERE, remoteEnd } from '../../../sockets/endpoints.js';
import { isOwn } from '../../../sockets/own.js';
import { guarded } from '../fault.js';
import { isReal, type NodeError, type NodeServer } from '../internals.js';
import { undoOn } from '../patches/undo.js';
import { claimantOf } from '../raw/claims.js';
import { refreshSoon } from '../revisit.js';
import { observedSockets } from '../observed-socket.js';
import { followWebSocket } from '../websocket.js';
import { IncomingConnection } from './connection.js';
import { Sweep } from './timers.js';

const http = process.getBuiltinModule('node:http');

/**
 * The limits are read one by one, not from a list of names: this runs for every connection, and a lookup by a variable
 * name is slow.
 */
const limitsOf = (server: NodeServer): Record<string, unknown> => ({
  keepAliveTimeout: server.keepAliveTimeout,
  keepAliveTimeoutBuffer: server.keepAliveTimeoutBuffer,
  headersTimeout: server.headersTimeout,
  requestTimeout: server.requestTimeout,
  connectionsCheckingInterval: server.connectionsCheckingInterval,
  timeout: server.timeout,
  maxRequestsPerSocket: server.maxRequestsPerSocket,
  maxConnections: server.maxConnections,
  maxHeaderSize: server.maxHeaderSize,
});

const NO_H2 = { detail: 'the client did not offer HTTP/2 by ALPN, and the server has no allowHTTP1' };

/** An HTTP, HTTPS or HTTP/2 server. */
export class Listener {
  readonly connections = new Roster<IncomingConnection>();
  readonly sweep: Sweep;
  readonly secure: boolean;
  readonly http2: boolean;
  closing = false;
  endpoint: Endpoint = NOWHERE;

  #trace: ListenerTrace | undefined;
  #descriptors: DescriptorWatch | undefined;
  #settings: unknown[] = [];

  constructor(
    readonly tracer: Tracer,
    readonly server: NodeServer,
  ) {
    this.sweep = new Sweep(server);
    this.secure = 'setSecureContext' in server;
    this.http2 = 'updateSettings' in server;
    undoOn(this, () => this.#descriptors?.stop());
  }

  /** Whether it is a server of Node's own HTTP, and not, like the connector's, one built on node:net. */
  static speaksHttp(server: object): boolean {
    return 'httpAllowHalfOpen' in server || 'updateSettings' in server;
  }

  /** Its trace, with the settings as they now stand. */
  record(): ListenerTrace {
    const values = Object.values(limitsOf(this.server));
    const changed = values.some((value, i) => !Object.is(value, this.#settings[i]));
    this.#settings = values;
    if (changed) this.#trace?.update(this.#describe());
    const protocol = this.http2 ? 'http/2' : 'http/1.1';
    return (this.#trace ??= this.tracer.listener({
      source: 'node',
      protocol,
      endpoint: this.endpoint,
      settings: this.#describe(),
    }));
  }

  get maxHeaderSize(): number {
    return this.server.maxHeaderSize || http.maxHeaderSize;
  }

  /** Before the server's listeners hear of an event. */
  emitting(event: unknown, first: unknown, second: unknown, third: unknown): void {
    switch (event) {
      case 'connection':
        this.join();
        if (isReal(first) && !isOwn(first) && !claimantOf(first)) new IncomingConnection(this, first);
        if (isReal(first)) this.#descriptors?.accepted(first);
        break;
      case 'secureConnection':
        connectionOf(first)?.secured();
        break;
      case 'unknownProtocol':
        if (this.server.listenerCount(event) === 0) connectionOf(first)?.trace.blame('invalid_request', NO_H2);
        break;
      case 'upgrade':
        upgrading(first as IncomingMessage, third);
        break;
      case 'clientError':
      case 'tlsClientError':
        connectionOf(second)?.refused(first as NodeError);
        break;
      case 'drop':
        this.#dropped(
          seen('max_connections', { setting: 'server.maxConnections', limit: this.server.maxConnections }),
          first as DropArgument | undefined,
        );
        break;
      case 'listening':
        this.#listening();
        break;
      case 'close':
        this.#trace?.closed();
    }
  }

  emitted(event: unknown, first: unknown): void {
    if (event === 'connection' || event === 'secureConnection') {
      connectionOf(first)?.accepted();
    } else if (event === 'listening') {
      this.sweep.started();
      // Only now, since settings are often made in the callback of listen().
      this.record();
    }
  }

  /** For a server that began to listen before tracing did. */
  join(): void {
    if (this.endpoint !== NOWHERE || !this.server.listening) return;
    this.#listening();
    this.emitted('listening', undefined);
  }

  /** For a server that was closed before tracing began, and still waits for its connections. */
  joinClosing(endpoint: Endpoint): void {
    [this.endpoint, this.closing] = [endpoint, true];
    this.record().closing();
  }

  close(): void {
    if (!this.server.listening) return;
    this.closing = true;
    this.#descriptors?.stop();
    this.record().closing();
    // The sweep has stopped, and its deadlines with it.
    for (const connection of this.connections.list()) refreshSoon(connection);
  }

  #listening(): void {
    this.endpoint = boundEnd(this.server);
    this.closing = false;
    this.#trace = undefined;
    this.#descriptors?.stop();
    this.#descriptors = new DescriptorWatch(guarded((code) => this.#dropped(seen('out_of_descriptors', { code }))));
  }

  #describe(): Settings {
    const settings: Settings = {};
    for (const [name, value] of Object.entries({ ...limitsOf(this.server), maxHeaderSize: this.maxHeaderSize })) {
      if (Number.isFinite(value)) settings[`server.${name}`] = value;
    }
    return settings;
  }

  #dropped(reason: Reason, ends: DropArgument = {}): void {
    const trace = this.tracer.open({
      source: 'node',
      role: 'server',
      protocol: 'unknown',
      client: remoteEnd(ends),
      server: ends.localPort ? localEnd(ends) : this.endpoint,
      listener: this.record(),
    });
    trace.blameOn(reason);
    trace.shut('server', 'fin');
    trace.close();
  }
}

function upgrading(request: IncomingMessage | undefined, head: unknown): void {
  const connection = connectionOf(request?.socket);
  if (connection && upgradeProtocol(request!.method, request!.headers.upgrade) === 'websocket')
    followWebSocket(connection, head);
}

export function connectionOf(socket: unknown): IncomingConnection | undefined {
  const observed = observedSockets.get(socket);
  return observed instanceof IncomingConnection ? observed : undefined;
}
