import type { IncomingMessage } from 'node:http';
import type { Facts } from '../../../model/facts.js';
import type { CloseCause, WaitingState } from '../../../model/terms.js';
import type { ExchangeTrace } from '../../../recorder/tracer.js';
import { adoptIncoming, appTraces } from '../app-spans.js';
import type { Caller } from '../caller.js';
import { countRequest } from '../context.js';
import { errorFacts, isTls, localEnd, remoteEnd, tlsInfo } from '../endpoints.js';
import { rawHeader, type NodeError, type NodeResponse, type NodeSocket } from '../internals.js';
import { watchRequestParser } from '../patches/parsers.js';
import { refreshSoon } from '../revisit.js';
import { chunksOf, Tunnel, upgradeProtocol } from '../tunnel.js';
import { earlier, SocketWatch, watches, type Timer } from '../watch.js';
import { explainParseError, statusIn } from './client-error.js';
import { IncomingExchange } from './exchange.js';
import type { Listener } from './listener.js';

/** A connection that a server accepted. */
export class IncomingConnection extends SocketWatch {
  readonly #listener: Listener;
  /** Oldest first. There are several only when the client pipelines. */
  readonly #exchanges: IncomingExchange[] = [];
  #handshaking: boolean;
  /** When the head now being read began. For Node's timers, the first begins with the connection. */
  #headSince: number | undefined;
  #headReads: Buffer[] = [];
  /** Whether the socket's timer is Node's wait for the next request. */
  #keepAliveTimer: 'no' | 'expected' | 'set' = 'no';
  /** A reason to close that was sent, but that Node leaves to the client to act on. */
  #advice: CloseCause | undefined;
  /** Takes the status of a response that is written straight to the socket. */
  #onStatus: ((status: number) => void) | undefined;
  /** Where the application cut its connections, while it is not known whether that is to shut down. */
  #cut: Facts | undefined;

  constructor(listener: Listener, socket: NodeSocket) {
    const server = localEnd(socket);
    const trace = listener.tracer.open({
      source: 'node',
      role: 'server',
      protocol: listener.secure ? 'tls' : 'http/1.1',
      client: remoteEnd(socket),
      server: server.port === null ? listener.endpoint : server,
      listener: listener.record(),
    });
    super(socket, trace, 'server');
    this.#listener = listener;
    this.#handshaking = listener.secure;
    this.#headSince = trace.now();
    listener.connections.add(this);
  }

  /** The request whose body the parser is reading, or has just read. */
  get newest(): IncomingExchange | undefined {
    return this.#exchanges[this.#exchanges.length - 1];
  }

