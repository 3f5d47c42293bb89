import { expect, test } from 'vitest';
import { destinationOf, exportsMetrics, exportsSpans } from '../../src/otel/wanted.js';

const BASE = 'http://127.0.0.1:4318';

test.each([
  [undefined, {}, false, false],
  [undefined, { OTEL_EXPORTER_OTLP_ENDPOINT: ' ' }, false, false],
  [BASE, {}, true, true],
  [undefined, { OTEL_EXPORTER_OTLP_ENDPOINT: BASE }, true, true],
  [undefined, { OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: BASE }, true, false],
  [undefined, { OTEL_EXPORTER_OTLP_METRICS_ENDPOINT: BASE }, false, true],
  [BASE, { OTEL_SDK_DISABLED: 'TRUE' }, false, false],
  [BASE, { OTEL_TRACES_EXPORTER: 'none' }, false, true],
  [BASE, { OTEL_TRACES_EXPORTER: 'console, otlp', OTEL_METRICS_EXPORTER: 'prometheus' }, true, false],
])('with otlp %s and %j, spans: %s, metrics: %s', (otlp, env, spans, metrics) => {
  expect([exportsSpans(otlp, env), exportsMetrics(otlp, env)]).toEqual([spans, metrics]);
});

test.each([
  [`${BASE}/`, {}, `${BASE}/v1/traces`],
  [`${BASE}/v1/traces`, {}, `${BASE}/v1/traces`],
  [`${BASE}/otlp?tenant=a`, {}, `${BASE}/otlp/v1/traces?tenant=a`],
  [BASE, { OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${BASE}/mine` }, `${BASE}/v1/traces`],
  [undefined, { OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${BASE}/mine` }, `${BASE}/mine`],
  [BASE, { OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, BASE],
])('otlp %s with %j sends spans to %s', (otlp, env, url) => {
  expect(destinationOf('TRACES', otlp, env).url).toBe(url);
});

test('a bad protocol or endpoint is refused by name', () => {
  expect(() => destinationOf('TRACES', BASE, { OTEL_EXPORTER_OTLP_PROTOCOL: 'udp' })).toThrow(
    'OTEL_EXPORTER_OTLP_PROTOCOL must be one of http/protobuf, http/json, grpc',
  );
  expect(() => destinationOf('TRACES', undefined, { OTEL_EXPORTER_OTLP_ENDPOINT: '127.0.0.1:4318' })).toThrow(
    'OTEL_EXPORTER_OTLP_ENDPOINT must be a URL',
  );
});
