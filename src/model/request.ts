// What became of one request, in plain words, followed to the end that knows why.
import { explainJointClose, nameOfEnd, type FarEnd } from './both-ends.js';
import { hostOf } from './chain.js';
import type { Facts } from './facts.js';
import {
  capitalize,
  formatBytes,
  formatDuration,
  formatEndpoint,
  formatNumber,
  formatTimeout,
  uncapitalize,
} from './format.js';
import { GRPC_DEADLINE, grpcStatusName } from './grpc.js';
import { nameGoaway, whichSays, type Goaway } from './http2.js';
import { atLeastIfJoined } from './joined-late.js';
import { explainDelays, explainStuck, stuckSide } from './network.js';
import type { ConnectionRecord, ExchangeRecord } from './records.js';
import { explainHeldUp, loopOf, type Stall } from './stall.js';
import { whoSet } from './set-by.js';
import type { WaitingState } from './terms.js';
import { beganAt, describeTimeSpent, timeSpent } from './time-spent.js';
import { explainIgnored, explainWait } from './waiting.js';

export interface RequestStory {
  connection: ConnectionRecord;
  exchange: ExchangeRecord;
  durationMs: number;
  far: FarEnd | undefined;
  /** The stalls of this end's event loop that held it up, oldest first. */
  stalls: Stall[];
  /** Set where the server's stack or our proxy made the 5xx, and not the application. */
  stackError: Facts | undefined;
  /** The GOAWAY that ended its connection, and cost it its answer. */
  sweptBy: Goaway | undefined;
  /** On a client's record: the server's record of the same request. */
  atServer: RequestStory | undefined;
  /** The outgoing request that it failed with, or spent its time on. */
  upstream: RequestStory | undefined;
  /** The upstream connection that failed before it could carry any request. */
  unconnected: ConnectionRecord | undefined;
  /** In a capture: a connection that failed just as this gateway error was sent, and may have been its upstream. */
  behind: ConnectionRecord | undefined;
}

export const explainRequest = (story: RequestStory, now: number): string =>
  [
    `${capitalize(result(story))}.`,
    ...accounts(story),
    ...onTheWire(story),
    ...reasons(story, now),
    ...unknowns(story.exchange),
  ].join(' ');

/** For a request that is known only by how its connection ended. */
export const explainUnseen = ({ connection, far }: RequestStory, now: number): string =>
  `Lost with its connection, before its method and path were seen. ${inRequestStory(explainJointClose(connection, far, now))}`;

/** A response that passed the point of capture whole may have been lost beyond it. Other losses are told with the close. */
function onTheWire({ connection, exchange, durationMs }: RequestStory): string[] {
  const stuck = stuckSide(connection);
  if (!stuck || exchange.number < connection.requests)
    return explainDelays(connection, beganAt(exchange), beganAt(exchange) + durationMs);
  const server = connection.transport!.tcp!.server;
  const lost = stuck === 'server' && exchange.outcome === 'answered' && !!server!.stuck!.segmentBytes;
  return lost ? [`The response may not have arrived: ${explainStuck(stuck, server!)}.`] : [];
}

function unknowns({ facts }: RequestStory['exchange']): string[] {
  if (facts?.requestUnseen) return ['The capture lacks the request, so the wait for its response is not known.'];
  if (!facts?.unknownHeaders) return [];
  const names = facts.unknownHeaders.split(' ').join(', ');
  return [`These headers cannot be known, since frames that they depend on were not seen: ${names}.`];
}

/** A healthy request that was quicker has no time to account for. */
export const NOTABLE_MS = 100;

/** Where its time went. Of a request that failed or is in flight, the sentences that follow tell the last part. */
function accounts({ connection, exchange, durationMs, upstream }: RequestStory): string[] {
  const fired = exchange.outcome === 'pending' ? undefined : exchange.facts?.timerFired;
  const outlived = fired && beganAt(exchange) + durationMs - fired.at >= NOTABLE_MS ? [explainIgnored(fired)] : [];
  if (durationMs < NOTABLE_MS || exchange.incomplete || upstream) return outlived;
  const spent = timeSpent(connection, exchange, durationMs);
  const parts = describeTimeSpent(spent);
  const state = connection.ending?.state ?? connection.wait?.state;
  const passedMs =
    state === 'queued' ? 0 : spent.queueMs + (state === 'resolving' ? 0 : spent.lookupMs + spent.clientMs);
  const mainMs = exchange.outcome === 'answered' ? spent.serverMs : durationMs - passedMs;
  const goesWithoutSaying = parts.length === 1 && mainMs > durationMs / 2;
  if (goesWithoutSaying) return outlived;
  return [`It spent ${[parts.slice(0, -1).join(', '), parts.at(-1)].filter(Boolean).join(' and ')}.`, ...outlived];
}

