import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Collector, MAX_REQUESTS } from '../../src/otel/collector.js';
import { processResource } from '../../src/otel/resource.js';
import { connectionSpan } from '../../src/otel/spans.js';
import { startCollector } from '../support/otlp.js';
import { listenOnLoopback } from '../support/raw-client.js';
import { tempDir } from '../support/recording.js';
import { TLS } from '../support/tls.js';
import { startSink } from './harness.js';
import { connectionRecord } from './records.js';

// Shorter than the first pause before a retry, so that it gives up at once.
const NO_RETRY = { OTEL_EXPORTER_OTLP_TIMEOUT: '700' };

test('spans leave by themselves, without a flush', async () => {
  const { collector, finishExchanges } = await startSink({ OTEL_BSP_SCHEDULE_DELAY: '10' });
  for (const total of [1, 2]) {
    finishExchanges(1);
    await expect.poll(() => collector.spans.length).toBe(total);
  }
});

test('spans wait while the recorder is pressed, and leave by themselves afterwards', async () => {
  const env = { OTEL_BSP_SCHEDULE_DELAY: '10', OTEL_BSP_MAX_QUEUE_SIZE: '4', OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '2' };
  const { collector, host, finishExchanges } = await startSink(env);
  host.isPressed.mockReturnValue(true);
  finishExchanges(5);
  expect([...host.reasons]).toEqual([expect.stringContaining('faster than they could be encoded')]);
  const asked = host.isPressed.mock.calls.length;
  await expect.poll(() => host.isPressed.mock.calls.length).toBeGreaterThan(asked + 1);
  host.isPressed.mockReturnValue(false);
  await expect.poll(() => collector.spans.length).toBe(4);
});

test('a flush sends them however pressed the recorder is', async () => {
  const { collector, host, sink, finishExchanges } = await startSink({});
  host.isPressed.mockReturnValue(true);
  finishExchanges(3);
  await sink.flush();
  expect(collector.spans).toHaveLength(3);
});

test.each(['http/protobuf', 'grpc'])('a header that %s cannot send is told of, but not quoted', async (protocol) => {
  const { host, sink, finishExchanges } = await startSink({
    OTEL_EXPORTER_OTLP_PROTOCOL: protocol,
    OTEL_EXPORTER_OTLP_HEADERS: 'authorization=secret%0Akey',
    OTEL_METRICS_EXPORTER: 'otlp',
  });
  finishExchanges(1);
  await sink.shutdown();
  const said = [...host.warn.mock.calls, ...host.reasons].join('\n');
  expect(said).toContain('variables hold a header');
  expect(said).not.toContain('secret');
});

test('spans go over TLS with the certificates that the variables name', async ({ onTestFinished }) => {
  const clients = [];
  const server = https.createServer({ ...TLS.server, ca: TLS.ca, requestCert: true }, (request, response) => {
    clients.push(request.socket.getPeerCertificate().subject.CN);
    request.resume().on('end', () => response.end());
  });
  onTestFinished(() => server.close().closeAllConnections());
  const files = Object.entries({
    CERTIFICATE: TLS.ca,
    CLIENT_CERTIFICATE: TLS.client.cert,
    CLIENT_KEY: TLS.client.key,
  });
  const folder = tempDir();
  for (const [name, pem] of files) writeFileSync(join(folder, name), pem);
  const env = Object.fromEntries(files.map(([name]) => [`OTEL_EXPORTER_OTLP_${name}`, join(folder, name)]));
  const { finishExchanges, sink } = await startSink(env, {
    otlp: `https://127.0.0.1:${await listenOnLoopback(server)}`,
  });
  finishExchanges(1);
  await sink.flush();
  await expect.poll(() => clients).toEqual(['test client']);
});

test('a timeout with a fraction works', async () => {
  const { collector, sink, finishExchanges } = await startSink({ OTEL_EXPORTER_OTLP_TIMEOUT: '20000.5' });
  finishExchanges(1);
  await sink.flush();
  await expect.poll(() => collector.spans.length).toBe(1);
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
  [{ status: 200, headers: { 'content-type': 'text/html' }, body: '<!doctype html>' }, 'answered 200 with a web page'],
  [{ status: 200, body: 'Hello' }, 'answered 200 with something that is not OTLP'],
  [{ status: 302, headers: { location: '/login' } }, 'answered 302'],
  [{ status: 401, body: 'no\x1b[2J key' }, 'answered 401: no [2J key'],
  ['hang', 'did not answer in 700 ms'],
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

test.each([{ status: 204 }, { status: 202, body: '{}' }])('the answer %j is a success', async (answer) => {
  const { collector, host, sink, finishExchanges } = await startSink();
  collector.answer = answer;
  finishExchanges(1);
  await sink.shutdown();
  expect([collector.requests.length, host.lost.spans]).toEqual([1, 0]);
});

/** A gRPC error, with a RetryInfo of so many seconds if given. */
function grpcError(code, seconds?) {
  const nested = (field, bytes) => [(field << 3) | 2, bytes.length, ...bytes];
  const type = Buffer.from('type.googleapis.com/google.rpc.RetryInfo');
  const status = [8, code, ...nested(3, [...nested(1, type), ...nested(2, nested(1, [8, seconds]))])];
  const details = seconds && { 'grpc-status-details-bin': Buffer.from(status).toString('base64') };
  return {
    status: 200,
    headers: { 'content-type': 'application/grpc' },
    trailers: { 'grpc-status': String(code), ...details },
  };
}

async function openCollector(protocol, { onTestFinished }) {
  const server = await startCollector({ grpc: protocol === 'grpc' });
  const collector = await Collector.open(server.url, { OTEL_EXPORTER_OTLP_PROTOCOL: protocol });
  onTestFinished(() => (collector.close(), server.stop()));
  const send = () => collector.send([connectionSpan(processResource('shop'), connectionRecord(), [], [])]);
  return { server, collector, send };
}

describe.concurrent('a collector that pushes back', () => {
  test.for([
    ['http/protobuf', { status: 429, headers: { 'retry-after': '2' } }],
    ['grpc', grpcError(14, 2)],
    ['grpc', grpcError(8, 2)],
  ])('over %s, holds back every batch for as long as it asks (%#)', async ([protocol, answer], context) => {
    const { server, collector, send } = await openCollector(protocol, context);
    server.answers = [answer];
    const paused = new Promise((resolve) => (collector.onPause = resolve));
    const first = send();
    expect(await paused).toBe(2000);
    expect(await Promise.all([first, send(), send()])).toEqual([undefined, undefined, undefined]);
    const [refused, ...others] = server.requests;
    expect(others.map(({ at }) => at - refused.at >= 2000)).toEqual([true, true, true]);
  });

  test.for([
    [14, 2, undefined],
    [8, 1, 1],
    [3, 1, 1],
  ])('with gRPC status %i is sent %i requests', async ([code, requests, lost], context) => {
    const { server, send } = await openCollector('grpc', context);
    server.answers = [grpcError(code)];
    expect([(await send())?.spans, server.requests.length]).toEqual([lost, requests]);
  });

  test.for(['301', new Date(Date.now() + 3_600_000).toUTCString()])(
    'for too long loses that batch, and the next waits (%#)',
    async (retryAfter, context) => {
      const { server, collector, send } = await openCollector('http/json', context);
      server.answers = [{ status: 503, headers: { 'retry-after': retryAfter } }];
      expect((await send()).reason).toContain('asks to wait for more than 300 s');
      const next = send();
      collector.close();
      expect([(await next).reason, server.requests.length]).toEqual([expect.stringContaining('by shutdown'), 1]);
    },
  );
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
