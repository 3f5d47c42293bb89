import { CAUSES } from './causes.js';
import type { Facts } from './facts.js';
import { DECRYPTIONS } from './decryption.js';
import {
  capitalize,
  formatBytes,
  formatCount,
  formatDuration,
  formatNumber,
  formatRequest,
  formatTimeout,
} from './format.js';
import { atLeastIfJoined, isJoinedLate } from './joined-late.js';
import { explainStuck, LOOKS_THE_SAME, seesDelivery, stuckSide } from './network.js';
import type { ConnectionRecord, ExchangeRecord, WaitRecord } from './records.js';
import { explainSockets, NO_TIMERS, storyOf } from './socket-words.js';
import { explainOngoing } from './stall.js';
import { nodeMargin, whoSet } from './set-by.js';
import { otherSide, type Closer, type Role, type WaitedOn, type WaitingState } from './terms.js';
import { describeAttempt } from './transport.js';
import { explainOpenWebSocket } from './websocket.js';

interface WaitStory {
  connection: ConnectionRecord;
  on: WaitedOn;
  /** Missing between exchanges, and for one that was not kept. */
  exchange: ExchangeRecord | undefined;
  /** "GET /slow", or "the request". */
  request: string;
  now: number;
}

export interface StateInfo {
  label: string;
  /** Whom it waits on, unless the source says otherwise. */
  on(role: Role, shutBy: Closer): WaitedOn;
  explain(story: WaitStory): string;
}

/** To follow "waiting on". */
export const whom = (on: WaitedOn): string => (on === 'either' ? 'either end' : `the ${on}`);

const peer = (role: Role): WaitedOn => (role === 'observer' ? 'either' : otherSide(role));
/** Our own end is the application. */
const end = (side: WaitedOn, role: Role): WaitedOn => (side === role ? 'application' : side);

/** The message that a shut window holds up. */
const heldUp = ({ on, connection, request }: WaitStory): string =>
  `the ${(on === 'application' ? connection.role : on) === 'client' ? 'response to' : 'body of'} ${request}`;

function explainSocket({ on, connection: { protocol, callSite, transport, server } }: WaitStory): string {
  const { package: name, spokeLast, holdsProcess, tcpKeepAlive } = transport ?? {};
  const opened = `${name ? ` by ${name}` : ''}${callSite ? ` at ${callSite}` : ''}`;
  const socket = `this ${protocol} socket${opened && `, opened${opened},`}`;
  return [
    on === 'application' ? `it is not reading what ${socket} has received` : `${socket} is silent`,
    spokeLast && `the ${spokeLast} spoke last`,
    tcpKeepAlive === false && server.port !== null && 'TCP keep-alive is off',
    holdsProcess && 'it keeps the process alive',
  ]
    .filter(Boolean)
    .join('; ');
}

