// The one table behind the CLI, the dashboard, the spans and the docs. A new cause fails to compile without its sentence.
import { exitPhrase } from './exit.js';
import { capitalize, formatBytes, formatCount, formatDuration, formatNumber, formatTimeout } from './format.js';
import { closeCode, connectError, tlsRefusal } from './codes/index.js';
import { errorMeaning, nameGoaway } from './http2.js';
import { isJoinedLate, JOINED_LATE_REMARK } from './joined-late.js';
import { networkRemarks, stuckSide } from './network.js';
import {
  after,
  at,
  because,
  closed,
  duringExchange,
  idleAfter,
  remarks,
  rule,
  sentClose,
  tell,
  timer,
  timeWaited,
  type CloseStory,
} from './phrases.js';
import type { ConnectionRecord } from './records.js';
import { explainLateClose, loopOf, stallPhrase } from './stall.js';
import type { CloseCause, Side } from './terms.js';
import { describeAttempt } from './transport.js';
import { closeRemarks, explainCloseFrame, firstClose, type FirstClose } from './websocket.js';

export interface CauseInfo {
  /** A few words for a table or a legend. */
  label: string;
  /** Whether it is an ordinary way for a connection to end. */
  routine: boolean;
  /** One sentence, without its full stop. `story.probably` must be in it. */
  explain(story: CloseStory): string;
}

const routine = (label: string, explain: CauseInfo['explain']): CauseInfo => ({ label, routine: true, explain });
const trouble = (label: string, explain: CauseInfo['explain']): CauseInfo => ({ label, routine: false, explain });

/** For a refused keep-alive, which either end may act on first. */
const refused = (s: CloseStory, reason: string): string => `${closed(s)}${after(s)}, ${s.probably}because ${reason}`;

/** Joins a close to its reason. The close was seen, so "probably" goes with the reason alone. */
const guess = (s: CloseStory): string => (s.inferred ? ', probably ' : ' ');

