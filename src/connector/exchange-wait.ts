import type { Exchange } from './exchange.js';
import type { TimedWait } from './waits.js';

/** What an exchange waits for. Where it waits for several things, the one that a timer guards comes first. */
export function waitOf({ link, stage, body, renegotiating }: Exchange): TimedWait {
  const { waits } = link.host;
  if (link.output.blocked) return waits.writeBlocked;
  // The last write is about to be confirmed.
  if (stage === 'ended') return link.watch.wait!;
  if (renegotiating) return waits.handshake;
  const demand = body?.done === false ? body.demand : undefined;
  if (demand === 'wanted') return waits.body;
  if (stage === 'sent') return demand === 'discard' ? waits.swallowing : waits.bodyAbandoned;
  if (demand === 'full') return waits.bodyBackedUp;
  if (link.clientEnded) return waits.clientHalfClosed;
  return stage === 'open' ? waits.handler : waits.streaming;
}
