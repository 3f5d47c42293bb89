// A snapshot as connection records.
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { closerOf, isShort, silenceOf, WAIT_FOR } from '../../lifecycle/index.js';
import { connectionId, tagFrom } from '../../model/ids.js';
import type { ConnectionRecord, EndingRecord } from '../../model/records.js';
import type { SnapshotRecords } from '../../model/snapshot.js';
import { otherSide, type Side } from '../../model/terms.js';
import { STATES } from '../../model/waiting.js';
import { nameOf, transportOf } from './facts.js';
import { bootId } from './proc.js';
import type { Owner, Sighted, Snapshot } from './snapshot.js';

const endingBy = (by: Side): EndingRecord => ({
  cause: `${by}_closed`,
  inferred: false,
  facts: {},
  by,
  how: 'fin',
  shutAt: null,
  state: null,
  waitedMs: null,
  silenceMs: null,
});

/** What has closed is no longer a connection, unless data is stuck in it or its port is wanted. */
const isRecorded = ({ condition, ports }: Sighted): boolean =>
  WAIT_FOR[condition] !== undefined && (WAIT_FOR[condition] !== 'lingering' || ports !== undefined);

function toRecord(one: Sighted, id: string, at: number): ConnectionRecord {
  const { socket, role, condition, forMs, owner } = one;
  const { local, peer, info, state: tcpState } = socket;
  const state = WAIT_FOR[condition]!;
  const silenceMs = silenceOf(socket) ?? forMs;
  const closer = closerOf(tcpState, role);
  // The SYN of the end that dialled, and a FIN, each count as a byte.
  const sent = Math.max(0, (info?.bytesAcked ?? 0) - Number(role === 'client') - Number(tcpState === 'FIN_WAIT2'));
  const received = Math.max(0, (info?.bytesReceived ?? 0) - Number(closer === otherSide(role)));
  const isServer = role === 'server';
  return {
    id,
    source: 'kernel',
    role,
    service: nameOf(owner),
    protocol: 'tcp',
    client: isServer ? peer : local,
    server: isServer ? local : peer,
    listener: null,
    pool: null,
    tls: null,
    transport: transportOf(one),
    http2: null,
    websocket: null,
    peer: null,
    callSite: null,
    sampled: false,
    openedAt: at - Math.max(forMs, silenceMs),
    requests: 0,
    bytesToServer: isServer ? received : sent,
    bytesToClient: isServer ? sent : received,
    lastByteAt: at - silenceMs,
    lastStatus: null,
    lastIdleMs: null,
    maxIdleMs: null,
    gaps: 0,
    wait: { state, on: STATES[state].on(role, closer ?? 'unknown'), since: at - forMs, exchange: null, deadline: null },
    ending: closer && state === 'half_closed' ? endingBy(closer) : null,
    closedAt: null,
    seenUntil: at,
  };
}

const isSameSocket = (a: ConnectionRecord, b: ConnectionRecord): boolean =>
  a.server.port === b.server.port && a.server.address === b.server.address && a.client.address === b.client.address;

/** Where both ends of a connection are in the namespace, it is at least as old as either says. */
function pairEnds(records: readonly ConnectionRecord[]): void {
  const byPort = new Map<number | null, ConnectionRecord[]>();
  for (const record of records) {
    if (record.role === 'client' && !byPort.get(record.client.port)?.push(record))
      byPort.set(record.client.port, [record]);
  }
  for (const server of records) {
    const client =
      server.role === 'server' && byPort.get(server.client.port)?.find((other) => isSameSocket(server, other));
    if (!client) continue;
    [client.peer, server.peer] = [server.id, client.id];
    client.openedAt = server.openedAt = Math.min(client.openedAt, server.openedAt);
  }
}

/** A finding is about one listener or peer, so a shortage goes with the one that has most of the process's sockets. */
function noteShortage(owner: Owner, connections: readonly ConnectionRecord[]): void {
  if (owner.kind !== 'process' || owner.limit === undefined) return;
  const descriptors = { used: owner.descriptors, limit: owner.limit };
  if (!isShort(descriptors)) return;
  const places = new Map<string, ConnectionRecord[]>();
  for (const record of connections) {
    const place = `${record.role === 'server' ? '' : record.server.address} ${record.server.port}`;
    if (!places.get(place)?.push(record)) places.set(place, [record]);
  }
  const [largest = []] = [...places.values()].sort((a, b) => b.length - a.length);
  for (const { transport } of largest) transport!.descriptors = descriptors;
}

/** Ids and tags are the same in every snapshot that has the socket or the process. */
export function recordsOf({ at, port, namespace, sockets, asked }: Snapshot): SnapshotRecords {
  const host = hostname();
  const where = `${host} ${bootId()} ${namespace}`;
  const tags = new Map<string, string>();
  const tagOf = (name: string): string => {
    if (!tags.has(name)) tags.set(name, tagFrom(createHash('sha256').update(`${where} ${name}`).digest()));
    return tags.get(name)!;
  };

  const owned = new Map<Owner, ConnectionRecord[]>(asked.map((owner) => [owner, []]));
  for (const one of sockets) {
    if (!owned.has(one.owner)) owned.set(one.owner, []);
    if (!isRecorded(one)) continue;
    const { role, socket } = one;
    const [client, server] = role === 'server' ? [socket.peer, socket.local] : [socket.local, socket.peer];
    const id = connectionId(tagOf(`${role} ${client.address} ${server.address} ${server.port}`), client.port);
    const record = toRecord(one, id, at);
    owned.get(one.owner)!.push(record);
  }
  pairEnds([...owned.values()].flat());

  const processes = Array.from(owned, ([owner, connections]) => {
    noteShortage(owner, connections);
    const [service, pid] = [nameOf(owner), owner.kind === 'process' ? owner.pid : 0];
    const tag = tagOf(owner.kind === 'process' ? `${pid} ${owner.birth}` : service);
    const recorded = {
      command: service,
      startedAt: at,
      until: at,
      droppedRecords: 0,
      droppedSpans: 0,
      dropReason: null,
    };
    return { process: { tag, service, host, pid, shortfall: null, sampleRatio: null, recorded }, connections };
  });
  return { at, port, processes };
}
