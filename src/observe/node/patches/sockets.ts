import type { EventEmitter } from 'node:events';
import { whoCalls } from '../caller.js';
import { connectionOf } from '../incoming/listener.js';
import type { NodeError, NodeSocket } from '../internals.js';
import { refreshSoon } from '../revisit.js';
import { sessions } from '../tunnel.js';
import { watches, type SocketWatch } from '../watch.js';
import { newClassOf, observe } from './wrap.js';

const net = process.getBuiltinModule('node:net');

const find = (socket: NodeSocket): SocketWatch | undefined =>
  watches.get(socket) ?? (socket._parent ? connectionOf(socket._parent)?.moveTo(socket) : undefined);

export function patchSockets(): void {
  const { prototype } = net.Socket;
  observe(prototype, 'emit', {
    find,
    before: (watch, args: [string | symbol, NodeError?]) =>
      args[0] === 'error' ? watch.erring(args[1]) : watch.emitting(args[0]),
    after: (watch, args) => watch.emitted(args[0]),
  });
  observe(prototype, 'push', { find, before: (watch, args: [Buffer | null]) => watch.reading(args[0]) });
  observe(prototype, '_writeGeneric', { find, before: (watch, args: unknown[]) => (args[1] = watch.writing(args[1])) });
  observe(prototype, 'setTimeout', { find, after: (watch) => watch.timerSet() });
  observe(prototype, 'end', { find, before: (watch) => watch.finishing() });
  observe(prototype, 'destroy', {
    find,
    before: (watch, args: [NodeError?]) => watch.destroying(args[0] ?? undefined),
  });
}

/** A session ends its socket some time after it is told to. Its class is not exported, so a session must supply it. */
export function patchSessions(session: object): void {
  const prototype = newClassOf(session, 'destroy');
  if (!prototype) return;
  const find = (each: object): SocketWatch | undefined => sessions.get(each);
  observe(prototype, 'close', {
    find,
    before(watch) {
      // This is how a client ordinarily leaves, once its streams have ended.
      const caller = watch.side === 'client' ? whoCalls() : undefined;
      if (caller && !caller.node) watch.trace.blame('client_closed', { callSite: caller.callSite });
      else watch.blameCaller(undefined);
    },
  });
  observe(prototype, 'destroy', {
    find,
    before: (watch, [error]: unknown[]) => watch.blameCaller(error instanceof Error ? error : undefined),
  });
  // Without this, the time of a session's last bytes would be that of the next look at it.
  observe(prototype, 'emit', {
    find,
    after(watch, [event, stream]: [unknown, EventEmitter]) {
      refreshSoon(watch);
      if (event === 'stream') stream.once('close', () => refreshSoon(watch));
    },
  });
}
