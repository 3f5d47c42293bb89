// What the traces on the main thread and the assembler in the worker agree on. Each record's fields are listed in order.
import type { Facts, TlsInfo } from '../model/facts.js';
import type { Http2Info } from '../model/http2.js';
import type { ForeignTrace, Forwarded } from '../model/records.js';
import type { Endpoint, Outcome, RareEventType } from '../model/terms.js';
import type { Transport } from '../model/transport.js';
import type { WebSocketInfo } from '../model/websocket.js';

export const RecordType = {
  // These start with CONNECTION_WORDS: the connection's number, the time, bytes to the server, bytes to the client.
  /** openedAt, source, role, listener, pool, ports (2), sampled, requests, gaps; id, protocol, addresses (2), call site */
  open: 1,
  /** state, on, timeoutMs, dueAt; timer, setBy */
  wait: 2,
  progress: 3,
  /** Note, as JSON */
  note: 4,
  /** cause, inferred, by, how, stage; facts as JSON */
  ending: 5,

  // These go on with EXCHANGE_WORDS: the exchange's number, request body bytes, response body bytes.
  /** startedAt, requestLength, flags; method, target, version; then the parts that `flags` announces */
  parse: 6,
  bodyEnd: 7,
  /** status, responseLength */
  commit: 8,
  endRequest: 9,
  /** refusal */
  keepAlive: 10,
  exchangeProgress: 11,
  /** route */
  route: 12,
  /** ExchangeNote, as JSON */
  exchangeNote: 13,
  /** As `wait` */
  exchangeWait: 14,

  // These belong to no connection.
  /** ListenerRecord, as JSON */
  listener: 15,
  /** PoolRecord, as JSON */
  pool: 16,
  /** Every open connection is announced again between these two. One that is not has closed unseen. */
  rollCall: 17,
  rollCallEnd: 18,
  /** StallNews, as JSON */
  stall: 19,
  /** What a stall left unread has been read. */
  caughtUp: 20,
  /** Exit, as JSON */
  exit: 21,
} as const;

export const CONNECTION_WORDS = 4;
export const EXCHANGE_WORDS = 3;

export const ParseFlag = {
  sampled: 1,
  nested: 2,
  /** trace id, parent span id */
  hasParent: 4,
  /** exchange number; connection id */
  hasCause: 8,
  /** call site */
  hasCallSite: 16,
  /** host, user agent */
  hasSpanFields: 32,
  /** stream id; it comes first */
  isStream: 64,
  /** calledAt, queuedMs; they follow the stream id */
  wasCalledEarlier: 128,
  isGrpc: 256,
} as const;

/** How far a connection's ending has come. */
export const Stage = { closing: 0, closed: 1, lostSight: 2 } as const;

/** Stands for null among a record's numbers. The empty string does among its strings. */
export const NONE = -1;

/** What was learnt about a connection after it opened. */
export interface ConnectionUpdate {
  protocol?: string;
  client?: Endpoint;
  server?: Endpoint;
  tls?: TlsInfo;
  http2?: Http2Info;
  websocket?: WebSocketInfo;
  /** For a plain socket, whose rests no exchange shows. */
  lastIdleMs?: number;
  maxIdleMs?: number;
  /** Adds to what is known. */
  transport?: Transport;
}

export type Note = { update: ConnectionUpdate } | { event: RareEventType; facts: Facts };
export type ExchangeNote =
  | { adopted: ForeignTrace; sampled: boolean }
  | { forwarded: Forwarded }
  | { streamId: number }
  | { event: RareEventType; facts: Facts }
  | { outOfSight: true }
  | { aborted: Abort | null; facts: Facts };

/** The event loop has been overdue for `ms`. There is more news of the same stall until it is `over`. */
export interface StallNews {
  at: number;
  ms: number;
  over: boolean;
  /** `at`, by the host's clock. */
  hostAt: number;
  /** The connection and the exchange whose handler is on the stack, or zeros. */
  running: [number, number];
}

/** The ways in which an exchange can end unfinished. */
export type Abort = Exclude<Outcome, 'pending' | 'answered'>;

/** The longest string that a record carries; the rest is cut. */
export const MAX_TEXT = 1024;

/** A target is cut to MAX_TEXT only after the worker has redacted it. */
export const MAX_TARGET = 8192;
export const CUT = '…';

export const clipTo = (length: number, text: string): string =>
  text.length > length ? text.slice(0, length - 1) + CUT : text;

export const clip = (text: string): string => clipTo(MAX_TEXT, text);

/** JSON with every string clipped, so that no record outgrows the ring. */
export function toJson(value: unknown): string {
  // A replacer makes it several times slower, and few have anything to clip.
  const json = JSON.stringify(value);
  if (json.length <= MAX_TEXT) return json;
  return JSON.stringify(value, (_key, field: unknown) => (typeof field === 'string' ? clip(field) : field));
}

/** A list's values as the numbers that records carry. */
export function codesOf<T extends string>(values: readonly T[]): ReadonlyMap<T, number> {
  return new Map(values.map((value, index) => [value, index]));
}
