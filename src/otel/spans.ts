// Finished spans, made straight from records. A tracer would cost several times as much, and pick other ids.
import { SpanKind, SpanStatusCode } from '@opentelemetry/api';
import type { Attributes, HrTime, Link, SpanContext, SpanStatus } from '@opentelemetry/api';
import type { Resource } from '@opentelemetry/resources';
import type { ReadableSpan, TimedEvent } from '@opentelemetry/sdk-trace-base';
import { explainClose, isRoutine } from '../model/causes.js';
import { spanIdentity, traceIdOf } from '../model/ids.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../model/records.js';
import { connectionAttributes, exchangeAttributes, factAttributes, knownMethod, present } from './attributes.js';

export const SCOPE = { name: 'conntrace' };

const UNSET: SpanStatus = { code: SpanStatusCode.UNSET };
const KEPT: Attributes = { 'conntrace.keep_alive': 'persistent' };

/** False when the application made its own span for the exchange. */
export const hasOwnSpan = (exchange: ExchangeRecord): boolean => exchange.trace?.relation !== 'adopted';

class FinishedSpan implements ReadableSpan {
  readonly ended = true;
  readonly instrumentationScope = SCOPE;
  readonly droppedAttributesCount = 0;
  readonly droppedEventsCount = 0;
  readonly startTime: HrTime;
  readonly endTime: HrTime;
  readonly events: TimedEvent[] = [];
  parentSpanContext: SpanContext | undefined;
  status = UNSET;
  links: Link[] = [];
  droppedLinksCount = 0;

  constructor(
    readonly resource: Resource,
    readonly name: string,
    readonly kind: SpanKind,
    readonly context: SpanContext,
    readonly attributes: Attributes,
    readonly startedAt: number,
    readonly endedAt: number,
  ) {
    this.startTime = hrTime(startedAt);
    this.endTime = hrTime(Math.max(startedAt, endedAt));
  }

  get duration(): HrTime {
    return hrTime(Math.max(0, this.endedAt - this.startedAt));
  }

  spanContext(): SpanContext {
    return this.context;
  }

  /** Does nothing for what never happened. */
  addEvent(name: string, at: number | null, attributes?: Attributes): void {
    if (at !== null) this.events.push({ name, time: hrTime(at), attributes });
  }

  addRareEvents(events: readonly EventRecord[]): void {
    if (events.length === 0) return;
    for (const { type, at, facts } of events) this.addEvent(type, at, factAttributes(facts));
    this.events.sort((a, b) => a.time[0] - b.time[0] || a.time[1] - b.time[1]);
  }

  fail(type: string, message?: string): void {
    this.status = { code: SpanStatusCode.ERROR, message };
    this.attributes['error.type'] = type;
  }
}

export function exchangeSpan(
  resource: Resource,
  connection: ConnectionRecord,
  exchange: ExchangeRecord,
  events: readonly EventRecord[],
): ReadableSpan {
  const { traceId, spanId, parentSpanId } = spanIdentity(connection.id, exchange);
  const { status, refusal, route } = exchange;
  const outgoing = connection.role === 'client';
  const method = knownMethod(exchange) ?? 'HTTP';
  const span = new FinishedSpan(
    resource,
    route === null ? method : `${method} ${route}`,
    outgoing ? SpanKind.CLIENT : SpanKind.SERVER,
    { traceId, spanId, traceFlags: 1 },
    exchangeAttributes(connection, exchange),
    exchange.startedAt,
    exchange.endedAt ?? (exchange.incomplete ? lastEventAt(exchange) : lastKnownAt(connection)),
  );
  if (parentSpanId !== undefined) {
    const isRemote = !outgoing && exchange.trace !== null;
    span.parentSpanContext = { traceId, spanId: parentSpanId, traceFlags: 1, isRemote };
  }
  span.links = linksTo(connection);

  span.addEvent('parse', exchange.parsedAt);
  span.addEvent('commit', exchange.committedAt);
  span.addEvent('endRequest', exchange.endedAt);
  span.addEvent('keepAlive', exchange.decidedAt, refusal === null ? KEPT : { 'conntrace.keep_alive': refusal });
  span.addRareEvents(events);

  // A missing end proves nothing when records were dropped, and an upgrade has none.
  const cutShort = exchange.endedAt === null && !exchange.incomplete && status !== 101;
  if (cutShort && connection.ending) span.fail(connection.ending.cause, explainClose(connection));
  else if (status !== null && status >= (outgoing ? 400 : 500)) span.fail(String(status));
  if (cutShort && !connection.ending) span.attributes['conntrace.open'] = true;
  return span;
}

