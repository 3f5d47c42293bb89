// Stored records as spans, sent no faster than the collector takes them.
import type { Resource } from '@opentelemetry/resources';
import type { ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { ConntraceError } from '../model/errors.js';
import { capitalize, formatCount } from '../model/format.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../model/records.js';
import { FIRST_EXCHANGES, MAX_SPAN_EVENTS } from '../model/sink.js';
import { Collector } from './collector.js';
import { serviceResource } from './resource.js';
import { connectionSpan, exchangeSpan, hasOwnSpan } from './spans.js';

export interface Replayed {
  connection: ConnectionRecord;
  exchanges: Iterable<ExchangeRecord>;
  /** Oldest first. */
  events: Iterable<EventRecord>;
}

/** Sends every span, whatever the sampler said at the time, and stops at the first refusal. Returns how many. */
export async function replay(stored: Iterable<Replayed>, otlp: string | undefined): Promise<number> {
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

function* spansOf(stored: Iterable<Replayed>): Generator<ReadableSpan> {
  const resources = new Map<string, Resource>();
  for (const { connection, exchanges, events } of stored) {
    const resource = resources.get(connection.service) ?? serviceResource(connection.service);
    resources.set(connection.service, resource);

    const sorter = new EventSorter(events);
    const first: ExchangeRecord[] = [];
    for (const exchange of exchanges) {
      if (first.length < FIRST_EXCHANGES) first.push(exchange);
      if (hasOwnSpan(exchange)) yield exchangeSpan(resource, connection, exchange, sorter.within(exchange));
    }
    yield connectionSpan(resource, connection, first, sorter.outsideExchanges());
  }
}

/** Deals out a connection's events, reading no further than it must: a long connection may have one for each request. */
class EventSorter {
  readonly #events: Iterator<EventRecord>;
  readonly #outside: EventRecord[] = [];
  #ahead: EventRecord[] = [];
  #readUntil = -Infinity;

  constructor(events: Iterable<EventRecord>) {
    this.#events = events[Symbol.iterator]();
  }

  /** Ask in the order of their numbers. */
  within({ number, decidedAt }: ExchangeRecord): EventRecord[] {
    // The store rounds an exchange's times, and not an event's.
    this.#read((decidedAt ?? Infinity) + 1, number);
    const own = this.#ahead.filter((event) => event.exchange === number);
    this.#ahead = this.#ahead.filter((event) => event.exchange! > number);
    return own;
  }

  outsideExchanges(): EventRecord[] {
    this.#read(Infinity, Infinity);
    return this.#outside;
  }

  #read(until: number, fromExchange: number): void {
    while (this.#readUntil <= until) {
      const next = this.#events.next();
      if (next.done) return;
      const event = next.value;
      this.#readUntil = event.at;
      if (event.exchange !== null && event.exchange >= fromExchange) this.#ahead.push(event);
      if (event.exchange === null && this.#outside.length < MAX_SPAN_EVENTS) this.#outside.push(event);
    }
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
