// Two records of one connection, made at different moments, as one.
import type { Imported } from './imported.js';
import type { ConnectionRecord } from './records.js';

/** A real close beats one that was guessed from a process's silence, and that beats being open. */
function certainty({ closedAt, ending }: ConnectionRecord): number {
  if (closedAt === null) return 0;
  return ending?.cause === 'process_exited' && ending.inferred ? 1 : 2;
}

/** Above 0 where `a` tells of a later moment than `b`, and below 0 where of an earlier one. */
export function compareKnowledge(a: ConnectionRecord, b: ConnectionRecord): number {
  // Of two readings of one capture, that with the keys has the requests.
  const read = a.source === 'capture' ? a.requests - b.requests : 0;
  if (a.closedAt !== null || b.closedAt !== null) return certainty(a) - certainty(b) || read;
  return (a.seenUntil ?? 0) - (b.seenUntil ?? 0) || Number(a.wait !== null) - Number(b.wait !== null);
}

/** `later` may come from a request's span, which says little of its connection, so what `earlier` knew is kept. */
export function combine(earlier: ConnectionRecord, later: ConnectionRecord): ConnectionRecord {
  if (later.closedAt !== null) return later;
  const newest = later.requests >= earlier.requests ? later : earlier;
  return {
    ...later,
    tls: (later.tls ?? earlier.tls) && { ...earlier.tls, ...later.tls },
    http2: later.http2 ?? earlier.http2,
    websocket: later.websocket ?? earlier.websocket,
    transport: later.transport ?? earlier.transport,
    callSite: later.callSite ?? earlier.callSite,
    requests: newest.requests,
    lastStatus: newest.lastStatus,
    maxIdleMs: later.maxIdleMs ?? earlier.maxIdleMs,
    bytesToServer: Math.max(later.bytesToServer, earlier.bytesToServer),
    bytesToClient: Math.max(later.bytesToClient, earlier.bytesToClient),
  };
}

/** Whether a part tells only of finished requests, and that their connection was open. */
const isBrief = ({ connection: { wait, ending }, exchanges, events, listener, pool }: Imported): boolean =>
  !wait &&
  !ending &&
  !listener &&
  !pool &&
  events.length === 0 &&
  exchanges.every(({ decidedAt }) => decidedAt !== null);

/** Merges the brief parts of each connection into one, so that its row is not written again for every request. */
export function foldBrief(parts: readonly Imported[]): Imported[] {
  const alike = new Map<unknown, Imported[]>();
  for (const part of parts) {
    const { id, openedAt, role } = part.connection;
    const name = isBrief(part) ? `${id} ${openedAt} ${role} ${part.process.shortfall}` : part;
    if (!alike.get(name)?.push(part)) alike.set(name, [part]);
  }
  return Array.from(alike.values(), (group) => ({
    ...group[0]!,
    connection: group
      .map(({ connection }) => connection)
      .sort(compareKnowledge)
      .reduce(combine),
    exchanges: [...new Map(group.flatMap(({ exchanges }) => exchanges).map((one) => [one.number, one])).values()],
  }));
}
