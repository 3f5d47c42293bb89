import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import {
  connectFailed,
  FIN,
  hangupAtEnd,
  hangupInConnect,
  hangupInHandshake,
  hangupOf,
  seen,
  ServerHabits,
  type Hangup,
} from '../../lifecycle/index.js';
import { codeOf } from '../../model/errors.js';
import type { Facts } from '../../model/facts.js';
import type { CloseCause } from '../../model/terms.js';
import type { ConnectionTrace } from '../../recorder/trace/tracer.js';
import type { Dial } from '../../sockets/dial.js';
import { shortageBehind } from '../../sockets/descriptors.js';
import { localEnd, remoteEnd } from '../../sockets/endpoints.js';
import { wasReset } from '../../sockets/resets.js';
import { WaitTimer, type Limit, type TimedWait } from '../../sockets/wait-timer.js';
import { atTurnEnd } from '../turn-end.js';
import { handshakeFailure } from './causes.js';
import type { Failure } from './messages.js';
import { watchEnd, type Dialer } from './socket.js';
import type { Waits } from './waits.js';

/** Whoever has the connection now: an exchange, a tunnel, or the pool while it is idle. */
export interface Holder {
  connected?(): void;
  read(bytes: Buffer): void;
  drained?(): void;
  /** The upstream will send no more. The holder says why, and closes. */
  hungUp(hangup: Hangup): void;
  /** The connection has been closed by `fail`. */
  failed?(failure: Failure): void;
}

/** One connection to the upstream: its socket, its timer and its trace. It knows no protocol. */
export class UpstreamConnection {
  holder: Holder | undefined;
  ready = false;
  readonly habits = new ServerHabits();

  readonly #socket: Socket;
  readonly #timer: WaitTimer;
  /** Until it has connected. */
  #dial: Dial | undefined;
  #connectedAt = 0;
  /**
   * A request's head that has yet to be written. It is held here, since a corked socket would write it by a slower way.
   */
  #head: string | Buffer | undefined;

