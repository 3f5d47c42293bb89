// What the end of one of the proxy's two connections means for the other.
import { CAUSES } from '../model/causes.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { ConnectionTrace } from '../recorder/trace/tracer.js';
import { SHUTTING_DOWN } from './upstream/causes.js';
import type { Failure } from './upstream/messages.js';

/** What the client's connection records of an upstream connection's failure. */
export function upstreamFault({ id }: ConnectionTrace, { cause, facts, certainty }: Failure): Facts {
  const how = `${certainty === 'inferred' ? 'probably ' : ''}${CAUSES[cause].label}`;
  return { detail: `upstream connection ${id} failed (${how})`, code: facts?.code, connection: id };
}

/**
 * Why an upstream connection is closed when its client's has ended. `lostTo` is given where only the client's stream
 * has. The client is blamed only if it left.
 */
export function cancellation(trace: ConnectionTrace, lostTo?: CloseCause): [CloseCause, Facts] {
  const { id } = trace;
  const cause = lostTo ?? trace.cause ?? 'unknown';
  if (cause === 'server_shutdown') return [cause, { ...SHUTTING_DOWN, connection: id }];
  const detail = `${lostTo ? 'its stream on ' : ''}the proxy's own client connection ${id} had ended (${CAUSES[cause].label})`;
  return [cause.startsWith('client_') ? 'client_aborted' : 'application_closed', { detail, connection: id }];
}
