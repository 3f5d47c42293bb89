import { explainFarEnd, explainJointClose, type FarEnd } from './both-ends.js';
import { isRoutine } from './causes.js';
import { formatCount, formatNumber, formatTime, roundMs } from './format.js';
import { traceIdOf } from './ids.js';
import { isJoinedLate, JOINED_LATE_REMARK } from './joined-late.js';
import type { ConnectionRecord, ExchangeRecord, WaitRecord } from './records.js';
import { plainSite } from './sites.js';
import type { Close, Connection, Waiting } from './views.js';
import { explainWait } from './waiting.js';

/** What a connection's view needs from other tables. */
export interface Surroundings {
  process: Connection['process'];
  /** The exchange that it waits in, or else its last one. */
  exchange: ExchangeRecord | undefined;
  listenerClosing: boolean;
  far?: FarEnd;
  /** Requests that wait for a connection of its pool. */
  queued?: number;
  /** How many are open, and those that have waited longest. */
  streams?: { count: number; longest: ExchangeRecord[] };
}

/** For a connection that was still open when its capture, snapshot or recording ended. */
export function explainAsOf({ source, seenUntil }: ConnectionRecord): string {
  if (source === 'kernel') return `That is as of ${formatTime(seenUntil!).slice(0, 19).replace('T', ' ')} UTC.`;
  return `That is as of the end of the ${source === 'capture' ? 'capture' : 'recording'}.`;
}

export function describeConnection(record: ConnectionRecord, around: Surroundings, now: number): Connection {
  const { exchange } = around;
  const until = record.closedAt ?? record.seenUntil ?? now;
  return {
    id: record.id,
    source: record.source,
    role: record.role,
    service: record.service,
    protocol: record.protocol,
    client: record.client,
    server: record.server,
    openedAt: formatTime(record.openedAt),
    durationMs: roundMs(until - record.openedAt),
    requests: record.requests,
    bytesToServer: record.bytesToServer,
    bytesToClient: record.bytesToClient,
    close: describeClose(record, around.far, now),
    waiting: describeWait(record, around, until),
    asOf: record.closedAt === null && record.seenUntil !== null ? formatTime(record.seenUntil) : null,
    lastRequest: exchange
      ? { number: exchange.number, method: exchange.method, path: exchange.path, status: exchange.status }
      : null,
    process: around.process,
    tls: record.tls,
    transport: record.transport,
    http2: record.http2,
    websocket: record.websocket,
    streams: describeStreams(record, around, until),
    peer: record.peer,
    callSite: record.callSite && plainSite(record.callSite),
    traceId: traceIdOf(record.id, 0),
    gaps: record.gaps,
    ...(record.source === 'kernel' && { lowerBounds: true }),
  };
}

function describeClose(record: ConnectionRecord, far: FarEnd | undefined, now: number): Close | null {
  const { ending, closedAt } = record;
  if (!ending || closedAt === null) return null;
  return {
    at: formatTime(closedAt),
    cause: ending.cause,
    by: ending.by,
    how: ending.how,
    inferred: ending.inferred,
    explanation: explainJointClose(record, far, now),
    routine: isRoutine(record) && far?.teller !== 'between',
    state: ending.state,
    waitedMs: ending.waitedMs === null ? null : roundMs(ending.waitedMs),
    facts: ending.facts,
  };
}

function describeWait(record: ConnectionRecord, around: Surroundings, now: number): Waiting | null {
  const { wait } = record;
  if (!wait || record.closedAt !== null) return null;
  const exchange = wait.exchange === around.exchange?.number ? around.exchange : undefined;
  const own = describeOwnWait(record, wait, exchange, now);
  const sentences = [own.explanation];
  const open = around.streams?.count ?? 0;
  if (open > 0 && exchange?.streamId) {
    sentences.push(
      `That is stream ${exchange.streamId}, ${open === 1 ? 'the only one that keeps' : `one of ${formatNumber(open)} that keep`} it open.`,
    );
  }
  const farStory = around.far && explainFarEnd(record, around.far, now);
  if (farStory) sentences.push(farStory);
  if (isJoinedLate(record)) sentences.push(JOINED_LATE_REMARK);
  if (record.seenUntil !== null) sentences.push(explainAsOf(record));
  if (around.queued) sentences.push(`Its pool has ${formatCount(around.queued, 'request')} queued for a connection.`);
  if (around.listenerClosing) sentences.push("The server's shutdown waits for this connection.");
  return { ...own, explanation: sentences.join(' '), blocksShutdown: around.listenerClosing };
}

function describeStreams(record: ConnectionRecord, { streams }: Surroundings, now: number): Connection['streams'] {
  if (!streams?.count) return null;
  const longest = streams.longest.map((stream) => {
    const { number, streamId, method, path, wait } = stream;
    return { number, streamId: streamId!, method, path, waiting: describeOwnWait(record, wait!, stream, now) };
  });
  return { open: streams.count, longest };
}

export const describeOwnWait = (
  record: ConnectionRecord,
  wait: WaitRecord,
  exchange: ExchangeRecord | undefined,
  now: number,
): Omit<Waiting, 'blocksShutdown'> => ({
  state: wait.state,
  on: wait.on,
  since: formatTime(wait.since),
  waitedMs: roundMs(now - wait.since),
  deadline: wait.deadline && {
    timer: wait.deadline.timer,
    at: formatTime(wait.deadline.at),
    setBy: wait.deadline.setBy,
  },
  explanation: explainWait(record, wait, exchange, now),
});
