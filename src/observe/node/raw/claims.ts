// Every socket begins as a plain one, and has one record whatever it goes on to carry.
import type { ConnectionInfo, ConnectionTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { queueMicrotask } from '../../../runtime/clock.js';
import { isOwn } from '../../../sockets/own.js';
import { guarded } from '../fault.js';
import type { NodeSocket } from '../internals.js';
import { observedSockets, type ObservedSocket } from '../observed-socket.js';

/** HTTP mostly claims a socket in the turn that made it, so a plain record waits for the end of that turn. */
const unclaimed = new Map<NodeSocket, () => ObservedSocket>();

export function offer(socket: NodeSocket, record: () => ObservedSocket): void {
  if (unclaimed.size === 0) queueMicrotask(recordAll);
  unclaimed.set(socket, record);
}

/** The socket is wanted elsewhere, and needs no plain record. */
export const withdraw = (socket: unknown): boolean => unclaimed.delete(socket as NodeSocket);

/** Makes a socket's plain record at once, for an event that cannot wait for the end of the turn. */
export function recordNow(socket: NodeSocket): ObservedSocket | undefined {
  const record = unclaimed.size > 0 ? unclaimed.get(socket) : undefined;
  return record && withdraw(socket) && !isOwn(socket) && !socket.destroyed ? record() : undefined;
}

const recordOne = guarded(recordNow);

function recordAll(): void {
  for (const socket of unclaimed.keys()) recordOne(socket);
}

/** Whoever reads the socket as HTTP. */
export function claimantOf(socket: NodeSocket): ObservedSocket | undefined {
  const observed = observedSockets.get(socket);
  return observed?.raw ? undefined : observed;
}

/** The socket's plain record, carried on as `info` says, or else a new one. */
export function claim(tracer: Tracer, socket: NodeSocket, info: ConnectionInfo): ConnectionTrace {
  withdraw(socket);
  const observed = observedSockets.get(socket);
  if (!observed?.raw || observed.trace.closed) return tracer.open(info);
  const { trace, side } = observed;
  observed.retire();
  if (side === info.role) {
    trace.reassign(info);
    return trace;
  }
  // A reverse tunnel serves on a socket that it has dialled.
  trace.blame('unknown', { detail: `it went on as an HTTP ${info.role}'s connection, which has its own record` });
  trace.close();
  return tracer.open(info);
}
