import { onTestFinished, vi } from 'vitest';
import { startTelemetry } from '../../src/otel/telemetry.js';
import { startCollector } from '../support/otlp.js';
import { connectionRecord, exchangeRecord } from './records.js';

/** The sink, with a collector in front of it and a stand-in for the recorder behind it. */
export async function startSink(env = {}, options = {}) {
  const collector = await startCollector({ grpc: env['OTEL_EXPORTER_OTLP_PROTOCOL'] === 'grpc' });
  onTestFinished(() => collector.stop());
  const host = {
    open: [],
    waiting: [],
    lost: { records: 0, spans: 0 },
    reasons: new Set<string>(),
    openConnections: () => host.open,
    waiters: () => host.waiting,
    ownersOf: () => ({}),
    isPressed: vi.fn(() => false),
    drops: () => host.lost,
    warn: vi.fn(),
    dropped(kind, count, reason) {
      host.lost[kind] += count;
      host.reasons.add(reason);
    },
  };
  for (const [name, value] of Object.entries({ OTEL_METRICS_EXPORTER: 'none', ...env })) vi.stubEnv(name, value);
  const sink = await startTelemetry({ otlp: collector.url, service: 'shop', ...options }, host).finally(() =>
    vi.unstubAllEnvs(),
  );
  onTestFinished(() => sink.shutdown());

  const connection = connectionRecord();
  let number = 0;
  function finishExchanges(count: number) {
    for (let n = 0; n < count; n++) sink.exchangeFinished(connection, exchangeRecord({ number: ++number }), []);
  }
  return { collector, host, sink, finishExchanges };
}