/** What its caller got, in words to follow a subject such as "the request". */
function result({ connection, exchange, durationMs }: RequestStory): string {
  const { outcome, status, responseBytes, responseLength, facts } = exchange;
  const took =
    (exchange.number === 1 || exchange.method === null ? atLeastIfJoined(connection, exchange.startedAt) : '') +
    formatDuration(durationMs);
  const body = `${formatBytes(responseBytes)}${responseLength === null ? '' : ` of ${formatBytes(responseLength)}`}`;
  switch (outcome) {
    case 'answered':
      if (facts?.grpcStatus) return `answered with gRPC status ${grpcStatusName(facts.grpcStatus)} in ${took}`;
      if (status !== null && facts?.requestUnseen) return `answered ${status}`;
      if (status === null && facts?.unknownHeaders) return `answered in ${took}`;
      return `answered ${status ?? 'without a status'} in ${took}`;
    case 'unanswered':
      return `ended without a response after ${took}`;
    case 'cut':
      return `answered${status === null ? '' : ` ${status}`}, but cut off after ${took} and ${body}`;
    case 'refused':
      if (facts?.reset || facts?.goaway) return `refused, unprocessed, after ${took}`;
      if (connection.ending?.cause === 'tls_handshake_failed') return `stopped at the TLS handshake after ${took}`;
      return `never sent, and failed after ${took}`;
    case 'cancelled':
      return `cancelled by its caller after ${took}${status === null ? '' : `, ${body} into a ${status}`}`;
    case 'pending':
      return exchange.incomplete
        ? `of unknown outcome, since ${exchange.streamId === null && connection.source !== 'capture' ? 'its records were dropped' : 'its end was not recorded'}`
        : `in flight for ${took}`;
  }
}

function reasons(story: RequestStory, now: number, isUpstream = false): string[] {
  const said = causes(story, now, isUpstream);
  // An answered request has had its server's whole story told, and a close may have told of the same stall.
  const ends = story.atServer && story.exchange.outcome !== 'answered' ? [story, story.atServer] : [story];
  const told = new Set<number | undefined>();
  for (const { connection, exchange } of ends) {
    if (exchange.outcome !== 'answered' && said.some((each) => each.includes(loopOf(connection.role))))
      told.add(connection.ending?.facts.stall?.at);
  }
  // The upstream request is in the same process, and the server may be: their stories have told of their stalls.
  for (const { at } of story.upstream?.stalls ?? []) told.add(at);
  if (story.exchange.outcome === 'answered') for (const { at } of story.atServer?.stalls ?? []) told.add(at);
  for (const { connection, exchange, durationMs, stalls } of ends) {
    const news = stalls.filter(({ at }) => !told.has(at));
    for (const { at } of news) told.add(at);
    const sentences = explainHeldUp(news, connection.role, beganAt(exchange), beganAt(exchange) + durationMs);
    const where = connection === story.connection ? '' : `At ${nameOfEnd(connection, story.connection)}: `;
    said.push(...sentences.map((each, index) => (where && index === 0 ? where + uncapitalize(each) : each)));
  }
  return said;
}

function causes(story: RequestStory, now: number, isUpstream: boolean): string[] {
  const { connection, exchange, atServer } = story;
  if (exchange.outcome === 'pending') return [...waiting(story, now, isUpstream), ...onward(story, now)];
  if (exchange.outcome !== 'answered') return [ending(story, now), ...onward(story, now)];
  if (atServer) {
    const [first, ...rest] = reasons(atServer, now);
    return first ? [`At ${nameOfEnd(atServer.connection, connection)}: ${uncapitalize(first)}`, ...rest] : [];
  }
  return [...whoseStatus(story, now), ...onward(story, now)];
}

function whoseStatus(
  { connection, exchange, stackError, upstream, unconnected, behind, far }: RequestStory,
  now: number,
): string[] {
  const { grpcStatus, detail, setting, limit } = exchange.facts ?? {};
  if ((exchange.status ?? 0) < 500 && !grpcStatus) return [];
  if (grpcStatus && detail) return [`${capitalize(detail)}.`];
  if (setting === GRPC_DEADLINE) return [`The call's deadline of ${formatTimeout(limit!)} had run out.`];
  // The upstream's story, which follows, is the better one.
  if (upstream || unconnected) return [];
  if (stackError)
    return [stackError.status ? `${capitalize(detailOf(stackError))}.` : explainJointClose(connection, far, now)];
  if (connection.role === 'server') return ['The application chose that status.'];
  if (behind) {
    return [
      `The server is probably a proxy whose upstream failed: at that moment, so did a connection to ${formatEndpoint(behind.server)} (${behind.id}).`,
      `On that one: ${uncapitalize(explainJointClose(behind, undefined, now))}`,
    ];
  }
  return ['The response was whole, so the reason is at the server, which this recording does not have.'];
}

