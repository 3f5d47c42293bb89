import type { IncomingMessage } from 'node:http';
import { certificateRefused } from '../../../lifecycle/index.js';
import type { Hangup } from '../../../lifecycle/index.js';
import type { Facts } from '../../../model/facts.js';
import type { CloseCause, WaitingState } from '../../../model/terms.js';
import type { ExchangeTrace } from '../../../recorder/trace/tracer.js';
import { localEnd, remoteEnd } from '../../../sockets/endpoints.js';
import { tcpOf } from '../../../sockets/handle.js';
import { isTls, tlsFacts } from '../../../sockets/tls-facts.js';
import { adoptIncoming, appTraces } from '../app-spans.js';
import type { Caller } from '../caller.js';
import { countRequest } from '../context.js';
import { errorFacts } from '../error-facts.js';
import { agreedTls, chunksOf, statusIn, type NodeError, type NodeResponse, type NodeSocket } from '../internals.js';
import { settingOf } from '../limits.js';
import { watchRequestParser } from '../patches/parsers.js';
import { claim } from '../raw/claims.js';
import { refreshSoon } from '../revisit.js';
import { earlier, ObservedSocket, observedSockets, type Setting, type Timer } from '../observed-socket.js';
import { afterCall, afterClientLeft, afterParseError, afterRefusal, afterTimeout } from './causes.js';
import type { Situation } from './causes.js';
import { asksToStay, IncomingExchange } from './exchange.js';
import type { Listener } from './listener.js';

const MAX_HEAD_READS = 64;

/** A connection that a server accepted. */
export class IncomingConnection extends ObservedSocket {
  readonly #listener: Listener;
  readonly #seat: number;
  /** A server's event is seen twice where other instrumentation passes it on. */
  #parserWatched = false;
  /** Oldest first. There are several only when the client pipelines. */
  readonly #exchanges: IncomingExchange[] = [];
  #handshaking: boolean;
  /** When the head now being read began. For Node's timers, the first begins with the connection. */
  #headSince: number | undefined;
  #headReads: Buffer[] = [];
  /** Whether the socket's timer is Node's wait for the next request. */
  #keepAliveTimer: 'no' | 'expected' | 'set' = 'no';
  #advice: CloseCause | undefined;
  /** Our half has been ended, so nothing more that is written will be sent. */
  #ended = false;
  /** Takes the status of a response that is written straight to the socket. */
  #onStatus: ((status: number) => void) | undefined;
  /** Where the application cut its connections, while it is not known whether that is to shut down. */
  #cut: Facts | undefined;
  /**
   * A request that was in its handler before tracing began. The handler may hold the unpatched `write` and `end`, so
   * its commit is found from the socket's writes.
   */
  #joined: IncomingExchange | undefined;

