import { upgradeProtocol } from '../../../http1/upgrade.js';
import type { Facts } from '../../../model/facts.js';
import type { SetBy } from '../../../model/set-by.js';
import type { WaitingState } from '../../../model/terms.js';
import { performance } from '../../../runtime/clock.js';
import type { Caller } from '../caller.js';
import type { Origin } from '../context.js';
import { errorFacts } from '../error-facts.js';
import { hiddenField } from '../hidden-field.js';
import { bySymbol, rawHeader, type NodeError } from '../internals.js';
import { settingOf } from '../limits.js';
import { refreshSoon } from '../revisit.js';
import type { Setting, Timer } from '../observed-socket.js';
import { followWebSocket } from '../websocket.js';
import { OutgoingConnection } from './connection.js';
import type { OutgoingExchange, OutgoingRequest } from './exchange.js';
import type { Position } from './unsent.js';

/** The request that undici publishes on its channels. */
export interface UndiciRequest {
  origin: string | URL;
  method: string;
  path: string;
  contentLength: number | null;
  upgrade: string | null;
  headersTimeout?: number | null;
  bodyTimeout?: number | null;
  headers?: unknown;
  /** Set as it is sent, over either protocol. */
  abort?: unknown;
}

/** One dispatch, from before undici has made a request of it. */
export interface UndiciCall {
  origin: Origin;
  /** The dispatch's options, and then the request. */
  target: Pick<UndiciRequest, 'origin' | 'method' | 'path' | 'headers' | 'abort'>;
  made: boolean;
  /** The Pool whose queue it is in, or else the Client that has it. */
  dispatcher?: object;
  /** When it was made, no connection could take it and none was dialled for it. */
  queued: boolean;
  /** The connection that is being opened for it. */
  connection?: UndiciConnection;
  signal?: unknown;
  /** It has been sent, or recorded as never sent. */
  settled: boolean;
}

export const undiciRequestOf = ({ target, origin }: UndiciCall, queuedMs?: number): OutgoingRequest => ({
  method: target.method,
  target: target.path,
  head: '',
  origin,
  queuedMs,
});

/** undici checks its longer timers twice a second, and starts them at a check. */
const TIMER_SLACK_MS = 1000;
/** The default is shown, since undici's connector does not reveal the timeout that it was given. */
const CONNECT_TIMER = { setting: 'the default connect.timeout', limit: 10_000, setBy: 'default' } as const;

/** Where the application closed a Client, which lets its requests finish before it closes its socket. */
export const closedClients = new WeakMap<object, string | undefined>();

/** The request that undici is sending now. Over HTTP/2, older versions do not say on which socket. */
export const leaving: { call?: UndiciCall } = {};

const sentExchanges = hiddenField<UndiciRequest, OutgoingExchange>();

/** The connect timeout that fired. Only newer versions of undici give its value, and only in the message. */
function connectLimit({ message }: NodeError): Facts {
  const limit = /timeout: (\d+)ms/.exec(message)?.[1];
  return limit ? settingOf('connect.timeout', Number(limit)) : { setting: 'connect.timeout' };
}

/** A connection of `fetch`, or of the undici package. */
export class UndiciConnection extends OutgoingConnection {
  #client: object | undefined;
  #parser: { paused: boolean; statusCode: number; shouldKeepAlive: boolean } | undefined;
  #waiting: UndiciCall | undefined;
  #timeouts = { headersTimeout: 0, bodyTimeout: 0 };
  /** Who made the newest request, where that has timeouts of its own. */
  #timeoutsSetBy: SetBy | undefined;
  /** Why the oldest request failed, which undici says before it destroys the socket. */
  #failure: NodeError | undefined;
  #bodyDue = false;
  readonly #dialledAt = this.trace.now();

  /** The request that it is being opened for. */
  openedFor(call: UndiciCall): void {
    this.#waiting = call;
    call.connection = this;
  }

