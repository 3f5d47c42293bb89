// Stored records as spans, sent no faster than the collector takes them.
import type { Resource } from '@opentelemetry/resources';
import type { ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { ConntraceError } from '../model/errors.js';
import { capitalize, formatCount } from '../model/format.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../model/records.js';
import { FIRST_EXCHANGES } from '../model/sink.js';
import { Collector } from './collector.js';
import { serviceResource } from './resource.js';
import { connectionSpan, exchangeSpan, hasOwnSpan } from './spans.js';

export interface StoredConnection {
  connection: ConnectionRecord;
  exchanges: Iterable<ExchangeRecord>;
  events: readonly EventRecord[];
}

/** Sends every span, whatever the sampler said at the time, and stops at the first refusal. Returns how many. */
export async function replay(stored: Iterable<StoredConnection>, otlp: string | undefined): Promise<number> {
  const collector = await Collector.open(otlp, process.env);
  let taken = 0;
  for (const batch of batches(spansOf(stored), collector.batchSize)) {
    const refusal = await collector.send(batch);
    taken += batch.length - (refusal?.spans ?? 0);
    if (refusal) {
      throw new ConntraceError(`${capitalize(refusal.reason)}. It took ${formatCount(taken, 'span')} in all.`);
    }
  }
  await collector.close();
  return taken;
}

function* spansOf(stored: Iterable<StoredConnection>): Generator<ReadableSpan> {
  const resources = new Map<string, Resource>();
  for (const { connection, exchanges, events } of stored) {
    const resource = resources.get(connection.service) ?? serviceResource(connection.service);
    resources.set(connection.service, resource);

    const eventsIn = new Map<number | null, EventRecord[]>();
    for (const event of events) {
      if (!eventsIn.get(event.exchange)?.push(event)) eventsIn.set(event.exchange, [event]);
    }

    const first: ExchangeRecord[] = [];
    for (const exchange of exchanges) {
      if (first.length < FIRST_EXCHANGES) first.push(exchange);
      if (hasOwnSpan(exchange)) yield exchangeSpan(resource, connection, exchange, eventsIn.get(exchange.number) ?? []);
    }
    yield connectionSpan(resource, connection, first, eventsIn.get(null) ?? []);
  }
}

function* batches<T>(items: Iterable<T>, size: number): Generator<T[]> {
  let batch: T[] = [];
  for (const item of items) {
    if (batch.push(item) < size) continue;
    yield batch;
    batch = [];
  }
  if (batch.length > 0) yield batch;
}
