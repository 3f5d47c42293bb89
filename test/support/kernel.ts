// Made-up sockets and snapshots, as the kernel would list them.
import { standingOf } from '../../src/lifecycle/sockets.js';
import type { KernelSocket, TcpInfo } from '../../src/model/socket.js';
import type { Owner, Sighted, Snapshot } from '../../src/observe/kernel/snapshot.js';

export const AT = Date.parse('2026-03-01T12:00:00Z');

type Given = Partial<Omit<KernelSocket, 'info'>> & { info?: Partial<TcpInfo> | null; quietMs?: number };

/** An established one that a server on 8080 holds. `info: null` is one from /proc. */
export function socket({ quietMs = 0, info, ...rest }: Given = {}): KernelSocket {
  const times = { sentAgoMs: quietMs, receivedAgoMs: quietMs, ackedAgoMs: quietMs };
  const counts = { bytesAcked: 100, bytesReceived: 50, segmentsSent: 2, segmentSize: 1448, pathMtu: 1500 };
  const none = { segmentsResent: 0, segmentsRepeated: 0, segmentsOvertaking: 0, unsentBytes: 0 };
  return {
    state: 'ESTABLISHED',
    local: { address: '10.0.0.1', port: 8080 },
    peer: { address: '10.0.0.2', port: 40_000 },
    receiveQueue: 0,
    sendQueue: 0,
    inode: 7,
    uid: 0,
    timer: undefined,
    retries: 0,
    retryMs: undefined,
    info: info === null ? undefined : { ...times, ...counts, ...none, roundTripMs: 1, ...info },
    ...rest,
  };
}

export const processOf = (own: object = {}): Owner => ({
  kind: 'process',
  pid: 4242,
  name: 'shop',
  state: 'S',
  parent: 1,
  birth: 100,
  descriptors: 20,
  sockets: 10,
  limit: 1024,
  ...own,
});

export const SHOP = processOf();

type Each = Given | ((index: number) => Given);

/** Each is the same at a second look. */
function sighted(role: 'server' | 'client', count: number, each: Each, own: Partial<Sighted>, from: number): Sighted[] {
  return Array.from({ length: count }, (_, index) => {
    const [client, server] = [
      { address: '10.0.0.2', port: from + index },
      { address: '10.0.0.1', port: 8080 },
    ];
    const ends = role === 'server' ? { local: server, peer: client } : { local: client, peer: server };
    const one = socket({ ...ends, ...(typeof each === 'function' ? each(index) : each) });
    const rest = { listener: undefined, owner: SHOP, sharedWith: [], ports: undefined };
    return { socket: one, role, ...rest, ...standingOf(one, one, 1000), ...own };
  });
}

export const accepted = (count: number, each: Each = {}, own = {}, from = 40_000) =>
  sighted('server', count, each, own, from);
export const dialled = (count: number, each: Each = {}, own = {}, from = 40_000) =>
  sighted('client', count, each, own, from);

export const snapshotOf = (sockets: Sighted[], own: Partial<Snapshot> = {}): Snapshot => ({
  at: AT,
  namespace: 1,
  sockets,
  asked: [],
  handicap: undefined,
  denied: false,
  knowsPorts: true,
  ...own,
});
