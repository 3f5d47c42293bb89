// What a node:http2 session or stream shows of the frames that nghttp2 handles out of sight. Reading changes nothing.
import type { Http2Session, Http2Stream, Settings } from 'node:http2';
import { LIMIT_NAMES, type Http2Limits } from '../model/http2.js';

export const NO_ERROR = 0;
export const PROTOCOL_ERROR = 1;
export const INTERNAL_ERROR = 2;
export const FLOW_CONTROL_ERROR = 3;
export const ENHANCE_YOUR_CALM = 11;

interface Handle {
  bytesRead?: number;
  bytesWritten?: number;
  hasPendingData?(): boolean;
}

let handleKey: symbol | undefined;

/** Undefined until it is connected, and once it has been destroyed. */
export function nativeOf(owner: Http2Session | Http2Stream): Handle | undefined {
  handleKey ??= Object.getOwnPropertySymbols(owner).find(({ description }) => description === 'kHandle');
  return handleKey && (Reflect.get(owner, handleKey) as Handle | undefined);
}

/** Node reports these for a setting that was never sent. */
const UNSENT: Required<Http2Limits> = {
  maxConcurrentStreams: 2 ** 32 - 1,
  initialWindowSize: 65_535,
  maxHeaderListSize: 2 ** 32 - 1,
};

/**
 * The limits that an end has set, given those that it had set `before`. Both ends' settings are known from the first
 * 'localSettings' event. A listener for 'remoteSettings' or 'ping' would make those frames restart the session's timer.
 */
export function limitsIn(settings: Settings, before: Http2Limits = {}): Http2Limits {
  const names = Object.keys(LIMIT_NAMES) as (keyof Http2Limits)[];
  const sent = names.filter((name) => settings[name] !== UNSENT[name] || before[name] !== undefined);
  return Object.fromEntries(sent.map((name) => [name, settings[name]]));
}

/** Whether nghttp2 will neither read nor write again. Without a GOAWAY that we know of, it has sent one of its own. */
export const hasStopped = (session: Http2Session): boolean => nativeOf(session)?.hasPendingData?.() === false;

/** Whether our END_STREAM has left. It can still be asked as the stream closes, and no longer after that. */
export const sentEnd = (stream: Http2Stream): boolean => stream.state.localClose === 1;

/** Whether the peer has used up the stream's window, which Node reopens only as the application reads. */
export const ownWindowShut = (stream: Http2Stream): boolean =>
  stream.readableLength > 0 && stream.state.remoteClose === 0 && (stream.state.localWindowSize ?? Infinity) <= 0;

/** Whether the application has written all that it has, or all that it may, and some of that has yet to leave. */
export const hasBacklog = (stream: Http2Stream): boolean =>
  stream.bufferSize > 0 && (stream.writableEnded || stream.writableNeedDrain);

/** A write up to this size that is unfinished at a second look has stalled. A larger one may still be under way. */
const SMALL_WRITE_BYTES = 65_536;
/** What may pass on a connection between two looks with no body moving: pings, settings and window updates. */
const CHATTER_BYTES = 1024;

/** Tells from two looks whether a stream's writes are held up, since Node does not give the peer's window for a stream. */
export class WriteWatch {
  #written: number | undefined;

  /** `unexplainedBytes`: what the socket has sent since the last look, beyond the heads and bodies written since. */
  stalled(stream: Http2Stream, unexplainedBytes: number): boolean {
    const before = this.#written;
    this.#written = stream.bufferSize > 0 ? nativeOf(stream)?.bytesWritten : undefined;
    if (before === undefined || before !== this.#written) return false;
    return unexplainedBytes < CHATTER_BYTES || stream.bufferSize - stream.writableLength <= SMALL_WRITE_BYTES;
  }
}
