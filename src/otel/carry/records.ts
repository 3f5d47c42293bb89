// Records into a span's attributes, and out again. The span's own times are not used: Jaeger may shift them.
import { createHash } from 'node:crypto';
import type { Attributes } from '@opentelemetry/api';
import { tagFrom } from '../../model/ids.js';
import type { Imported, ImportedProcess, Owners } from '../../model/imported.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../../model/records.js';
import { check, text, Unreadable, type Codec, type Shown } from './codec.js';
import { CONNECTION, EVENTS, EXCHANGE, FORMAT, LISTENER, POOL, REQUEST_ATTRIBUTES } from './tables.js';

/** One attribute for each part, so that a limit on their length which cuts one spares the others. */
const Name = {
  format: 'conntrace.format',
  connection: 'conntrace.record.connection',
  request: 'conntrace.record.request',
  events: 'conntrace.record.events',
  listener: 'conntrace.record.listener',
  pool: 'conntrace.record.pool',
  partial: 'conntrace.record.partial',
} as const;

/** What every span with records has, for a search. */
export const FORMAT_TAG = { [Name.format]: FORMAT };

/** The span event that stands for a request without a span of ours. */
export const RIDER_EVENT = 'request';

export interface Carried extends Owners {
  connection: ConnectionRecord;
  exchange?: ExchangeRecord | undefined;
  events?: readonly EventRecord[];
}

/** A span as any source gives it. */
export interface FoundSpan {
  /** Only to tell one from another. */
  id: string;
  /** Epoch milliseconds. */
  start: number;
  end: number;
  resource: Shown;
  attributes: Shown;
  events: { name: string; attributes: Shown }[];
}

function put<T>(attributes: Attributes, name: string, codec: Codec<T>, value: T, origin: number): void {
  attributes[name] = JSON.stringify(codec.write(value, { shown: attributes, origin }));
}

function take<T>(shown: Shown, name: string, codec: Codec<T>, origin: number): T {
  const value = shown[name];
  check(typeof value === 'string');
  try {
    return codec.read(JSON.parse(value), { shown, origin });
  } catch (error) {
    throw error instanceof SyntaxError ? new Unreadable() : error;
  }
}

/** Call it once `attributes` has all that people are to see. `partial`: its process has left other spans out. */
export function writeRecords(attributes: Attributes, carried: Carried, partial: boolean): void {
  const { connection, listener, pool } = carried;
  const { openedAt } = connection;
  attributes[Name.format] = FORMAT;
  put(attributes, Name.connection, CONNECTION, connection, 0);
  writeRequest(attributes, carried);
  if (listener) put(attributes, Name.listener, LISTENER, listener, openedAt);
  if (pool) put(attributes, Name.pool, POOL, pool, openedAt);
  if (partial) attributes[Name.partial] = true;
}

/** The attributes of a `RIDER_EVENT`, from those that the request's own span would have had. */
export function riderAttributes(full: Attributes, carried: Carried): Attributes {
  const names = [...REQUEST_ATTRIBUTES, 'http.response.status_code'].filter((name) => name in full);
  const attributes = Object.fromEntries(names.map((name) => [name, full[name]]));
  writeRequest(attributes, carried);
  return attributes;
}

function writeRequest(attributes: Attributes, { connection: { openedAt }, exchange, events }: Carried): void {
  if (exchange) put(attributes, Name.request, EXCHANGE, withoutMetLengths(exchange), openedAt);
  if (events?.length) put(attributes, Name.events, EVENTS, events, openedAt);
}

/** As in the store, a Content-Length is kept only where the bytes differ from it. */
const withoutMetLengths = (exchange: ExchangeRecord): ExchangeRecord => ({
  ...exchange,
  requestLength: exchange.requestLength === exchange.requestBytes ? null : exchange.requestLength,
  responseLength: exchange.responseLength === exchange.responseBytes ? null : exchange.responseLength,
});

/** `foreign`: not conntrace's. `older`: from a conntrace whose spans carry no records. */
export type SpanFault = 'foreign' | 'older' | Unreadable['reason'];

/** Where both are set, the connection could be read and some other part could not. */
export interface SpanReading {
  imported?: Imported;
  fault?: SpanFault | undefined;
}

export function readRecords(span: FoundSpan): SpanReading {
  const { attributes } = span;
  const format = attributes[Name.format];
  if (format === undefined) return { fault: 'conntrace.connection.id' in attributes ? 'older' : 'foreign' };
  if (format !== FORMAT) return { fault: Number(format) > Number(FORMAT) ? 'newer' : 'damaged' };

  let fault: SpanFault | undefined;
  function spared<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      fault ??= error.reason;
      return undefined;
    }
  }

  const connection = spared(() => readConnection(attributes));
  if (!connection) return { fault };
  const part = <T>(shown: Shown, name: string, codec: Codec<T>): T | undefined =>
    name in shown ? spared(() => take(shown, name, codec, connection.openedAt)) : undefined;
  const holders = [
    attributes,
    ...span.events.filter(({ name }) => name === RIDER_EVENT).map((rider) => rider.attributes),
  ];
  const process = processOf(span, connection);
  const exchanges = holders.flatMap((shown) => part(shown, Name.request, EXCHANGE) ?? []);
  // A brief record tells of the moment at which its request ended.
  const lastEnd = exchanges.reduce((latest, { endedAt }) => Math.max(latest, endedAt ?? 0), connection.openedAt);
  const seenUntil = connection.closedAt === null ? (connection.seenUntil ?? lastEnd) : null;
  const imported: Imported = {
    process,
    connection: { ...connection, service: process.service, seenUntil },
    exchanges,
    events: holders.flatMap((shown) => part(shown, Name.events, EVENTS) ?? []),
    listener: part(attributes, Name.listener, LISTENER),
    pool: part(attributes, Name.pool, POOL),
  };
  return { imported, fault };
}

function readConnection(attributes: Shown): ConnectionRecord {
  const connection = take(attributes, Name.connection, CONNECTION, 0);
  const { closedAt, ending, wait, source, role } = connection;
  // Readers of the store count on these two.
  check(role === 'observer' || (source !== 'tap' && source !== 'capture'));
  check(closedAt === null || (ending !== null && wait === null));
  return connection;
}

function processOf({ resource, attributes }: FoundSpan, { id, source }: ConnectionRecord): ImportedProcess {
  const named = (name: string): string =>
    typeof resource[name] === 'string' && resource[name]
      ? text.read(resource[name], { shown: {}, origin: 0 })
      : 'unknown';
  const [service, host] = [named('service.name'), named('host.name')];
  const givenPid = Number(resource['process.pid']);
  const pid = Number.isSafeInteger(givenPid) && givenPid > 0 ? givenPid : 0;
  const ratio = Number(attributes['conntrace.sample_ratio'] ?? resource['conntrace.sample_ratio']);
  const sampleRatio = ratio >= 0 && ratio < 1 ? ratio : null;
  const sampled = sampleRatio !== null || Name.partial in attributes || 'conntrace.kept' in attributes;
  // A connection's id starts with its process's tag, but a captured one's or a snapshot's with a hash of its own.
  const tag =
    source === 'capture' || source === 'kernel'
      ? tagFrom(createHash('sha256').update(`${service} ${host} ${pid}`).digest())
      : id.split('-')[0]!;
  return { tag, service, host, pid, shortfall: sampled ? 'sampled' : null, sampleRatio };
}