  /** How far it has come for that request. */
  position(call: UndiciCall): Omit<Position, 'server'> {
    const { dial, phaseSince, trace } = this;
    const ago = (time: number): number => performance.now() - (trace.now() - time);
    return {
      request: undiciRequestOf(call, this.#queuedMs(call)),
      pool: this.pool?.trace,
      state: this.phase === 'ready' ? 'connecting' : this.state(),
      openedAt: ago(this.#dialledAt),
      since: dial?.stepSince ?? ago(phaseSince),
      transport: dial?.givenUp() ?? this.dialled,
    };
  }

  /** undici has taken the socket. Returns its Client. */
  adopted(): object | undefined {
    if (this.#waiting) this.#waiting.connection = undefined;
    this.#waiting = undefined;
    this.#client = bySymbol(this.socket, 'client');
    this.#parser = bySymbol(this.socket, 'parser');
    this.use('idle');
    if (this.pool && this.#client) {
      Object.assign(this.pool.settings, {
        keepAliveTimeout: this.#setting('default keep alive timeout'),
        headersTimeout: this.#setting('headers timeout'),
        bodyTimeout: this.#setting('body timeout'),
        pipelining: this.#setting('pipelining'),
      });
    }
    return this.#client;
  }

  sending(request: UndiciRequest, head: string, call: UndiciCall): void {
    if (this.user) return;
    const { method, path, contentLength } = request;
    const exchange = this.begin({
      method,
      target: path,
      head,
      contentLength: contentLength || undefined,
      origin: call.origin,
      queuedMs: this.#queuedMs(call),
    });
    this.#timeoutsSetBy = (request.headersTimeout ?? request.bodyTimeout) ? call.origin.setBy : undefined;
    sentExchanges.set(request, exchange);
    this.#timeouts = {
      headersTimeout: request.headersTimeout ?? this.#setting('headers timeout'),
      bodyTimeout: request.bodyTimeout ?? this.#setting('body timeout'),
    };
    this.#bodyDue = contentLength !== 0 && contentLength !== null;
    this.use('active');
  }

  override takeCall(): { origin: Origin; queuedMs?: number } | undefined {
    const call = leaving.call;
    leaving.call = undefined;
    this.use('active');
    return call && { origin: call.origin, queuedMs: this.#queuedMs(call) };
  }

  override refresh(): void {
    super.refresh();
    if (this.user && !this.gone) this.use(this.user.busy ? 'active' : 'idle');
  }

  /** For a request that was sent before tracing began, whose response may have begun. */
  joinResponse(request: UndiciRequest): void {
    const exchange = sentExchanges.get(request);
    const parser = this.#parser;
    if (!exchange) return;
    exchange.idleMs = undefined;
    this.#bodyDue = !!bySymbol(this.socket, 'writing');
    if (exchange !== this.exchanges[0] || !parser || !(parser.statusCode >= 200)) return;
    exchange.begunUnseen = true;
    // The parser has dropped the headers, and kept only what follows from them.
    const kept = parser.shouldKeepAlive ? [] : ['connection', 'close'];
    exchange.commit(parser.statusCode, ['transfer-encoding', 'chunked', ...kept], false);
  }

  wrote(request: UndiciRequest, bytes: number): void {
    const exchange = sentExchanges.get(request);
    if (exchange) exchange.trace.requestBytes += bytes;
    this.#bodyDue = true;
  }

  bodySent(request: UndiciRequest): void {
    const trace = sentExchanges.get(request)?.trace;
    if (trace?.requestBytes) trace.bodyEnd();
    this.#bodyDue = false;
    refreshSoon(this);
  }

  responded(request: UndiciRequest, status: number, headers: Buffer[]): void {
    const exchange = sentExchanges.get(request);
    if (!exchange || exchange.status !== undefined || (status < 200 && status !== 101)) return;
    this.count();
    exchange.commit(status, headers, this.http10);
    if (status === 101 || request.method === 'CONNECT') {
      const protocol = upgradeProtocol(request.method, rawHeader(headers, 'upgrade'));
      this.upgraded(protocol);
      if (protocol === 'websocket') followWebSocket(this, undefined);
    }
  }

  completed(request: UndiciRequest): void {
    const exchange = this.exchanges[0];
    if (!exchange || exchange !== sentExchanges.get(request)) return;
    this.count();
    // undici also takes a reset for the end of a body that only a close can end.
    if (this.trace.cause === 'server_aborted') return;
    exchange.end();
    this.conclude();
    if (this.exchanges.length > 0 || exchange.refusal || this.gone) return;
    this.use('idle');
    this.refresh();
  }

  requestFailed(error: NodeError): void {
    // Over HTTP/2, a request's failure does not end the connection.
    if (!this.user) this.#failure ??= error;
  }

  protected override get unsent(): OutgoingRequest | undefined {
    const call = this.#waiting;
    return call && !call.settled ? undiciRequestOf(call, this.#queuedMs(call)) : undefined;
  }

  protected override ending(): void {
    super.ending();
    if (this.#waiting && this.phase !== 'ready') this.#waiting.settled = true;
  }

  protected override state(): WaitingState {
    const state = super.state();
    if (state === 'awaiting_first_byte') return 'idle_keep_alive';
    if (state === 'awaiting_response' && this.#bodyDue) return 'reading_body';
    return state === 'streaming' && this.#parser?.paused ? this.behind(0) : state;
  }

  protected override timer(state: WaitingState): Timer | undefined {
    const after = ({ setting, limit, setBy }: Setting, slackMs: number): Timer | undefined =>
      limit > 0 ? { setting, limit, setBy, at: this.activeAt + limit + slackMs } : undefined;
    switch (state) {
      case 'resolving':
      case 'connecting':
      case 'tls_handshake':
        return { ...CONNECT_TIMER, at: this.#dialledAt + CONNECT_TIMER.limit + TIMER_SLACK_MS };
      case 'awaiting_response':
      case 'write_blocked':
        return after(this.#timeout('headersTimeout'), TIMER_SLACK_MS);
      case 'streaming':
        return after(this.#timeout('bodyTimeout'), TIMER_SLACK_MS);
      case 'idle_keep_alive':
        return after(this.#idleSetting(), 0);
      default:
        return undefined;
    }
  }

  protected override explain(caller: Caller, given: NodeError | undefined): boolean {
    const { trace } = this;
    const error = this.#failure ?? given;
    switch (error?.code) {
      case 'UND_ERR_INFO':
        return this.#explainNotice(error.message);
      case 'UND_ERR_HEADERS_TIMEOUT':
        trace.blame('read_timeout', this.#timeout('headersTimeout'));
        break;
      case 'UND_ERR_BODY_TIMEOUT':
        trace.blame('read_timeout', this.#timeout('bodyTimeout'));
        break;
      case 'UND_ERR_CONNECT_TIMEOUT':
        trace.addFacts(connectLimit(error));
        this.networkFailed(error);
        break;
      case 'UND_ERR_HEADERS_OVERFLOW':
        trace.blame('header_too_large', settingOf('maxHeaderSize', this.#setting('max headers size')));
        break;
      case 'UND_ERR_SOCKET':
      case 'UND_ERR_RES_CONTENT_LENGTH_MISMATCH':
        this.blameBadResponse(errorFacts(error));
        break;
      case 'UND_ERR_REQ_CONTENT_LENGTH_MISMATCH':
        trace.blame('invalid_request', { detail: 'its body did not match its Content-Length' });
        break;
      default:
        if (error?.name === 'HTTPParserError') this.blameBadResponse(errorFacts(error));
        else if (super.explain(caller, error)) break;
        else if (this.tunnel) return false;
        else this.#blameApplication(caller);
    }
    return true;
  }

  /** undici's own reasons, which it does not count as errors. */
  #explainNotice(notice: string): boolean {
    const { trace } = this;
    const refusal = this.previous?.refusal;
    if (notice === 'socket idle timeout') trace.blame('pool_idle_timeout', this.#idleSetting());
    else if (notice === 'aborted') trace.blame('application_closed', { detail: 'the request was cancelled' });
    else if (notice === 'reset' && refusal) trace.blameOn(refusal);
    else if (notice === 'reset' && this.#bodyDue) {
      trace.blame('client_aborted', { detail: 'the response ended before the request had' });
    } else trace.blame('client_closed', { detail: 'undici would not reuse it' });
    return true;
  }

  #blameApplication({ callSite }: Caller): void {
    const closedAt = this.#client && closedClients.get(this.#client);
    if (closedAt && !this.#failure) {
      this.trace.blame('application_closed', { callSite: closedAt, detail: 'its dispatcher was closed' });
    } else if (this.exchanges.length === 0 && !this.user?.busy) {
      // An Agent closes a Pool that it has no more use for.
      this.trace.blame('client_closed');
    } else if (callSite) this.trace.blame('application_closed', { callSite });
    // fetch cancels a response that has been collected unread, with nothing of the application's on the stack.
    else
      this.trace.blame('application_closed', { detail: 'the request was cancelled, or its response dropped unread' });
  }

  #idleSetting(): Setting {
    const limit = this.#setting('keep alive timeout');
    const own = limit === this.pool?.settings.keepAliveTimeout;
    if (own) return settingOf('keepAliveTimeout', limit);
    const capped = limit === this.#setting('max keep alive timeout');
    if (capped) return settingOf('keepAliveMaxTimeout', limit);
    return { setting: "the timeout taken from the server's Keep-Alive", limit, setBy: 'hint' };
  }

  #timeout(name: 'headersTimeout' | 'bodyTimeout'): Setting {
    return settingOf(name, this.#timeouts[name], this.#timeoutsSetBy);
  }

  /** Its wait ended when this connection came free, or was dialled. */
  #queuedMs({ queued, origin }: UndiciCall): number | undefined {
    if (!queued) return undefined;
    const freeMs = this.trace.now() - (this.previous?.endedAt ?? this.#dialledAt);
    return Math.max(0, performance.now() - origin.calledAt - freeMs);
  }

  #setting(description: string): number {
    return (this.#client && bySymbol<number>(this.#client, description)) ?? 0;
  }
}