export const STATES: Record<WaitingState, StateInfo> = {
  queued: { label: 'queued', on: () => 'pool', explain: ({ request }) => `no connection is free for ${request}` },
  resolving: {
    label: 'name lookup',
    on: () => 'resolver',
    explain: ({ connection: { server } }) =>
      `the lookup of ${server.address} has not finished, so no SYN has been sent`,
  },
  connecting: {
    label: 'connecting',
    on: () => 'server',
    explain: ({ connection: { transport } }) =>
      ['it has not accepted the connection yet', ...(transport?.attempts ?? []).map(describeAttempt)].join('; '),
  },
  tls_handshake: { label: 'TLS handshake', on: peer, explain: () => 'the TLS handshake has not finished' },
  awaiting_first_byte: {
    label: 'no request yet',
    on: (role) => end('client', role),
    explain: ({ on, connection }) =>
      on === 'application' && connection.role === 'server'
        ? 'the server is paused, and has taken no request from it'
        : 'it has connected, but sent no request',
  },
  reading_head: {
    label: 'reading head',
    on: (role) => (role === 'client' ? 'server' : 'client'),
    explain: ({ on }) => `the ${on === 'server' ? 'response' : 'request'}'s head is incomplete`,
  },
  reading_body: {
    label: 'reading body',
    on: (role) => end('client', role),
    explain({ exchange, on, connection, request }) {
      if (on === 'server' && connection.role === 'client') return `${responseSoFar(exchange)} for ${request}`;
      const unread = on === 'application' && connection.role === 'server';
      return unread ? `it is not reading the body of ${request}; ${bodySoFar(exchange)}` : bodySoFar(exchange);
    },
  },
  in_handler: {
    label: 'in handler',
    on: (role) => end('server', role),
    explain: ({ request }) => `the handler has not answered ${request}`,
  },
  streaming: {
    label: 'streaming',
    on: (role) => end('server', role),
    explain: ({ on, connection, request, exchange }) =>
      on === end('client', connection.role)
        ? `it is taking the response to ${request} more slowly than that is written; ${responseSoFar(exchange)}`
        : `the response to ${request} has begun but not ended; ${responseSoFar(exchange)}`,
  },
  write_blocked: {
    label: 'write blocked',
    on: peer,
    explain: ({ on, request, connection }) =>
      on === 'client' && connection.requests > 0
        ? `it is not reading the response to ${request} as fast as that is written`
        : 'it is not reading as fast as the other end writes',
  },
  swallowing: {
    label: 'discarding body',
    on: (role) => end('client', role),
    explain: ({ exchange, on, connection }) => {
      const rest =
        on === 'application' && connection.role === 'server' ? 'is neither read nor discarded' : 'is being discarded';
      return `the response is written, and the rest of the request's body ${rest}; ${bodySoFar(exchange)}`;
    },
  },
  idle_keep_alive: {
    label: 'idle',
    on: (role) => end('client', role),
    explain: ({ connection }) =>
      connection.requests === 0 || isJoinedLate(connection)
        ? 'it is idle, and kept alive for a request'
        : `it is idle after request ${formatNumber(connection.requests)}, and kept alive for another`,
  },
  upgraded: {
    label: 'upgraded',
    on: () => 'either',
    explain({ connection, now }) {
      const { protocol, role, websocket, tls } = connection;
      if (tls?.decryption && tls.decryption !== 'decrypted')
        return `it carries TLS (${DECRYPTIONS[tls.decryption]}), and stays open until one end closes`;
      if (websocket) return explainOpenWebSocket(connection, websocket, now);
      return role === 'observer' && !protocol.startsWith('http/1')
        ? `it carries ${protocol === 'unknown' ? 'bytes that are not decoded' : protocol}, and stays open until one end closes`
        : 'it has left HTTP/1, and stays open until one end closes';
    },
  },
  half_closed: {
    label: 'half closed',
    on: (role, shutBy) => (shutBy === 'unknown' ? 'either' : end(otherSide(shutBy), role)),
    explain({ connection: { ending } }) {
      if (!ending || ending.by === 'unknown') return 'one end has closed its half, and the other has not';
      const reason = ['unknown', `${ending.by}_closed`].includes(ending.cause)
        ? ''
        : ` (${ending.inferred ? 'probably ' : ''}${CAUSES[ending.cause].label})`;
      return `the ${ending.by} has closed its half${reason}, and the ${otherSide(ending.by)} has not`;
    },
  },
  awaiting_response: {
    label: 'awaiting response',
    on: (role) => end('server', role),
    explain: ({ request, connection }) =>
      seesDelivery(connection) ? `it has not answered ${request}` : `no answer to ${request} has come`,
  },
  response_unread: {
    label: 'response unread',
    on: (role) => end('client', role),
    explain: ({ request, exchange }) =>
      `nobody is reading the response to ${request}${exchange?.callSite ? `, made at ${exchange.callSite}` : ''}`,
  },
  stream_queued: {
    label: 'stream queued',
    on: () => 'server',
    explain({ request, connection }) {
      const limit = connection.http2?.server?.maxConcurrentStreams;
      const allowed = limit === undefined ? 'no more streams' : `only ${formatCount(limit, 'stream')}`;
      return `${request} is not yet sent, since the server allows ${allowed} at once (SETTINGS_MAX_CONCURRENT_STREAMS)`;
    },
  },
  window_shut: {
    label: 'window shut',
    on: peer,
    explain: (story) => `it is not reading ${heldUp(story)}, so the stream's flow-control window is shut`,
  },
  connection_window_shut: {
    label: 'connection window shut',
    on: peer,
    explain: (story) => `the flow-control window that all its streams share is shut, which holds up ${heldUp(story)}`,
  },
  connected: { label: 'connected', on: () => 'either', explain: explainSocket },
  unaccepted: {
    label: 'in accept queue',
    on: () => 'application',
    explain: () => 'it has not accepted the connection',
  },
  unread: { label: 'input unread', on: () => 'application', explain: () => 'it is not reading what has come' },
  unacknowledged: { label: 'unacknowledged', on: peer, explain: () => 'it has not acknowledged what was sent' },
  lingering: {
    label: 'lingering',
    on: () => 'either',
    explain: () => 'it is closed, and the kernel still keeps its port',
  },
  unknown: {
    label: 'not followed',
    on: () => 'either',
    explain: () => 'its last bytes are missing or could not be decoded, so it is not known whose turn it is',
  },
};

