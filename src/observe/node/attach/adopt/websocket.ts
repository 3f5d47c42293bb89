// A WebSocket's frames can be followed only from where one begins, which its library alone knows. This asks `ws`.
import { bySymbol, type NodeSocket } from '../../internals.js';
import type { ObservedSocket } from '../../observed-socket.js';
import { followWebSocket } from '../../websocket.js';

interface Ws {
  _receiver?: { _state: number; _bufferedBytes: number; writableLength: number };
}

export const wsOn = (socket: NodeSocket): Ws | undefined => bySymbol(socket, 'websocket');

export function joinWebSocket(observed: ObservedSocket, { _receiver: receiver }: Ws): void {
  observed.beginTunnel('websocket');
  const betweenFrames = receiver?._state === 0 && receiver._bufferedBytes === 0 && receiver.writableLength === 0;
  // A `head` that is true, and not bytes, marks a gap in what comes in. ws writes whole frames, so what goes out has
  // none.
  followWebSocket(observed, !betweenFrames, false);
}
