import { onTestFinished, vi } from 'vitest';
import { startCollector } from '../support/otlp.js';
import { startRecording } from '../support/recording.js';

/** A real recorder, whose worker exports to a collector of its own. */
export async function startExporting(env = {}, options = {}) {
  const collector = await startCollector({ grpc: env['OTEL_EXPORTER_OTLP_PROTOCOL'] === 'grpc' });
  onTestFinished(() => collector.stop());
  for (const [name, value] of Object.entries({ OTEL_METRICS_EXPORTER: 'none', ...env })) vi.stubEnv(name, value);
  const recording = await startRecording({ otlp: collector.url, service: 'shop', ...options }).finally(() =>
    vi.unstubAllEnvs(),
  );
  onTestFinished(() => recording.stop());
  return { collector, recording, recorder: recording.recorder };
}

export function open(recorder, port = 40_000) {
  const client = { address: '127.0.0.1', port };
  return recorder.open({
    source: 'connector',
    role: 'server',
    protocol: 'http/1.1',
    client,
    server: { ...client, port: 80 },
  });
}

export function answer(connection, request = {}, status = 200, handler = (_exchange) => {}) {
  const exchange = connection.parse({ method: 'GET', target: '/', version: '1.1', ...request });
  connection.wait({ state: 'in_handler' });
  exchange.run(handler, exchange);
  exchange.commit(status);
  exchange.endRequest();
  exchange.keepAlive();
  connection.wait({ state: 'idle_keep_alive' });
  return exchange;
}

export function hangUp(connection, cause = 'client_closed') {
  connection.blame(cause);
  connection.shut('client', 'fin');
  connection.close();
}

/** A whole connection, which makes one span more than it has requests. */
export function visit(recorder, requests = 1) {
  const connection = open(recorder);
  for (let n = 0; n < requests; n++) answer(connection);
  hangUp(connection);
  return connection;
}