  constructor(
    dialer: Dialer,
    readonly trace: ConnectionTrace,
    readonly waits: Waits,
    private readonly onClose: (connection: UpstreamConnection) => void,
  ) {
    const openedAt = performance.now();
    this.#timer = new WaitTimer(trace, (limit) => this.#timeOut(limit));
    this.#timer.impose(waits.connectLimit);
    const socket = (this.#socket = dialer.dial((bytes) => this.#read(bytes)));
    socket.on('error', (error) => this.#onError(error));
    socket.on('drain', () => this.holder?.drained?.());
    const dial = (this.#dial = dialer.follow(socket));
    this.wait(dial.resolving ? waits.resolving : waits.connecting);
    dial.follow((transport) => {
      trace.update({ transport });
      if (!dial.resolving && !trace.closed) this.wait(waits.connecting);
    }, openedAt);
    socket.once('connect', () => this.#onConnect(dial));
    socket.once('secureConnect', () => {
      const tookMs = performance.now() - this.#connectedAt;
      trace.update({ tls: dialer.describe(socket as TLSSocket, tookMs) });
      trace.event('tls', { tookMs });
      this.#onReady();
    });
  }

  get encrypted(): boolean {
    return this.#socket instanceof TLSSocket;
  }

  /** More has been written than should be held in memory. `drained` follows. */
  get blocked(): boolean {
    return this.#socket.writableNeedDrain;
  }

  /** Bytes are still on their way to the kernel. */
  get flushing(): boolean {
    return this.#head !== undefined || this.#socket.writableLength > 0;
  }

  /** Text is written as latin1. */
  write(data: string | Buffer): void {
    if (this.#head !== undefined) {
      this.#socket.cork();
      this.#sendHead();
      atTurnEnd(() => this.#socket.uncork());
    }
    this.trace.bytesToServer += data.length;
    this.#socket.write(data, 'latin1');
  }

  /** Leaves at the end of this turn of the event loop, with whatever of its body has come by then. */
  writeHead(head: string | Buffer): void {
    this.trace.bytesToServer += head.length;
    this.#head = head;
    atTurnEnd(this.#sendHead);
  }

  /** In one system call. */
  writeAll(...parts: (string | Buffer)[]): void {
    this.#socket.cork();
    for (const part of parts) this.write(part);
    this.#socket.uncork();
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  /** Sends FIN, and goes on reading. */
  finish(onFlushed: () => void): void {
    this.trace.shut('client', 'fin');
    this.#socket.end(onFlushed);
  }

  /** Records the wait, and gives it its full time. */
  wait(wait: TimedWait): void {
    this.#timer.restart(wait);
  }

  /** Closes when `limit` runs out, whatever the connection waits for. */
  impose(limit: Limit): void {
    this.#timer.impose(limit);
  }

  /** Closes the connection, and tells its holder why. */
  fail(failure: Failure, hangup?: Hangup): void {
    const { holder } = this;
    this.holder = undefined;
    this.blame(failure, hangup);
    this.#destroy();
    // Before the pool hears of the free place, so that a retry gets it.
    holder?.failed?.(failure);
    this.onClose(this);
  }

  blame(failure: Failure, hangup?: Hangup): void {
    this.trace.blameOn(failure);
    if (hangup && hangup.how !== 'none') this.trace.shut('server', hangup.how);
  }

  close(cause: CloseCause, facts: Facts = {}): void {
    this.holder = undefined;
    this.fail(seen(cause, facts));
  }

  get #connecting(): boolean {
    return this.#dial !== undefined;
  }

  readonly #sendHead = (): void => {
    const head = this.#head;
    this.#head = undefined;
    if (head !== undefined && this.#socket.writable) this.#socket.write(head, 'latin1');
  };

  #destroy(): void {
    const { trace } = this;
    if (this.#dial?.named) trace.update({ transport: this.#dial.givenUp() });
    const silent = this.#connecting || trace.cause === 'network_error';
    trace.shut(trace.cause === 'network_error' ? 'unknown' : 'client', silent ? 'none' : 'fin');
    trace.close();
    this.#timer.stop();
    this.#socket.destroy();
  }

  #onConnect(dial: Dial): void {
    const transport = dial.connected();
    this.#dial = undefined;
    const socket = this.#socket;
    this.#connectedAt = performance.now();
    this.habits.replied(transport.connectMs);
    this.trace.update({
      client: localEnd(socket),
      ...(socket.remoteAddress && { server: remoteEnd(socket) }),
      transport,
    });
    this.trace.event('connect', { tookMs: this.#connectedAt - dial.since });
    if (this.#socket instanceof TLSSocket) this.wait(this.waits.handshake);
    else this.#onReady();
  }

  #onReady(): void {
    this.ready = true;
    this.#timer.lift(this.waits.connectLimit.timer);
    watchEnd(this.#socket, (code) => this.holder?.hungUp(this.#hangupAtEnd(code)));
    this.holder?.connected?.();
  }

  #hangupAtEnd(writeError: string | undefined): Hangup {
    if (writeError !== undefined) return hangupOf(writeError);
    if (!(this.#socket instanceof TLSSocket)) return FIN;
    // Whether a FIN came before the reset is not known, and a body that may be cut must count as cut.
    return hangupAtEnd(wasReset(this.#socket), this.#timer.wait !== this.waits.responseBody);
  }

  #read(bytes: Buffer): void {
    this.trace.bytesToClient += bytes.length;
    this.holder?.read(bytes);
  }

  #onError(error: Error): void {
    if (this.trace.closed) return;
    const code = codeOf(error);
    if (this.ready) this.holder?.hungUp(hangupOf(code));
    else if (this.#connecting) this.fail(connectFailed(code, shortageBehind(code)), hangupInConnect(code));
    else {
      const hangup = hangupInHandshake(error as NodeJS.ErrnoException);
      this.fail(handshakeFailure(error, hangup), hangup);
    }
  }

  #timeOut({ cause, timer: setting, timeoutMs: limit }: Limit): void {
    const facts: Facts = { setting, limit };
    if (cause !== 'pool_idle_timeout' && !this.trace.cause) this.trace.event('timeout', facts);
    if (this.ready || this.#connecting) return this.fail({ ...seen(cause, facts), timedOut: true });
    const detail = `it had not finished when ${setting} ran out`;
    this.fail({ ...seen('tls_handshake_failed', { ...facts, detail }), timedOut: true });
  }
}
