// OpenTelemetry as an application sets it up for itself, exporting to APP_OTLP.
const { OTLPTraceExporter } = require('@opentelemetry/exporter-trace-otlp-http');
const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');
const { NodeSDK, tracing } = require('@opentelemetry/sdk-node');
const { isMainThread } = require('node:worker_threads');

if (isMainThread) {
  new NodeSDK({
    serviceName: 'own',
    autoDetectResources: false,
    spanProcessors: [new tracing.SimpleSpanProcessor(new OTLPTraceExporter({ url: process.env.APP_OTLP }))],
    metricReaders: [],
    logRecordProcessors: [],
    instrumentations: [new HttpInstrumentation()],
  }).start();
  require('node:http');
}
