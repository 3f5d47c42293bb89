// A stretch of a connection's time, and the zoom's arithmetic.

export interface Span {
  fromMs: number;
  toMs: number;
}

/** The store keeps microseconds. */
const LEAST_MS = 0.01;

const widened = ({ fromMs, toMs }: Span): Span => ({ fromMs, toMs: Math.max(toMs, fromMs + LEAST_MS) });

export function extentOf(spans: readonly Span[]): Span {
  if (spans.length === 0) return widened({ fromMs: 0, toMs: 0 });
  return widened({
    fromMs: spans.reduce((least, { fromMs }) => Math.min(least, fromMs), Infinity),
    toMs: spans.reduce((most, { toMs }) => Math.max(most, toMs), -Infinity),
  });
}

/** Moves `span` into `whole`, and cuts it only if it is the longer. */
export function within(span: Span, whole: Span): Span {
  const lengthMs = Math.min(Math.max(LEAST_MS, span.toMs - span.fromMs), whole.toMs - whole.fromMs);
  const fromMs = Math.max(whole.fromMs, Math.min(span.fromMs, whole.toMs - lengthMs));
  return { fromMs, toMs: fromMs + lengthMs };
}

/** `aroundMs` stays in its place. A factor under 1 zooms in. */
export const zoomed = ({ fromMs, toMs }: Span, factor: number, aroundMs: number): Span => ({
  fromMs: aroundMs - (aroundMs - fromMs) * factor,
  toMs: aroundMs + (toMs - aroundMs) * factor,
});

export function panned({ fromMs, toMs }: Span, share: number): Span {
  const byMs = (toMs - fromMs) * share;
  return { fromMs: fromMs + byMs, toMs: toMs + byMs };
}

export const formatZoom = ({ fromMs, toMs }: Span): string =>
  `${Number(fromMs.toFixed(3))}..${Number(toMs.toFixed(3))}`;

export function parseZoom(text = ''): Span | undefined {
  const match = /^(-?\d{1,12}(?:\.\d+)?)\.\.(-?\d{1,12}(?:\.\d+)?)$/.exec(text);
  const [fromMs, toMs] = [Number(match?.[1]), Number(match?.[2])];
  return fromMs < toMs ? widened({ fromMs, toMs }) : undefined;
}
