// What Node knows about a socket but does not publish.
import type { Socket } from 'node:net';

interface Handle {
  fd?: number;
  bytesRead?: number;
  bytesWritten?: number;
  writeQueueSize?: number;
  reading?: boolean;
  /** Under a TLS handle: the TCP one. */
  _parent?: Handle;
  hasRef?(): boolean;
  getpeername?(into: object): number;
  onread?: (memory: ArrayBufferLike) => unknown;
  useUserBuffer?(buffer: Buffer): void;
}

/** Undefined once the socket has been destroyed, or passed to another process. */
export const handleOf = (socket: Socket): Handle | undefined =>
  (socket as { _handle?: Handle | null })._handle ?? undefined;

/** The TCP handle, also of a TLS socket. */
export function tcpHandleOf(socket: Socket): Handle | undefined {
  const handle = handleOf(socket);
  return handle?._parent ?? handle;
}

/** The TCP socket under a TLS one. Any other is its own. */
export const tcpOf = (socket: Socket): Socket => (socket as { _parent?: Socket | null })._parent ?? socket;

/** Bytes of the current write that the kernel has not taken yet. */
export const kernelQueue = (tcp: Socket): number => handleOf(tcp)?.writeQueueSize ?? 0;

/** Whether a write waits because the kernel's buffer is full. */
export const isWriteBlocked = (socket: Socket): boolean => socket.writableLength > 0 && kernelQueue(tcpOf(socket)) > 0;

/** Bytes that the kernel has taken. `bytesWritten` also counts those that still wait. 0 once the socket is gone. */
export const sentBytes = (tcp: Socket): number => (handleOf(tcp)?.bytesWritten ?? 0) - kernelQueue(tcp);

/** Whether it keeps the event loop alive: it has not been unref'd, and the loop waits for something on it. */
export function holdsProcess(socket: Socket): boolean {
  const handle = handleOf(socket);
  const waits = socket.connecting || socket.writableLength > 0 || (handle?.reading !== false && !socket.readableEnded);
  return waits && tcpHandleOf(socket)?.hasRef?.() === true;
}
