// The three kinds of span: a request, a connection, and a long wait.
import { SpanKind } from '@opentelemetry/api';
import type { Attributes, Link, SpanContext } from '@opentelemetry/api';
import type { Resource } from '@opentelemetry/resources';
import { isLost } from '../lifecycle/index.js';
import { explainClose, isRoutine } from '../model/causes.js';
import { spanIdentity, spanIdOf, traceIdOf } from '../model/ids.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../model/records.js';
import type { Waiter } from '../model/sink.js';
import { beganAt, dialSteps, queueStep, timeSpent, type Step } from '../model/time-spent.js';
import { frameEvents } from '../model/websocket.js';
import {
  connectionAttributes,
  exchangeAttributes,
  factAttributes,
  knownMethod,
  present,
  waitAttributes,
} from './attributes.js';
import type { Rider } from './carry/carrier.js';
import { FinishedSpan, momentOf } from './finished-span.js';
import { asRpc } from './rpc.js';

const KEPT: Attributes = { 'conntrace.keep_alive': 'persistent' };

export interface SpanOptions {
  causeInName?: boolean;
  knownMethods?: ReadonlySet<string>;
  /** For a connection that is still being traced: its unfinished spans end at this time, under ids of their own. */
  snapshotAt?: number;
}

/** False when the application made its own span for the exchange. */
export const hasOwnSpan = (exchange: ExchangeRecord): boolean => exchange.trace?.relation !== 'adopted';

export function exchangeSpan(
  resource: Resource,
  connection: ConnectionRecord,
  exchange: ExchangeRecord,
  events: readonly EventRecord[],
  options: SpanOptions = {},
): FinishedSpan {
  const { refusal, route, wait } = exchange;
  const outgoing = connection.role === 'client';
  const method = knownMethod(exchange, options.knownMethods);
  const snapshotAt = isFinished(exchange) ? undefined : options.snapshotAt;
  const { traceId, spanId, parentSpanId } = spanIdentity(connection.id, exchange);
  const attributes = exchangeAttributes(connection, exchange, method);
  const rpc = exchange.grpc ? asRpc(connection.role, exchange, attributes) : undefined;
  const span = new FinishedSpan(
    resource,
    rpc?.name ?? (route === null ? (method ?? 'HTTP') : `${method ?? 'HTTP'} ${route}`),
    outgoing ? SpanKind.CLIENT : SpanKind.SERVER,
    asOf({ traceId, spanId, traceFlags: 1 }, snapshotAt),
    rpc?.attributes ?? attributes,
    beganAt(exchange),
    exchange.endedAt ??
      exchange.abortedAt ??
      (exchange.incomplete ? lastEventAt(exchange) : (snapshotAt ?? lastKnownAt(connection))),
  );
  if (parentSpanId !== undefined) {
    const parent = { traceId, spanId: parentSpanId, traceFlags: 1, isRemote: !outgoing && exchange.trace !== null };
    span.parentSpanContext = exchange.nested ? asOf(parent, snapshotAt) : parent;
  }
  span.linkTo(snapshotAt === undefined ? linksTo(connection) : [{ context: asOf(contextOf(connection), snapshotAt) }]);

  addSteps(span, queueStep(exchange));
  span.addEvent('parse', exchange.parsedAt);
  span.addEvent('commit', exchange.committedAt);
  span.addEvent('endRequest', exchange.endedAt);
  span.addEvent('keepAlive', exchange.decidedAt, refusal === null ? KEPT : { 'conntrace.keep_alive': refusal });
  if (exchange.abortedAt !== null) span.addEvent('abort', exchange.abortedAt, factAttributes(exchange.facts ?? {}));
  span.addRareEvents(events);
  // Only the proxy says when it repeats a request, and it does so once.
  if (outgoing && events.some(({ type }) => type === 'retry')) span.attributes['http.request.resend_count'] = 1;

  if (outgoing && (exchange.calledAt || exchange.number === 1)) addTimeBefore(span, connection, exchange);
  markFailure(span, connection, exchange);
  if (rpc?.errorType) span.fail(rpc.errorType, span.status.message);
  if (exchange.outcome === 'pending' && !exchange.incomplete) {
    span.attributes['conntrace.open'] = true;
    if (wait) Object.assign(span.attributes, waitAttributes(connection, wait, exchange, span.endedAt));
  }
  return span;
}

