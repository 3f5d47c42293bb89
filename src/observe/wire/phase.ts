// Where a watched connection is in its life, and the waiting state that each phase is shown as.
import type { Side } from '../../model/terms.js';
import type { Wait } from '../../recorder/trace/tracer.js';

/** None has a timer: those of the two ends cannot be seen. */
export const WAIT_IN = {
  connecting: { state: 'connecting' },
  /** Connected, and no byte has come. */
  unused: { state: 'awaiting_first_byte' },
  handshake: { state: 'tls_handshake' },
  head: { state: 'reading_head' },
  body: { state: 'reading_body' },
  /** The server owes a response, or a call for the body. */
  unanswered: { state: 'awaiting_response' },
  responding: { state: 'streaming' },
  /** The response is complete, and the request's body is not. */
  swallowing: { state: 'swallowing' },
  idle: { state: 'idle_keep_alive' },
  /** Encrypted, upgraded or not HTTP, from here to its end. */
  opaque: { state: 'upgraded' },
  /** The server has begun in what is not HTTP, and the client has yet to speak. */
  greeted: { state: 'upgraded' },
  /** The client has sent what is no request, and the server has yet to react. */
  garbled: { state: 'unknown' },
  /** Not followed since a gap or a fault. The next message may mend that. */
  lost: { state: 'unknown' },
} as const satisfies Record<string, Wait>;

export type Phase = keyof typeof WAIT_IN;

export const HALF_CLOSED: Wait = { state: 'half_closed' };

/** By the side that is not reading. */
export const BLOCKED_BY: Record<Side, Wait> = {
  client: { state: 'write_blocked', on: 'client' },
  server: { state: 'write_blocked', on: 'server' },
};
