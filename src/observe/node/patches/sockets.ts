import { connectionOf } from '../incoming/listener.js';
import type { NodeError, NodeSocket } from '../internals.js';
import { recordNow } from '../raw/claims.js';
import { observedSockets, wrappers, type ObservedSocket } from '../observed-socket.js';
import { observe } from './wrap.js';

const net = process.getBuiltinModule('node:net');

const find = (socket: NodeSocket): ObservedSocket | undefined =>
  observedSockets.get(socket) ?? (socket._parent ? connectionOf(socket._parent)?.moveTo(socket) : undefined);

const findAtOnce = (socket: NodeSocket): ObservedSocket | undefined => find(socket) ?? recordNow(socket);

export function patchSockets(): void {
  const { prototype } = net.Socket;
  observe(prototype, 'emit', {
    find,
    before: (observed, args: [string | symbol, NodeError?]) =>
      args[0] === 'error' ? observed.erring(args[1]) : observed.emitting(args[0]),
    after: (observed, args) => observed.emitted(args[0]),
  });
  observe(prototype, 'push', { find, before: (observed, args: [Buffer | null]) => observed.reading(args[0]) });
  observe(prototype, '_writeGeneric', {
    find: findAtOnce,
    before: (observed, args: unknown[]) => (args[1] = observed.writing(args[1], args[2] as BufferEncoding)),
  });
  observe(prototype, 'setTimeout', { find, after: (observed) => observed.timerSet() });
  observe(prototype, 'end', { find: findAtOnce, before: (observed) => observed.finishing() });
  observe(prototype, 'destroy', {
    find: (socket: NodeSocket) => findAtOnce(wrappers.get(socket) ?? socket),
    before: (observed, args: [NodeError?]) => observed.destroying(args[0] ?? undefined),
  });
}