function addSteps(span: FinishedSpan, steps: readonly Step[]): void {
  for (const { type, at, facts } of steps) span.addEvent(type, at, factAttributes(facts));
}

/** The parts of the time before it was sent. The rest shows in the span's events. */
function addTimeBefore(span: FinishedSpan, connection: ConnectionRecord, exchange: ExchangeRecord): void {
  const { queueMs, lookupMs, connectMs, tlsMs } = timeSpent(connection, exchange, span.endedAt - span.startedAt);
  const parts = Object.entries({ queueMs, lookupMs, connectMs, tlsMs }).filter(([, ms]) => ms > 0);
  Object.assign(span.attributes, factAttributes(Object.fromEntries(parts), 'conntrace.spent'));
}

/** A cancelled request is no error, by the conventions, and nor is one whose records were dropped. */
function markFailure(span: FinishedSpan, connection: ConnectionRecord, exchange: ExchangeRecord): void {
  const { outcome, status, facts } = exchange;
  if (isLost(outcome)) {
    const endedWithIt = exchange.endedAt === null && exchange.abortedAt === null;
    if (endedWithIt && connection.ending) span.fail(connection.ending.cause, explainClose(connection));
    else span.fail(facts?.code ?? facts?.reset?.code ?? outcome, facts?.detail);
  } else if (status !== null && status >= (connection.role === 'client' ? 400 : 500)) span.fail(String(status));
}

/** INTERNAL, so that back ends which count SERVER spans as requests do not count connections too. */
export function connectionSpan(
  resource: Resource,
  connection: ConnectionRecord,
  firstExchanges: readonly ExchangeRecord[],
  events: readonly EventRecord[],
  { causeInName, snapshotAt, waitingIn }: SpanOptions & { waitingIn?: ExchangeRecord } = {},
): FinishedSpan {
  const { ending, closedAt, wait } = connection;
  const span = new FinishedSpan(
    resource,
    causeInName ? `connection: ${fateOf(connection)}` : 'connection',
    SpanKind.INTERNAL,
    asOf({ ...contextOf(connection), traceFlags: 1 }, snapshotAt),
    connectionAttributes(connection),
    connection.openedAt,
    snapshotAt ?? lastKnownAt(connection),
  );
  span.linkTo(
    firstExchanges.map((exchange) => {
      const context = exchangeContext(connection, exchange);
      return { context: isFinished(exchange) || !hasOwnSpan(exchange) ? context : asOf(context, snapshotAt) };
    }),
  );
  span.droppedLinksCount = Math.max(0, connection.requests - firstExchanges.length);

  if (connection.source !== 'kernel') span.addEvent('accept', connection.openedAt);
  addSteps(span, dialSteps(connection));
  if (ending && ending.state !== null && ending.shutAt !== null && ending.shutAt < (closedAt ?? Infinity)) {
    span.addEvent('halfClose', ending.shutAt);
  }
  for (const { type, time, facts } of frameEvents(connection)) span.addEvent(type, time, factAttributes(facts));
  span.addEvent('close', closedAt, ending ? factAttributes(ending.facts) : undefined);
  span.addRareEvents(events);
  if (connection.websocket) span.sortEvents();

  if (ending && closedAt !== null) {
    const explanation = explainClose(connection);
    span.attributes['conntrace.close.cause'] = ending.cause;
    span.attributes['conntrace.close.by'] = ending.by;
    span.attributes['conntrace.close.how'] = ending.how;
    span.attributes['conntrace.close.inferred'] = ending.inferred;
    span.attributes['conntrace.close.explanation'] = explanation;
    if (!isRoutine(connection)) span.fail(ending.cause, explanation);
  } else {
    span.attributes['conntrace.open'] = true;
    const exchange = waitingIn ?? firstExchanges.find(({ number }) => number === wait?.exchange);
    if (wait) Object.assign(span.attributes, waitAttributes(connection, wait, exchange, span.endedAt));
  }
  return span;
}

