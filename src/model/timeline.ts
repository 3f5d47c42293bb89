// Turns a connection's records back into its events, in order.
import { CAUSES } from './causes.js';
import { describeOwnWait } from './describe.js';
import {
  formatBytes,
  formatDuration,
  formatEndpoint,
  formatTime,
  formatTimeout,
  roundMs,
  roundToMicros,
} from './format.js';
import { grpcCallOf } from './grpc.js';
import { describeGoaway } from './http2.js';
import { spanIdentity } from './ids.js';
import { hasFailed } from './failed.js';
import { isJoinedLate } from './joined-late.js';
import type { ConnectionRecord, EndingRecord, EventRecord, ExchangeRecord, ExchangeRef } from './records.js';
import { overduePhrase, stallPhrase } from './stall.js';
import { plainSite } from './sites.js';
import { whoSet } from './set-by.js';
import { describeEpisode } from './tcp.js';
import type { CloseCause, RareEventType } from './terms.js';
import { beganAt, dialSteps, queueStep, timeSpent, type Step } from './time-spent.js';
import type { Exchange, TimelineEvent } from './views.js';
import { frameEvents } from './websocket.js';

/** Every orderly close is half closed for a round trip. Only a longer one is worth an event. */
const NOTABLE_HALF_CLOSE_MS = 250;

type Happening = Omit<TimelineEvent, 'at' | 'offsetMs'> & { time: number };

const took = (ms: number | undefined): string => (ms === undefined ? '' : ` in ${formatDuration(ms)}`);
const joined = (...parts: (string | false | undefined)[]): string => parts.filter(Boolean).join(', ');

const RARE: Record<RareEventType, (event: EventRecord, connection: ConnectionRecord) => string> = {
  // The event's own time includes the lookup and the addresses that failed, which have their own lines.
  connect: ({ facts }, { transport }) => `connected${took(transport?.connectMs ?? facts.tookMs)}`,
  tls: ({ facts }, { tls }) =>
    joined(`TLS handshake${took(facts.tookMs)}`, tls?.version, tls?.sni, tls?.resumed && 'resumed', facts.detail),
  continue: ({ facts }) =>
    facts.sent === false
      ? `no 100 Continue came; the client sent its body after ${formatDuration(facts.tookMs ?? 0)}`
      : '100 Continue',
  upgrade: ({ facts }) => `upgraded${facts.protocol ? ` to ${facts.protocol}` : ''}`,
  timeout: ({ facts }) =>
    `${facts.setting ?? 'a timer'}${facts.limit === undefined ? '' : ` (${formatTimeout(facts.limit)}${whoSet(facts)})`} fired`,
  error: ({ facts }) =>
    joined(facts.detail, facts.code, facts.callSite) ||
    (facts.mismatch ? 'the body differs from its Content-Length' : 'an error'),
  retry: ({ facts }) => `retried${facts.connection ? ` after ${facts.connection} failed` : ''}`,
  ping: ({ facts }) => (facts.by ? `ping from the ${facts.by}` : 'ping'),
  streamReset: ({ facts: { reset } }) => (reset ? `RST_STREAM ${reset.code} from the ${reset.by}` : 'RST_STREAM'),
  goaway: ({ facts }) => (facts.goaway ? describeGoaway(facts.goaway) : 'GOAWAY'),
  settings: ({ facts }) => `the ${facts.by} changed ${facts.setting} to ${facts.limit}`,
  flowStall: ({ facts }) =>
    `the ${facts.by} opened its window, which was shut for ${formatDuration(facts.tookMs ?? 0)}`,
  stall: ({ facts: { stall } }) =>
    stall ? [`event loop ${stallPhrase(stall)}`, overduePhrase(stall) ?? []].flat().join('; ') : 'event loop stalled',
  gap: ({ facts }) =>
    facts.detail ?? (facts.missingBytes ? `${formatBytes(facts.missingBytes)} missing` : 'records are missing'),
};

const explainDecision = (refusal: CloseCause | null): string =>
  refusal ? `not kept alive: ${CAUSES[refusal].label}` : 'kept alive: nothing refused it';

