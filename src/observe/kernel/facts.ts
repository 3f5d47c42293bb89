// One sighted socket in the terms that the other sources and the doctor's rules use.
import { hasKeepAlive, isLasting, LASTING_MS, silenceOf, unreadBytesOf } from '../../lifecycle/index.js';
import type { KernelFacts, TcpInfo } from '../../model/socket.js';
import type { Stuck, Tcp, TcpEnd } from '../../model/tcp.js';
import { otherSide } from '../../model/terms.js';
import type { Transport } from '../../model/transport.js';
import type { Owner, Sighted } from './snapshot.js';

export function nameOf(owner: Owner): string {
  if (owner.kind === 'process') return owner.name || `process ${owner.pid}`;
  return owner.kind === 'hidden' ? `unseen process of user ${owner.uid}` : 'no process';
}

const OWING = new Set(['peer_not_reading', 'unacknowledged']);

export function factsOf({ socket, condition, forMs }: Sighted): KernelFacts {
  const { state, info } = socket;
  const retrying = condition === 'connecting' || condition === 'unacknowledged' || condition === 'handshaking';
  // The answer to each keep-alive probe starts the kernel's count again.
  const masked = condition === 'peer_closed' && hasKeepAlive(socket) && forMs < (silenceOf(socket) ?? 0);
  return {
    state,
    condition,
    unreadBytes: (state !== 'LISTEN' && condition !== 'open' && unreadBytesOf(socket)) || undefined,
    owedBytes: OWING.has(condition) ? socket.sendQueue : undefined,
    retries: (retrying && socket.retries) || undefined,
    readToEnd: (state === 'CLOSE_WAIT' && socket.receiveQueue === 0) || undefined,
    untimed: (!info && !retrying) || masked || undefined,
    segmentsSent: info?.segmentsSent || undefined,
  };
}

function stuckOf({ socket, forMs }: Sighted): Stuck {
  const { sendQueue, retries, retryMs = 0, info } = socket;
  const heardAgoMs = info && Math.min(info.ackedAgoMs, info.receivedAgoMs);
  // Its timeouts so far add up to less than twice the present one.
  const quietMs = (heardAgoMs ?? 0) - Math.max(forMs, 2 * retryMs);
  const bytes = sendQueue - (info?.unsentBytes ?? 0);
  return {
    bytes,
    ms: forMs,
    resent: retries,
    // The kernel joins what it sends again into segments as large as it may.
    segmentBytes: info && Math.min(bytes, info.segmentSize),
    heard: (heardAgoMs ?? Infinity) < forMs || undefined,
    quietMs: quietMs >= LASTING_MS ? quietMs : undefined,
    overtaken: !!info?.segmentsOvertaking || undefined,
  };
}

/**
 * A bound on the largest segment that got through: all the bytes acknowledged, while they are less than one full
 * segment.
 */
function mostPassed({ socket: { info }, role }: Sighted): number | undefined {
  const passed = (info?.bytesAcked ?? 0) - Number(role === 'client'); // Its SYN counts as a byte.
  return info && passed >= 0 && passed < info.segmentSize ? passed : undefined;
}

const lossesOf = (info: TcpInfo): TcpEnd => ({
  mss: info.segmentSize || undefined,
  pathMtu: info.pathMtu || undefined,
  segments: info.segmentsSent || undefined,
  retransmissions: info.segmentsResent,
  needless: info.segmentsRepeated || undefined,
});

/** Undefined where nothing has happened to it. */
function tcpOf(one: Sighted): Tcp | undefined {
  const { socket, role, condition, forMs, listener } = one;
  const { info, retries } = socket;
  if (condition === 'connecting')
    return retries > 0 ? { client: { synRetries: retries, synWaitMs: forMs } } : undefined;
  if (condition === 'unaccepted') {
    // An accept queue is meant to hold connections for a moment, so only a lasting wait is reported.
    return listener?.sendQueue && isLasting(one)
      ? { acceptQueue: { waiting: listener.receiveQueue, limit: listener.sendQueue } }
      : undefined;
  }
  const tcp: Tcp = {};
  if (info?.segmentsResent) tcp[role] = lossesOf(info);
  if (condition === 'unacknowledged') tcp[role] = { ...tcp[role], stuck: stuckOf(one), largestPassed: mostPassed(one) };
  if (condition === 'peer_not_reading') tcp[otherSide(role)] = { stillShutMs: forMs };
  return (tcp.client ?? tcp.server) && tcp;
}

export function transportOf(one: Sighted): Transport {
  const { socket } = one;
  return {
    kernel: factsOf(one),
    ports: one.ports,
    roundTripMs: socket.info?.roundTripMs,
    tcp: tcpOf(one),
    tcpKeepAlive: hasKeepAlive(socket),
  };
}
