import type { IncomingMessage } from 'node:http';
import { upgradeProtocol } from '../../../http1/upgrade.js';
import { FIN, RESET, serverLeft } from '../../../lifecycle/index.js';
import type { Facts } from '../../../model/facts.js';
import type { WaitingState } from '../../../model/terms.js';
import { wasReset } from '../../../sockets/resets.js';
import type { Caller } from '../caller.js';
import type { Origin } from '../context.js';
import { errorFacts } from '../error-facts.js';
import { headField, rawHeader, toLength, type NodeAgent, type NodeError, type NodeRequest } from '../internals.js';
import { watchBodies } from '../patches/parsers.js';
import { listen } from '../patches/undo.js';
import { refreshSoon } from '../revisit.js';
import type { Setting, Timer } from '../observed-socket.js';
import { guarded } from '../fault.js';
import { settingOf } from '../limits.js';
import { makerOf } from './agent-makers.js';
import { followWebSocket } from '../websocket.js';
import { OutgoingConnection } from './connection.js';
import type { OutgoingRequest } from './exchange.js';

const http = process.getBuiltinModule('node:http');

const AGENT_SETTINGS = {
  timeout: 'agent.timeout',
  maxTotalSockets: 'agent.maxTotalSockets',
  maxFreeSockets: 'agent.maxFreeSockets',
};

/** What is known of a request from before it has a socket. */
export interface Call {
  request: NodeRequest;
  origin: Origin;
  bodyBytes: number;
  queuedMs?: number;
  /** It ended in the queue, and has a record of that. */
  recorded?: boolean;
}

export function agentRequestOf({ request, origin, queuedMs }: Call): OutgoingRequest {
  const head = request._header ?? '';
  const contentLength = toLength(headField(head, 'content-length'));
  return { method: request.method, target: request.path, head, contentLength, origin, queuedMs };
}

/** A connection of `http.request`, with or without an agent. */
export class AgentConnection extends OutgoingConnection {
  #call: Call | undefined;
  #agent: NodeAgent | undefined;
  #response: IncomingMessage | undefined;
  #followed = false;
  /** The request has been written, but its exchange waits for the connection to be made. */
  #written = false;
  #awaitsContinue = false;
  /** Set while the socket is being offered back to its agent. */
  #freeing: 'used' | 'unused' | undefined;
  #readWhenFreed = 0;

  /** The socket has been given to a request. */
  assign(call: Call): void {
    this.#call = call;
    this.#agent = call.request.agent;
    this.#response = undefined;
    this.#written = false;
    this.use('active');
    refreshSoon(this);
  }

  /** It lay in this agent's pool before tracing began. */
  joinIdle(agent: NodeAgent): void {
    this.#agent = agent;
    this.#readWhenFreed = this.socket.bytesRead;
    this.use('idle');
  }

  /** The request that it has been assigned was under way before tracing began. */
  joinRequest({ _headerSent, res }: NodeRequest): void {
    this.#written = _headerSent;
    if (!_headerSent || this.phase !== 'ready') return;
    this.restsSince = undefined;
    this.#send(true);
    if (!res) return;
    this.exchanges[0]!.begunUnseen = true;
    this.responded(res);
    if (res.complete) this.receivedAll();
  }

  override writing(data: unknown, encoding?: BufferEncoding): unknown {
    this.#written = true;
    // A write during the TLS handshake is the last chance to add a header.
    if (this.phase === 'ready' || (this.phase === 'tls_handshake' && this.tracer.propagate)) this.#send();
    return super.writing(data, encoding);
  }