const detailOf = ({ detail = 'the server made that answer itself', setting, limit, setBy, code }: Facts): string =>
  detail +
  (setting && limit !== undefined
    ? ` (${setting} is ${formatNumber(limit)}${whoSet({ setting, setBy })})`
    : code
      ? ` (${code})`
      : '');

const GAVE_UP: Record<NonNullable<Facts['gaveUp']>, string> = {
  timeout: "Going by how round or regular that time is, it was probably the client's timeout.",
  half_close:
    'That came straight after the request, so the client had probably only half-closed, and was still reading.',
};

function ending({ connection, exchange, far, sweptBy }: RequestStory, now: number): string {
  const { abortedAt, endedAt, facts } = exchange;
  const guess = facts?.gaveUp ? ` ${GAVE_UP[facts.gaveUp]}` : '';
  if (abortedAt !== null && (facts?.reset || facts?.goaway))
    return streamEnding(exchange.streamId, facts, sweptBy) + guess;
  if (abortedAt !== null)
    return `${capitalize(detailOf({ detail: 'it was ended by itself, not with its connection', ...facts }))}.`;
  if (endedAt !== null) return "The response's body was shorter than its Content-Length.";
  return inRequestStory(explainJointClose(connection, far, now)) + guess;
}

/** A connection's sentence as a request's story has it, where "it" would be taken for the request. */
export const inRequestStory = (close: string): string => close.replace(/^It /, 'Its connection ');

function streamEnding(
  id: number | null,
  { reset, goaway, setting, limit, callSite, code, detail }: Facts,
  sweptBy: Goaway | undefined,
): string {
  if (!reset) {
    const { by, lastStream } = goaway!;
    const place =
      id !== null && id > (lastStream ?? Infinity) ? `whose last stream was ${lastStream}` : 'before it was sent';
    return `The ${by} sent ${nameGoaway(goaway!)}, ${place}, so stream ${id} is safe to send again on a new connection.`;
  }
  const what = `The ${reset.by} reset stream ${id} with ${reset.code}${callSite ? ` at ${callSite}` : ''}`;
  const time = limit === undefined ? '' : ` of ${formatTimeout(limit)}`;
  if (setting === GRPC_DEADLINE) return `${what}, as the call's deadline${time} ran out.`;
  if (setting) return `${what}, as ${setting}${time} ran out.`;
  if (detail) return `${what}: ${detail}.`;
  if (sweptBy?.by === reset.by && !code)
    return `${what}, as it ended the connection with ${nameGoaway(sweptBy)} and did not wait for its streams.`;
  return `${what}${code ? `, over the error ${code}` : whichSays(reset.code)}.`;
}

/**
 * What a pending request waits for. An upstream request's wait is left out if it only waits on the next hop, with no
 * timer.
 */
function waiting(story: RequestStory, now: number, isUpstream = false): string[] {
  const { connection, exchange, atServer, upstream } = story;
  const { wait, incomplete } = exchange;
  if (!wait) return incomplete ? [] : ['It waits its turn behind an earlier request on its connection.'];
  const own = explainWait(connection, wait, exchange, connection.seenUntil ?? now);
  const [far] = atServer?.exchange.outcome === 'pending' ? waiting(atServer, now, isUpstream) : [];
  const said = far ? [`At ${nameOfEnd(atServer!.connection, connection)}: ${uncapitalize(far)}`] : [];
  const passesOn = (atServer ?? upstream)?.exchange.outcome === 'pending' && PASSING_ON.includes(wait.state);
  return isUpstream && passesOn && !wait.deadline && !connection.stalled && !exchange.facts?.timerFired
    ? said
    : [own, ...said];
}

const PASSING_ON: readonly WaitingState[] = ['in_handler', 'awaiting_response'];

function onward(story: RequestStory, now: number): string[] {
  const { connection, upstream, unconnected } = story.atServer ?? story;
  const whose = story.atServer ? `At ${nameOfEnd(connection, story.connection)}: its` : 'Its';
  if (unconnected) {
    const why = explainJointClose(unconnected, undefined, now);
    return [`${whose} upstream connection to ${formatEndpoint(unconnected.server)} (${unconnected.id}) failed.`, why];
  }
  if (!upstream) return [];
  const { method, path } = upstream.exchange;
  const request = `${method} ${path} to ${hostOf(upstream.connection)} (${upstream.connection.id})`;
  const { outcome } = upstream.exchange;
  const verb = outcome === 'pending' ? 'has been ' : outcome === 'unanswered' ? '' : 'was ';
  return [
    `${whose} upstream request ${request} ${verb}${result(upstream)}.`,
    ...accounts(upstream),
    ...reasons(upstream, now, true),
  ];
}
