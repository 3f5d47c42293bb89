import { CR, LF } from '../../../http1/syntax.js';
import {
  afterFirstAnswer,
  AT_REST,
  connectFailed,
  hangupInConnect,
  IN_HANDSHAKE,
  READING_MS,
  ServerHabits,
  serverLeft,
  unaskedResponse,
  type Hangup,
  type ServerMoment,
} from '../../../lifecycle/index.js';
import type { Facts } from '../../../model/facts.js';
import type { Spoken } from '../../../model/spoken.js';
import type { Endpoint, WaitingState } from '../../../model/terms.js';
import type { Transport } from '../../../model/transport.js';
import type { ExchangeTrace, Tracer } from '../../../recorder/trace/tracer.js';
import type { Dial } from '../../../sockets/dial.js';
import { shortageBehind } from '../../../sockets/descriptors.js';
import { localEnd, NOWHERE, remoteEnd } from '../../../sockets/endpoints.js';
import { handleOf } from '../../../sockets/handle.js';
import { isTls, tlsFacts } from '../../../sockets/tls-facts.js';
import type { Caller } from '../caller.js';
import { doubt } from '../context.js';
import { errorFacts } from '../error-facts.js';
import { guarded } from '../fault.js';
import { statusIn, type NodeError, type NodeSocket } from '../internals.js';
import { claim } from '../raw/claims.js';
import { refreshSoon } from '../revisit.js';
import { ObservedSocket, type Setting, type Timer } from '../observed-socket.js';
import { dials } from '../patches/dials.js';
import { deadlineBehind, type Deadline } from './deadlines.js';
import { OutgoingExchange, type OutgoingRequest } from './exchange.js';
import type { Pool, Use } from './pool.js';

/** A response that has lain this long may be a leak. */
const UNREAD_MS = 200;

const RESPONSE_START = Buffer.from('HTTP/1.');

// These two run for every response, and a loop costs less than Buffer's calls into C++.
function startsResponse(chunk: Buffer): boolean {
  for (let at = 0; at < RESPONSE_START.length; at++) if (chunk[at] !== RESPONSE_START[at]) return false;
  return true;
}

/** Where the bytes after the first blank line begin, or -1. */
function endOfHead(chunk: Buffer): number {
  for (let at = 3; at < chunk.length; at++) {
    if (chunk[at] === LF && chunk[at - 2] === LF && chunk[at - 1] === CR && chunk[at - 3] === CR) return at + 1;
  }
  return -1;
}

export interface Dialled {
  tracer: Tracer;
  socket: NodeSocket;
  /** As the application named it, until the socket knows better. */
  server: Endpoint;
  pool?: Pool;
  callSite?: string;
}

/** A connection that the application opened. Each kind of client adds what it knows. */
export class OutgoingConnection extends ObservedSocket {
  readonly pool: Pool | undefined;
  /** Oldest first. There are several only when undici pipelines. */
  protected readonly exchanges: OutgoingExchange[] = [];
  /** The last one that has left `exchanges`. */
  protected previous: OutgoingExchange | undefined;
  protected phase: 'connecting' | 'tls_handshake' | 'ready' = 'connecting';
  protected phaseSince: number;
  protected readonly tracer: Tracer;
  protected readonly habits = new ServerHabits();
  /** Whether the newest response began with HTTP/1.0, which undici does not say. */
  protected http10 = false;
  /** Since when a connection that was joined late has been idle. It is cleared by the next request. */
  protected restsSince: number | undefined;
  #use: Use = 'none';
  /** Follows the lookup and the attempts, until the socket has connected. */
  protected dial: Dial | undefined;
  /** What `dial` had found by then. */
  protected dialled: Transport | undefined;
  /** The last look at a response that the application was behind with. */
  #backlog: { exchange: OutgoingExchange | undefined; taken: number; takenAt: number; current: boolean } | undefined;
  /** Whether the server's first bytes have come. */
  #heard = false;
  /** The newest read was a response that nobody had asked for, such as a 408 before a close. */
  #strayResponse = false;

