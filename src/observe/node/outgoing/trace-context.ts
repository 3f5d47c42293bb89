// An outgoing request's place in a trace, over either version of HTTP.
import { shortTracestate } from '../../../model/traceparent.js';
import type { ConnectionTrace, ExchangeTrace } from '../../../recorder/trace/tracer.js';
import { adoptOutgoing, appTraces } from '../app-spans.js';
import type { Origin } from '../context.js';

/** Leaves the span to an application that has made its own, or that wants none. */
export function joinTrace(exchange: ExchangeTrace, origin: Origin, connection: ConnectionTrace): void {
  if (origin.suppressed) exchange.adopt({ ...exchange.spanContext, traceFlags: 0 });
  else if (appTraces()) adoptOutgoing(origin, exchange, connection);
}

/** `[name, value, ...]` to add to its head. Empty for one that `has` a span's headers of its own. */
export function traceFields(exchange: ExchangeTrace, origin: Origin, has: (name: string) => boolean): string[] {
  if (origin.suppressed) return [];
  const fields = exchange.headers();
  if (exchange.named || fields.some((name, at) => at % 2 === 0 && has(name))) return [];
  const state = shortTracestate(origin.causedBy?.tracestate ?? '');
  if (state !== '' && fields.includes('traceparent') && !has('tracestate')) fields.push('tracestate', state);
  return fields;
}
