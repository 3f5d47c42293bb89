// What is known of an HTTP/2 connection as a whole, and the words for it. A stream's own story is in its exchange.
import { formatBytes, formatCount, formatDuration, formatNumber, printable } from './format.js';
import type { Side, WaitingState } from './terms.js';
import type { Exchange } from './views.js';

/** By their number on the wire, each with what its sender means by it. */
const ERRORS = {
  NO_ERROR: 'nothing was wrong',
  PROTOCOL_ERROR: 'the other end broke the protocol',
  INTERNAL_ERROR: 'it had an error of its own',
  FLOW_CONTROL_ERROR: 'the other end broke flow control',
  SETTINGS_TIMEOUT: 'its settings were not acknowledged in time',
  STREAM_CLOSED: 'a frame came on a stream that was closed',
  FRAME_SIZE_ERROR: 'a frame had a size that is not allowed',
  REFUSED_STREAM: 'it had not processed the request, which is safe to send again',
  CANCEL: 'it no longer wanted the stream',
  COMPRESSION_ERROR: 'it could not decompress a header block',
  CONNECT_ERROR: "the tunnel's own connection failed",
  ENHANCE_YOUR_CALM: 'the other end was asking too much of it',
  INADEQUATE_SECURITY: 'the TLS version or cipher was too weak',
  HTTP_1_1_REQUIRED: 'the request must be made over HTTP/1.1',
};
const ERROR_NAMES = Object.keys(ERRORS);
const MEANINGS = new Map(Object.entries(ERRORS));

/** A code that the RFC does not name is given in hexadecimal. */
export const errorName = (code: number): string => ERROR_NAMES[code] ?? `0x${code.toString(16)}`;
export const errorCode = (name: keyof typeof ERRORS): number => ERROR_NAMES.indexOf(name);
export const errorMeaning = (name: string): string | undefined => MEANINGS.get(name);

export interface StreamReset {
  by: Side;
  /** By name: `CANCEL`. */
  code: string;
}

export interface Goaway extends StreamReset {
  /** The last of the other end's streams that the sender may have processed. Missing where a source cannot see it. */
  lastStream?: number;
  /** The sender's own words, made inert. */
  debug?: string;
  /** How many streams lay past `lastStream`. */
  refused?: number;
}

/** The settings by which one end limits the other. One that it has not sent is missing. */
export interface Http2Limits {
  maxConcurrentStreams?: number;
  initialWindowSize?: number;
  maxHeaderListSize?: number;
}

export interface Http2End extends Http2Limits {
  /** The pings that it sent, how many were answered, and the mean time between them. */
  pings?: number;
  pingsAnswered?: number;
  pingEveryMs?: number;
  /** Its gravest GOAWAY, and among equals its last. */
  goaway?: Goaway;
  /** The longest that it has kept a window shut and then opened it again, where that was long enough to matter. */
  windowShutMs?: number;
}

export interface Http2Info {
  client?: Http2End;
  server?: Http2End;
  /** The most requests that were open at once. */
  peakStreams?: number;
  /** For how long, in all, as many were open as the server allows. */
  fullMs?: number;
  /** Streams that waited for a slot. Only the client sees that: others count those that took a slot as it came free. */
  queued?: number;
  /** Known to the client alone. */
  longestQueuedMs?: number;
  /** An observer missed some frames, so its counts are lower bounds. */
  partial?: boolean;
}

export const LIMIT_NAMES: Record<keyof Http2Limits, string> = {
  maxConcurrentStreams: 'SETTINGS_MAX_CONCURRENT_STREAMS',
  initialWindowSize: 'SETTINGS_INITIAL_WINDOW_SIZE',
  maxHeaderListSize: 'SETTINGS_MAX_HEADER_LIST_SIZE',
};

/** With this as its last stream, a GOAWAY only gives notice of the one to follow. */
export const MAX_STREAM_ID = 2 ** 31 - 1;
/** How many streams of one connection are followed at once. Past that, the oldest is let go, with no outcome. */
export const MAX_OPEN_STREAMS = 4096;
export const MAX_DEBUG_BYTES = 200;

