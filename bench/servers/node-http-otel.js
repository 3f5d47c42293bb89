// node:http as OpenTelemetry's guide sets it up: a span for each request, over OTLP.
import { createRequire } from 'node:module';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
import { NodeSDK } from '@opentelemetry/sdk-node';
import { answer, serve } from './answer.js';

new NodeSDK({
  traceExporter: new OTLPTraceExporter({ url: `${process.env.COLLECTOR}/v1/traces` }),
  instrumentations: [new HttpInstrumentation()],
  autoDetectResources: false,
  metricReaders: [],
  logRecordProcessors: [],
}).start();

// The instrumentation hooks `require`.
serve(createRequire(import.meta.url)('node:http').createServer(answer));