  constructor({ tracer, socket, server, pool, callSite }: Dialled, protocol = 'http/1.1') {
    const info = { protocol, client: NOWHERE, server, pool: pool?.trace, callSite };
    super(socket, claim(tracer, socket, { source: 'node', role: 'client', ...info }), 'client');
    this.pool = pool;
    this.tracer = tracer;
    this.phaseSince = this.trace.now();
    if (this.trace.joinedLate && socket.bytesRead > 0) this.restsSince = this.trace.openedAt;
    this.use('active');
    if (!socket.connecting && handleOf(socket)) this.#connected(undefined);
    else this.dial = dials.get(socket);
    this.dial?.follow(guarded((known) => this.#stepped(known)));
    refreshSoon(this);
  }

  override emitting(event: string | symbol): void {
    super.emitting(event);
    if (event === 'connect') this.#connected(this.trace.now() - this.phaseSince);
    else if (event === 'secureConnect') this.#secured(this.trace.now() - this.phaseSince);
    else if (event === 'close' || event === 'agentRemove') this.use('none');
  }

  override reading(chunk: Buffer | null): void {
    const exchange = this.exchanges[0];
    if (chunk && exchange && exchange.status === undefined) {
      if (startsResponse(chunk)) this.http10 = chunk[RESPONSE_START.length] === 0x30;
      const headEnd = endOfHead(chunk);
      if (headEnd !== -1) exchange.bodyStart = this.socket.bytesRead - chunk.length + headEnd;
    }
    if (chunk) {
      if (!this.tunnel) this.heard(chunk, 'http');
      const status = (exchange?.complete ?? !this.tunnel) ? statusIn(chunk) : undefined;
      const timeout = unaskedResponse(status, this.trace.requests > 0);
      this.#strayResponse = status !== undefined;
      if (timeout) this.trace.blameOn(timeout);
    }
    super.reading(chunk);
  }

  override writing(data: unknown, encoding?: BufferEncoding): unknown {
    super.writing(data, encoding);
    refreshSoon(this);
    return this.exchanges.at(-1)?.stamp(data) ?? data;
  }

  received(bytes: number): undefined {
    const exchange = this.exchanges[0];
    if (exchange) exchange.trace.responseBytes += bytes;
  }

  receivedAll(): undefined {
    const exchange = this.exchanges[0];
    if (exchange?.status === undefined || this.gone) return;
    this.count();
    exchange.end();
    refreshSoon(this);
  }

  protected get exchange(): ExchangeTrace | undefined {
    return this.exchanges[0]?.trace;
  }

  /** The request that waits for this connection to be made. */
  protected get unsent(): OutgoingRequest | undefined {
    return undefined;
  }

  protected use(use: Use): void {
    if (use !== this.#use) this.pool?.move(this.#use, use);
    this.#use = use;
  }

  protected begin(request: OutgoingRequest): OutgoingExchange {
    this.count();
    const exchange = new OutgoingExchange(this.trace, request, this.bytesRead, this.habits, this.tracer);
    const restedAt = this.exchanges.length === 0 ? (this.previous?.endedAt ?? this.restsSince) : undefined;
    this.restsSince = undefined;
    if (restedAt !== undefined) exchange.idleMs = exchange.sentAt - restedAt;
    this.exchanges.push(exchange);
    return exchange;
  }

  /** The client is done with the oldest exchange. */
  protected conclude(): void {
    const exchange = this.exchanges.shift();
    if (!exchange) return;
    this.previous = exchange;
    exchange.trace.keepAlive(exchange.refusal?.cause);
  }

  protected upgraded(protocol: string): void {
    const exchange = this.exchanges[0]!;
    exchange.end();
    exchange.refusal = undefined;
    exchange.trace.event('upgrade', { protocol });
    this.conclude();
    this.beginTunnel(protocol);
    this.use('none');
  }

  protected state(): WaitingState {
    if (this.#backlog) this.#backlog.current = false;
    if (this.phase !== 'ready') return this.dial?.resolving ? 'resolving' : this.phase;
    if (this.tunnel) return 'upgraded';
    const exchange = this.exchanges[0];
    if (!exchange) return this.previous || this.restsSince !== undefined ? 'idle_keep_alive' : 'awaiting_first_byte';
    if (this.writeBlocked) return 'write_blocked';
    return exchange.status === undefined ? 'awaiting_response' : 'streaming';
  }

  /** The state while the application is behind with a response, of which `buffered` bytes wait for it. */
  protected behind(buffered: number): WaitingState {
    const exchange = this.exchanges[0];
    const taken = (exchange?.trace.responseBytes ?? 0) - buffered;
    const now = this.trace.now();
    const last = this.#backlog?.exchange === exchange ? this.#backlog : undefined;
    const takenAt = last ? (taken > last.taken ? now : last.takenAt) : -Infinity;
    this.#backlog = { exchange, taken, takenAt, current: true };
    if (exchange && last && now - Math.max(takenAt, exchange.sentAt) >= UNREAD_MS) doubt(exchange.origin);
    return now - takenAt < READING_MS ? 'streaming' : 'response_unread';
  }

  protected override heldByApplication(state: WaitingState): boolean {
    return state === 'streaming' && this.#backlog?.current === true;
  }

  protected timer(_state: WaitingState): Timer | undefined {
    return undefined;
  }

  protected peerLeft(hangup: Hangup): void {
    if (this.phase === 'connecting') return this.trace.blameOn(connectFailed('ECONNRESET'));
    const exchange = this.exchanges[0];
    if (exchange?.undelimited && hangup.how === 'fin') exchange.end();
    const refusal = exchange?.complete === false ? undefined : (exchange ?? this.previous)?.refusal;
    this.trace.blameOn(refusal ?? serverLeft(hangup, this.moment()));
  }

  /** Where the connection stands, were the server to hang up now. */
  protected moment(): ServerMoment {
    const { habits } = this;
    const now = this.trace.now();
    const exchange = this.exchanges[0] ?? this.previous;
    if (this.phase === 'tls_handshake') return IN_HANDSHAKE;
    if (this.tunnel) return AT_REST;
    if (this.restsSince !== undefined) return { at: 'idle', idleMs: now - this.restsSince, habits };
    if (!exchange) return { at: 'unused', waitedMs: now - this.phaseSince };
    const { endedAt, status, idleMs, sentAt } = exchange;
    if (endedAt !== undefined) return { at: 'idle', idleMs: now - endedAt, habits };
    if (status !== undefined)
      return { at: 'response', body: { declared: exchange.responseLength, actual: exchange.trace.responseBytes } };
    const reused = idleMs !== undefined && this.bytesRead === exchange.readBefore;
    return { at: 'unanswered', reuse: reused ? { idleMs, waitedMs: now - sentAt, habits } : undefined };
  }

  protected timedOut(callSite: string | undefined, setting?: Setting): void {
    const facts = { setting: 'socket.setTimeout', limit: this.socket.timeout, ...setting, callSite };
    if (this.phase === 'ready') this.trace.blame('socket_timeout', facts);
    else this.#neverReady(facts);
  }

  protected explain(caller: Caller, error: NodeError | undefined): boolean {
    const waiting = !this.tunnel && (this.phase !== 'ready' || this.exchanges[0]?.complete === false);
    const deadline = deadlineBehind(
      caller,
      error,
      waiting ? ((this.exchanges[0] ?? this.unsent)?.origin ?? {}) : undefined,
    );
    if (deadline) this.#ranOut(deadline);
    else if (caller.node && error) this.networkFailed(error);
    else return false;
    return true;
  }

  protected override networkFailed(error: NodeError): void {
    if (this.phase === 'ready') return super.networkFailed(error);
    const facts = errorFacts(error);
    if (this.phase === 'tls_handshake') return this.#neverReady(facts);
    this.trace.blameOn(connectFailed(facts.code, shortageBehind(facts.code)));
    if (hangupInConnect(facts.code).how === 'rst') this.trace.shut('server', 'rst');
  }

  protected override endIfDelivered(): void {
    const exchange = this.exchanges[0];
    if (exchange?.hasAll) exchange.end();
  }

  protected override ending(): void {
    for (const { complete, origin } of this.exchanges) if (!complete) doubt(origin);
    if (this.dial?.named) this.trace.update({ transport: this.dial.givenUp() });
    // A request that never left still shows on the connection that failed it.
    const { unsent } = this;
    if (unsent && this.phase !== 'ready' && this.trace.requests === 0) this.begin({ ...unsent, unsent: true });
  }

  protected override leavesInput(): boolean {
    return this.exchanges[0]?.complete === false && handleOf(this.socket)?.reading === false;
  }

  /** The server's first bytes show whether it speaks what the client does. */
  protected heard(chunk: Buffer, own: Spoken | undefined): void {
    const reason = !this.#heard && own && afterFirstAnswer(chunk, own, isTls(this.socket));
    this.#heard = true;
    if (reason) this.trace.blameOn(reason);
  }

  /** Bytes that are not a response. Right after a whole one, they are probably more of its body. */
  protected blameBadResponse(facts: Facts): void {
    const exchange = this.exchanges[0] ?? this.previous;
    const declared = exchange?.complete ? exchange.responseLength : undefined;
    const actual = this.bytesRead - (exchange?.bodyStart ?? Infinity);
    const long = declared !== undefined && actual > declared && !this.#strayResponse;
    this.trace.blame('invalid_response', long ? { ...facts, mismatch: { side: 'server', declared, actual } } : facts);
  }

  /** A limit on the whole request has run out. */
  #ranOut({ facts = {}, certainty }: Deadline): void {
    if (this.phase === 'ready') this.trace.blame('request_timeout', facts, certainty);
    else this.#neverReady(facts);
  }

  #neverReady(facts: Facts): void {
    this.trace.blame(this.phase === 'connecting' ? 'connect_failed' : 'tls_handshake_failed', facts);
  }

  #stepped(transport: Transport): void {
    this.trace.update({ transport });
    this.refresh();
  }

  /** `tookMs` is unknown for a socket that was connected when the client took it. */
  #connected(tookMs: number | undefined): void {
    const { socket, trace } = this;
    if (socket.remoteAddress) trace.update({ client: localEnd(socket), server: remoteEnd(socket) });
    if (tookMs !== undefined) {
      const transport = this.dial?.connected() ?? { connectMs: tookMs };
      [this.dial, this.dialled] = [undefined, transport];
      this.habits.replied(transport.connectMs);
      trace.update({ transport });
      trace.event('connect', { tookMs });
    }
    this.phase = 'secureConnecting' in socket && socket.secureConnecting ? 'tls_handshake' : 'ready';
    this.phaseSince = trace.now();
    if (this.phase === 'ready' && isTls(socket)) this.#secured(undefined);
    refreshSoon(this);
  }

  #secured(tookMs: number | undefined): void {
    if (!isTls(this.socket)) return;
    this.phase = 'ready';
    this.trace.update({ tls: { ...tlsFacts(this.socket), handshakeMs: tookMs } });
    if (tookMs !== undefined || !this.trace.joinedLate) this.trace.event('tls', { tookMs });
    refreshSoon(this);
  }
}