export const CAUSES: Record<CloseCause, CauseInfo> = {
  request_connection_close: routine('request said close', (s) => refused(s, 'the request said "Connection: close"')),
  response_connection_close: routine('response said close', (s) =>
    refused(s, s.facts.detail ?? 'the response said "Connection: close"'),
  ),
  http10_no_keep_alive: routine('HTTP/1.0', (s) => refused(s, 'HTTP/1.0 was spoken without "Connection: keep-alive"')),
  http09: routine('HTTP/0.9', (s) => refused(s, 'an HTTP/0.9 response ends only with a close')),
  response_not_delimited: routine('body ended by close', (s) =>
    refused(s, 'the response had no Content-Length and was not chunked, so only a close could end it'),
  ),
  status_drops_connection: routine('status drops it', (s) =>
    refused(
      s,
      `${s.status === null ? 'its status' : `status ${s.status}`} is one that drops the connection` +
        (s.facts.setting ? ` (${s.facts.setting})` : ''),
    ),
  ),
  max_keep_alive_requests: routine('request cap', (s) =>
    refused(s, `that is the most requests that one connection may carry${rule(s, formatNumber)}`),
  ),
  expectation_refused: routine('upload declined', (s) =>
    refused(
      s,
      // Node closes after any answer that no "100 Continue" went before, even when the body came and was read.
      s.status !== null && s.status < 300
        ? 'the request said "Expect: 100-continue", and no "100 Continue" was sent'
        : `the answer was ${s.status ?? 'not 2xx'} while the body of an "Expect: 100-continue" request was unread`,
    ),
  ),
  max_swallow_size: trouble('too much unread body', (s) =>
    refused(s, `more of the request's body was unread than the server will discard${rule(s, formatBytes)}`),
  ),
  restricted_user_agent: routine('restricted user agent', (s) =>
    refused(s, 'its User-Agent matches restrictedUserAgents'),
  ),
  server_paused: routine('server paused', (s) => refused(s, 'the server was paused')),
  server_shutdown: routine('server shutdown', (s) =>
    s.facts.setting
      ? `To finish shutting down, the server ${s.probably}cut it${duringExchange(s)}${timer(s)}`
      : `${closed(s)}${duringExchange(s) || after(s)}, ${s.probably}because ${s.facts.detail ?? 'the server was shutting down'}`,
  ),

  connection_timeout: routine(
    'no first byte',
    (s) => `The server closed it after ${timeWaited(s)} without a byte from the client${timer(s)}`,
  ),
  header_timeout: trouble(
    'head timed out',
    (s) => `The server closed it because the request's head was still incomplete after ${timeWaited(s)}${timer(s)}`,
  ),
  keep_alive_timeout: routine(
    'idle timeout',
    (s) => `${closed(s, 'server')} after ${idleAfter(s)}${timer(s, 'its keep-alive timeout')}`,
  ),
  read_timeout: trouble('read timed out', (s) =>
    s.role === 'client'
      ? `The client closed it after nothing had come from the server for ${s.silence}${duringExchange(s)}${timer(s)}`
      : `The server closed it after nothing had come from the client for ${s.silence}${duringExchange(s)}${timer(s)}`,
  ),
  write_timeout: trouble('write timed out', (s) =>
    s.role === 'client'
      ? `The client closed it because the server had stopped reading the request${timer(s)}`
      : `The server closed it because the client had stopped reading the response${timer(s)}`,
  ),
  async_timeout: trouble(
    'handler timed out',
    (s) =>
      `The server closed it because the handler had not ended its response to request ${s.requests} in time${timer(s)}`,
  ),
  request_timeout: trouble(
    'request timed out',
    (s) => `${closed(s)} because request ${Math.max(1, s.requests)} was not complete in time${timer(s)}`,
  ),
  socket_timeout: trouble(
    'socket timed out',
    (s) => `${closed(s)} after ${s.silence} without a byte either way${duringExchange(s)}${timer(s)}`,
  ),

  client_closed: routine('client closed', (s) => closedBy(s, 'client')),
  client_reset: routine('client reset', (s) => resetBy(s, 'client')),
  client_aborted: trouble('client aborted', (s) =>
    s.how === 'rst' && s.role !== 'client'
      ? `${sender(s, 'client')} ${s.probably}cut it${abort(s)}`
      : `The client ${s.probably}left${s.site}${abort(s)}`,
  ),
  server_closed: routine('server closed', (s) => closedBy(s, 'server')),
  server_reset: trouble('server reset', (s) => resetBy(s, 'server')),
  server_aborted: trouble('server aborted', (s) => `${sender(s, 'server')} ${s.probably}cut it${abort(s)}`),

  invalid_request: trouble('invalid request', (s) => `${closed(s)}${guess(s)}over an invalid request${because(s)}`),
  invalid_response: trouble('invalid response', (s) => `${closed(s)}${guess(s)}over an invalid response${because(s)}`),
  header_too_large: trouble('head too large', (s) => {
    const { header, detail, setting } = s.facts;
    const unit = /count/i.test(setting ?? '') ? formatNumber : (limit: number): string => formatCount(limit, 'byte');
    const whose = s.role === 'client' && s.facts.status === undefined ? 'response' : 'request';
    const culprit = header ? `. Look at its ${header} header` : '';
    return `${closed(s)}${guess(s)}because the ${whose}'s head was too large${rule(s, unit) || (detail ? because(s) : '')}${culprit}`;
  }),
  invalid_chunk: trouble('invalid chunk', (s) => {
    const limit = rule(s, (bytes) => formatCount(bytes, 'byte'));
    return `${closed(s)}${guess(s)}over a malformed chunked body${because(s)}${limit}`;
  }),
  tls_handshake_failed: trouble(
    'TLS handshake failed',
    (s) => `The TLS handshake ${s.probably}failed${refusal(s) || because(s) || (s.facts.setting ? timer(s) : '')}`,
  ),
  tls_on_plain_port: trouble(
    'TLS on a plain port',
    (s) =>
      `${closed(s)}${guess(s)}because the client began a TLS handshake on a port that speaks no TLS: check for https:// in its URL`,
  ),
  ajp_refused: trouble('AJP refused', (s) => `The server ${s.probably}refused an AJP request${because(s)}`),

  handler_error: trouble(
    'handler error',
    (s) => `The server closed it${guess(s)}because the handler of request ${s.requests} failed${s.site}${because(s)}`,
  ),
  application_closed: trouble(
    'application closed',
    (s) => `The application ${s.probably}closed it${s.site}${s.site && at(s) ? ',' : ''}${at(s)}${because(s)}`,
  ),
  max_connections: trouble(
    'too many connections',
    (s) =>
      `The server closed it at once, ${s.probably}because it already had all the connections that it may${rule(s, formatNumber)}`,
  ),
  out_of_descriptors: trouble(
    'out of descriptors',
    (s) =>
      `The server ${s.probably}could accept no connection${connectMeaning(s)}. Node closes whoever connects at such a time, unseen, and this record stands for any who did`,
  ),
  process_exited: trouble('process exited', (s) => {
    const how = s.facts.exit ? `: the process ${exitPhrase(s.facts.exit)}` : because(s);
    return `It ${s.probably}ended with its process${at(s)}${how}`;
  }),

  connect_failed: trouble('connect failed', (s) => {
    if (!s.facts.setting)
      return `The client ${s.probably}could not connect${connectMeaning(s) || because(s) || timer(s)}`;
    const stage = s.state === 'resolving' ? 'in the name lookup, before it had sent any SYN' : 'of trying to connect';
    return `The client ${s.probably}gave up after ${timeWaited(s)} ${stage}${timer(s)}`;
  }),
  left_queue: trouble(
    'left the queue',
    (s) =>
      `The request ${s.probably}ended${s.site}${s.site && ','} after ${timeWaited(s)} in its pool's queue, without having had a connection` +
      queueLimit(s),
  ),
  pool_idle_timeout: routine(
    'pool idle timeout',
    (s) => `The client's pool closed it after ${idleAfter(s)}${timer(s, 'its idle timeout')}`,
  ),
  pool_full: routine(
    'pool full',
    (s) =>
      `The client closed it${after(s)}, ${s.probably}because its pool had no room for another idle connection${rule(s, formatNumber)}`,
  ),

  server_goaway: routine('server said GOAWAY', (s) => wentAway(s, 'server')),
  client_goaway: routine('client said GOAWAY', (s) => wentAway(s, 'client')),
  goaway_error: trouble('GOAWAY with an error', (s) => {
    const { goaway } = s.facts;
    if (!goaway) return `It was ${s.probably}ended by a GOAWAY with an error${at(s)}`;
    const meaning = errorMeaning(goaway.code);
    return `${wentAway(s, goaway.by)}${s.facts.detail ? `. ${capitalize(s.facts.detail)}` : meaning ? `. That code says that ${meaning}` : ''}`;
  }),
  ping_timeout: trouble('ping unanswered', (s) => {
    const { tookMs } = s.facts;
    const since = tookMs === undefined ? '' : ` for ${formatDuration(tookMs)}`;
    return `${closed(s)}${duringExchange(s)}${guess(s)}because its ping had gone unanswered${since}${s.facts.setting ? timer(s) : ''}`;
  }),

  middlebox_reset: trouble(
    'reset on the way',
    (s) => `Something between the two ends, such as a firewall, ${s.probably}reset it${at(s)}`,
  ),
  network_error: trouble('network error', (s) => `It ${s.probably}ended in a network error${at(s)}${because(s)}`),
  unknown: trouble('unknown', (s) => `${closed(s)}${at(s)}, for a reason that was not seen${because(s)}`),
};

