import { IncomingMessage, Server as NodeServer, type ServerResponse } from 'node:http';
import { Server as SecureServer } from 'node:https';
import { Server as NetServer, type DropArgument, type ListenOptions, type Socket } from 'node:net';
import type { SecureContextOptions, Server as TlsServer } from 'node:tls';
import { seen, type Reason } from '../lifecycle/index.js';
import { codeOf, UsageError } from '../model/errors.js';
import type { ConnectionTrace, ListenerTrace } from '../recorder/trace/tracer.js';
import { Roster } from '../runtime/roster.js';
import { DescriptorWatch } from '../sockets/descriptors.js';
import { boundEnd, localEnd, remoteEnd } from '../sockets/endpoints.js';
import { markOwn } from '../sockets/own.js';
import { callListeners } from './dispatch.js';
import { exchangeOf } from './exchange.js';
import { TlsGate } from './handshake.js';
import { Link, type Host } from './link.js';
import { listenArguments } from './node-http/listen-arguments.js';
import { checkNodeSlots } from './node-http/node-slots.js';
import { CONNECTOR_OPTIONS, recordedSettings, type ConnectorSettings } from './options.js';
import type { Protocol } from './protocol.js';
import { listenForFastifyRoutes } from './routes.js';
import { limitOf, waitsFor } from './waits.js';

/** A server that stands in for node:http's. */
export interface Server extends NodeServer, Pick<TlsServer, 'addContext' | 'getTicketKeys' | 'setTicketKeys'> {
  /** Stops taking new work: new connections wait, and open ones close after their next response. */
  pause(): this;
  resume(): this;
  /** Replaces the certificates of a TLS server, for the connections that follow. */
  setSecureContext(options: SecureContextOptions): void;
}

type Mutable<T> = { -readonly [K in keyof T]: T[K] };

const HANDLER_EVENTS = new Set(['request', 'checkContinue', 'checkExpectation', 'upgrade', 'connect']);

/** Listens, keeps count of the connections, and drains them. The protocol is a parameter. */
class ConnectorServer extends NetServer {
  /** As in node:http: the inactivity timeout of each socket. */
  timeout = 0;

  readonly #protocol: Protocol;
  readonly #host: Mutable<Host>;
  readonly #links = new Roster<Link>();
  readonly #gate: TlsGate | undefined;
  #listener: ListenerTrace | undefined;
  #descriptors: DescriptorWatch | undefined;
  /** The `listen` call that may be tried again on the next port. */
  #attempt: ListenOptions | undefined;

