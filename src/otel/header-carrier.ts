// A request's headers, in the form that OpenTelemetry's propagators read.
import type {
  Context,
  Span,
  SpanContext as ApiSpanContext,
  TextMapGetter,
  TextMapPropagator,
} from '@opentelemetry/api';

/** `[name, value, ...]`, or a whole head as text. */
export type HeaderSource = readonly (string | Buffer)[] | string;

type Carrier = Map<string, string>;

/** The same in every copy of the API, so that a context can be read without loading one. */
export const SPAN_KEY = Symbol.for('OpenTelemetry Context Key SPAN');

const GETTER: TextMapGetter<Carrier> = {
  keys: (carrier) => [...carrier.keys()],
  get: (carrier, key) => carrier.get(key),
};

/** By their names in lower case. A header that repeats is joined by commas, as in `req.headers`. */
export function carrierOf(headers: HeaderSource): Carrier {
  const fields = typeof headers === 'string' ? fieldsOf(headers) : headers;
  const carrier: Carrier = new Map();
  for (let at = 0; at < fields.length; at += 2) {
    const [name, value] = [String(fields[at]).toLowerCase(), String(fields[at + 1])];
    carrier.set(name, carrier.has(name) ? `${carrier.get(name)},${value}` : value);
  }
  return carrier;
}

const fieldsOf = (head: string): string[] =>
  [...head.matchAll(/\r\n([^:\r\n]+):([^\r\n]*)/g)].flatMap(([, name, value]) => [name!, value!.trim()]);

/** A propagator that throws at a strange header costs the request its context, and no more. */
export function extract(propagator: TextMapPropagator, context: Context, headers: HeaderSource): Context {
  try {
    return propagator.extract(context, carrierOf(headers), GETTER);
  } catch {
    return context;
  }
}

export const spanIn = (context: Context): ApiSpanContext | undefined =>
  (context.getValue(SPAN_KEY) as Span | undefined)?.spanContext();
