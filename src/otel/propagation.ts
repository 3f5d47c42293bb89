// The headers in which conntrace reads and names spans, as OTEL_PROPAGATORS chooses them.
import type * as Api from '@opentelemetry/api';
import type * as B3 from '@opentelemetry/propagator-b3';
import type * as Jaeger from '@opentelemetry/propagator-jaeger';
import { formatTraceparent, isSpanContext, parseTraceparent, SAMPLED, type SpanContext } from '../model/traceparent.js';
import { requireInstalled } from '../runtime/installation.js';
import { spanReadByApplication } from './app-context.js';
import { extract, spanIn, type HeaderSource } from './header-carrier.js';
import { propagatorsOf, type PropagatorName } from './wanted.js';

interface Format {
  /** Of all its headers that name a span, in lower case. */
  readonly names: readonly string[];
  read(traceparent: string | undefined, headers: HeaderSource | undefined): SpanContext | undefined;
  /** `[name, value, ...]`. */
  write(span: SpanContext): string[];
}

const TRACE_CONTEXT: Format = {
  names: ['traceparent'],
  read: (traceparent) => (traceparent === undefined ? undefined : parseTraceparent(traceparent)),
  write: (span) => ['traceparent', formatTraceparent(span)],
};

/** Both of B3's propagators read both of its forms. */
const B3_NAMES = ['b3', 'x-b3-traceid', 'x-b3-spanid', 'x-b3-parentspanid', 'x-b3-sampled', 'x-b3-flags'];

export class Propagation {
  /** The headers that `write` makes out of date. */
  readonly names: readonly string[];
  readonly #formats: readonly Format[];

  /** Without an environment, W3C Trace Context. */
  constructor(env: NodeJS.ProcessEnv = {}) {
    this.#formats = propagatorsOf(env).flatMap((name) => formatOf(name) ?? []);
    this.names = this.#formats.flatMap(({ names }) => names);
  }

  /** The span that a request names. As in the SDK, the last format that finds one wins. */
  read(traceparent: string | undefined, headers: HeaderSource | undefined): SpanContext | undefined {
    let named: SpanContext | undefined;
    for (const format of this.#formats) named = format.read(traceparent, headers) ?? named;
    return named ?? (headers ? checked(spanReadByApplication(headers)) : undefined);
  }

  /** `[name, value, ...]`. */
  write(span: SpanContext): string[] {
    const fields: string[] = [];
    for (const format of this.#formats) fields.push(...format.write(span));
    return fields;
  }
}

/** Undefined for one that names no span. */
function formatOf(name: PropagatorName): Format | undefined {
  if (name === 'tracecontext') return TRACE_CONTEXT;
  if (name === 'jaeger') {
    const { JaegerPropagator } = requireInstalled('@opentelemetry/propagator-jaeger') as typeof Jaeger;
    return official(new JaegerPropagator(), ['uber-trace-id']);
  }
  if (name !== 'b3' && name !== 'b3multi') return undefined;
  const { B3InjectEncoding, B3Propagator } = requireInstalled('@opentelemetry/propagator-b3') as typeof B3;
  const injectEncoding = name === 'b3' ? B3InjectEncoding.SINGLE_HEADER : B3InjectEncoding.MULTI_HEADER;
  return official(new B3Propagator({ injectEncoding }), B3_NAMES);
}

function official(propagator: Api.TextMapPropagator, names: readonly string[]): Format {
  const { ROOT_CONTEXT, trace } = requireInstalled('@opentelemetry/api') as typeof Api;
  return {
    names,
    read: (_, headers) => (headers ? checked(spanIn(extract(propagator, ROOT_CONTEXT, headers))) : undefined),
    write(span) {
      const fields: string[] = [];
      // Trace Context's bit for a random id is Jaeger's for debugging.
      const context = trace.setSpanContext(ROOT_CONTEXT, { ...span, traceFlags: span.traceFlags & SAMPLED });
      propagator.inject(context, fields, { set: (_, name, value) => void fields.push(name, value) });
      return fields;
    },
  };
}

/** Some propagators take any text for an id, and ours are stored and sent on. */
function checked(span: SpanContext | undefined): SpanContext | undefined {
  if (!span) return undefined;
  const plain = { traceId: span.traceId.toLowerCase(), spanId: span.spanId.toLowerCase(), traceFlags: span.traceFlags };
  return isSpanContext(plain) ? plain : undefined;
}