const closedBy = (s: CloseStory, side: Side): string =>
  `The ${side} ${s.probably}closed it${s.site}${s.site && at(s) ? ',' : ''}${at(s)}`;

/** Only the sender's address says who reset, and a middlebox can forge that. An end is sure only of its own resets. */
const sender = ({ how, role }: CloseStory, side: Side): string =>
  how === 'rst' && role !== side ? `The ${side}, or something on the way to it,` : `The ${side}`;

const resetBy = (s: CloseStory, side: Side): string =>
  `The ${side}, or something on the way to it, ${s.probably}reset it${at(s)}`;

const wentAway = (s: CloseStory, side: Side): string =>
  `The ${side} ${s.probably}ended it with ${s.facts.goaway ? nameGoaway(s.facts.goaway) : 'a GOAWAY'}${s.site}${at(s)}`;

const abort = (s: CloseStory): string => `${duringExchange(s) || at(s)}${sentClose(s)}${because(s)}`;

function refusal({ facts, role }: CloseStory): string {
  const known = tlsRefusal(facts, role);
  return known ? `: ${known.meaning} (${known.sign})` : '';
}

/** What the connect's error code means. Empty where a timer is named, since that says more than the code. */
function connectMeaning({ facts: { code, setting, reportedAs } }: CloseStory): string {
  const known = setting === undefined && connectError(code);
  return known ? `: ${known.meaning} (${code}${reportedAs ? `, which the lookup reported as ${reportedAs}` : ''})` : '';
}

