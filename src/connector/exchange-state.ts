// What a connection needs to know of its exchange.
import { RequestHead } from '../http1/index.js';
import type { RequestInfo } from '../recorder/trace/tracer.js';
import type { SerialExchange } from './serial-exchange.js';
import type { Arrival } from './protocol.js';
import type { TimedWait } from '../sockets/wait-timer.js';

/** What an exchange waits for. Where it waits for several things, the one that a timer guards comes first. */
export function waitOf({ link, stage, body, renegotiating }: SerialExchange): TimedWait {
  const { waits } = link.host;
  if (link.output.blocked) return waits.writeBlocked;
  // The last write is about to be confirmed.
  if (stage === 'ended') return link.timer.wait!;
  if (renegotiating) return waits.handshake;
  const demand = body?.done === false ? body.demand : undefined;
  if (demand === 'wanted') return waits.body;
  if (stage === 'sent') return demand === 'discard' ? waits.swallowing : waits.bodyAbandoned;
  if (demand === 'full') return waits.bodyBackedUp;
  if (link.clientEnded) return waits.clientHalfClosed;
  return stage === 'open' ? waits.handler : waits.streaming;
}

/** Whether the request's body no longer stands in the way of the keep-alive decision. */
export const isSettled = ({ decision, body }: SerialExchange): boolean =>
  decision.refusal !== undefined || body?.done !== false;

/** Whether the client can have had the whole response. */
export function isDelivered({ stage, reply, link }: SerialExchange): boolean {
  if (link.socket.errored || link.tcp.errored) return false;
  return stage === 'sent' || (reply?.looksComplete === true && !link.output.blocked);
}

/** A head that could not be read has no method. */
export function requestInfo({ head, body }: Arrival, startedAt: number | undefined): RequestInfo {
  const known = head.method !== '';
  return {
    method: known ? head.method : null,
    target: known ? head.target : null,
    version: known ? head.version : null,
    startedAt,
    contentLength: body?.owed || undefined,
    traceparent: head.traceparent,
    headers: head.rawHeaders,
    // Over AJP the headers are those of the front server's client.
    rawHeaders: head instanceof RequestHead ? head.rawHeaders : undefined,
    host: head.host,
    userAgent: head.userAgent,
    forwarded: head.forwarded,
  };
}