  constructor(settings: ConnectorSettings, protocol: Protocol) {
    super({ allowHalfOpen: !settings.tls, noDelay: settings.tcpNoDelay });
    markOwn(this);
    checkNodeSlots();
    if (settings.tls) Object.setPrototypeOf(this, SECURE_PROTOTYPE);
    this.#protocol = protocol;
    this.#host = {
      settings,
      waits: waitsFor(settings),
      state: 'running',
      events: this,
      links: this.#links,
    };
    this.#gate =
      settings.tls && new TlsGate(settings.tls, settings.http2, this, (link, socket) => this.#serve(link, socket));
    if (settings.tracer.recording) listenForFastifyRoutes();
    if (settings.maxConnections > 0) this.maxConnections = settings.maxConnections;
    this.on('connection', (socket) => this.#accept(socket));
    this.on('drop', (peer) =>
      this.#recordDrop(seen('max_connections', { setting: 'maxConnections', limit: this.maxConnections }), peer),
    );
    this.on('listening', () => this.#onListening());
  }

  /** Applications written for node:http assign this. */
  get keepAliveTimeout(): number {
    return this.#host.settings.keepAliveTimeout;
  }

  set keepAliveTimeout(value: number) {
    const host = this.#host;
    const keepAliveTimeout = CONNECTOR_OPTIONS.keepAliveTimeout.kind.read(value, 'keepAliveTimeout');
    host.settings = { ...host.settings, keepAliveTimeout };
    const { idle, bodyAbandoned } = waitsFor(host.settings);
    host.waits = { ...host.waits, idle, bodyAbandoned };
    this.#listener?.update(recordedSettings(host.settings, this.#protocol.name));
  }

  override listen(...args: unknown[]): this {
    const { target, callback } = listenArguments(args, this.#host.settings.acceptCount, this.#protocol.defaultHost);
    this.#attempt = target;
    return super.listen(target, callback);
  }

  override emit(event: string, ...args: unknown[]): boolean {
    const exchange = HANDLER_EVENTS.has(event) && args[0] instanceof IncomingMessage && exchangeOf(args[0]);
    if (exchange) return callListeners(this, exchange, event, args);
    if (event === 'error' && this.#tryNextPort(args[0])) return true;
    return super.emit(event, ...args);
  }

  /** Drains: idle connections close at once, busy ones after their response, and `drainTimeout` cuts the rest. */
  override close(callback?: (error?: Error) => void): this {
    const host = this.#host;
    const listener = this.#listener;
    if (host.state !== 'closing') {
      host.state = 'closing';
      listener?.closing();
      this.#descriptors?.stop();
      this.prependOnceListener('close', () => listener?.closed());
      this.closeIdleConnections();
      const limit = limitOf(host.settings, 'drainTimeout', 'server_shutdown');
      for (const { timer, phase } of this.#links.list()) {
        timer.impose(limit);
        timer.keepProcessAlive();
        phase.onShutdown?.();
      }
    }
    NetServer.prototype.close.call(this, callback);
    return this;
  }

  closeIdleConnections(): void {
    for (const link of this.#links.list()) if (link.idle) link.cut('server_shutdown');
  }

  closeAllConnections(): void {
    for (const link of this.#links.list()) link.cut('server_shutdown');
  }

  pause(): this {
    if (this.#host.state === 'running') this.#host.state = 'paused';
    return this;
  }

  resume(): this {
    if (this.#host.state !== 'paused') return this;
    this.#host.state = 'running';
    for (const link of this.#links.list()) link.phase.onResume?.();
    return this;
  }

  setTimeout(ms = 0, callback?: (socket: Socket) => void): this {
    this.timeout = ms;
    return callback ? this.on('timeout', callback) : this;
  }

  setSecureContext(options: SecureContextOptions): void {
    this.#tls('setSecureContext').setSecureContext(options);
  }

  addContext(hostname: string, context: SecureContextOptions): void {
    this.#tls('addContext').addContext(hostname, context);
  }

  getTicketKeys(): Buffer {
    return this.#tls('getTicketKeys').getTicketKeys();
  }

  setTicketKeys(keys: Buffer): void {
    this.#tls('setTicketKeys').setTicketKeys(keys);
  }

  #tls(method: string): TlsServer {
    if (!this.#gate) throw new UsageError(`${method} needs a server that was created with the tls option`);
    return this.#gate.server;
  }

  #tryNextPort(error: unknown): boolean {
    const port = Number(this.#attempt?.port);
    if (codeOf(error) !== 'EADDRINUSE' || !(port > 0 && port < (this.#host.settings.maxPort ?? 0))) return false;
    this.#attempt = { ...this.#attempt, port: port + 1 };
    super.listen(this.#attempt);
    return true;
  }

  #onListening(): void {
    const host = this.#host;
    if (host.state === 'closing') host.state = 'running';
    this.#listener = host.settings.tracer.listener({
      source: 'connector',
      protocol: this.#protocol.label,
      endpoint: boundEnd(this),
      settings: recordedSettings(host.settings, this.#protocol.name),
    });
    if (!host.settings.tracer.recording) return;
    this.#descriptors = new DescriptorWatch((code) => this.#recordDrop(seen('out_of_descriptors', { code })));
  }

  #open(peer: Partial<DropArgument>): ConnectionTrace {
    return this.#host.settings.tracer.open({
      source: 'connector',
      role: 'server',
      protocol: this.#protocol.label,
      client: remoteEnd(peer),
      server: peer.localAddress === undefined ? boundEnd(this) : localEnd(peer),
      listener: this.#listener,
    });
  }

  #accept(socket: Socket): void {
    const link = new Link(this.#host, socket, this.#open(socket));
    this.#descriptors?.accepted(socket);
    if (this.#gate) this.#gate.admit(link);
    else this.#serve(link, socket);
  }

  #serve(link: Link, socket: Socket): void {
    link.attach(socket);
    link.phase = this.#protocol.begin(link);
  }

  #recordDrop(reason: Reason, peer: DropArgument = {}): void {
    const trace = this.#open(peer);
    trace.blameOn(reason);
    trace.shut('server', 'fin');
    trace.close();
  }
}

// Libraries tell by a server's class what it speaks, and which event gives them its sockets. Node's constructors are
// not run, since they would put its parser on each connection.
Object.setPrototypeOf(ConnectorServer.prototype, NodeServer.prototype);
const SECURE_PROTOTYPE = Object.create(
  SecureServer.prototype,
  Object.getOwnPropertyDescriptors(ConnectorServer.prototype),
) as object;

export type RequestHandler = (req: IncomingMessage, res: ServerResponse) => unknown;

export function serverFor(
  settings: ConnectorSettings,
  protocol: Protocol,
  handler: RequestHandler | undefined,
): Server {
  const server = new ConnectorServer(settings, protocol);
  if (handler !== undefined) server.on('request', handler);
  return server as unknown as Server;
}