/** INTERNAL, so that back ends which count SERVER spans as requests do not count connections too. */
export function connectionSpan(
  resource: Resource,
  connection: ConnectionRecord,
  firstExchanges: readonly ExchangeRecord[],
  events: readonly EventRecord[],
): ReadableSpan {
  const { ending, closedAt, wait } = connection;
  const span = new FinishedSpan(
    resource,
    'connection',
    SpanKind.INTERNAL,
    contextOf(connection, 1),
    connectionAttributes(connection),
    connection.openedAt,
    lastKnownAt(connection),
  );
  span.links = firstExchanges.map((exchange) => {
    const { traceId, spanId } = spanIdentity(connection.id, exchange);
    return { context: { traceId, spanId, traceFlags: Number(exchange.sampled) } };
  });
  span.droppedLinksCount = Math.max(0, connection.requests - firstExchanges.length);

  span.addEvent('accept', connection.openedAt);
  if (ending && ending.state !== null && ending.shutAt !== null && ending.shutAt < (closedAt ?? Infinity)) {
    span.addEvent('halfClose', ending.shutAt);
  }
  span.addEvent('close', closedAt, ending ? factAttributes(ending.facts) : undefined);
  span.addRareEvents(events);

  if (ending && closedAt !== null) {
    const explanation = explainClose(connection);
    span.attributes['conntrace.close.cause'] = ending.cause;
    span.attributes['conntrace.close.by'] = ending.by;
    span.attributes['conntrace.close.how'] = ending.how;
    span.attributes['conntrace.close.inferred'] = ending.inferred;
    span.attributes['conntrace.close.explanation'] = explanation;
    if (!isRoutine(connection)) span.fail(ending.cause, explanation);
  } else {
    const waiting = {
      'conntrace.open': true,
      'conntrace.waiting.state': wait?.state,
      'conntrace.waiting.on': wait?.on,
    };
    Object.assign(span.attributes, present(waiting));
  }
  return span;
}

const connectionLinks = new WeakMap<ConnectionRecord, Link[]>();

/** The exchanges of a connection share one array. */
function linksTo(connection: ConnectionRecord): Link[] {
  let links = connectionLinks.get(connection);
  if (!links)
    connectionLinks.set(connection, (links = [{ context: contextOf(connection, Number(connection.sampled)) }]));
  return links;
}

function contextOf(connection: ConnectionRecord, traceFlags: number): SpanContext {
  const traceId = traceIdOf(connection.id, 0);
  return { traceId, spanId: traceId.slice(16), traceFlags };
}

/** Never the present, so that exporting the same records again gives the same span. */
function lastKnownAt({ closedAt, seenUntil, lastByteAt, wait, openedAt }: ConnectionRecord): number {
  return closedAt ?? seenUntil ?? Math.max(openedAt, lastByteAt ?? 0, wait?.since ?? 0);
}

const lastEventAt = (exchange: ExchangeRecord): number =>
  exchange.decidedAt ?? exchange.committedAt ?? exchange.parsedAt ?? exchange.startedAt;

/** To the microsecond, which is about all that epoch milliseconds in a double hold. */
function hrTime(ms: number): HrTime {
  const micros = Math.round(ms * 1000);
  const seconds = Math.floor(micros / 1e6);
  return [seconds, (micros - seconds * 1e6) * 1000];
}
