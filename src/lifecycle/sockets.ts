// What the kernel's counters mean for one socket. Every time here is the least that the truth can be.
import type { KernelSocket, Share, SocketCondition, TcpState } from '../model/socket.js';
import { otherSide, type Side, type WaitingState } from '../model/terms.js';
import { LASTING_MS, SHORT_SHARE, SILENT_PATIENCE } from './thresholds.js';

export interface Standing {
  condition: SocketCondition;
  /** How long it has been so. */
  forMs: number;
}

/** The first timeout of a SYN. */
const SYN_RETRY_MS = 1000;

/** Since data last moved, either way. */
export const silenceOf = ({ info, state }: KernelSocket): number | undefined =>
  // Until the handshake is done, these count from the machine's boot.
  info && state !== 'SYN_SENT' ? Math.min(info.sentAgoMs, info.receivedAgoMs) : undefined;

const hasFin = ({ state }: KernelSocket): boolean =>
  state === 'CLOSE_WAIT' || state === 'LAST_ACK' || state === 'CLOSING';

export const unreadBytesOf = (socket: KernelSocket): number =>
  Math.max(0, socket.receiveQueue - Number(hasFin(socket)));

/** Who sent the first FIN, where the state of our end tells that. */
export function closerOf(state: TcpState, own: Side): Side | undefined {
  if (state === 'CLOSE_WAIT' || state === 'LAST_ACK') return otherSide(own);
  return state === 'FIN_WAIT2' || state === 'TIME_WAIT' ? own : undefined;
}

/** Each timeout is twice the last, so those that have run out add up to nearly the present one. */
const retryingMs = ({ retries, retryMs = 0 }: KernelSocket): number => Math.floor(retryMs * (1 - 2 ** -retries));

/** No process holds it, and it has sent no FIN, so it cannot have been closed: it has yet to be accepted. */
const isQueued = ({ inode, state }: KernelSocket): boolean =>
  inode === 0 && (state === 'ESTABLISHED' || state === 'CLOSE_WAIT');

/** By its state alone, where no data is held up. */
function byState(socket: KernelSocket): Standing {
  const { state, inode, info } = socket;
  // The last ACK dates the half-close: it came with the peer's FIN, or answered ours. Keep-alive probes make it later.
  const ackedAgoMs = info?.ackedAgoMs ?? 0;
  if (state === 'CLOSE_WAIT') return { condition: 'peer_closed', forMs: ackedAgoMs };
  if (state === 'FIN_WAIT2' && inode !== 0) return { condition: 'peer_not_closing', forMs: ackedAgoMs };
  if (state === 'ESTABLISHED' && !info && socket.receiveQueue > 0) return { condition: 'unread', forMs: 0 };
  if (state === 'ESTABLISHED') return { condition: 'open', forMs: silenceOf(socket) ?? 0 };
  return { condition: state === 'TIME_WAIT' ? 'time_wait' : 'closing', forMs: 0 };
}

/** What it may be held up by, the graver first. */
function holdUps(socket: KernelSocket): Standing[] {
  const { state, timer, retries, sendQueue, info } = socket;
  const found: Standing[] = [];
  // A close that goes unanswered costs no data.
  const owes = sendQueue > (state === 'ESTABLISHED' || state === 'CLOSE_WAIT' ? 0 : 1);
  if (owes && timer === 'probe') found.push({ condition: 'peer_not_reading', forMs: info?.sentAgoMs ?? 0 });
  if (owes && timer === 'retransmit' && retries > 0)
    found.push({ condition: 'unacknowledged', forMs: retryingMs(socket) });
  // Input is read in order, so the newest byte is among the unread.
  if (state === 'ESTABLISHED' && info && socket.receiveQueue > 0)
    found.push({ condition: 'unread', forMs: info.receivedAgoMs });
  return found;
}

/** Whether nothing of what holds it up has moved between two looks. */
function stoodStill(condition: SocketCondition, a: KernelSocket, b: KernelSocket): boolean {
  if (a.state !== b.state || a.inode !== b.inode) return false;
  const read = ({ info, receiveQueue }: KernelSocket): number => (info?.bytesReceived ?? 0) - receiveQueue;
  switch (condition) {
    case 'unread':
      // A busy server can have the very same bytes waiting at every look.
      return !!a.info && !!b.info && read(a) === read(b);
    case 'peer_not_reading':
    case 'unacknowledged':
      return a.timer === b.timer && (a.info?.bytesAcked ?? a.sendQueue) === (b.info?.bytesAcked ?? b.sendQueue);
    case 'queue_full':
      return isFull(b);
    default:
      return true;
  }
}

