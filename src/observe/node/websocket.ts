import { WebSocketTrace } from '../../recorder/trace/tracer.js';
import { otherSide } from '../../model/terms.js';
import { callSite } from './caller.js';
import type { ObservedSocket } from './observed-socket.js';

/** From here on, the socket's pushes and writes are frames. `head` is what the HTTP parser has read of them. */
export function followWebSocket(observed: ObservedSocket, head: unknown, answerDue = observed.side === 'server'): void {
  const { side, socket, trace } = observed;
  if (observed.websocket) return;
  function closing(): string | undefined {
    // So that the silence before the close is reckoned from the bytes that it may answer.
    observed.refresh();
    return callSite();
  }
  const websocket = new WebSocketTrace(trace, { answerDue, application: { side, closing } });
  observed.websocket = websocket;
  // undici puts what it has read back into the stream. Node blanks the places of chunks that have left it.
  const unread = Reflect.get(socket, 'readableBuffer') as Iterable<unknown>;
  for (const chunk of [head, ...unread]) {
    if (Buffer.isBuffer(chunk)) websocket.data(otherSide(side), chunk);
    else if (chunk) websocket.gap(otherSide(side));
  }
}
