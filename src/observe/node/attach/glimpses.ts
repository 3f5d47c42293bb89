// The kernel's view of a process's connections, for what the process itself does not know: how long each has been silent.
import type { KernelSocket, TcpState } from '../../../model/socket.js';
import { Namespace } from '../../kernel/namespace.js';
import { descriptorsOf } from '../../kernel/proc.js';
import type { Glimpse } from './messages.js';

const PEER_CLOSED: TcpState[] = ['CLOSE_WAIT', 'LAST_ACK', 'CLOSING'];
const SELF_CLOSED: TcpState[] = ['FIN_WAIT1', 'FIN_WAIT2', 'LAST_ACK', 'CLOSING'];

export async function glimpsesOf(pid: number): Promise<Glimpse[]> {
  const sockets = await new Namespace(pid).look();
  const held = new Set(descriptorsOf(pid).sockets);
  return sockets.filter(({ state, inode }) => state !== 'LISTEN' && held.has(inode)).map(glimpseOf);
}

function glimpseOf({ state, inode, peer, info, sendQueue }: KernelSocket): Glimpse {
  const glimpse = { inode, peer, peerClosed: PEER_CLOSED.includes(state), selfClosed: SELF_CLOSED.includes(state) };
  if (!info || state === 'SYN_SENT') return glimpse;
  const { sentAgoMs, receivedAgoMs, ackedAgoMs, bytesReceived, bytesAcked, segmentsSent } = info;
  // A FIN is no data, but it comes with an acknowledgement or gets one.
  const closingMs = state === 'FIN_WAIT1' ? 0 : ackedAgoMs;
  const ms = Math.min(sentAgoMs, receivedAgoMs, state === 'ESTABLISHED' ? Infinity : closingMs);
  const spokeLast = sentAgoMs === receivedAgoMs ? undefined : sentAgoMs < receivedAgoMs ? 'process' : 'peer';
  return { ...glimpse, segmentsSent, quiet: { ms, received: bytesReceived, sent: bytesAcked + sendQueue, spokeLast } };
}