/** A WebSocket's close frame, where that caused the close and did not merely follow from something else. */
function closingFrame(connection: ConnectionRecord): FirstClose | undefined {
  const close = firstClose(connection);
  const cause = close?.by === connection.role ? 'application_closed' : undefined;
  return close && [cause, `${close.by}_closed`].includes(connection.ending?.cause) ? close : undefined;
}

/** Why it closed, or is closing, in plain words. Empty before any sign of a close. */
export function explainClose(connection: ConnectionRecord): string {
  const { ending } = connection;
  if (!ending) return '';
  // The wait is noted a moment after the lookup begins, and the lookup's own time is the one that is shown elsewhere.
  const lookupMs = ending.state === 'resolving' ? connection.transport?.lookupMs : undefined;
  const story = tell({ ...ending, waitedMs: lookupMs ?? ending.waitedMs }, connection);
  const frame = closingFrame(connection);
  // Where the network explains the close, no reason is missing.
  const plain = ending.cause === 'unknown' && stuckSide(connection) && `${closed(story)}${at(story)}`;
  return [
    `${frame ? explainCloseFrame(frame, story.probably, story.site) : plain || CAUSES[ending.cause].explain(story)}.`,
    ...closeRemarks(connection),
    ...tried(connection),
    ...remarks(story, connection.lastIdleMs),
    ...networkRemarks(connection),
    ...stallRemark(story),
    ...(isJoinedLate(connection) ? [JOINED_LATE_REMARK] : []),
  ].join(' ');
}

function stallRemark({ facts: { stall }, cause, role, by }: CloseStory): string[] {
  if (!stall) return [];
  if (cause === 'process_exited') return [`By then ${loopOf(role)} had been ${stallPhrase(stall)}.`];
  return [explainLateClose(stall, role, by !== role && by !== 'unknown')];
}

/** The limit is a time, or the queue's length. */
function queueLimit(s: CloseStory): string {
  const named = rule(s, /queue/i.test(s.facts.setting ?? '') ? formatNumber : formatTimeout);
  return s.facts.detail ? because(s) + named.replace(/^: (.*)/, ' ($1)') : named || because(s);
}

function tried({ ending, transport }: ConnectionRecord): string[] {
  const attempts = ending?.cause === 'connect_failed' ? transport?.attempts : undefined;
  return attempts ? [`For ${transport!.host}, ${attempts.map(describeAttempt).join(', and ')}.`] : [];
}

/** An ordinary cause is trouble all the same where it cost a request. */
export function isRoutine(connection: ConnectionRecord): boolean {
  const { ending } = connection;
  const frame = closingFrame(connection);
  if (frame) return closeCode(frame.code, frame.by).severity === undefined;
  if (!ending || !CAUSES[ending.cause].routine) return false;
  const { requestCrossed, mismatch, goaway, openStreams } = ending.facts;
  return !requestCrossed && !mismatch && !goaway?.refused && !(ending.cause === 'server_goaway' && openStreams);
}
