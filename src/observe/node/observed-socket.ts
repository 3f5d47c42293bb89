import { hangupAtEnd, hangupOf, type Hangup } from '../../lifecycle/index.js';
import type { SetBy } from '../../model/set-by.js';
import { otherSide, type Side, type WaitingState } from '../../model/terms.js';
import type { ConnectionTrace, ExchangeTrace, WebSocketTrace, Written } from '../../recorder/trace/tracer.js';
import { setImmediate } from '../../runtime/clock.js';
import { handleOf, isWriteBlocked } from '../../sockets/handle.js';
import { wasReset } from '../../sockets/resets.js';
import { whoCalls, type Caller } from './caller.js';
import type { Origin } from './context.js';
import { errorFacts } from './error-facts.js';
import { hiddenField } from './hidden-field.js';
import type { NodeError, NodeSocket } from './internals.js';
import { undoOn } from './patches/undo.js';
import type { Flow } from './raw/flow.js';
import { refreshLater, refreshSoon } from './revisit.js';

export interface Setting {
  setting: string;
  limit: number;
  setBy?: SetBy;
}

export interface Timer extends Setting {
  /** When it will fire, on the trace's clock. */
  at: number;
}

/** A protocol that moves the socket's bytes in native code, and knows better what it waits for and why it ends. */
export interface SocketUser {
  /** False while the socket is still connecting. */
  readonly ready: boolean;
  readonly busy: boolean;
  /** Records the wait. It is called four times a second, since nothing is announced. */
  look(): void;
  /** The socket is being closed under it. It gives the cause if it knows one. */
  socketClosing(): void;
  peerLeft(hangup: Hangup): void;
  ending(): void;
}

/** What happened to a socket before it was watched. */
export interface Past {
  peerClosed: boolean;
  /** When its own timer was last started, on the trace's clock, and whether that has fired since. */
  timerSetAt: number | undefined;
  timerSpent: boolean;
}

/** In TLS 1.3 a certificate is refused only after the handshake has seemed to succeed. */
const REFUSED_HANDSHAKE = /^ERR_SSL_.*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE)/;

export const observedSockets = hiddenField<object, ObservedSocket>();

/** The TLS socket over a plain one, whose events are from then on those that count. */
export const wrappers = new WeakMap<object, NodeSocket>();

export const earlier = (a: Timer | undefined, b: Timer | undefined): Timer | undefined =>
  a && b ? (b.at < a.at ? b : a) : (a ?? b);

/**
 * What incoming and outgoing connections share: bytes, waits, and who closed. The patches call the public methods.
 * A wait is never tracked, but worked out afresh from Node's own objects, so a missed event cannot leave it wrong for long.
 */
export abstract class ObservedSocket {
  /** Set once the connection has left HTTP/1. */
  tunnel = false;
  websocket: WebSocketTrace | undefined;
  /** Its HTTP/2 session. */
  user: SocketUser | undefined;
  /** Set where no HTTP/1 is read from it. */
  readonly raw: Flow | undefined;
  /** The socket has been destroyed. */
  protected gone = false;
  protected bytesRead = 0;
  protected bytesWritten = 0;
  /** When a byte last moved, or the socket's timer was set. */
  protected activeAt: number;

  /** What had been written when the newest bytes came. */
  #writtenAtRead = -1;
  #timeout: 'armed' | 'firing' | 'spent' = 'armed';
  /** A handler of 'timeout' may await something before it closes the socket, so this holds to the end of that turn. */
  #justTimedOut = false;
  /** The peer has closed, but bytes before its FIN are still unread. */
  #unreadEnd: Hangup | undefined;
  #outlivedIn: ExchangeTrace | undefined;
  #state: WaitingState | undefined;
  #onApplication = false;
  #dueAt: number | undefined;
  #requests = 0;
  #bodyBytes = 0;
  /** What had passed before TLS began, which counts from zero. */
  #readInClear = 0;
  #writtenInClear = 0;