  constructor(listener: Listener, socket: NodeSocket) {
    const server = localEnd(socket);
    const trace = claim(listener.tracer, socket, {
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
    this.#seat = listener.connections.add(this);
  }

  /** The request whose body the parser is reading, or has just read. */
  get newest(): IncomingExchange | undefined {
    const { length } = this.#exchanges;
    // Index -1 would take V8's slow path, and this runs several times a request.
    return length > 0 ? this.#exchanges[length - 1] : undefined;
  }

  exchangeOf(request: IncomingMessage): IncomingExchange | undefined {
    for (const exchange of this.#exchanges) if (exchange.request === request) return exchange;
    return undefined;
  }

  /** Follows the TLS socket that the server has put over the accepted one. */
  moveTo(socket: NodeSocket): this | undefined {
    if (!this.#handshaking) return undefined;
    observedSockets.set(this.socket, undefined);
    observedSockets.set((this.socket = socket), this);
    return this;
  }

  secured(): void {
    const { trace, socket } = this;
    if (!this.#handshaking || !isTls(socket)) return;
    const tookMs = trace.now() - this.#headSince!;
    this.#handshaking = false;
    this.#headSince = trace.now();
    trace.update({ protocol: 'http/1.1', tls: { ...tlsFacts(socket), handshakeMs: tookMs } });
    trace.event('tls', { tookMs });
  }

  /** The server has set the socket up. */
  accepted(): void {
    this.#watchParser();
    this.refresh();
  }

  /** Takes it up where it stands. `inHead`: the parser has begun a request that has no response yet. */
  join(inHead: boolean): void {
    const { socket, trace } = this;
    const { server, tracer } = this.#listener;
    const tls = agreedTls(socket);
    if (tls) {
      this.#handshaking = false;
      trace.update({ protocol: 'http/1.1', tls });
    }
    if (!socket.parser) return;
    this.#watchParser();
    const response = socket._httpMessage as NodeResponse | null | undefined;
    if (response || (!inHead && socket.bytesRead > 0)) this.#headSince = undefined;
    if (!response) {
      if (socket.bytesWritten > 0 && socket.timeout && server.keepAliveTimeout > 0) this.#keepAliveTimer = 'set';
      return;
    }
    const { req: request } = response;
    const exchange = new IncomingExchange(trace, request, asksToStay(request), trace.now(), tracer.exporting, true);
    this.#exchanges.push(exchange);
    exchange.response = response;
    if (response._headerSent) exchange.commit(response);
    else this.#joined = exchange;
    exchange.catchUp();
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
    if (this.#ended && trace.requests > 1 && !this.#advice) trace.addFacts({ requestCrossed: true });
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
    this.report(this.activeAt);
  }

  /** The handler has returned. */
  handled(exchange: IncomingExchange): void {
    if (exchange.response) {
      exchange.catchUp();
      if (appTraces()) adoptIncoming(exchange.request, exchange.trace, this.trace);
    } else {
      exchange.bodyDue = false;
      this.#keepAliveTimer = 'no';
      this.#onStatus = (status) => this.beginTunnel(this.#exchanges.pop()!.upgrade(status));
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
    if (!exchange?.bodyDue) return undefined;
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
      // The reads are kept to name the header at fault if the head proves too large. That limit also bounds their size.
      if (this.#headReads.length < MAX_HEAD_READS) this.#headReads.push(bytes());
      this.refresh();
    } else if (this.newest?.bodyDue) refreshSoon(this);
  }

  /** The application has written to a response. */
  sent(response: NodeResponse, bytes: number): void {
    const exchange = this.exchangeOf(response.req);
    if (!exchange || this.gone || this.#ended) return;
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
    if (!exchange || exchange.answered || this.gone || this.socket.errored) return;
    if (exchange.status === undefined) exchange.commit(response);
    if (!this.count()) this.restartTimer();
    exchange.end();
    if (response._last) return this.#closeAfter(exchange);
    const idles = this.newest === exchange;
    if (!exchange.bodyDue) this.#conclude(exchange);
    if (idles && this.#listener.server.keepAliveTimeout > 0) this.#keepAliveTimer = 'expected';
    else this.refresh();
  }

  override timerSet(): void {
    if (this.#keepAliveTimer !== 'expected') {
      this.#keepAliveTimer = 'no';
      return super.timerSet();
    }
    // Node is starting its keep-alive timer, or stopping it for a request that has no response yet.
    if (this.newest?.answered === false) return;
    this.#keepAliveTimer = 'set';
    this.report(this.activeAt);
  }

  override writing(data: unknown, encoding?: BufferEncoding): unknown {
    if (this.#joined?.response!._header) {
      if (this.#joined.status === undefined) this.#joined.commit(this.#joined.response);
      this.#joined = undefined;
      refreshSoon(this);
    }
    const onStatus = this.#onStatus;
    if (onStatus) {
      this.#onStatus = undefined;
      const status = statusIn(chunksOf(data)[0]);
      if (status !== undefined) onStatus(status);
    }
    return super.writing(data, encoding);
  }

  override emitting(event: string | symbol): void {
    if (event === 'close') {
      if (this.#cut) this.trace.blame(this.#listener.closing ? 'server_shutdown' : 'application_closed', this.#cut);
      this.#listener.connections.remove(this, this.#seat);
    }
    super.emitting(event);
  }

  override emitted(event: string | symbol): void {
    super.emitted(event);
    // Node closes the socket itself unless the application listens.
    if (event === 'timeout' && this.exchange) this.outlived(this.#socketSetting(), true);
  }

  /** The server is about to emit 'clientError' or 'tlsClientError'. */
  refused(error: NodeError): void {
    const { trace } = this;
    if (this.gone || trace.cause) return;
    this.count();
    if (error.code === 'ERR_TLS_HANDSHAKE_TIMEOUT') return this.timedOut(undefined);
    if (this.#handshaking) return trace.blame('tls_handshake_failed', errorFacts(error));
    if (error.code === 'ERR_HTTP_REQUEST_TIMEOUT') {
      this.trace.blameOn(this.#listener.sweep.explain(this.state(), this.#headSince !== undefined));
    } else if (error.code?.startsWith('HPE_')) {
      const { maxHeaderSize } = this.#listener;
      trace.blameOn(afterParseError(this.#situation(), error, this.#headReads, maxHeaderSize, trace.requests === 0));
    } else return;
    this.#onStatus = (status) => this.#errorAnswered(status);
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
    if (exchange?.endRecorded && !exchange.bodyDue && exchange === this.newest) return 'idle_keep_alive';
    if (exchange?.status !== undefined) return 'streaming';
    if (exchange) return exchange.bodyDue ? 'reading_body' : 'in_handler';
    if (this.#headSince === undefined) return 'idle_keep_alive';
    return this.bytesRead === 0 ? 'awaiting_first_byte' : 'reading_head';
  }

  protected override heldByApplication(state: WaitingState): boolean {
    if (state !== 'reading_body' && state !== 'swallowing') return false;
    const { request, awaitsContinue } = this.#exchanges[0]!;
    // Node discards only a body that was never touched. One that was given up halfway stalls the socket.
    return this.socket.isPaused() || request.destroyed || (state === 'reading_body' && awaitsContinue);
  }

  protected timer(): Timer | undefined {
    const { socket, newest } = this;
    // After an upgrade, Node no longer listens to the socket's timer.
    if (!socket.parser && socket.listenerCount('timeout') === 0) return undefined;
    const own = socket.timeout ? this.socketTimer(this.#socketSetting()) : undefined;
    const since = this.#headSince ?? (newest?.bodyDue ? newest.startedAt : undefined);
    if (since === undefined || !socket.parser) return own;
    return earlier(own, this.#listener.sweep.timer(this.#headSince !== undefined, since, this.trace.now()));
  }

  protected peerLeft(hangup: Hangup): void {
    this.trace.blameOn(afterClientLeft(this.#situation(), hangup));
  }

  protected timedOut(callSite: string | undefined): void {
    const cause = afterTimeout(this.state(), this.#keepAliveTimer === 'set');
    this.trace.blame(cause, { ...this.#socketSetting(), callSite });
  }

  protected explain(caller: Caller, error: NodeError | undefined): boolean {
    const { node, through, callSite } = caller;
    // Node gives 'tlsClientError' only a hang-up for this.
    const refusal = node && this.#handshaking && (Reflect.get(this.socket, 'authorizationError') as unknown);
    if (refusal && typeof refusal === 'string') this.trace.blameOn(certificateRefused(refusal));
    else if (!through.some((name) => /^close(All|Idle)Connections$/.test(name))) {
      const reason = afterCall(this.#situation(), caller, error);
      if (!reason) return false;
      this.trace.blameOn(reason);
    } else if (node === 'httpServerPreClose' || this.#listener.closing) {
      this.trace.blame('server_shutdown', { callSite });
    } else this.#cut = { callSite };
    return true;
  }

  protected override networkFailed(error: NodeError): void {
    if (this.#handshaking) this.trace.blame('tls_handshake_failed', errorFacts(error));
    else super.networkFailed(error);
  }

  protected override catchUp(): void {
    const response = this.#exchanges[0]?.response;
    if (!response?.writableEnded || this.#ended || this.writeBlocked) return;
    this.finished(response);
    this.refresh();
  }

  protected override endIfDelivered(): void {
    const exchange = this.#exchanges[0];
    if (exchange?.delivered && !this.#ended && !this.socket.errored) exchange.recordEnd();
  }

  protected override ending(): void {
    this.#ended = true;
    this.newest?.noteUnread();
  }

  protected override leavesInput(): boolean {
    return !!this.newest?.bodyDue && this.socket.isPaused();
  }

  #watchParser(): void {
    const { parser } = this.socket;
    if (!parser || this.#parserWatched) return;
    this.#parserWatched = true;
    watchRequestParser(parser, this);
  }

  #situation(): Situation {
    const spoke = tcpOf(this.socket).bytesRead > 0;
    const silenceMs = this.trace.now() - this.activeAt;
    return {
      server: this.#listener.server,
      state: this.state(),
      exchange: this.newest,
      advice: this.#advice,
      spoke,
      silenceMs,
    };
  }

  #conclude(exchange: IncomingExchange): void {
    this.#advice = exchange.refusal();
    exchange.trace.keepAlive(this.#advice);
    this.#exchanges.shift();
  }

  /** Node closes the connection after this response. */
  #closeAfter(exchange: IncomingExchange): void {
    if (exchange.bodyDue) this.refresh();
    this.#conclude(exchange);
    if (!exchange.bodyDue) this.refresh();
    this.trace.blameOn(afterRefusal(this.#advice!, this.#listener.server));
    exchange.noteUnread();
  }

  #errorAnswered(status: number): void {
    const { trace } = this;
    trace.addFacts({ status });
    if (trace.cause === 'connection_timeout' || trace.cause === 'tls_on_plain_port') return;
    const exchange =
      this.#exchanges.find((each) => each.status === undefined)?.trace ??
      trace.parse({ method: null, target: null, version: null, startedAt: this.#headSince });
    exchange.commit(status);
    exchange.endRequest();
    exchange.keepAlive(trace.cause);
  }

  #socketSetting(): Setting {
    const { keepAliveTimeout, timeout } = this.#listener.server;
    if (this.#keepAliveTimer === 'set') return settingOf('server.keepAliveTimeout', keepAliveTimeout);
    const limit = this.socket.timeout || timeout;
    if (this.#handshaking) return settingOf('handshakeTimeout', limit);
    return { setting: limit === timeout ? 'server.timeout' : 'socket.setTimeout', limit };
  }
}
