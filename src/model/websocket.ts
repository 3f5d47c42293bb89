// What is kept of a WebSocket, and the words for it. Never a message, or the text of a close.
import { closeCode } from './codes/index.js';
import { formatCount, formatDuration } from './format.js';
import type { ConnectionRecord } from './records.js';
import { otherSide, SIDES, type Side } from './terms.js';

/** What one end has sent. Times are milliseconds since the connection opened. */
export interface WebSocketEnd {
  pings?: number;
  lastPingMs?: number;
  lastPongMs?: number;
  /** Its first ping since the other end's last pong. */
  unansweredPingMs?: number;
  /** The longest that one of its pings has waited for a pong that came. */
  slowestPongMs?: number;
  closeMs?: number;
  /** Missing where its close frame had no code. */
  closeCode?: number;
  /** Its frames could not be followed past a gap or a malformed one, so what is missing here proves nothing. */
  lost?: boolean;
}

export interface WebSocketInfo {
  /** Who sent the first close frame. The other's is only an answer. */
  closedBy?: Side;
  client: WebSocketEnd;
  server: WebSocketEnd;
}

/** No sooner than this is a pong late, however quick the earlier ones were. */
const LEAST_PONG_WAIT_MS = 100;

export interface FirstClose {
  by: Side;
  code: number | undefined;
}

export function firstClose({ websocket }: Pick<ConnectionRecord, 'websocket'>): FirstClose | undefined {
  return websocket?.closedBy && { by: websocket.closedBy, code: websocket[websocket.closedBy].closeCode };
}

const codeOrNone = (code: number | undefined): string => (code === undefined ? 'no code' : `code ${code}`);

/** "code 1009, message too big: ...". */
export const describeCode = ({ by, code }: FirstClose): string => `${codeOrNone(code)}, ${closeCode(code, by).meaning}`;

export interface MissedPong {
  pinger: Side;
  waitedMs: number;
}

/** A ping whose pong was overdue when the connection began to close, or else at `now`. */
export function missedPong(connection: ConnectionRecord, now: number): MissedPong | undefined {
  const { websocket, ending, closedAt, openedAt } = connection;
  if (!websocket) return undefined;
  const { closedBy } = websocket;
  const untilMs = (closedBy && websocket[closedBy].closeMs) ?? (ending?.shutAt ?? closedAt ?? now) - openedAt;
  for (const pinger of SIDES) {
    const { unansweredPingMs = Infinity, slowestPongMs = 0 } = websocket[pinger];
    const waitedMs = untilMs - unansweredPingMs;
    const isLate = waitedMs >= Math.max(LEAST_PONG_WAIT_MS, 2 * slowestPongMs);
    if (isLate && !websocket[otherSide(pinger)].lost) return { pinger, waitedMs };
  }
  return undefined;
}

/** In place of the cause's own sentence. `site` is " at app.js:12", or empty. */
export const explainCloseFrame = (close: FirstClose, probably: string, site: string): string =>
  `The ${close.by} ${probably}closed the WebSocket${site} with ${describeCode(close)}`;

/** Sentences that follow the one for its close. */
export function closeRemarks(connection: ConnectionRecord): string[] {
  const { websocket, closedAt, openedAt } = connection;
  if (!websocket) return [];
  const { closedBy } = websocket;
  const missed = missedPong(connection, openedAt);
  const said = missed ? [`The ${missed.pinger}'s ping had had no pong for ${formatDuration(missed.waitedMs)}.`] : [];
  if (closedAt === null) return said;
  const silent = SIDES.filter((side) => websocket[side].closeMs === undefined);
  const lost = silent.filter((side) => websocket[side].lost);
  if (lost.length > 0) said.push(`The ${lost.join("'s and the ")}'s frames could not be followed to the end.`);
  else if (!closedBy) said.push('No close frame came, which an application sees as code 1006.');
  else if (silent.length > 0) said.push(`No close frame came back from the ${otherSide(closedBy)}.`);
  return said;
}

/** Why an open one is open. */
export function explainOpenWebSocket(connection: ConnectionRecord, websocket: WebSocketInfo, now: number): string {
  const close = firstClose(connection);
  if (close) {
    const other = otherSide(close.by);
    const rest = websocket[other].closeMs === undefined ? `the ${other} has not answered` : 'TCP has yet to close';
    return `the ${close.by} has sent a WebSocket close frame with ${codeOrNone(close.code)}, and ${rest}`;
  }
  const open = 'it is a WebSocket, and stays open until one end closes';
  if (SIDES.some((side) => websocket[side].lost)) return open;
  const pings = SIDES.flatMap((side) => {
    const { lastPingMs, unansweredPingMs } = websocket[side];
    const since = (ms: number): string => formatDuration(Math.max(0, now - connection.openedAt - ms));
    if (unansweredPingMs !== undefined) return `the ${side}'s ping has had no pong for ${since(unansweredPingMs)}`;
    return lastPingMs === undefined ? [] : `the ${side}'s last ping, ${since(lastPingMs)} ago, was answered`;
  });
  return `${open}; ${pings.join(', and ') || 'neither has sent a ping frame'}`;
}

export interface FrameEvent {
  type: 'ping' | 'pong' | 'closeFrame';
  time: number;
  summary: string;
  facts: { by: Side; code?: string };
}

/** Each end's last ping and pong, and its close frame. */
export function frameEvents({ websocket, openedAt }: ConnectionRecord): FrameEvent[] {
  if (!websocket) return [];
  const events: FrameEvent[] = [];
  const add = (type: FrameEvent['type'], ms: number | undefined, summary: string, facts: FrameEvent['facts']): void => {
    if (ms !== undefined) events.push({ type, time: openedAt + ms, summary, facts });
  };
  // In the order of cause and effect, for frames that share a time.
  for (const by of SIDES) {
    const { pings = 1, lastPingMs, unansweredPingMs } = websocket[by];
    const unanswered = unansweredPingMs !== undefined && !websocket[otherSide(by)].lost ? ', unanswered' : '';
    add(
      'ping',
      lastPingMs,
      `${pings > 1 ? `last of ${formatCount(pings, 'ping')}` : 'ping'} from the ${by}${unanswered}`,
      { by },
    );
  }
  for (const by of SIDES) add('pong', websocket[by].lastPongMs, `last pong from the ${by}`, { by });
  for (const by of websocket.closedBy ? [websocket.closedBy, otherSide(websocket.closedBy)] : []) {
    const { closeMs, closeCode: code } = websocket[by];
    const facts = code === undefined ? { by } : { by, code: String(code) };
    add('closeFrame', closeMs, `close frame from the ${by}, ${codeOrNone(code)}`, facts);
  }
  return events;
}
