// A request and those that were made for it, on one time axis.
import { formatEndpoint } from './format.js';
import { holdsOf, lifeOf, segmentsOf, sharedHolds, type Hold, type Segment } from './phases.js';
import type { ConnectionRecord } from './records.js';
import type { Connection, Exchange, Request, TimelineEvent } from './views.js';

/** One end's record of a request. Its times count from the opening of the connection asked for. */
export interface HopEnd {
  connection: Connection;
  openedMs: number;
  exchange: Exchange;
  /** The exchange's own, and its connection's while it lasted. */
  events: TimelineEvent[];
  /** How far its times were moved, because its host's clock put it outside its other end's record. */
  movedMs: number;
}

/** One request on one socket. */
export interface Hop {
  /** 0 for the request asked for, 1 for those made for it, and so on. */
  depth: number;
  near: HopEnd;
  far: HopEnd | null;
  /** Requests that were made for it and are left out. */
  omitted: number;
}

export interface Standout extends Pick<Request, 'number' | 'streamId' | 'method' | 'path' | 'status' | 'outcome'> {
  durationMs: number;
  failed: boolean;
}

/** What to look at first on a connection, however many requests it carried. */
export interface Highlights {
  /** The request that was asked for, or else one that hangs, or else the newest that failed. */
  focus: Request | null;
  /** The focus first, and each request before those that were made for it. */
  chain: Hop[];
  /** The numbers of the failed requests, in order. With `moreFailed`, older ones were not looked at. */
  failed: number[];
  moreFailed: boolean;
  /** Slowest first, among the requests from number `slowestFrom` on. */
  slowest: Standout[];
  slowestFrom: number;
}

/** The server as its client named it, where that is known. */
export const hostOf = ({ server, transport, tls }: Pick<Connection, 'server' | 'transport' | 'tls'>): string =>
  formatEndpoint({ address: transport?.host ?? tls?.sni ?? server.address, port: server.port });

/** Whether two records' times can be compared as they are. */
export const shareAClock = (...ends: Pick<Connection, 'process' | 'source'>[]): boolean =>
  ends.every(({ process, source }) => process.host === ends[0]!.process.host && source !== 'capture');

/** When a request left or arrived, and when its response did. */
type Sighting = { startedAt: number; committedAt: number | null };

/** What to add to `far`'s times so that the shorter record lies within the longer. The delays each way are taken as equal. */
export function skewMs(near: Sighting, far: Sighting): number {
  const atStart = near.startedAt - far.startedAt;
  if (near.committedAt === null || far.committedAt === null) return atStart;
  const atAnswer = near.committedAt - far.committedAt;
  return atStart * atAnswer <= 0 ? 0 : (atStart + atAnswer) / 2;
}

/** The client's end first. */
export const endsOf = ({ near, far }: Hop): HopEnd[] =>
  !far ? [near] : far.connection.role === 'client' || near.connection.role === 'server' ? [far, near] : [near, far];

/** "gateway → orders (localhost:8080)", with addresses for the ends that recorded nothing. */
export function partiesOf(hop: Hop): { from: string; to: string } {
  const ends = endsOf(hop).map(({ connection }) => connection);
  const serviceOf = (role: ConnectionRecord['role']): string | undefined =>
    ends.find((end) => end.role === role)?.service;
  return {
    from: serviceOf('client') ?? ends[0]!.client.address ?? 'client',
    to: nameHost(serviceOf('server') ?? null, hostOf(ends[0]!)),
  };
}

export const nameHost = (service: string | null, host: string): string => (service ? `${service} (${host})` : host);

/** `nowMs` is where the bars of a connection that is still open stop, to keep them level with others read at that time. */
export function stretchesAt(end: HopEnd, nowMs?: number): { segments: Segment[]; holds: Hold[] } {
  const { connection, exchange, events, openedMs } = end;
  const life = lifeOf(connection, exchange, openedMs);
  if (life.open && !connection.asOf) life.endMs = nowMs ?? life.endMs;
  const segments = segmentsOf(exchange, life);
  const own = events.filter((event) => event.exchange !== undefined);
  return { segments, holds: holdsOf(exchange, segments, own, sharedHolds(events)) };
}
