import { clientLeft, AT_REST, IN_HANDSHAKE, type Hangup } from '../../../lifecycle/index.js';
import type { Endpoint, WaitingState } from '../../../model/terms.js';
import type { ListenerTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { boundEnd, localEnd, NOWHERE, remoteEnd } from '../../../sockets/endpoints.js';
import { isTls, tlsFacts } from '../../../sockets/tls-facts.js';
import type { Caller } from '../caller.js';
import { errorFacts } from '../error-facts.js';
import { isReal, type NodeError, type NodeServer, type NodeSocket } from '../internals.js';
import { ObservedSocket, observedSockets, type Timer } from '../observed-socket.js';
import { refreshSoon } from '../revisit.js';
import { offer } from './claims.js';
import { Flow } from './flow.js';

const plainProtocol = ({ port }: Endpoint): string => (port === null ? 'unix' : 'tcp');

/** A server of node:net or node:tls. */
export class RawListener {
  endpoint: Endpoint = NOWHERE;
  trace: ListenerTrace | undefined;

  constructor(
    readonly tracer: Tracer,
    readonly server: NodeServer,
  ) {}

  emitting(event: unknown, socket: unknown): void {
    if (event === 'connection' && isReal(socket) && !observedSockets.get(socket)) {
      this.join();
      offer(socket, () => new RawIncoming(this, socket));
    } else if (event === 'listening') {
      const endpoint = (this.endpoint = boundEnd(this.server));
      this.trace = this.tracer.listener({ source: 'node', protocol: plainProtocol(endpoint), endpoint, settings: {} });
    } else if (event === 'close') this.trace?.closed();
  }

  /** For a server that began to listen before tracing did. */
  join(): void {
    if (this.endpoint === NOWHERE && this.server.listening) this.emitting('listening', undefined);
  }

  close(): void {
    if (this.server.listening) this.trace?.closing();
  }
}

/** A socket that such a server accepted, and that no HTTP server has claimed. */
export class RawIncoming extends ObservedSocket {
  override readonly raw: Flow;
  protected readonly exchange = undefined;
  #handshakeSince: number | undefined;

  constructor({ tracer, endpoint, trace: listener }: RawListener, socket: NodeSocket) {
    const local = localEnd(socket);
    const server = local.port === null ? endpoint : local;
    const info = { protocol: plainProtocol(server), client: remoteEnd(socket), server, listener };
    super(socket, tracer.open({ source: 'node', role: 'server', ...info }), 'server');
    this.raw = new Flow(this, false);
    refreshSoon(this);
  }

  override wrappedBy(tls: NodeSocket): void {
    super.wrappedBy(tls);
    this.#handshakeSince = this.trace.now();
  }

  override emitting(event: string | symbol): void {
    super.emitting(event);
    const { trace, socket } = this;
    if (event !== 'secure' || this.#handshakeSince === undefined || !isTls(socket)) return;
    const tookMs = trace.now() - this.#handshakeSince;
    this.#handshakeSince = undefined;
    trace.update({ tls: { ...tlsFacts(socket), handshakeMs: tookMs } });
    trace.event('tls', { tookMs });
    refreshSoon(this);
  }

  override reading(chunk: Buffer | null): void {
    if (chunk) this.raw.read(chunk);
    else super.reading(chunk);
  }

  override writing(data: unknown): unknown {
    this.raw.wrote(data);
    return data;
  }

  received(): undefined {}

  receivedAll(): undefined {}

  protected state(): WaitingState {
    return this.#handshakeSince === undefined ? this.raw.state : 'tls_handshake';
  }

  protected override heldByApplication(state: WaitingState): boolean {
    return state === 'connected' && this.raw.unread;
  }

  protected timer(): Timer | undefined {
    return this.heardTimer();
  }

  protected peerLeft(hangup: Hangup): void {
    this.trace.blameOn(clientLeft(hangup, this.#handshakeSince === undefined ? AT_REST : IN_HANDSHAKE));
  }

  protected timedOut(callSite: string | undefined): void {
    const limit = this.socket.timeout;
    if (this.#handshakeSince !== undefined)
      this.trace.blame('tls_handshake_failed', { setting: 'handshakeTimeout', limit });
    else this.trace.blame('socket_timeout', { setting: 'socket.setTimeout', limit, callSite });
  }

  protected override networkFailed(error: NodeError): void {
    if (this.#handshakeSince === undefined) super.networkFailed(error);
    else this.trace.blame('tls_handshake_failed', errorFacts(error));
  }

  protected explain(caller: Caller, error: NodeError | undefined): boolean {
    if (!(caller.node && error)) return this.raw.explain(caller, error);
    this.networkFailed(error);
    return true;
  }
}