  exchangeOf(request: IncomingMessage): IncomingExchange | undefined {
    for (const exchange of this.#exchanges) if (exchange.request === request) return exchange;
    return undefined;
  }

  /** Follows the TLS socket that the server has put over the accepted one. */
  moveTo(socket: NodeSocket): this | undefined {
    if (!this.#handshaking) return undefined;
    watches.delete(this.socket);
    watches.set((this.socket = socket), this);
    return this;
  }

  secured(): void {
    const { trace, socket } = this;
    if (!this.#handshaking || !isTls(socket)) return;
    const tookMs = trace.now() - this.#headSince!;
    this.#handshaking = false;
    this.#headSince = trace.now();
    trace.update({ protocol: 'http/1.1', tls: tlsInfo(socket, tookMs) });
    trace.event('tls', { tookMs });
  }

  /** The server has set the socket up. */
  accepted(): void {
    if (this.socket.parser) watchRequestParser(this.socket.parser, this);
    this.refresh();
  }

  headBegins(): void {
    this.#headSince = this.trace.now();
    this.beginRead();
  }

  /** A head has been read, and is about to go to the application. */
  begin(request: IncomingMessage, wantsKeepAlive: boolean): IncomingExchange {
    const { trace } = this;
    countRequest();
    this.count();
    const { exporting } = this.#listener.tracer;
    const exchange = new IncomingExchange(trace, request, wantsKeepAlive, this.#headSince ?? trace.now(), exporting);
    this.#exchanges.push(exchange);
    this.#headSince = undefined;
    if (this.#headReads.length > 0) this.#headReads = [];
    if (this.#keepAliveTimer === 'set') this.#keepAliveTimer = 'expected';
    return exchange;
  }

  /** Node has made the response, and has stopped its keep-alive timer. The handler comes next. */
  handling(response: NodeResponse): void {
    const exchange = this.newest;
    if (exchange) exchange.response = response;
    this.#keepAliveTimer = 'no';
    this.refresh();
  }

  /** The handler has returned. */
  handled(exchange: IncomingExchange): void {
    if (exchange.response) {
      exchange.catchUp();
      if (appTraces()) adoptIncoming(exchange.request, exchange.trace, this.trace);
    } else {
      exchange.bodyDue = false;
      this.#keepAliveTimer = 'no';
      this.#onStatus = (status) => this.#upgradeAnswered(exchange, status);
      this.refresh();
    }
  }

  received(bytes: number): ExchangeTrace | undefined {
    this.beginRead();
    this.newest?.received(bytes);
    return this.newest?.trace;
  }

  receivedAll(): ExchangeTrace | undefined {
    const exchange = this.newest;
    if (!exchange?.bodyDue) return exchange?.trace;
    this.count();
    exchange.bodyDue = false;
    exchange.trace.bodyEnd();
    if (exchange.answered) this.#conclude(exchange);
    this.refresh();
    return exchange.trace;
  }

  /** The parser has been through one read. `bytes` gives that read. */
  parsed(bytes: () => Buffer): void {
    if (this.#headSince !== undefined) {
      // Kept to name the header at fault if the head proves too large, which also bounds them.
      if (this.#headReads.length < MAX_HEAD_READS) this.#headReads.push(bytes());
      this.refresh();
    } else if (this.newest?.bodyDue) refreshSoon(this);
  }

  /** The application has written to a response. */
  sent(response: NodeResponse, bytes: number): void {
    const exchange = this.exchangeOf(response.req);
    if (!exchange || this.gone) return;
    if (response._hasBody) exchange.trace.responseBytes += bytes;
    // Newer versions hold a chunk, and the head with it, until the next tick.
    const commits =
      exchange.status === undefined && (response._headerSent || (response._hasBody && !!response._header));
    if (commits) exchange.commit(response);
    if (commits && !response.writableEnded) this.refresh();
    if (!response.writableEnded || this.socket.writableLength > 0) refreshSoon(this);
  }

  /** The kernel has all of a response, unless the socket has failed. */
  finished(response: NodeResponse): void {
    const exchange = this.exchangeOf(response.req);
    if (!exchange || this.gone || this.socket.errored) return;
    if (exchange.status === undefined) exchange.commit(response);
    this.count();
    exchange.answered = true;
    exchange.trace.endRequest();
    const mismatch = exchange.responseMismatch;
    if (mismatch) {
      exchange.trace.event('error', { mismatch });
      this.trace.addFacts({ mismatch });
    }
    if (response._last) this.#blameRefusal(exchange, exchange.refusal()!);
    if (response._last || !exchange.bodyDue) this.#conclude(exchange);

    const idles = !response._last && (this.newest ?? exchange) === exchange;
    if (idles && this.#listener.server.keepAliveTimeout > 0) this.#keepAliveTimer = 'expected';
    else if (!response._last) this.refresh();
  }

  override timerSet(): void {
    if (this.#keepAliveTimer !== 'expected') {
      this.#keepAliveTimer = 'no';
      return super.timerSet();
    }
    // Node is starting its keep-alive timer, or stopping it for a request that has no response yet.
    this.restartTimer();
    if (this.newest?.answered === false) return;
    this.#keepAliveTimer = 'set';
    this.refresh();
  }

  override writing(data: unknown): unknown {
    const onStatus = this.#onStatus;
    if (onStatus) {
      this.#onStatus = undefined;
      const status = statusIn(chunksOf(data)[0]);
      if (status !== undefined) onStatus(status);
    }
    return super.writing(data);
  }

  override emitting(event: string | symbol): void {
    if (event === 'close') {
      if (this.#cut) this.trace.blame(this.#listener.closing ? 'server_shutdown' : 'application_closed', this.#cut);
      this.#listener.connections.delete(this);
    }
    super.emitting(event);
  }

  /** The server is about to emit 'clientError' or 'tlsClientError'. */
  refused(error: NodeError): void {
    const { trace, newest } = this;
    if (this.gone || trace.cause) return;
    this.count();
    const startedAt = this.#headSince;
    if (error.code === 'ERR_TLS_HANDSHAKE_TIMEOUT') return this.timedOut(undefined);
    if (this.#handshaking) return trace.blame('tls_handshake_failed', errorFacts(error));
    if (error.code === 'ERR_HTTP_REQUEST_TIMEOUT') {
      const name = this.#sweptBy();
      const cause = this.bytesRead === 0 ? 'connection_timeout' : SWEEP_CAUSES[name];
      trace.blame(cause, { setting: `server.${name}`, limit: this.#listener.server[name] });
    } else if (error.code?.startsWith('HPE_')) {
      const { cause, facts } = explainParseError(error, {
        earlier: this.#headReads,
        first: trace.requests === 0,
        inBody: !!newest?.bodyDue,
        maxHeaderSize: this.#listener.maxHeaderSize,
      });
      trace.blame(cause, facts);
    } else return;

    this.#onStatus = (status) => {
      trace.addFacts({ status });
      if (this.bytesRead === 0 || trace.cause === 'tls_on_plain_port') return;
      const unanswered = this.#exchanges.find((exchange) => exchange.status === undefined);
      const answered = unanswered?.trace ?? trace.parse({ method: null, target: null, version: null, startedAt });
      answered.commit(status);
      answered.endRequest();
      answered.keepAlive(trace.cause);
    };
  }

  protected get exchange(): ExchangeTrace | undefined {
    return this.#exchanges[0]?.trace;
  }

  protected state(): WaitingState {
    if (this.#handshaking) return 'tls_handshake';
    if (this.tunnel) return 'upgraded';
    if (this.writeBlocked) return 'write_blocked';
    const exchange = this.#exchanges[0];
    if (exchange?.answered) return 'swallowing';
    if (exchange?.status !== undefined) return 'streaming';
    if (exchange) return exchange.bodyDue ? 'reading_body' : 'in_handler';
    if (this.#headSince === undefined) return 'idle_keep_alive';
    return this.bytesRead === 0 ? 'awaiting_first_byte' : 'reading_head';
  }

  protected override heldByApplication(state: WaitingState): boolean {
    if (state !== 'reading_body' && state !== 'swallowing') return false;
    return this.socket.isPaused() || (state === 'reading_body' && this.#exchanges[0]!.awaitsContinue);
  }

  protected timer(state: WaitingState): Timer | undefined {
    // Node stops listening to the socket's timer at an upgrade.
    const ends = this.socket.parser || this.#handshaking || this.socket.listenerCount('timeout') > 0;
    const { setting, limit } = this.#socketSetting();
    const own = ends ? this.socketTimer(setting, limit) : undefined;
    const { newest } = this;
    const since = this.#headSince ?? (newest?.bodyDue ? newest.startedAt : undefined);
    if (since === undefined || state === 'tls_handshake' || !this.socket.parser) return own;
    return earlier(own, this.#listener.sweptTimer(this.#sweptBy(), since, this.trace.now()));
  }

  protected peerLeft(how: 'fin' | 'rst'): void {
    const { trace, newest } = this;
    if (this.tunnel?.explain()) return;
    const state = this.state();
    const verb = how === 'rst' ? 'reset' : 'closed';
    if (state === 'tls_handshake' && this.socket._parent?.bytesRead) {
      trace.blame('tls_handshake_failed', { detail: `the client ${verb} the connection` });
    } else if (newest?.delivered && !newest.bodyDue) {
      const refusal = newest.refusal();
      if (refusal) this.#blameRefusal(newest, refusal);
      else this.blamePeer(verb);
    } else if (newest) {
      const halfOpen = how === 'fin' && this.#listener.server.httpAllowHalfOpen && !newest.bodyDue;
      const mismatch = how === 'fin' ? newest.requestMismatch : undefined;
      this.blamePeer(halfOpen ? 'closed' : 'aborted', mismatch && { mismatch });
    } else if (state === 'reading_head') this.blamePeer('aborted');
    else if (this.#advice) trace.blame(this.#advice, this.#requestCap());
    else this.blamePeer(verb);
  }

  protected timedOut(callSite: string | undefined): void {
    const state = this.state();
    const cause = this.#keepAliveTimer === 'set' ? KEEP_ALIVE_CAUSES[state] : undefined;
    const fallback = state === 'tls_handshake' ? 'tls_handshake_failed' : 'socket_timeout';
    this.trace.blame(cause ?? fallback, { ...this.#socketSetting(), callSite });
  }

  protected explain({ node, through, callSite }: Caller, error: NodeError | undefined): boolean {
    const { trace } = this;
    if (through.some((name) => /^close(All|Idle)Connections$/.test(name))) {
      const closing = node === 'httpServerPreClose' || this.#listener.closing;
      if (closing) trace.blame('server_shutdown', { callSite });
      else this.#cut = { callSite };
    } else if (this.#handshaking && node) trace.blame('tls_handshake_failed', errorFacts(error));
    else if (node === 'sessionOnTimeout') this.timedOut(undefined);
    else if (node === 'onParserExecuteCommon') {
      const method = this.newest?.request.method ?? 'such';
      trace.blame('invalid_request', { detail: `the server has no listener for ${method} requests` });
    } else if (node && error && this.tunnel) trace.blame('invalid_request', errorFacts(error));
    else if (node && error) trace.blame('network_error', errorFacts(error));
    else if (callSite && /[\\/]finalhandler[\\/]/.test(callSite)) {
      trace.blame('handler_error', { detail: 'Express met an error after the response had begun' });
    } else return false;
    return true;
  }

  protected override ending(): void {
    const exchange = this.newest;
    if (exchange?.status !== undefined && exchange.bodyDue) this.#noteUnread(exchange);
  }

  protected override leavesInput(): boolean {
    return !!this.newest?.bodyDue && this.socket.isPaused();
  }

  #conclude(exchange: IncomingExchange): void {
    this.#advice = exchange.refusal();
    exchange.trace.keepAlive(this.#advice && exchange.lacksHost ? 'invalid_request' : this.#advice);
    this.#exchanges.shift();
  }

  #blameRefusal(exchange: IncomingExchange, refusal: CloseCause): void {
    const { trace } = this;
    if (exchange.lacksHost) trace.blame('invalid_request', { status: 400, detail: 'the request has no Host header' });
    else trace.blame(refusal, refusal === 'max_keep_alive_requests' ? this.#requestCap() : undefined);
    if (exchange.bodyDue) this.#noteUnread(exchange);
  }

  #noteUnread({ status, unreadBytes }: IncomingExchange): void {
    this.trace.addFacts({ status, unreadBytes });
  }

  #upgradeAnswered({ request, trace }: IncomingExchange, status: number): void {
    trace.commit(status);
    trace.endRequest();
    this.#exchanges.shift();
    const accepted = request.method === 'CONNECT' ? status < 300 : status === 101;
    const protocol = upgradeProtocol(request.method, rawHeader(request.rawHeaders, 'upgrade'));
    if (accepted) trace.event('upgrade', { protocol });
    trace.keepAlive();
    this.tunnel = new Tunnel(this, accepted ? protocol : 'http/1.1');
    refreshSoon(this);
  }

  #sweptBy(): 'headersTimeout' | 'requestTimeout' {
    const { headersTimeout, requestTimeout } = this.#listener.server;
    const first = headersTimeout > 0 && !(requestTimeout > 0 && requestTimeout < headersTimeout);
    return this.#headSince !== undefined && first ? 'headersTimeout' : 'requestTimeout';
  }

  #socketSetting(): { setting: string; limit: number } {
    const { keepAliveTimeout, timeout } = this.#listener.server;
    if (this.#keepAliveTimer === 'set') return { setting: 'server.keepAliveTimeout', limit: keepAliveTimeout };
    const limit = this.socket.timeout ?? timeout;
    const setting = this.#handshaking ? 'handshakeTimeout' : limit === timeout ? 'server.timeout' : 'socket.setTimeout';
    return { setting, limit };
  }

  #requestCap(): Facts {
    return { setting: 'server.maxRequestsPerSocket', limit: this.#listener.server.maxRequestsPerSocket ?? undefined };
  }
}

const MAX_HEAD_READS = 64;
const SWEEP_CAUSES = { headersTimeout: 'header_timeout', requestTimeout: 'request_timeout' } as const;
/** Node's keep-alive timer runs until the next head is complete. */
const KEEP_ALIVE_CAUSES: Partial<Record<WaitingState, CloseCause>> = {
  idle_keep_alive: 'keep_alive_timeout',
  reading_head: 'header_timeout',
  swallowing: 'read_timeout',
};