/** A GOAWAY's debug data may be any bytes, and as long as a frame. */
export function inertText(debug: Uint8Array): string | undefined {
  const text = printable(new TextDecoder().decode(debug.subarray(0, MAX_DEBUG_BYTES)));
  return debug.length > MAX_DEBUG_BYTES ? `${text}…` : text || undefined;
}

/** `GOAWAY ENHANCE_YOUR_CALM "too_many_pings"`. */
export const nameGoaway = ({ code, debug }: Goaway): string =>
  `${code === 'NO_ERROR' ? 'a graceful GOAWAY' : `GOAWAY ${code}`}${debug === undefined ? '' : ` "${debug}"`}`;

/** ", which says that ...", for a code that says anything. */
export function whichSays(code: string): string {
  const meaning = code === 'NO_ERROR' ? undefined : errorMeaning(code);
  return meaning ? `, which says that ${meaning}` : '';
}

export function describeGoaway(goaway: Goaway): string {
  const { by, lastStream, refused } = goaway;
  const last = lastStream === undefined || lastStream === MAX_STREAM_ID ? '' : `, last stream ${lastStream}`;
  return `${nameGoaway(goaway)} from the ${by}${last}${refused ? `, ${formatCount(refused, 'stream')} refused` : ''}`;
}

export function describePings(
  side: Side,
  { pings = 0, pingsAnswered = 0, pingEveryMs }: Http2End,
  partial = false,
): string {
  const pace = pingEveryMs === undefined ? '' : `, one every ${formatDuration(pingEveryMs)}`;
  const missed = pings - pingsAnswered;
  const answers =
    missed > 0 && partial
      ? `${formatNumber(pingsAnswered)} seen answered`
      : missed > 0
        ? `${formatNumber(missed)} unanswered`
        : pings === 1
          ? 'answered'
          : 'all answered';
  return `the ${side} sent ${formatCount(pings, 'ping')}${pace}, ${answers}`;
}

function describeEnd(side: Side, { [side]: end = {}, partial }: Http2Info): (string | false)[] {
  const { maxConcurrentStreams: streams, initialWindowSize: window, maxHeaderListSize: head, windowShutMs } = end;
  const limits = [
    // A client's limit is on pushes.
    side === 'server' &&
      streams !== undefined &&
      streams < MAX_STREAM_ID &&
      `${formatCount(streams, 'stream')} at once`,
    window !== undefined && `a window of ${formatBytes(window)}`,
    head !== undefined && head < MAX_STREAM_ID && `heads of ${formatBytes(head)}`,
  ].filter(Boolean);
  return [
    limits.length > 0 && `the ${side} allows ${limits.join(', ')}`,
    !!end.pings && describePings(side, end, partial),
    windowShutMs !== undefined && `the ${side} kept a window shut for ${formatDuration(windowShutMs)}`,
    !!end.goaway && describeGoaway(end.goaway),
  ];
}

/** A phrase for each thing that is known. */
export function describeHttp2(info: Http2Info | null): string[] {
  if (!info) return [];
  const { peakStreams = 0, fullMs, queued, longestQueuedMs } = info;
  return [
    peakStreams > 1 && `up to ${formatNumber(peakStreams)} streams at once`,
    !!fullMs && `at the server's limit for ${formatDuration(fullMs)}`,
    longestQueuedMs !== undefined &&
      `${formatCount(queued ?? 0, 'stream')} queued, for up to ${formatDuration(longestQueuedMs)}`,
    ...describeEnd('server', info),
    ...describeEnd('client', info),
  ].filter((phrase) => phrase !== false);
}

/** What ended a stream or holds it back, where that is HTTP/2's own doing. */
export function streamNote({ reset, goaway, lastWait, spent }: Exchange): string | undefined {
  const wait = lastWait && STREAM_WAITS[lastWait.state];
  const notes = [
    wait
      ? `${wait} for ${formatDuration(lastWait.waitedMs)}`
      : !!spent.slotMs && `queued for ${formatDuration(spent.slotMs)}`,
    reset && `${reset.code} from the ${reset.by}`,
    goaway && `refused by the ${goaway.by}'s GOAWAY`,
  ];
  return notes.filter(Boolean).join(', then ') || undefined;
}

const STREAM_WAITS: Partial<Record<WaitingState, string>> = {
  stream_queued: 'queued',
  window_shut: 'window shut',
  connection_window_shut: 'connection window shut',
};
