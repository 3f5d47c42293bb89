import type { Socket } from 'node:net';
import { hangupOf, type Hangup, type Reason } from '../lifecycle/index.js';
import { codeOf } from '../model/errors.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause, CloseManner } from '../model/terms.js';
import type { ConnectionTrace } from '../recorder/trace/tracer.js';
import type { Roster } from '../runtime/roster.js';
import { readDirectly } from '../sockets/direct-read.js';
import { sentBytes } from '../sockets/handle.js';
import { probe, sendReset } from '../sockets/resets.js';
import { factsOf, WaitTimer, type Limit } from '../sockets/wait-timer.js';
import { serveSoon } from './batch.js';
import { interceptCloses, type CloseObserver } from './intercept.js';
import type { ConnectorSettings } from './options.js';
import { Output } from './output.js';
import type { Waits } from './waits.js';

/** What a connection knows of its server. */
export interface Host {
  readonly settings: ConnectorSettings;
  readonly waits: Waits;
  readonly state: 'running' | 'paused' | 'closing';
  /** The server, for its listeners. */
  readonly events: NodeJS.EventEmitter & { timeout: number };
  /** The server's open connections. */
  readonly links: Roster<Link>;
}

/** A stretch of a connection's life: the TLS handshake, serving requests, a tunnel, or the close. */
export interface Phase {
  /** Nothing is lost if the connection closes now. */
  readonly idle: boolean;
  /** A FIN now would pass for the end of a response that is not complete. */
  readonly finWouldMislead?: boolean;
  /** The cause, were the client to vanish now. */
  reasonForLoss(hangup: Hangup): Reason;
  onData?(chunk: Buffer): void;
  onFin?(): void;
  /** Written bytes have left, or have begun to wait for the client. */
  onOutput?(): void;
  /** If the phase has no such method, a timer cuts the connection. */
  onTimer?(limit: Limit): void;
  onResume?(): void;
  /** The last chance to tell the trace of what has happened, before a close that the phase did not begin. */
  beforeClose?(): void;
  /** The last chance to write, before the connector closes the connection at once. */
  beforeCut?(): void;
  /** The trace is about to close. */
  onRelease?(): void;
  /** The server has begun to close, and this connection was not idle. */
  onShutdown?(): void;
  onApplicationEnd?(): void;
  onClose?(): void;
}

/** An accepted socket with its trace and its timer. However the socket ends, the trace gets its one close here. */
export class Link implements CloseObserver {
  readonly timer: WaitTimer;
  phase!: Phase;
  /** What carries the protocol: `tcp`, or the TLS socket over it. */
  socket: Socket;
  output!: Output;
  clientEnded = false;
  closed = false;

  readonly #seat: number;
  readonly #canReset: boolean;
  #directRead: { stop(): void } | undefined;
  /** The start of a request, which waits for its batch. */
  #queued: Buffer | undefined;
  #paused = false;
  #endingItself = false;