  constructor(
    public socket: NodeSocket,
    readonly trace: ConnectionTrace,
    readonly side: Side,
  ) {
    this.activeAt = trace.now();
    observedSockets.set(socket, this);
    undoOn(this, ObservedSocket.#release);
  }

  static #release(this: void, observed: ObservedSocket): void {
    observed.gone = true;
    observedSockets.set(observed.socket, undefined);
  }

  /** The exchange that the connection waits in. */
  protected abstract get exchange(): ExchangeTrace | undefined;
  protected abstract state(): WaitingState;
  protected abstract timer(state: WaitingState): Timer | undefined;
  /** Each of these three gives the cause. */
  protected abstract peerLeft(hangup: Hangup): void;
  protected abstract timedOut(callSite: string | undefined): void;
  /** False where the caller is all that is known. */
  protected abstract explain(caller: Caller, error: NodeError | undefined): boolean;
  /** Body bytes have been parsed, or the body's last. Each gives the incoming exchange that they are for. */
  abstract received(bytes: number): ExchangeTrace | undefined;
  abstract receivedAll(): ExchangeTrace | undefined;

  /** Whether the application listens for the socket's timer. */
  protected get timeoutHeard(): boolean {
    return this.raw !== undefined && this.socket.listenerCount('timeout') > 0;
  }

  /** Whether a wait that is usually the peer's is the application's. */
  protected heldByApplication(_state: WaitingState): boolean {
    return false;
  }

  protected networkFailed(error: NodeError): void {
    this.trace.blame(
      REFUSED_HANDSHAKE.test(String(error.code)) ? 'tls_handshake_failed' : 'network_error',
      errorFacts(error),
    );
  }

  /** Records what has happened, but what Node would have announced only after the close. */
  protected catchUp(): void {}

  /** Ends an exchange whose response has passed whole, though Node has not come to say so. */
  protected endIfDelivered(): void {}

  /** The last chance to add facts to the close. */
  protected ending(): void {}