  /** The application has written to the request's body. */
  wrote(request: NodeRequest, bytes: number): void {
    const exchange = this.exchanges[0];
    if (!exchange || this.#call?.request !== request) return;
    if (bytes > 0) this.#continued(false);
    exchange.trace.requestBytes = this.#call.bodyBytes;
    refreshSoon(this);
  }

  /** The head of the final response has been read. */
  responded(response: IncomingMessage): void {
    const exchange = this.exchanges[0];
    if (!exchange) return;
    this.count();
    this.#response = response;
    this.#followed = false;
    exchange.commit(response.statusCode!, response.rawHeaders, response.httpVersion === '1.0', this.#awaitsContinue);
    refreshSoon(this);
  }

  /** Node tells the request of a parser's error only after it has destroyed the socket. */
  requestFailed(request: NodeRequest, error: NodeError): void {
    if (error.code === 'HPE_HEADER_OVERFLOW') {
      const limit = request.maxHeaderSize || http.maxHeaderSize;
      this.trace.blame('header_too_large', settingOf('maxHeaderSize', limit));
    } else if (error.code?.startsWith('HPE_')) this.blameBadResponse(errorFacts(error));
  }

  override emitting(event: string | symbol): void {
    super.emitting(event);
    if (event === 'secureConnect' && this.#written) this.#send();
    else if (event === 'data' && this.socket.parser) watchBodies(this.socket.parser);
    else if (event === 'agentRemove') this.#switched();
    else if (event === 'free') {
      this.#freeing = this.exchanges.length > 0 ? 'used' : 'unused';
      this.#call = undefined;
      this.conclude();
    }
  }

  override emitted(event: string | symbol): void {
    super.emitted(event);
    if (event === 'timeout' && this.#call) {
      // The global agent's timer fires for every slow request, and nobody has asked for that.
      const setting = this.#socketSetting();
      if (this.timeoutHeard || setting.setBy !== 'node') this.outlived(setting, this.timeoutHeard);
    }
    if (event !== 'free') return;
    this.#freeing = undefined;
    if (this.#call || this.gone) return;
    this.#response = undefined;
    this.#readWhenFreed = this.socket.bytesRead;
    this.use('idle');
    this.refresh();
  }

  protected override get unsent(): OutgoingRequest | undefined {
    return this.#call && !this.#call.recorded ? agentRequestOf(this.#call) : undefined;
  }

  protected override state(): WaitingState {
    const state = super.state();
    if (state === 'idle_keep_alive' && this.#call) return 'awaiting_first_byte';
    const sending = this.#call?.request.writableEnded === false;
    if (state === 'awaiting_response' && sending && !this.#awaitsContinue) return 'reading_body';
    if (state !== 'streaming' || !this.#response) return state;
    const response = this.#response;
    if (response.readableEnded) return sending ? 'reading_body' : state;
    this.#followFlow(response);
    // An async iterator does not make a stream flow, and shows only in whether it keeps up.
    const iterated = response.listenerCount('readable') > 0;
    const unread = iterated ? response.readableLength > 0 : !response.readableFlowing;
    return unread ? this.behind(response.readableLength) : state;
  }

  protected override timer(): Timer | undefined {
    const ends = this.#call ? this.timeoutHeard : !this.tunnel || this.socket.listenerCount('timeout') > 0;
    return ends ? this.socketTimer(this.#socketSetting()) : undefined;
  }

  protected override timedOut(callSite: string | undefined): void {
    if (this.#call || this.tunnel) super.timedOut(callSite, this.#socketSetting());
    else this.trace.blame('pool_idle_timeout', this.#socketSetting());
  }

  protected override explain(caller: Caller, error: NodeError | undefined): boolean {
    const { trace } = this;
    const exchange = this.exchanges[0];
    if (!caller.node || error) return super.explain(caller, error);
    if (exchange?.complete && exchange.refusal && caller.node === 'responseOnEnd') trace.blameOn(exchange.refusal);
    else if (this.#freeing) this.#blameEviction();
    else if (caller.node === 'freeSocketOnReadGuard') this.#idleReadSeen();
    else if (caller.node === 'addRequest') this.#leftUnseen();
    else if (caller.node === 'parserOnIncomingClient') this.blameBadResponse({ detail: 'a second response came' });
    else if (caller.node === 'socketOnData' && this.#call?.request.res?.statusCode === 101) {
      trace.blame('invalid_response', { status: 101, detail: "the request has no listener for 'upgrade'" });
    } else return caller.node === 'socketOnData';
    return true;
  }

  protected override ending(): void {
    super.ending();
    if (this.exchanges[0]?.complete && this.exchanges[0].refusal) this.conclude();
  }

  /** While a request has the socket, its timer ends nothing unless the application listens. */
  protected override get timeoutHeard(): boolean {
    return !!(this.#call?.request.listenerCount('timeout') || this.#response?.listenerCount('timeout'));
  }

  /** Most responses are over before anyone looks at them, and are spared these listeners. */
  #followFlow(response: IncomingMessage): void {
    if (this.#followed) return;
    this.#followed = true;
    const refresh = (): void => refreshSoon(this);
    listen(response, 'on', 'pause', refresh);
    listen(response, 'on', 'resume', refresh);
  }

  #socketSetting(): Setting {
    const limit = this.socket.timeout ?? 0;
    if (limit === this.#agent?.options?.timeout) return this.#agentLimit('timeout', limit);
    if (this.tunnel) return { setting: 'socket.setTimeout', limit };
    if (this.#call) return { setting: 'request.setTimeout', limit, setBy: this.#call.origin.setBy };
    const hinted = limit + this.#hintMarginMs === this.habits.hintedMs;
    if (hinted) return { setting: "the timeout taken from the server's Keep-Alive", limit, setBy: 'hint' };
    return { setting: "the agent's own idle timer", limit };
  }

  #agentLimit(option: keyof typeof AGENT_SETTINGS, limit: number): Setting {
    return settingOf(AGENT_SETTINGS[option], limit, makerOf(this.#agent!, option, limit)?.setBy);
  }

  /** How much sooner than the server's Keep-Alive header says the agent closes an idle socket. */
  get #hintMarginMs(): number {
    return this.#agent?.agentKeepAliveTimeoutBuffer ?? 1000;
  }

  #send(begunUnseen = false): void {
    if (this.exchanges.length > 0 || !this.#call) return;
    const { request, bodyBytes } = this.#call;
    const sent = agentRequestOf(this.#call);
    if (begunUnseen) sent.contentLength = undefined;
    const { trace } = this.begin(sent);
    trace.requestBytes = bodyBytes;
    this.#awaitsContinue =
      !begunUnseen && bodyBytes === 0 && /100-continue/i.test(headField(sent.head, 'expect') ?? '');
    if (this.#awaitsContinue) {
      listen(
        request,
        'prependOnceListener',
        'continue',
        guarded(() => this.#continued(true)),
      );
    }
    if (request.writableEnded && bodyBytes === 0 && !sent.contentLength) return;
    listen(
      request,
      'once',
      'finish',
      guarded(() => this.#bodySent(sent.contentLength)),
    );
  }

  #bodySent(declared: number | undefined): void {
    const trace = this.exchange;
    if (!trace || this.gone || this.socket.errored) return;
    const actual = trace.requestBytes;
    if (actual > 0) trace.bodyEnd();
    if (declared !== undefined && declared !== actual && !this.#awaitsContinue) {
      const facts: Facts = { mismatch: { side: 'client', declared, actual } };
      trace.event('error', facts);
      this.trace.addFacts(facts);
    }
    refreshSoon(this);
  }

  #continued(sent: boolean): void {
    const exchange = this.exchanges[0];
    if (!exchange || !this.#awaitsContinue) return;
    this.#awaitsContinue = false;
    exchange.trace.event('continue', { sent, tookMs: this.trace.now() - exchange.sentAt });
  }

  /** The socket leaves its agent, as it does for an upgrade or a CONNECT. */
  #switched(): void {
    const request = this.#call?.request;
    const exchange = this.exchanges[0];
    if (!request?.res || !exchange || this.gone) return;
    const { statusCode, rawHeaders } = request.res;
    this.#call = undefined;
    this.count();
    exchange.commit(statusCode!, rawHeaders, false);
    const protocol = upgradeProtocol(request.method, rawHeader(rawHeaders, 'upgrade'));
    this.upgraded(protocol);
    if (protocol !== 'websocket') return;
    // Node has already found that the application listens, so one more listener decides nothing.
    listen(
      request,
      'prependOnceListener',
      'upgrade',
      guarded((_response, _socket, head: Buffer) => followWebSocket(this, head)),
    );
  }

  /** The agent would not take the socket back. Its reasons are tried in its own order. */
  #blameEviction(): void {
    const { trace } = this;
    const agent = this.#agent!;
    const { hintedMs } = this.habits;
    if (this.#freeing === 'unused')
      trace.blame('application_closed', { detail: 'the request was cancelled before it was sent' });
    else if (this.pool?.queued) this.#leftUnseen();
    else if (!agent.keepAlive) trace.blame('pool_full', { setting: 'agent.keepAlive' });
    else if (agent.totalSocketCount > agent.maxTotalSockets) {
      trace.blame('pool_full', this.#agentLimit('maxTotalSockets', agent.maxTotalSockets));
    } else if ((this.pool?.idle ?? 0) >= agent.maxFreeSockets) {
      trace.blame('pool_full', this.#agentLimit('maxFreeSockets', agent.maxFreeSockets));
    } else if (hintedMs !== undefined && hintedMs <= this.#hintMarginMs) {
      trace.blame('pool_idle_timeout', { setting: "the server's Keep-Alive timeout", limit: hintedMs, setBy: 'hint' });
    } else trace.blame('pool_full', undefined, 'inferred');
  }

  /** Newer agents destroy an idle socket at any read, without saying what was read. */
  #idleReadSeen(): void {
    if (this.bytesRead > this.#readWhenFreed) {
      this.trace.blame('invalid_response', { detail: 'bytes came while no request was waiting' });
    } else {
      const hangup = wasReset(this.socket) ? RESET : FIN;
      this.peerLeft(hangup);
      this.trace.shut('server', hangup.how);
    }
  }

  /**
   * Newer agents also destroy an idle socket that has something to read when a request wants it. That is nearly always
   * the server's close.
   */
  #leftUnseen(): void {
    const hangup = wasReset(this.socket) ? RESET : FIN;
    this.trace.blameOn({ ...serverLeft(hangup, this.moment()), certainty: 'inferred' });
    this.trace.shut('server', hangup.how);
  }
}