  constructor(
    readonly host: Host,
    readonly tcp: Socket,
    readonly trace: ConnectionTrace,
  ) {
    this.socket = tcp;
    this.#seat = host.links.add(this);
    this.#canReset = tcp.localPort !== undefined;
    this.timer = new WaitTimer(trace, (limit) => this.#onTimer(limit));
    tcp.on('error', (error) => this.#onError(error));
  }

  /** Begins to carry a protocol over `socket`. */
  attach(socket: Socket): void {
    this.socket = socket;
    this.output = new Output(socket, this.tcp, () => this.#onOutput());
    interceptCloses(socket, this);
    if (socket !== this.tcp) {
      interceptCloses(this.tcp, this);
      socket.on('error', (error) => this.#onError(error));
    }
    socket.on('data', this.#onData);
    if (socket === this.tcp) this.#directRead = readDirectly(socket, this.#onData);
    socket.on('end', () => this.#onEnd());
    socket.on('close', () => {
      this.release();
      this.phase.onClose?.();
    });
  }

  /** Leaves reading to the application. */
  handOver(): void {
    this.flushHeld();
    this.throttle(false);
    this.#directRead?.stop();
    this.socket.off('data', this.#onData);
    (this.socket as { readableFlowing: boolean | null }).readableFlowing = null;
  }

  /** Nothing is lost if the connection closes now. */
  get idle(): boolean {
    return this.phase.idle && !this.#queued;
  }

  /** Gives the phase what has been read. Whatever else happens to the connection must come after this. */
  catchUp(): void {
    const chunk = this.#queued;
    this.#queued = undefined;
    if (chunk && !this.closed) this.phase.onData?.(chunk);
  }

  flushHeld(): void {
    this.output.flushHeld();
  }

  /** Stops or restarts reading. */
  throttle(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }

  countReceived(): void {
    this.trace.bytesToServer = this.tcp.bytesRead || this.trace.bytesToServer;
  }

  countSent(): void {
    this.trace.bytesToClient = sentBytes(this.tcp) + (this.output?.heldBytes ?? 0) || this.trace.bytesToClient;
  }

  /** Sends our FIN, and goes on reading. */
  end(): void {
    this.#noteShut('fin');
    this.#endingItself = true;
    this.socket.end();
    this.#endingItself = false;
  }

  /** Closes now. A reset also discards what the kernel has yet to send. */
  cut(cause: CloseCause, facts?: Facts, how: 'fin' | 'rst' = 'fin'): void {
    if (this.closed) return;
    this.phase.beforeClose?.();
    this.phase.beforeCut?.();
    this.trace.blame(cause, facts);
    this.output?.flush();
    // A FIN would wait behind the bytes that the client is not reading.
    const wanted =
      how === 'rst' || this.phase.finWouldMislead || this.output?.blocked || this.host.settings.connectionLinger === 0;
    const reset = wanted && this.#canReset && !this.socket.writableEnded && !this.tcp.destroyed;
    this.#noteShut(reset ? 'rst' : 'fin');
    this.release();
    if (reset) sendReset(this.tcp);
    this.socket.destroy();
  }

  /** Closes the connection if the client has reset it, and says whether it had. */
  checkForReset(): boolean {
    probe(this.tcp);
    const error = this.tcp.errored;
    if (error) this.#onError(error);
    return !!error;
  }

  /** Closes the trace, as the socket is gone or about to go. */
  release(): void {
    if (this.closed) return;
    this.closed = true;
    this.countReceived();
    this.countSent();
    this.timer.stop();
    this.phase.onRelease?.();
    this.trace.close();
    this.host.links.remove(this, this.#seat);
  }

  get explained(): boolean {
    return this.closed || this.#endingItself;
  }

  onSocketFailure(error: Error): void {
    const code = codeOf(error);
    this.catchUp();
    // After a failed write, the response has not left after all.
    if (!this.socket.errored && !this.tcp.errored) this.phase.beforeClose?.();
    const hangup = hangupOf(code);
    if (hangup.how !== 'none') {
      this.trace.blameOn(this.phase.reasonForLoss(hangup));
      this.trace.shut('client', hangup.how);
    } else
      this.trace.blame(this.timer.wait?.state === 'tls_handshake' ? 'tls_handshake_failed' : 'network_error', { code });
    this.release();
  }

  onApplicationClose(
    action: 'end' | 'destroy' | 'reset',
    facts: Facts,
    cause: CloseCause = 'application_closed',
  ): void {
    this.phase.beforeClose?.();
    this.trace.blame(cause, facts);
    if (action === 'end') return this.phase.onApplicationEnd?.();
    this.#noteShut(action === 'reset' ? 'rst' : 'fin');
    this.release();
  }

  #noteShut(how: CloseManner): void {
    if (this.clientEnded) this.trace.shut('client', 'fin');
    else this.trace.shut('server', how);
  }

  readonly #onData = (chunk: Buffer): void => {
    if (this.closed) return;
    this.countReceived();
    const batched = this.idle && this.socket === this.tcp;
    this.catchUp();
    this.#queued = chunk;
    if (batched) serveSoon(this);
    else this.catchUp();
  };

  #onEnd(): void {
    this.catchUp();
    if (this.closed || this.checkForReset()) return;
    this.clientEnded = true;
    this.phase.onFin?.();
  }

  #onOutput(): void {
    this.countSent();
    this.phase.onOutput?.();
  }

  #onError(error: Error): void {
    if (!this.closed) this.onSocketFailure(error);
    this.socket.destroy();
  }

  #onTimer(limit: Limit): void {
    const { wait } = this.timer;
    const { requests } = this.trace;
    this.catchUp();
    if (limit === wait && (this.timer.wait !== wait || this.trace.requests !== requests)) return;
    if (limit.cause === 'write_timeout' && this.output.advanced()) return this.#onOutput();
    if (limit.cause !== 'unknown') this.trace.event('timeout', factsOf(limit));
    if (this.phase.onTimer) this.phase.onTimer(limit);
    else this.cut(limit.cause, limit.cause === 'unknown' ? undefined : factsOf(limit));
  }
}