/** Why it is still open at `now`, in plain words. */
export function explainWait(
  connection: ConnectionRecord,
  wait: WaitRecord,
  exchange: ExchangeRecord | undefined,
  now: number,
): string {
  const kernel = connection.transport?.kernel;
  if (kernel)
    return `${explainSockets(storyOf(kernel, now - wait.since, connection.transport?.tcpKeepAlive))} ${NO_TIMERS}`;
  const request = exchange?.method ? formatRequest(exchange) : 'the request';
  const story = { connection, on: wait.on, exchange, request, now };
  const stuck = stuckSide(connection);
  if (stuck) {
    const end = connection.transport!.tcp![stuck]!;
    const closing = connection.ending ? ` ${capitalize(STATES.half_closed.explain(story))}.` : '';
    return `Waiting on the network for ${formatDuration(end.stuck!.ms)}: ${explainStuck(stuck, end)}.${closing} ${deadline(connection, wait, now)}`;
  }
  const what = STATES[wait.state].explain(story);

  const stall = connection.stalled ? ` ${explainOngoing(connection.stalled, connection.role)}` : '';
  const doubt = wait.state === 'write_blocked' && !seesDelivery(connection) ? ` ${LOOKS_THE_SAME}` : '';
  return `Waiting on ${whom(wait.on)} for ${atLeastIfJoined(connection, wait.since)}${formatDuration(now - wait.since)}: ${what}.${doubt} ${ignored(wait, exchange)}${deadline(connection, wait, now)}${stall}`;
}

/** A timer that has fired since the wait began, and left it as it was. */
function ignored({ since }: WaitRecord, exchange: ExchangeRecord | undefined): string {
  const fired = exchange?.facts?.timerFired;
  return fired && fired.at >= since ? `${explainIgnored(fired)} ` : '';
}

export const explainIgnored = (fired: NonNullable<Facts['timerFired']>): string =>
  `Its ${fired.setting} (${formatTimeout(fired.limit)}${whoSet(fired)}) fired, and nothing closed the ${fired.setting.startsWith('stream.') ? 'stream' : 'socket'}.`;

function deadline({ role }: ConnectionRecord, wait: WaitRecord, now: number): string {
  // An observer cannot see the timers at either end.
  if (!wait.deadline) return role === 'observer' ? 'No timer is known to end this.' : 'No timer will end this.';
  const { timer, timeoutMs, at, setBy } = wait.deadline;
  const margin =
    wait.state === 'idle_keep_alive' ? nodeMargin({ setting: timer, limit: timeoutMs }, at - wait.since) : '';
  const setting = `${timer} (${formatTimeout(timeoutMs)}${whoSet({ setting: timer, setBy })}${margin})`;
  return at >= now
    ? `At the latest, ${setting} ends this in ${formatDuration(at - now)}.`
    : `The timer for ${setting} was due ${formatDuration(now - at)} ago.`;
}

function bodySoFar(exchange: ExchangeRecord | undefined): string {
  if (!exchange) return "the request's body is incomplete";
  const { requestBytes, requestLength } = exchange;
  const total = requestLength === null ? '' : ` of ${formatNumber(requestLength)}`;
  return `${formatNumber(requestBytes)}${total} body bytes have come`;
}

function responseSoFar(exchange: ExchangeRecord | undefined): string {
  if (!exchange) return 'its body is incomplete';
  const { responseBytes, responseLength } = exchange;
  return `${formatBytes(responseBytes)}${responseLength === null ? '' : ` of ${formatBytes(responseLength)}`} so far`;
}
