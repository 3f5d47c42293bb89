import { expect, test } from 'vitest';
import { MAX_REQUESTS } from '../../src/otel/collector.js';
import { startCollector } from '../support/otlp.js';
import { startSink } from './harness.js';

// Shorter than the exporter's first pause before a retry, so that it gives up at once.
const NO_RETRY = { OTEL_EXPORTER_OTLP_TIMEOUT: '700' };

test('spans leave by themselves, without a flush', async () => {
  const { collector, finishExchanges } = await startSink({ OTEL_BSP_SCHEDULE_DELAY: '10' });
  for (const total of [1, 2]) {
    finishExchanges(1);
    await expect.poll(() => collector.spans.length).toBe(total);
  }
});

test('a burst of more batches than may be out at once arrives whole', async () => {
  const { collector, host, finishExchanges } = await startSink({ OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '32' });
  finishExchanges(4001);
  await expect.poll(() => collector.spans.length).toBe(4001);
  expect(new Set(collector.spans.map((span) => span.spanId)).size).toBe(4001);
  expect(host.lost.spans).toBe(0);
});

test.each([
  [{ status: 429 }, 'overloaded or unavailable'],
  [{ status: 503, headers: { 'retry-after': '3600' } }, 'overloaded or unavailable'],
  [{ status: 401, body: 'no\x1b[2J key' }, 'answered 401: no [2J key'],
  ['hang', 'did not answer in time'],
])('when the collector answers %j, drops are counted and export resumes', async (answer, reason) => {
  const { collector, host, sink, finishExchanges } = await startSink(NO_RETRY);
  collector.answer = answer;
  finishExchanges(3);
  await sink.flush();
  await expect.poll(() => host.lost.spans).toBe(3);
  expect([...host.reasons]).toEqual([expect.stringContaining(reason)]);

  collector.answer = {};
  finishExchanges(2);
  await sink.flush();
  await expect.poll(() => collector.spans.length).toBe(2);
});

test('export resumes when a collector that was down is back', async () => {
  const { collector, host, sink, finishExchanges } = await startSink(NO_RETRY);
  await collector.stop();
  finishExchanges(3);
  await sink.flush();
  await expect.poll(() => host.lost.spans).toBe(3);
  expect([...host.reasons]).toEqual([
    `the collector at ${collector.url}/v1/traces could not be reached (ECONNREFUSED)`,
  ]);

  const restarted = await startCollector({ port: Number(new URL(collector.url).port) });
  finishExchanges(2);
  await sink.flush();
  await expect.poll(() => restarted.spans.length).toBe(2);
  await restarted.stop();
});

test('a passing 503 loses nothing', async () => {
  const { collector, host, sink, finishExchanges } = await startSink();
  collector.answer = { status: 503 };
  finishExchanges(3);
  void sink.flush();
  await expect.poll(() => collector.requests.length).toBeGreaterThan(0);
  collector.answer = {};
  await expect.poll(() => collector.spans.length).toBe(3);
  expect(host.lost.spans).toBe(0);
});

test.each(['http/protobuf', 'http/json', 'grpc'])('spans rejected over %s count as dropped', async (protocol) => {
  const { collector, host, sink, finishExchanges } = await startSink({ OTEL_EXPORTER_OTLP_PROTOCOL: protocol });
  collector.answer = { rejected: 2 };
  finishExchanges(5);
  await sink.flush();
  await expect.poll(() => host.lost.spans).toBe(2);
  expect([...host.reasons]).toEqual([expect.stringContaining('rejected some spans: too old')]);
});

test('a collector that never answers fills a bounded queue, and shutdown counts what is left, once', async () => {
  const { collector, host, sink, finishExchanges } = await startSink({
    OTEL_BSP_MAX_QUEUE_SIZE: '100',
    OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '10',
    OTEL_BSP_EXPORT_TIMEOUT: '600000',
    OTEL_EXPORTER_OTLP_TIMEOUT: '600000',
  });
  collector.answer = 'hang';
  const room = MAX_REQUESTS * 10 + 100;
  finishExchanges(room);
  expect(host.lost.spans).toBe(0);
  finishExchanges(1);
  expect(host.lost.spans).toBe(1);

  await Promise.all([sink.shutdown(), sink.shutdown()]);
  expect(host.lost.spans).toBe(room + 1);
});
