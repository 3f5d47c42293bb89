// What the kernel's view of some sockets comes to, in words. One socket's record and a group of thousands share them.
import { formatBytes, formatCount, formatDuration, formatNumber } from './format.js';
import { isJoinedLate } from './joined-late.js';
import type { KernelFacts, Share, SocketCondition, TcpState } from './socket.js';
import { times } from './tcp.js';
import type { Connection } from './views.js';

/** Sockets that are in one state and one condition. */
export interface SocketStory {
  state: TcpState;
  condition: SocketCondition;
  count: number;
  /** The least that the newest and the oldest have been so. 0 is not known. */
  leastMs: number;
  mostMs: number;
  /** The kernel gave no times, so their waits are known only from comparing two snapshots. */
  untimed: boolean;
  /** Totals. */
  unreadBytes: number;
  owedBytes: number;
  readToEnd: number;
  /** The most retransmissions of any one of them. */
  retries: number;
  /** Whether TCP keep-alive is on. Undefined where they differ, or where a more urgent timer hides it. */
  keepAlive: boolean | undefined;
  /** Of listeners. A limit of 0 is not known. */
  queue?: Share;
}

export const NO_TIMERS = "The program's own timers are not known.";

/** Under this, a time says nothing but that the socket is in use. */
const WORTH_TELLING_MS = 1000;

export const storyOf = (facts: KernelFacts, ms: number, keepAlive: boolean | undefined): SocketStory => ({
  state: facts.state,
  condition: facts.condition,
  count: 1,
  leastMs: ms,
  mostMs: ms,
  untimed: facts.untimed ?? false,
  unreadBytes: facts.unreadBytes ?? 0,
  owedBytes: facts.owedBytes ?? 0,
  readToEnd: Number(facts.readToEnd ?? false),
  retries: facts.retries ?? 0,
  keepAlive,
});

/** "at least 31 s", or "at least 31 s (some for 2 h or more)". */
export function formatAtLeast(leastMs: number, mostMs: number): string {
  return `at least ${formatDuration(leastMs)}${mostMs > 2 * leastMs ? ` (some for ${formatDuration(mostMs)} or more)` : ''}`;
}

/** A connection's age or wait, for a column. */
export function formatAge(connection: Pick<Connection, 'lowerBounds' | 'transport'>, ms: number): string {
  if (!connection.lowerBounds && !isJoinedLate(connection)) return formatDuration(ms);
  return ms > 0 ? `≥ ${formatDuration(ms)}` : '?';
}

const since = ({ leastMs, mostMs }: SocketStory): string =>
  leastMs < WORTH_TELLING_MS ? '' : ` for ${formatAtLeast(leastMs, mostMs)}`;

const they = ({ count }: SocketStory, one: string, many: string): string => (count === 1 ? one : many);
const inAll = ({ count }: SocketStory, bytes: number): string => formatBytes(bytes) + (count > 1 ? ' in all' : '');
const wait = (bytes: number): string => (bytes === 1 ? 'waits' : 'wait');

const unread = (s: SocketStory): string =>
  s.unreadBytes > 0 ? ` ${inAll(s, s.unreadBytes)} ${wait(s.unreadBytes)} unread.` : '';

const repeated = ({ count, retries }: SocketStory, what: string): string =>
  retries > 0 ? `: ${what} sent again ${count > 1 && retries > 1 ? 'up to ' : ''}${times(retries)}` : '';

const backlog = ({ queue }: SocketStory): string => (queue?.limit ? ` (backlog ${formatNumber(queue.limit)})` : '');

function silence(s: SocketStory): string {
  if (s.untimed) return '';
  if (s.mostMs < WORTH_TELLING_MS) return '; in use';
  const longest = formatDuration(s.mostMs);
  return `; silent for ${formatDuration(s.leastMs) === longest ? '' : 'up to '}${longest}`;
}

/** Which half of a CLOSE_WAIT leak it is: a missing close(), or a socket that nothing reads. */
function notice(s: SocketStory): string {
  if (s.readToEnd === s.count) return ' It has read the end of input.';
  if (s.readToEnd === 0) return ' It has not read as far as that close.';
  return ` It has read the end of input on ${formatNumber(s.readToEnd)} of them.`;
}

const SENTENCES: Record<SocketCondition, (story: SocketStory) => string> = {
  listening: (s) =>
    s.queue?.used
      ? `Listening, with ${formatCount(s.queue.used, 'connection')} in the accept queue${backlog(s)}.`
      : `Listening, with an empty accept queue${backlog(s)}.`,
  queue_full: (s) =>
    `The accept queue is full, with ${formatCount(s.queue?.used ?? 0, 'connection')}${backlog(s)}: further connects get no answer.`,
  unaccepted: (s) =>
    `${they(s, 'It has', 'They have')} waited in the accept queue${since(s) || ' for a moment'}, and the process has not accepted ${they(s, 'it', 'them')}.` +
    `${s.state === 'CLOSE_WAIT' ? ` ${they(s, 'Its client has', 'Their clients have')} closed meanwhile.` : ''}${unread(s)}`,
  connecting: (s) =>
    since(s)
      ? `${they(s, 'The connect has', 'Connects have')} had no answer${since(s)}${repeated(s, 'the SYN was')}.`
      : 'Connecting.',
  handshaking: (s) =>
    s.retries > 0
      ? `The handshake is not complete${repeated(s, 'the SYN-ACK was')}. The client has not answered, or the accept queue had no room.`
      : 'The handshake is under way.',
  open: (s) => `Nothing is held up${silence(s)}.${s.keepAlive ? ' TCP keep-alive is on.' : ''}`,
  unanswered: (s) =>
    `The client sent the last data, and has had no reply${since(s)}. That may be a hung request, a long poll, or a message that needs none.`,
  silent: (s) => `Silent${since(s)} with no TCP keep-alive: if the peer is gone, the kernel will not notice.`,
  unread: (s) =>
    s.untimed
      ? `${inAll(s, s.unreadBytes)} ${wait(s.unreadBytes)} unread. Since when is not known, and a busy process always has some.`
      : `${inAll(s, s.unreadBytes)} ${wait(s.unreadBytes)} unread: this process has left input there${since(s)}.`,
  peer_not_reading: (s) =>
    `The peer is not reading: its window has been shut${since(s)}, and ${inAll(s, s.owedBytes)} ${wait(s.owedBytes)} to be sent.${unread(s)}`,
  unacknowledged: (s) =>
    `Data has gone unacknowledged${since(s)}${repeated(s, `${inAll(s, s.owedBytes)}, of which the first were`)}. The peer is gone, or packets are dropped on the way.`,
  peer_closed: (s) =>
    `The peer has closed, and this process has not${since(s) && `,${since(s)}`}.${notice(s)}${unread(s)}`,
  peer_not_closing: (s) =>
    `This process has closed its half, and the peer has not${since(s) && `,${since(s)}`}.${unread(s)}`,
  closing: () => 'Closed by this end. The kernel is finishing the close with the peer.',
  time_wait: (s) => `Closed, by this end first. The kernel forgets ${they(s, 'it', 'each')} within a minute.`,
};

export const explainSockets = (story: SocketStory): string => SENTENCES[story.condition](story);

/** "950 of its 1,024 file descriptors". */
export const descriptorShare = ({ used, limit }: Share): string =>
  `${used >= limit ? 'all' : formatNumber(used)} of its ${formatCount(limit, 'file descriptor')}`;

export const portShare = ({ used, limit }: Share): string =>
  `${used >= limit ? 'all' : formatNumber(used)} of the ${formatCount(limit, 'ephemeral port')}`;