export function describeExchange(
  connection: ConnectionRecord,
  exchange: ExchangeRecord,
  upstream: ExchangeRef[],
  durationMs: number,
  now: number,
): Exchange {
  const offset = (time: number | null): number | null => (time === null ? null : roundMs(time - connection.openedAt));
  const { refusal, wait, outcome } = exchange;
  return {
    number: exchange.number,
    method: exchange.method,
    path: exchange.path,
    route: exchange.route,
    status: exchange.status,
    outcome,
    failed: hasFailed(exchange),
    streamId: exchange.streamId,
    grpc: grpcCallOf(exchange),
    reset: exchange.facts?.reset ?? null,
    goaway: exchange.facts?.goaway ?? null,
    unknownHeaders: exchange.facts?.unknownHeaders?.split(' ') ?? [],
    waiting:
      wait && outcome === 'pending' ? describeOwnWait(connection, wait, exchange, connection.seenUntil ?? now) : null,
    lastWait: wait && { state: wait.state, waitedMs: roundMs(beganAt(exchange) + durationMs - wait.since) },
    traceId: spanIdentity(connection.id, exchange).traceId,
    sampled: exchange.sampled,
    offsets: {
      called: roundToMicros(beganAt(exchange) - connection.openedAt),
      start: offset(exchange.startedAt)!,
      parse: offset(exchange.parsedAt),
      bodyEnd: offset(exchange.bodyEndedAt),
      commit: offset(exchange.committedAt),
      endRequest: offset(exchange.endedAt),
      keepAlive: offset(exchange.decidedAt),
      abort: offset(exchange.abortedAt),
    },
    spent: timeSpent(connection, exchange, durationMs),
    keepAlive:
      exchange.decidedAt === null
        ? null
        : { keep: !refusal, reason: refusal ?? 'persistent', explanation: explainDecision(refusal) },
    requestBytes: exchange.requestBytes,
    responseBytes: exchange.responseBytes,
    causedBy: exchange.causedBy,
    upstream,
    callSite: exchange.callSite && plainSite(exchange.callSite),
    incomplete: exchange.incomplete,
  };
}

export function describeEvents(
  connection: ConnectionRecord,
  exchanges: readonly ExchangeRecord[],
  rare: readonly EventRecord[],
): TimelineEvent[] {
  const { openedAt, closedAt, client, server, role } = connection;
  // A snapshot has seen nothing happen.
  if (connection.source === 'kernel') return [];
  const inner: Happening[] = [
    ...dialSteps(connection).map(happening),
    ...exchanges.flatMap(exchangeEvents),
    ...frameEvents(connection),
    ...tcpEvents(connection),
  ];
  for (const event of rare) {
    const { type, at: time, exchange, facts } = event;
    inner.push({ type, time, ...(exchange !== null && { exchange }), summary: RARE[type](event, connection), facts });
  }
  const offset = (time: number): number => roundMs(time - openedAt);
  // A capture gives all the events of one packet the same time.
  inner.sort((a, b) => offset(a.time) - offset(b.time) || rank(a) - rank(b));
  insertHalfClose(connection, inner);

  const ends = role === 'client' ? `opened to ${formatEndpoint(server)}` : `from ${formatEndpoint(client)}`;
  const peer = isJoinedLate(connection) ? `${ends}, at or before this` : ends;
  const all: Happening[] = [{ type: 'accept', time: openedAt, summary: peer }, ...inner];
  if (closedAt !== null) all.push({ type: 'close', time: closedAt, summary: closeSummary(connection) });
  return all.map(({ type, time, ...rest }) => ({ type, at: formatTime(time), offsetMs: offset(time), ...rest }));
}

/** Unlike other offsets, moved ones may be negative: a pooled connection is often the older one. */
const moved = (ms: number, byMs: number): number => roundToMicros(ms + byMs);

/** Onto another connection's time axis. */
export const moveEvent = (event: TimelineEvent, byMs: number): TimelineEvent => ({
  ...event,
  offsetMs: moved(event.offsetMs, byMs),
});

export function moveExchange(exchange: Exchange, byMs: number): Exchange {
  const offsets = Object.entries(exchange.offsets).map(([name, ms]) => [name, ms === null ? null : moved(ms, byMs)]);
  return { ...exchange, offsets: Object.fromEntries(offsets) as Exchange['offsets'] };
}

