// The context manager and the propagator of an application that runs the OpenTelemetry SDK. This loads no package.
import type { Context, ContextManager, SpanContext, TextMapPropagator } from '@opentelemetry/api';
import { extract, SPAN_KEY, spanIn, type HeaderSource } from './header-carrier.js';

// Where every copy of the API keeps what was registered. The API itself cannot say whether there is a context manager,
// and ignores one that an older copy registered.
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const globals = globalThis as { [REGISTRY]?: { context?: ContextManager; propagation?: TextMapPropagator } };

export const contextManager = (): ContextManager | undefined => globals[REGISTRY]?.context;

/** The caller's span, trace state and baggage, as the application's propagator reads them. */
export function callersContext(manager: ContextManager, headers: HeaderSource | undefined): Context {
  // A span that was active when the server began to listen is not the parent of its requests.
  const context = manager.active().deleteValue(SPAN_KEY);
  const propagator = globals[REGISTRY]?.propagation;
  return propagator && headers ? extract(propagator, context, headers) : context;
}

/** For a format that the application knows and conntrace has not been told of. */
export function spanReadByApplication(headers: HeaderSource): SpanContext | undefined {
  const manager = contextManager();
  return manager && spanIn(callersContext(manager, headers));
}
