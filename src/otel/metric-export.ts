// The ways out for metrics: pushed over OTLP, and scraped by Prometheus.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { metrics } from '@opentelemetry/api';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import type { Resource } from '@opentelemetry/resources';
import { PeriodicExportingMetricReader, type MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeSDK } from '@opentelemetry/sdk-node';
import { codeOf, ConntraceError, messageOf } from '../model/errors.js';
import { formatEndpoint } from '../model/format.js';
import type { SinkHost } from '../model/sink.js';
import type { Address } from '../model/values.js';
import { collectorName } from './collector.js';
import { SCOPE } from './finished-span.js';
import { createInstruments, type Instruments } from './metrics.js';
import { BAD_SETTINGS, describeFailure } from './transport.js';
import { destinationOf, positiveSetting, type Destination } from './wanted.js';

const MAX_SCRAPERS = 64;
/** How Jaeger, which takes only spans, answers metrics. */
const NOT_FOUND = 404;

const EXPORTERS = {
  'http/protobuf': () => import('@opentelemetry/exporter-metrics-otlp-proto'),
  'http/json': () => import('@opentelemetry/exporter-metrics-otlp-http'),
  grpc: () => import('@opentelemetry/exporter-metrics-otlp-grpc'),
};

export interface MetricTargets {
  /** `quiet`: the same collector takes the spans, whose loss already tells of its trouble. */
  push: { otlp: string | undefined; quiet: boolean } | undefined;
  prometheus: Address | undefined;
}

export interface Metrics extends Instruments {
  flush(): Promise<void>;
  shutdown(): Promise<void>;
}

export async function startMetrics(targets: MetricTargets, resource: Resource, host: SinkHost): Promise<Metrics> {
  const { push, prometheus } = targets;
  const readers: MetricReader[] = [];
  try {
    if (push) readers.push(await pushingReader(destinationOf('METRICS', push.otlp, process.env), push.quiet, host));
  } catch {
    host.warn(`Metrics are not exported: ${BAD_SETTINGS}.`);
  }
  const endpoint = prometheus && (await servePrometheus(prometheus));
  if (endpoint) readers.push(endpoint.reader);

  const sdk = new NodeSDK({
    resource,
    autoDetectResources: false,
    metricReaders: readers,
    spanProcessors: [],
    logRecordProcessors: [],
    textMapPropagator: null,
  });
  // The SDK hands its provider over only through this thread's globals, which must be free before and are freed after.
  metrics.disable();
  sdk.start();
  const instruments = createInstruments(metrics.getMeter(SCOPE.name), host);
  metrics.disable();

  // Every counter goes out at 0 now, or a back end would miss the increases of the first interval.
  for (const reader of readers) reader.forceFlush().catch(() => {});

  return {
    ...instruments,
    async flush() {
      await Promise.all(readers.map((reader) => reader.forceFlush()));
    },
    shutdown() {
      endpoint?.close();
      return sdk.shutdown();
    },
  };
}

async function pushingReader(destination: Destination, quiet: boolean, host: SinkHost): Promise<MetricReader> {
  const { OTLPMetricExporter } = await EXPORTERS[destination.protocol]();
  const exporter = new OTLPMetricExporter({ url: destination.url });
  const send = exporter.export.bind(exporter);
  let told = false;
  exporter.export = (batch, done) =>
    send(batch, (result) => {
      const code = (result.error as { code?: unknown } | undefined)?.code;
      const refused = typeof code === 'number' && code >= 300 && code !== NOT_FOUND;
      if (result.error && !told && (refused || !quiet)) {
        told = true;
        const reason = `${collectorName(destination)} ${describeFailure(result.error)}`;
        host.warn(`metrics were not exported: ${reason}`);
      }
      done(result);
    });

  const exportIntervalMillis = positiveSetting(process.env, 'OTEL_METRIC_EXPORT_INTERVAL') ?? 60_000;
  const timeoutMs = positiveSetting(process.env, 'OTEL_METRIC_EXPORT_TIMEOUT') ?? 30_000;
  const exportTimeoutMillis = Math.min(timeoutMs, exportIntervalMillis);
  return new PeriodicExportingMetricReader({ exporter, exportIntervalMillis, exportTimeoutMillis });
}

/** On a server of our own, since the exporter's waits for its clients when it closes. */
async function servePrometheus({ host, port }: Address): Promise<{ reader: MetricReader; close(): void }> {
  const reader = new PrometheusExporter({ preventServerStart: true });
  const server = createServer((request, response) => {
    if (request.url?.split('?')[0] === '/metrics') reader.getMetricsRequestHandler(request, response);
    else response.writeHead(404, { 'content-type': 'text/plain' }).end('The metrics are at /metrics\n');
  });
  server.maxConnections = MAX_SCRAPERS;
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    const why = codeOf(error) === 'EADDRINUSE' ? 'the port is in use' : messageOf(error);
    throw new ConntraceError(`Cannot serve Prometheus metrics on ${formatEndpoint({ address: host, port })}: ${why}`);
  }
  // A failed accept, as when descriptors run out, must not end the recorder's thread.
  server.on('error', () => {}).unref();
  return { reader, close: () => server.close().closeAllConnections() };
}
