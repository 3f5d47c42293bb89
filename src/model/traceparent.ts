/** The shape of OpenTelemetry's SpanContext. Bit 0 of `traceFlags` is "sampled". */
export interface SpanContext {
  traceId: string;
  spanId: string;
  traceFlags: number;
}

// W3C Trace Context: version ff and all-zero ids are invalid, and only later versions may have more fields.
const TRACEPARENT = /^(?!ff)([\da-f]{2})-(?!0{32})([\da-f]{32})-(?!0{16})([\da-f]{16})-([\da-f]{2})(-.*)?$/;

export function parseTraceparent(header: string): SpanContext | undefined {
  const match = TRACEPARENT.exec(header);
  if (!match || (match[1] === '00' && match[5] !== undefined)) return undefined;
  return { traceId: match[2]!, spanId: match[3]!, traceFlags: parseInt(match[4]!, 16) };
}

export function formatTraceparent({ traceId, spanId, traceFlags }: SpanContext): string {
  return `00-${traceId}-${spanId}-0${traceFlags & 1}`;
}

/** Decides whether a span is exported. The id is a function because most samplers never need it made. */
export type Sampler = (traceId: () => string, parent: SpanContext | undefined) => boolean;
