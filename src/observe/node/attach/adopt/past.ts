// How long a socket has stood as it does now. Node keeps no such time, but the kernel and the socket's own timer tell one.
import { fstatSync } from 'node:fs';
import { tcpHandleOf } from '../../../../sockets/handle.js';
import { bySymbol, loopNow, type NodeSocket, type NodeTimer } from '../../internals.js';
import type { Past } from '../../observed-socket.js';
import type { Glimpse } from '../messages.js';

/** -1 for one that has no descriptor, as during a name lookup. */
export function inodeOf(socket: NodeSocket): number {
  const fd = tcpHandleOf(socket)?.fd ?? -1;
  return fd < 0 ? -1 : fstatSync(fd).ino;
}

export class History {
  /** Nothing has passed, either way, for at least this long. */
  readonly quietMs: number;
  readonly spokeLast: NonNullable<Glimpse['quiet']>['spokeLast'];
  readonly #peerClosed: boolean;
  readonly #timer: { agoMs: number; spent: boolean } | undefined;

  /** `stirring`: its silence is just ending. */
  constructor(socket: NodeSocket, glimpse: Glimpse | undefined, stirring: boolean) {
    const timer = socket.timeout ? bySymbol<NodeTimer | null>(socket, 'timeout') : undefined;
    if (timer) this.#timer = { agoMs: Math.max(0, loopNow() - timer._idleStart), spent: timer._destroyed };
    const sawEnd = (Reflect.get(socket, '_readableState') as { ended: boolean }).ended;
    this.#peerClosed = sawEnd || !!glimpse?.peerClosed;

    const quiet = glimpse?.quiet && !hasMoved(socket, glimpse.quiet) ? glimpse.quiet : undefined;
    this.spokeLast = quiet?.spokeLast;
    // A FIN does not restart the socket's timer, so the timer cannot tell how long ago one passed.
    if (stirring || socket.connecting || (this.#peerClosed && !glimpse?.peerClosed)) this.quietMs = 0;
    else if (socket.writableEnded && !glimpse?.selfClosed) this.quietMs = 0;
    else this.quietMs = quiet?.ms ?? (this.#peerClosed || socket.writableEnded ? 0 : (this.#timer?.agoMs ?? 0));
  }

  /** `then` is the time on the trace's clock that lies `quietMs` back. */
  asOf(then: number): Past {
    const timer = this.#timer;
    return {
      peerClosed: this.#peerClosed,
      timerSetAt: timer && then + this.quietMs - timer.agoMs,
      timerSpent: !!timer?.spent,
    };
  }
}

function hasMoved(socket: NodeSocket, { received, sent }: NonNullable<Glimpse['quiet']>): boolean {
  const { bytesRead = 0, bytesWritten = 0, writeQueueSize = 0 } = tcpHandleOf(socket) ?? {};
  return bytesRead > received || bytesWritten - writeQueueSize > sent;
}
