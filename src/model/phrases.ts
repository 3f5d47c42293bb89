// The parts that close sentences are made of. Each gives the empty string, or says less, where a fact is missing.
import type { Facts } from './facts.js';
import { formatBytes, formatCount, formatDuration, formatNumber, formatTimeout } from './format.js';
import { nameGoaway } from './http2.js';
import type { ConnectionRecord, EndingRecord } from './records.js';
import { nodeMargin, whoSet } from './set-by.js';
import type { Role, Side, WaitingState } from './terms.js';

export interface CloseStory extends EndingRecord {
  role: Role;
  requests: number;
  protocol: string;
  status: number | null;
  /** "probably " for an inferred cause. */
  probably: string;
  /** " at app.js:12". */
  site: string;
  /** How long no byte had moved. */
  silence: string;
}

export function tell(ending: EndingRecord, { role, requests, lastStatus, protocol }: ConnectionRecord): CloseStory {
  const { facts, silenceMs } = ending;
  const silentMs = silenceMs ?? facts.limit;
  return {
    ...ending,
    role,
    requests,
    protocol,
    status: facts.status ?? lastStatus,
    probably: ending.inferred ? 'probably ' : '',
    site: facts.callSite ? ` at ${facts.callSite}` : '',
    silence: silentMs === undefined ? 'a while' : formatDuration(silentMs),
  };
}

/** "The server closed it". `usual` is who closes for this cause, where the first FIN or RST was not seen. */
export function closed({ by, how }: CloseStory, usual?: Side): string {
  const side = by === 'unknown' ? usual : by;
  return side ? `The ${side} ${how === 'rst' ? 'reset' : 'closed'} it` : 'It ended';
}

export const after = ({ requests }: CloseStory): string =>
  requests === 0 ? '' : ` after request ${formatNumber(requests)}`;

export function timeWaited({ waitedMs, facts }: CloseStory): string {
  const ms = waitedMs ?? facts.limit;
  return ms === undefined ? 'a while' : formatDuration(ms);
}

/** "5.0 s idle following request 3". */
export function idleAfter(story: CloseStory): string {
  const idle = story.state === 'idle_keep_alive' ? `${timeWaited(story)} idle` : 'idling';
  // A request that crossed the close may have been counted, but the idle time came before it.
  const answered = story.requests - Number(story.facts.requestCrossed === true && story.status === null);
  return answered <= 0 ? idle : `${idle} following request ${formatNumber(answered)}`;
}

const DURING: Partial<Record<WaitingState, (request: string) => string>> = {
  reading_head: () => " inside a request's head",
  reading_body: (request) => ` inside the body of ${request}`,
  in_handler: (request) => ` before ${request} was answered`,
  awaiting_response: (request) => ` before ${request} was answered`,
  streaming: (request) => ` during the response to ${request}`,
  write_blocked: (request) => ` while writes for ${request} were blocked`,
  swallowing: (request) => ` while the unread body of ${request} was being discarded`,
  response_unread: (request) => ` while the response to ${request} lay unread`,
};

export function duringExchange({ state, requests, facts, protocol }: CloseStory): string {
  if (facts.openStreams) return ` while ${formatCount(facts.openStreams, 'stream was', 'streams were')} open`;
  if (state === 'write_blocked' && requests === 0) return ' while a write was blocked';
  // The newest stream need not be one that was still open.
  const request = protocol === 'http/2' && requests > 1 ? 'a stream' : `request ${formatNumber(Math.max(1, requests))}`;
  return (state && DURING[state]?.(request)) ?? '';
}

/** Where in its life the connection was. */
export function at(story: CloseStory): string {
  switch (story.state) {
    case 'queued':
      return ` after ${timeWaited(story)} in its pool's queue`;
    case 'resolving':
      return ' during the name lookup';
    case 'connecting':
      return ' while it was connecting';
    case 'tls_handshake':
      return ' during the TLS handshake';
    case 'awaiting_first_byte':
      return ` after ${timeWaited(story)}, before any request`;
    case 'idle_keep_alive':
      return ` after ${idleAfter(story)}`;
    case 'upgraded':
    case 'connected':
      return story.silenceMs === null ? '' : ` ${story.silence} after the last byte`;
    default:
      return duringExchange(story) || after(story);
  }
}

export const sentClose = ({ how, inferred }: CloseStory): string =>
  how === 'none' ? '' : `, with a ${how === 'rst' ? 'reset' : inferred ? 'FIN that could be a half-close' : 'FIN'}`;

/** ": maxKeepAliveRequests is 100". */
export function rule({ facts }: CloseStory, format: (limit: number) => string): string {
  const { setting, limit } = facts;
  if (setting === undefined) return '';
  return limit === undefined ? ` (${setting}${whoSet(facts)})` : `: ${setting} is ${format(limit)}${whoSet(facts)}`;
}

/** The timer that fired, or a guess at it. */
export function timer(story: CloseStory, guess = 'a timeout'): string {
  const { facts, silenceMs, waitedMs } = story;
  // A stall holds a timer up too, and has its own sentence.
  const margin = facts.stall ? '' : nodeMargin(facts, silenceMs ?? waitedMs ?? 0);
  const named = rule(story, formatTimeout) + margin;
  if (!story.inferred) return named;
  return named ? `, probably for a timeout${named}` : `: probably ${guess}`;
}

export function because({ facts: { detail, code } }: CloseStory): string {
  if (detail === undefined) return code === undefined ? '' : ` (${code})`;
  return code === undefined || detail.includes(code) ? `: ${detail}` : `: ${detail} (${code})`;
}

/** Further sentences, on what the close cost. */
export function remarks({ cause, facts, state, inferred }: CloseStory, lastIdleMs: number | null): string[] {
  const said: string[] = [];
  if (facts.requestCrossed) {
    // Once the request counts as an exchange, the idle time is the one before it.
    const idle =
      state !== 'idle_keep_alive' && lastIdleMs !== null ? ` sent after ${formatDuration(lastIdleMs)} idle` : '';
    // To the end that sent it, a server that read the request and then hung up looks the same.
    const probably = inferred && state === 'awaiting_response' ? ' probably' : '';
    said.push(`A request${idle}${probably} crossed the close and got no answer.`);
  }
  const { goaway } = facts;
  if (goaway && !cause.includes('goaway')) said.push(`The ${goaway.by} sent ${nameGoaway(goaway)}.`);
  if (goaway?.refused) said.push(`The GOAWAY refused ${formatCount(goaway.refused, 'stream')}.`);
  if (facts.mismatch) said.push(mismatch(facts.mismatch));
  else if (facts.unreadBytes)
    said.push(`The server left ${formatBytes(facts.unreadBytes)} of the request's body unread.`);
  return said;
}

function mismatch({ side, declared, actual }: NonNullable<Facts['mismatch']>): string {
  const message = side === 'client' ? 'request' : 'response';
  return `The ${message}'s Content-Length was ${formatNumber(declared)}, but its body had ${formatCount(actual, 'byte')}.`;
}
