// node:http's own inactivity timeout: `setTimeout` on the request, the response or the server.
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import type { Exchange } from '../exchange.js';
import type { Link } from '../link.js';

/** A timeout that a handler set was for its own request. */
export function resetSocketTimeout({ socket, host }: Link): void {
  if ((socket.timeout ?? 0) !== host.events.timeout) socket.setTimeout(host.events.timeout);
}

/** A listener takes over the decision. Without one, the connection is cut. */
export function onSocketTimeout(link: Link, exchange: Exchange | undefined): void {
  const { socket, trace } = link;
  const facts = { setting: 'socket.timeout', limit: socket.timeout };
  trace.event('timeout', facts);
  if (!timeoutIsHeard(link, exchange, socket)) link.cut('socket_timeout', facts);
}

/** Tells the request, the response and the server. */
export function timeoutIsHeard({ host }: Link, exchange: Exchange | undefined, socket: Socket): boolean {
  const emitters: (EventEmitter | undefined)[] = [
    exchange?.req.complete === false ? exchange.req : undefined,
    exchange?.res,
    host.events,
  ];
  return emitters.filter((emitter) => emitter?.emit('timeout', socket)).length > 0;
}