/** Linux lets one more wait than the backlog says. */
const isFull = ({ receiveQueue, sendQueue }: KernelSocket): boolean => sendQueue > 0 && receiveQueue > sendQueue;

/** The conditions that it may be in, the graver first. The last applies if none of the others lasts. */
function candidates(socket: KernelSocket): Standing[] {
  const { state, retries, info } = socket;
  if (state === 'LISTEN') {
    const listening: Standing = { condition: 'listening', forMs: 0 };
    return isFull(socket) ? [{ condition: 'queue_full', forMs: 0 }, listening] : [listening];
  }
  if (state === 'SYN_SENT')
    return [{ condition: 'connecting', forMs: Math.max(retries * SYN_RETRY_MS, retryingMs(socket)) }];
  if (state === 'SYN_RECV') return [{ condition: 'handshaking', forMs: 0 }];
  // It has sent nothing, so this counts from its handshake.
  if (isQueued(socket)) return [{ condition: 'unaccepted', forMs: info?.sentAgoMs ?? 0 }];
  return [...holdUps(socket), byState(socket)];
}

const AT_EASE: readonly SocketCondition[] = ['listening', 'handshaking', 'open', 'unanswered', 'closing', 'time_wait'];

/** Something is held up, and not just for the moment that it takes a busy program to get to it. */
export const isLasting = ({ condition, forMs }: Standing): boolean =>
  forMs >= LASTING_MS && !AT_EASE.includes(condition);

/** `later` is the same socket at a second look, `pauseMs` on. */
export function standingOf(socket: KernelSocket, later?: KernelSocket, pauseMs = 0): Standing {
  const all = candidates(socket).map(({ condition, forMs }) => {
    const held = later && !AT_EASE.includes(condition) && stoodStill(condition, socket, later);
    return { condition, forMs: held ? Math.max(forMs, pauseMs) : forMs };
  });
  return all.find(isLasting) ?? all.at(-1)!;
}

/** Whether it takes a second look to tell if it is stuck. */
export function isInDoubt(socket: KernelSocket): boolean {
  const [gravest] = candidates(socket) as [Standing];
  if (gravest.condition === 'unread' && !socket.info) return false;
  return !AT_EASE.includes(gravest.condition) && !isLasting(gravest);
}

/** Whether TCP keep-alive is on. Undefined where a more urgent timer would hide it. */
export const hasKeepAlive = ({ timer, state }: KernelSocket): boolean | undefined =>
  (state === 'ESTABLISHED' || state === 'CLOSE_WAIT') && (timer === undefined || timer === 'keep_alive')
    ? timer !== undefined
    : undefined;

/** Whether an open socket has been silent for so long that, with nothing to probe it, its peer may be gone. */
export const isForgotten = (silenceMs: number, keepAlive: boolean | undefined, stuckAfterMs: number): boolean =>
  keepAlive === false && silenceMs >= stuckAfterMs * SILENT_PATIENCE;

/** Whether the last data came from the client. What passes within one tick of the kernel's clock has no order. */
export function clientSpokeLast({ info }: KernelSocket, own: Side): boolean {
  if (!info) return false;
  // The SYN of the end that dialled counts as a byte.
  const [sent, received] = [info.bytesAcked > Number(own === 'client'), info.bytesReceived > 0];
  return own === 'server'
    ? received && (!sent || info.receivedAgoMs < info.sentAgoMs)
    : sent && (!received || info.sentAgoMs < info.receivedAgoMs);
}

export const isShort = ({ used, limit }: Share): boolean => used >= limit * SHORT_SHARE;

/** In the words of the other sources. A listener is no connection, and a handshake is none yet. */
export const WAIT_FOR: Record<SocketCondition, WaitingState | undefined> = {
  listening: undefined,
  queue_full: undefined,
  handshaking: undefined,
  unaccepted: 'unaccepted',
  connecting: 'connecting',
  open: 'connected',
  unanswered: 'connected',
  silent: 'connected',
  unread: 'unread',
  peer_not_reading: 'write_blocked',
  unacknowledged: 'unacknowledged',
  peer_closed: 'half_closed',
  peer_not_closing: 'half_closed',
  closing: 'lingering',
  time_wait: 'lingering',
};