/** A stretch of a wait that goes on, as a child of the span that will leave when its request or connection ends. */
export function waitSpan(resource: Resource, waiter: Waiter, from: number, until: number): FinishedSpan {
  const { connection, exchange, wait } = waiter;
  const parent = exchange ? exchangeContext(connection, exchange) : contextOf(connection);
  const attributes = {
    'conntrace.span': 'wait',
    ...connectionAttributes(connection),
    ...present({
      'conntrace.exchange': exchange?.number,
      'conntrace.stream_id': exchange?.streamId,
      'conntrace.call_site': exchange?.callSite,
    }),
    ...waitAttributes(connection, wait, exchange, until),
  };
  const context = momentOf({ ...parent, traceFlags: 1 }, `${connection.id} ${wait.state}`, until);
  const span = new FinishedSpan(
    resource,
    `waiting: ${wait.state}`,
    SpanKind.INTERNAL,
    context,
    attributes,
    from,
    until,
  );
  span.parentSpanContext = parent;
  span.linkTo(linksTo(connection));
  return span;
}

/** Holds requests whose own spans are the application's, where they cannot wait for their connection's span. */
export function requestsSpan(resource: Resource, connection: ConnectionRecord, riders: readonly Rider[]): FinishedSpan {
  const exchanges = riders.map(({ exchange }) => exchange);
  const from = Math.min(...exchanges.map(({ startedAt }) => startedAt));
  const until = Math.max(...exchanges.map((exchange) => exchange.endedAt ?? lastEventAt(exchange)));
  const parent = contextOf(connection);
  const context = momentOf({ ...parent, traceFlags: 1 }, 'requests', exchanges[0]!.number);
  const attributes = { 'conntrace.span': 'requests', ...connectionAttributes(connection) };
  const span = new FinishedSpan(resource, 'requests', SpanKind.INTERNAL, context, attributes, from, until);
  span.parentSpanContext = parent;
  return span;
}

function fateOf({ ending, closedAt, wait }: ConnectionRecord): string {
  if (!ending || closedAt === null) return wait ? `open, ${wait.state}` : 'open';
  return ending.inferred && ending.cause !== 'unknown' ? `probably ${ending.cause}` : ending.cause;
}

/** Whether it is over, so that live export has already sent its span if that was sampled. */
const isFinished = ({ decidedAt, abortedAt }: ExchangeRecord): boolean => decidedAt !== null || abortedAt !== null;

const asOf = (context: SpanContext, snapshotAt: number | undefined): SpanContext =>
  snapshotAt === undefined ? context : momentOf(context, 'open', snapshotAt);

const connectionLinks = new WeakMap<ConnectionRecord, Link[]>();

/** The exchanges of a connection share one array. */
function linksTo(connection: ConnectionRecord): Link[] {
  let links = connectionLinks.get(connection);
  if (!links) connectionLinks.set(connection, (links = [{ context: contextOf(connection) }]));
  return links;
}

function contextOf({ id, sampled }: ConnectionRecord): SpanContext {
  const traceId = traceIdOf(id, 0);
  return { traceId, spanId: spanIdOf(traceId), traceFlags: Number(sampled) };
}

function exchangeContext({ id }: ConnectionRecord, exchange: ExchangeRecord): SpanContext {
  const { traceId, spanId } = spanIdentity(id, exchange);
  return { traceId, spanId, traceFlags: Number(exchange.sampled) };
}

/** Never the present, so that exporting the same records again gives the same span. */
function lastKnownAt({ closedAt, seenUntil, lastByteAt, wait, openedAt }: ConnectionRecord): number {
  return closedAt ?? seenUntil ?? Math.max(openedAt, lastByteAt ?? 0, wait?.since ?? 0);
}

const lastEventAt = (exchange: ExchangeRecord): number =>
  exchange.decidedAt ?? exchange.committedAt ?? exchange.parsedAt ?? exchange.startedAt;