  refresh(): void {
    if (this.gone) return;
    if (!handleOf(this.socket)) return this.#handedOver();
    const { exchange, trace } = this;
    const bodyBytes = exchange ? exchange.requestBytes + exchange.responseBytes : 0;
    if (this.count() || (exchange && bodyBytes !== this.#bodyBytes)) {
      if (exchange) exchange.progress();
      else trace.progress(this.raw?.movedAt);
    }
    this.#bodyBytes = bodyBytes;
    this.raw?.look();
    this.report(trace.now());
  }

  /** The request that a client is about to make on the socket's session, where it was made elsewhere and has waited. */
  takeCall(): { origin: Origin; queuedMs?: number } | undefined {
    return undefined;
  }

  /** For a socket that was open before tracing began, once it has been told of its requests. */
  joined({ peerClosed, timerSetAt, timerSpent }: Past): void {
    this.count();
    this.beginRead();
    this.activeAt = timerSetAt ?? this.activeAt;
    if (timerSpent) this.#timeout = 'spent';
    this.refresh();
    if (peerClosed) this.reading(null);
    else if (this.socket.writableFinished) this.emitting('finish');
    this.refresh();
  }

  /** From here on, the connection carries `protocol` and not HTTP/1. */
  beginTunnel(protocol: string): void {
    this.tunnel = true;
    this.trace.update({ protocol });
  }

  /** Another observer has taken over the socket and its trace. */
  retire(): void {
    this.refresh();
    this.gone = true;
  }

  wrappedBy(tls: NodeSocket): void {
    this.count();
    [this.#readInClear, this.#writtenInClear] = [this.bytesRead, this.bytesWritten];
    observedSockets.set(this.socket, undefined);
    wrappers.set(this.socket, tls);
    observedSockets.set((this.socket = tls), this);
    refreshSoon(this);
  }

  /** Records the wait, if it has changed. Every request passes here twice, with bytes and a time that are fresh. */
  protected report(now: number): void {
    const { trace, user } = this;
    if (user) refreshLater(this);
    if (user?.ready && trace.shutBy === 'unknown') return user.look();
    const state = trace.shutBy === 'unknown' ? this.state() : 'half_closed';
    const timer = this.timer(state);
    const held = this.heldByApplication(state);
    const same = state === this.#state && held === this.#onApplication && trace.requests === this.#requests;
    if (!same || timer?.at !== this.#dueAt) {
      this.#state = state;
      this.#onApplication = held;
      this.#requests = trace.requests;
      this.#dueAt = timer?.at;
      const on = held ? 'application' : undefined;
      trace.wait(
        { state, on, timer: timer?.setting, timeoutMs: timer?.limit, setBy: timer?.setBy },
        timer && timer.at - now,
      );
    }
    if (held || state === 'write_blocked' || state === 'response_unread') refreshLater(this);
  }

  /** Before the socket's listeners hear of an event. */
  emitting(event: string | symbol): void {
    if (event === 'timeout') {
      this.#timeout = 'firing';
      this.#justTimedOut = this.timeoutHeard;
      if (this.#justTimedOut) setImmediate(() => (this.#justTimedOut = false));
    } else if (event === 'end') this.#readEnd();
    else if (event === 'finish') {
      this.trace.shut(this.side, 'fin');
      refreshSoon(this);
    } else if (event === 'close') {
      this.gone = true;
      this.trace.close();
    }
  }

  /** Up to Node 24, TLS emits its errors before anything destroys the socket. */
  erring(error: NodeError | undefined): void {
    if (!this.gone && String(error?.code).startsWith('ERR_SSL_')) this.networkFailed(error!);
  }

  emitted(event: string | symbol): void {
    if (event === 'drain' || event === 'pause') refreshSoon(this);
    else if (event === 'timeout') {
      if (this.#timeout === 'firing') this.#timeout = 'spent';
      this.refresh();
    }
  }

  /** Bytes from the peer, or null for its close. An incoming connection's parser takes its bytes without this. */
  reading(chunk: Buffer | null): void {
    if (this.gone) return;
    if (chunk !== null) {
      this.beginRead();
      this.websocket?.data(otherSide(this.side), chunk);
    } else {
      this.#beforeClose();
      const wrote = this.raw ? this.raw.spokeLast === this.side : this.bytesWritten !== this.#writtenAtRead;
      const { how } = (this.#unreadEnd = hangupAtEnd(wasReset(this.socket), wrote));
      if (this.socket.readableLength === 0 || this.user) this.#readEnd();
      this.trace.shut(otherSide(this.side), how);
    }
    refreshSoon(this);
  }

  /** Returns what is to be written. */
  writing(data: unknown, encoding?: BufferEncoding): unknown {
    this.websocket?.written(this.side, data as Written, encoding);
    if (this.tunnel) refreshSoon(this);
    return data;
  }

  timerSet(): void {
    this.restartTimer();
    refreshSoon(this);
  }

  /** `end()` is being called. The FIN follows once all has been written. */
  finishing(): void {
    if (this.gone || this.socket.writableEnded) return;
    this.#beforeClose();
    this.blameCaller(undefined);
    this.user?.ending();
    this.ending();
    refreshSoon(this);
  }

  destroying(error: NodeError | undefined): void {
    if (this.gone) return;
    this.#beforeClose();
    const { trace, socket } = this;
    const connected = !socket.connecting;
    // An application may pass on another socket's error, so the error alone does not say whose it is.
    const failed = connected && error?.syscall !== undefined && (socket.errored === error || !!whoCalls().node);
    if (failed) this.#failed(error);
    else {
      this.#readEnd();
      this.blameCaller(error);
    }
    this.user?.ending();
    this.ending();
    if (!failed && connected) trace.shut(this.side, socket.resetAndClosing || this.leavesInput() ? 'rst' : 'fin');
    else if (!connected && trace.cause === 'application_closed') trace.shut(this.side, 'none');
    this.exchange?.progress();
    this.gone = true;
  }

  /** Gives the cause of a close that the code now running has asked for. */
  blameCaller(error: NodeError | undefined): void {
    const { trace } = this;
    this.catchUp();
    this.user?.socketClosing();
    if (trace.cause) return;
    const caller = whoCalls();
    if (this.#timeout === 'firing' || (!caller.node && this.#justTimedOut)) this.timedOut(caller.callSite);
    else if (this.explain(caller, error)) return;
    else if (caller.node) trace.addFacts({ code: errorFacts(error).code, detail: `Node closed it in ${caller.node}` });
    else {
      const detail = caller.piped ? `a stream piped with it ${error ? 'failed' : 'ended'}` : undefined;
      // With only Node on the stack, it may be a close of Node's own that a later version has moved.
      const certainty = caller.file || caller.piped ? 'seen' : 'inferred';
      trace.blame('application_closed', { callSite: caller.callSite, code: errorFacts(error).code, detail }, certainty);
    }
  }

  /** The socket's timer has fired, and whoever listens has left it open. */
  protected outlived(setting: Setting, heard: boolean): void {
    const { exchange, trace } = this;
    if (this.gone || trace.cause || (exchange && exchange === this.#outlivedIn)) return;
    this.#outlivedIn = exchange;
    trace.event('timeout', setting);
    exchange?.addFacts({ timerFired: { ...setting, at: trace.now(), heard } });
  }

  /** Brings the trace's totals up to date, and says whether they had moved. */
  protected count(): boolean {
    const { socket, trace } = this;
    const handle = handleOf(socket);
    if (!handle) return false;
    const read = this.#readInClear + socket.bytesRead;
    const queued = socket.writableLength > 0 ? (handle.writeQueueSize ?? 0) : 0;
    const written = Math.max(this.bytesWritten, this.#writtenInClear + (handle.bytesWritten ?? 0) - queued);
    if (read === this.bytesRead && written === this.bytesWritten) return false;
    this.raw?.counted();
    this.bytesRead = read;
    this.bytesWritten = written;
    trace.bytesToServer = this.side === 'server' ? read : written;
    trace.bytesToClient = this.side === 'server' ? written : read;
    this.restartTimer(this.raw?.movedAt);
    return true;
  }

  protected beginRead(): void {
    this.#writtenAtRead = this.bytesWritten;
  }

  protected restartTimer(at?: number): void {
    this.activeAt = at ?? this.trace.now();
    if (this.#timeout === 'spent') this.#timeout = 'armed';
  }

  /** The socket's own timer, which any byte restarts. */
  protected socketTimer({ setting, limit, setBy }: Setting): Timer | undefined {
    const { timeout } = this.socket;
    return timeout && this.#timeout !== 'spent' ? { setting, limit, setBy, at: this.activeAt + timeout } : undefined;
  }

  /** On a plain socket the timer only emits an event, so it counts only where that is listened for. */
  protected heardTimer(): Timer | undefined {
    const { socket } = this;
    if (socket.listenerCount('timeout') === 0) return undefined;
    return this.socketTimer({ setting: 'socket.setTimeout', limit: socket.timeout ?? 0 });
  }

  protected get writeBlocked(): boolean {
    return isWriteBlocked(this.socket);
  }

  /** Whether bytes wait in the kernel, which then answers a close with a reset. */
  protected leavesInput(): boolean {
    return false;
  }

  /** A close is described by the wait that it ends, so that must be current. */
  #beforeClose(): void {
    this.endIfDelivered();
    if (this.trace.cause || !handleOf(this.socket)) this.count();
    else this.refresh();
  }

  /** `child.send()` takes a socket's handle, and tells the socket nothing. */
  #handedOver(): void {
    this.trace.blame('unknown', { detail: 'its socket was passed to another process' });
    this.emitting('close');
  }

  #readEnd(): void {
    const hangup = this.#unreadEnd;
    this.#unreadEnd = undefined;
    if (hangup) this.#peerLeft(hangup);
  }

  #peerLeft(hangup: Hangup): void {
    if (this.user?.ready) this.user.peerLeft(hangup);
    else this.peerLeft(hangup);
  }

  #failed(error: NodeError): void {
    const shown = hangupOf(error.code);
    if (shown.how === 'none') return this.networkFailed(error);
    const hangup = this.#unreadEnd ?? shown;
    this.#peerLeft(hangup);
    this.trace.shut(otherSide(this.side), hangup.how);
  }
}
