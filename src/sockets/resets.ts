// Sending a reset, and finding one. Node can report data followed by RST as a clean end, and a socket that is not being
// read reports nothing at all.
import type { Socket } from 'node:net';
import { codeOf } from '../model/errors.js';
import { handleOf, kernelQueue, tcpOf } from './handle.js';

const NOTHING = Buffer.alloc(0);

type WriteCallback = (error?: Error | null) => void;

/**
 * An empty write sends nothing, but fails at once on a TCP socket that has been reset. False if none could be made: a
 * write that is already pending then fails in this turn of the event loop.
 */
export function probe(tcp: Socket): boolean {
  const free = tcp.writable && tcp.writableLength === 0 && kernelQueue(tcp) === 0;
  if (free) tcp.write(NOTHING);
  return free;
}

/**
 * Finds a reset without writing, which TLS and an application's socket rule out. The kernel forgets the peer's name
 * after a reset, and keeps it after a FIN. `remoteAddress` would answer from Node's cache.
 */
export const wasReset = (socket: Socket): boolean => !!handleOf(tcpOf(socket))?.getpeername?.({});

export function sendReset(tcp: Socket): void {
  // libuv refuses to reset a socket while its shutdown is under way, and the descriptor then leaks.
  const shuttingDown = tcp.writableEnded && !tcp.writableFinished && tcp.writableLength === 0;
  if (tcp.connecting || tcp.destroyed) tcp.destroy();
  else if (shuttingDown) tcp.once('finish', () => tcp.resetAndDestroy());
  else tcp.resetAndDestroy();
}

export interface WriteListener {
  /** True passes the error on to the stream. */
  failed(code: string): boolean;
  /** The kernel has taken all of the writes that had to wait. */
  drained?(): void;
}

/** A write error that reached the stream would destroy the socket with its unread input, such as the 413 that explains it. */
export function catchWriteErrors(socket: Socket, listener: WriteListener): void {
  const write = socket._write.bind(socket);
  const writev = socket._writev!.bind(socket);
  // A stream has one write under way at a time, so one slot holds its callback.
  let next: WriteCallback;
  let waited = false;
  const written: WriteCallback = (error) => {
    next(error && listener.failed(codeOf(error) ?? 'EIO') ? error : null);
    if (!waited || socket.writableLength > 0) return;
    waited = false;
    listener.drained?.();
  };
  socket._write = (data, encoding, callback) => {
    next = callback;
    write(data, encoding, written);
    waited ||= socket.writableLength > 0;
  };
  socket._writev = (chunks, callback) => {
    next = callback;
    writev(chunks, written);
  };
}
