// What can be said of a socket without decoding it. Reads and writes only note their time; a look follows a little later.
import { PROMPT_MS } from '../../../lifecycle/index.js';
import { OPENING_BYTES, protocolOfOpening } from '../../../model/protocols.js';
import { otherSide, type Side, type WaitingState } from '../../../model/terms.js';
import type { Transport } from '../../../model/transport.js';
import { handleOf, holdsProcess, isWriteBlocked } from '../../../sockets/handle.js';
import type { Caller } from '../caller.js';
import { bySymbol, chunksOf, type NodeError, type NodeSocket } from '../internals.js';
import type { ObservedSocket } from '../observed-socket.js';
import { refreshLater } from '../revisit.js';

/** Bytes of ours that ended a rest, and have had no answer. */
export interface Waking {
  idleMs: number;
  at: number;
}

export class Flow {
  /** When bytes last passed. Undefined before any have, and where Node moves them unannounced. */
  movedAt: number | undefined;
  spokeLast: Side | undefined;
  waking: Waking | undefined;
  /** What this end speaks, by its package or its own first bytes. */
  speaks: string | undefined;

  readonly #observed: ObservedSocket;
  readonly #peer: Side;
  /** The `onread` option takes bytes past the stream, so they are found only by looking. */
  readonly #readsUnseen: boolean;
  #named: boolean;
  #lookDue = false;
  #keepAliveMs: number | undefined;
  #maxIdleMs = 0;
  #toldIdleMs = 0;
  #told: Transport = {};

  constructor(observed: ObservedSocket, named: boolean) {
    this.#observed = observed;
    this.#peer = otherSide(observed.side);
    // Only a connection's first bytes tell its protocol.
    this.#named = named || observed.trace.joinedLate;
    this.#readsUnseen = !!bySymbol(observed.socket, 'kBuffer');
    this.keepAliveSet(observed.socket);
  }

  read(chunk: Buffer): void {
    if (this.waking) this.#maxIdleMs = Math.max(this.#maxIdleMs, this.waking.idleMs);
    this.waking = undefined;
    this.#moved(this.#peer, chunk, this.#observed.trace.now());
  }

  wrote(data: unknown): void {
    const { trace, socket, side } = this.#observed;
    // Node writes it again once the socket has connected.
    if (socket.connecting) return;
    const at = trace.now();
    const idleMs = at - (this.movedAt ?? at);
    if (idleMs >= PROMPT_MS && this.spokeLast !== side) this.waking = { idleMs, at };
    this.#moved(side, data, at);
  }

  keepAliveSet(socket: NodeSocket): void {
    const seconds = bySymbol<number>(socket, 'kSetKeepAliveInitialDelay') ?? 0;
    this.#keepAliveMs = bySymbol(socket, 'kSetKeepAlive') ? seconds * 1000 : undefined;
  }

  get state(): WaitingState {
    return isWriteBlocked(this.#observed.socket) ? 'write_blocked' : 'connected';
  }

  /** The application has left so much unread that Node has stopped reading. */
  get unread(): boolean {
    const { socket } = this.#observed;
    return socket.readableLength > 0 && socket.readableFlowing !== true && handleOf(socket)?.reading === false;
  }

  /** Bytes have passed since the last look. */
  counted(): void {
    if (this.#readsUnseen || this.#observed.user) this.movedAt = this.spokeLast = this.waking = undefined;
    // With no read or write since, the kernel has taken more of an earlier write.
    else if (!this.#lookDue) this.movedAt = this.#observed.trace.now();
  }

  /** Tells the trace what has changed. */
  look(): void {
    const { trace, socket, side } = this.#observed;
    this.#lookDue = false;
    const now: Transport = {
      spokeLast: this.spokeLast,
      tcpKeepAlive: this.#keepAliveMs !== undefined,
      tcpKeepAliveMs: this.#keepAliveMs || undefined,
      holdsProcess: holdsProcess(socket),
    };
    if ((Object.keys(now) as (keyof Transport)[]).some((name) => now[name] !== this.#told[name]))
      trace.update({ transport: (this.#told = now) });
    if (side === 'client' && this.#maxIdleMs > this.#toldIdleMs)
      trace.update({ maxIdleMs: (this.#toldIdleMs = this.#maxIdleMs) });
    if (this.#readsUnseen) refreshLater(this.#observed);
  }

  /** Without requests there is nothing to cut short, so a close that has no error behind it is an ordinary one. */
  explain({ node, file, piped, callSite }: Caller, error: NodeError | undefined): boolean {
    const { trace, side } = this.#observed;
    if (error || node || !(file || piped)) return false;
    trace.blame(`${side}_closed`, { callSite });
    return true;
  }

  #moved(by: Side, data: unknown, at: number): void {
    this.spokeLast = by;
    this.movedAt = at;
    if (this.#lookDue) return;
    this.#lookDue = true;
    refreshLater(this.#observed);
    if (!this.#named) this.#name(by, chunksOf(data)[0]);
  }

  #name(by: Side, chunk: unknown): void {
    this.#named = true;
    const start = ArrayBuffer.isView(chunk)
      ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.byteLength).toString('latin1', 0, OPENING_BYTES)
      : String(chunk).slice(0, OPENING_BYTES);
    const protocol = protocolOfOpening(start);
    if (by !== this.#peer) this.speaks = protocol;
    if (protocol && !this.#observed.user) this.#observed.trace.update({ protocol });
  }
}