function tcpEvents({ openedAt, closedAt, seenUntil, transport }: ConnectionRecord): Happening[] {
  const { episodes = [], ...ends } = transport?.tcp ?? {};
  const lastedMs = (closedAt ?? seenUntil ?? openedAt) - openedAt;
  return episodes.map((episode) => {
    const { side, atMs, ms } = episode;
    const stuck = ends[side]?.stuck;
    const isLastTry = episode === episodes.findLast((each) => each.kind === 'retransmission' && each.side === side);
    // Bytes that never got through hold their stream up past the last try.
    const inVain = isLastTry && stuck && !stuck.recovered && atMs + ms >= lastedMs - stuck.ms && lastedMs > atMs + ms;
    const tookMs = inVain ? roundMs(lastedMs - atMs) : ms;
    const summary = `${describeEpisode(episode)}${inVain ? ', in vain' : ''}${tookMs > 0 ? ` (${formatDuration(tookMs)})` : ''}`;
    return { type: 'tcp', time: openedAt + atMs, summary, episode, facts: { tookMs } };
  });
}

const happening = ({ at, ...step }: Step): Happening => ({ time: at, ...step });

const ORDER = [
  'lookup',
  'attempt',
  'connect',
  'tls',
  'queue',
  'parse',
  'continue',
  'commit',
  'endRequest',
  'upgrade',
  'keepAlive',
];

function rank({ type, exchange }: Happening): number {
  const step = ORDER.includes(type) ? ORDER.indexOf(type) : ORDER.length;
  return (exchange ?? (step <= ORDER.indexOf('tls') ? 0 : 2 ** 40)) * 16 + step;
}

function exchangeEvents(record: ExchangeRecord): Happening[] {
  const { number: exchange, parsedAt, committedAt, endedAt, decidedAt, refusal } = record;
  const events: Happening[] = queueStep(record).map((step) => ({ ...happening(step), exchange }));
  if (parsedAt !== null) {
    events.push({ type: 'parse', time: parsedAt, exchange, summary: `${record.method} ${record.path ?? ''}` });
  }
  if (committedAt !== null)
    events.push({ type: 'commit', time: committedAt, exchange, summary: `${record.status ?? 'status unknown'}` });
  if (endedAt !== null) {
    const grpcStatus = grpcCallOf(record)?.statusName;
    events.push({
      type: 'endRequest',
      time: endedAt,
      exchange,
      summary: joined(`body of ${formatBytes(record.responseBytes)}`, !!grpcStatus && `gRPC status ${grpcStatus}`),
    });
  }
  if (decidedAt !== null) {
    const decision = { keepAlive: !refusal, reason: refusal ?? ('persistent' as const) };
    events.push({ type: 'keepAlive', time: decidedAt, exchange, summary: explainDecision(refusal), ...decision });
  }
  return events;
}

function insertHalfClose({ ending, closedAt }: ConnectionRecord, events: Happening[]): void {
  if (ending?.how !== 'fin' || ending.shutAt === null) return;
  const time = ending.shutAt;
  const next = events.findIndex((event) => event.time > time + 0.001);
  const answeredAfter = next >= 0 && events.slice(next).some(({ type }) => type === 'commit');
  if (closedAt !== null && closedAt - time < NOTABLE_HALF_CLOSE_MS && !answeredAfter) return;
  events.splice(next < 0 ? events.length : next, 0, { type: 'halfClose', time, summary: `FIN from the ${ending.by}` });
}

/** "FIN from the server". A reset that looks forged is only said to be in that end's name. */
export function firstToClose(
  { how, by }: Pick<EndingRecord, 'how' | 'by'>,
  transport: ConnectionRecord['transport'],
): string | undefined {
  const odd = how === 'rst' && transport?.tcp?.oddReset;
  if (odd) return `RST in the ${odd.as}'s name`;
  if (how === 'none') return undefined;
  return by === 'unknown' ? how.toUpperCase() : `${how.toUpperCase()} from the ${by}`;
}

function closeSummary({ ending, openedAt, transport }: ConnectionRecord): string {
  if (!ending) return '';
  const first = firstToClose(ending, transport);
  // The request failed then, and its socket may be let go much later.
  const failedAt = ending.cause === 'connect_failed' ? ending.shutAt : null;
  const when = failedAt === null ? '' : ` at ${formatDuration(roundMs(failedAt - openedAt))}`;
  return joined(`${ending.inferred ? 'probably ' : ''}${CAUSES[ending.cause].label}${when}`, first);
}
