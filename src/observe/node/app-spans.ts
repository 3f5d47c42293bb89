// An application's own OpenTelemetry spans. They are found through the API's registry, whichever copy of it filled that.
import type { EventEmitter } from 'node:events';
import type { ContextManager, Span } from '@opentelemetry/api';
import type { ConnectionTrace, ExchangeTrace } from '../../recorder/trace/tracer.js';

const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const SPAN_KEY = Symbol.for('OpenTelemetry Context Key SPAN');
const SUPPRESS_KEY = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');
const PROBE = Symbol('conntrace.probe');
const globals = globalThis as { [REGISTRY]?: { context?: ContextManager; trace?: unknown } };

export const appTraces = (): boolean => globals[REGISTRY]?.trace !== undefined;

export const activeSpan = (): Span | undefined =>
  globals[REGISTRY]?.context?.active().getValue(SPAN_KEY) as Span | undefined;

/** Whether the application has suppressed tracing here, as its SDK does while it exports spans. */
export const appSuppresses = (): boolean => globals[REGISTRY]?.context?.active().getValue(SUPPRESS_KEY) === true;

/** The HTTP instrumentation binds a request's listeners to its span, so a listener can tell which that is. */
export function adoptIncoming(request: EventEmitter, exchange: ExchangeTrace, connection: ConnectionTrace): void {
  let span: Span | undefined;
  const probe = (): unknown => (span = activeSpan());
  request.on(PROBE, probe).emit(PROBE);
  request.removeListener(PROBE, probe);
  if (!span || span === activeSpan() || span.spanContext().spanId === exchange.spanContext.spanId) return;
  exchange.adopt(span.spanContext());
  annotate(span, connection);
}

/**
 * Adopts the span that an instrumented client names in a header. A header that is only passed on names the incoming
 * request's span, and is left alone.
 */
export function adoptOutgoing(
  { causedBy, span }: { causedBy?: ExchangeTrace; span?: Span },
  exchange: ExchangeTrace,
  connection: ConnectionTrace,
): void {
  const { named } = exchange;
  if (!named || named.spanId === causedBy?.spanContext.spanId) return;
  exchange.adopt(named);
  if (span?.spanContext().spanId === named.spanId) annotate(span, connection);
}

function annotate(span: Span, connection: ConnectionTrace): void {
  if (!span.isRecording()) return;
  span.setAttribute('conntrace.connection.id', connection.id);
  // SDKs before 1.25 cannot add a link to a span that has begun.
  (span as Partial<Span>).addLink?.({ context: connection.spanContext });
}
