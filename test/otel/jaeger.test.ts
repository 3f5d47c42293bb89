// Runs only beside a real Jaeger: see "Jaeger" in docs/opentelemetry.md.
import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { connectionId, spanIdOf, tagFrom, traceIdOf } from '../../src/model/ids.js';
import { spansOf } from '../support/otlp.js';
import { startSink } from './harness.js';
import { connectionRecord, exchangeRecord } from './records.js';

const { JAEGER_URL, JAEGER_OTLP_URL } = process.env;

test.runIf(JAEGER_URL)('Jaeger gives back the spans that we sent', async () => {
  const otlp = JAEGER_OTLP_URL ?? `http://${new URL(JAEGER_URL).hostname}:4318`;
  const { sink, host } = await startSink({}, { otlp });

  // Recent, since a storage back end may search only the last few days.
  const now = Date.now() - 1000;
  const id = connectionId(tagFrom(randomBytes(5)), 1);
  const connection = connectionRecord({ id, openedAt: now, closedAt: now + 9 });
  const times = { startedAt: now + 1, parsedAt: now + 2, committedAt: now + 3, endedAt: now + 4, decidedAt: now + 5 };
  const exchange = exchangeRecord({ ...times, nested: true });
  sink.exchangeFinished(connection, exchange, []);
  sink.connectionFinished(connection, [exchange], []);
  await sink.shutdown();
  expect([...host.reasons]).toEqual([]);

  async function readBack() {
    const response = await fetch(`${JAEGER_URL.replace(/\/$/, '')}/api/v3/traces/${traceIdOf(id, 0)}`);
    return response.ok ? spansOf((await response.json()).result).sort((a, b) => a.start - b.start) : [];
  }
  await expect.poll(readBack, { interval: 250 }).toMatchObject([
    { spanId: spanIdOf(id, 0), name: 'connection', attributes: { 'conntrace.close.cause': 'keep_alive_timeout' } },
    {
      spanId: spanIdOf(id, 1),
      parentSpanId: spanIdOf(id, 0),
      events: ['parse', 'commit', 'endRequest', 'keepAlive'].map((name) => ({ name })),
    },
  ]);
});
