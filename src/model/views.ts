// The public JSON shapes. Fields may be added, never renamed or removed. Times are ISO 8601, UTC.
import type { Exit } from './exit.js';
import type { Facts, Settings, TlsInfo } from './facts.js';
import type { GrpcCall } from './grpc.js';
import type { Goaway, Http2Info, StreamReset } from './http2.js';
import type { ExchangeRef } from './records.js';
import type { SetBy } from './set-by.js';
import type {
  CloseCause,
  CloseManner,
  Closer,
  Endpoint,
  EventType,
  Outcome,
  Role,
  Source,
  WaitedOn,
  WaitingState,
} from './terms.js';
import type { Episode } from './tcp.js';
import type { TimeSpent } from './time-spent.js';
import type { Transport } from './transport.js';
import type { WebSocketInfo } from './websocket.js';

export interface Close {
  at: string;
  cause: CloseCause;
  by: Closer;
  how: CloseManner;
  inferred: boolean;
  explanation: string;
  /** False when the close is trouble. */
  routine: boolean;
  /** What the connection was waiting for when it began to close, and for how long. */
  state: WaitingState | null;
  waitedMs: number | null;
  facts: Facts;
}

export interface Waiting {
  state: WaitingState;
  on: WaitedOn;
  since: string;
  /** Until now, or until the capture's end. */
  waitedMs: number;
  deadline: null | { timer: string; at: string; setBy?: SetBy };
  explanation: string;
  /** Its server is closing, and cannot finish until this connection has. */
  blocksShutdown: boolean;
}

export interface OpenStream {
  number: number;
  streamId: number;
  method: string | null;
  path: string | null;
  waiting: Omit<Waiting, 'blocksShutdown'>;
}

export interface Connection {
  id: string;
  source: Source;
  role: Role;
  service: string;
  protocol: string;
  client: Endpoint;
  server: Endpoint;
  openedAt: string;
  /** While open: until now, or until the capture's end. */
  durationMs: number;
  requests: number;
  bytesToServer: number;
  bytesToClient: number;
  close: Close | null;
  waiting: Waiting | null;
  /** Set when it was still open as a capture ended: it is shown as of that time, and is not live. */
  asOf: string | null;
  /** The exchange that it waits in, or else its last one. */
  lastRequest: null | { number: number; method: string | null; path: string | null; status: number | null };
  process: { pid: number; host: string; command: string };
  tls: TlsInfo | null;
  transport: Transport | null;
  http2: Http2Info | null;
  websocket: WebSocketInfo | null;
  /** How many streams keep it open, and the ten that have waited longest. Null where none does. */
  streams: null | { open: number; longest: OpenStream[] };
  /** The id of the record of its other end, where the recording has that. */
  peer: string | null;
  callSite: string | null;
  /** The trace that holds the connection's own span. */
  traceId: string;
  /** How many of its records were dropped. */
  gaps: number;
  /** Set for a snapshot, which knows no age, requests or timers: it opened by `openedAt`, and times and counts are minimums. */
  lowerBounds?: true;
}

export interface TimelineEvent {
  type: EventType;
  at: string;
  offsetMs: number;
  exchange?: number;
  /** The event in a few plain words. */
  summary: string;
  /** For `keepAlive`: the decision, and its reason. */
  keepAlive?: boolean;
  reason?: CloseCause | 'persistent';
  facts?: Facts;
  /** For `tcp`. */
  episode?: Episode;
  /** In `farEvents`: the role of the end that recorded it. */
  far?: Role;
}

export interface Exchange {
  number: number;
  method: string | null;
  path: string | null;
  route: string | null;
  status: number | null;
  outcome: Outcome;
  /** Null where requests take turns, as in HTTP/1 and AJP. */
  streamId: number | null;
  grpc: GrpcCall | null;
  /** As for a `Request`. */
  failed: boolean;
  /** The RST_STREAM that ended it, or the GOAWAY that refused it. */
  reset: StreamReset | null;
  goaway: Goaway | null;
  /** Those that an observer could not know, after a gap or a late start. */
  unknownHeaders: string[];
  /** What it waits for, while it is pending and has its turn. */
  waiting: Omit<Waiting, 'blocksShutdown'> | null;
  /** That wait, or the one in which it ended unfinished. */
  lastWait: Pick<Waiting, 'state' | 'waitedMs'> | null;
  traceId: string;
  /** Whether a span was made for it while it was recorded. */
  sampled: boolean;
  /** Milliseconds since the connection opened; null for what has not happened. */
  offsets: {
    /** When its caller made it. Negative for one that began before its connection. */
    called: number;
    start: number;
    parse: number | null;
    bodyEnd: number | null;
    commit: number | null;
    endRequest: number | null;
    keepAlive: number | null;
    /** When it was reset or refused, as a stream can be. */
    abort: number | null;
  };
  /** From `called` to its end, or until now. */
  spent: TimeSpent;
  keepAlive: null | { keep: boolean; reason: CloseCause | 'persistent'; explanation: string };
  /** Body bytes. */
  requestBytes: number;
  responseBytes: number;
  /** The incoming exchange that this one was made for, and the outgoing ones made for this one. */
  causedBy: ExchangeRef | null;
  upstream: ExchangeRef[];
  callSite: string | null;
  /** Some of its records were dropped. */
  incomplete: boolean;
}

export interface Timeline extends Connection {
  events: TimelineEvent[];
  /** Fewer than `requests` after paging, `ignorePath`, retention or dropped records. */
  exchanges: Exchange[];
  /** Whether the store holds exchanges before or after the ones given. */
  moreExchanges: { before: boolean; after: boolean };
  /** The connections at the other end of `causedBy` and `upstream`. */
  joined: Connection[];
  /** The record that `peer` names. */
  otherEnd: Connection | null;
  /** What only that end saw, such as its timers, its stalls and its close, on this record's time axis. */
  farEvents: TimelineEvent[];
  /** The request that was asked for, or else its newest that failed. */
  focus: Request | null;
  /** How its process ended, once that is known. */
  exit: null | (Omit<Exit, 'at' | 'heard'> & { at: string; signal: string | null; explanation: string });
  listener: null | { settings: Settings; closingSince: string | null };
  pool: null | { kind: string; origin: string; settings: Settings; active: number; idle: number; queued: number };
}

/** One record of one request. A request that was recorded at both ends has two. */
export interface Request {
  connection: string;
  number: number;
  at: string;
  service: string;
  role: Role;
  client: Endpoint;
  server: Endpoint;
  /** The service that made it, where that end was recorded. */
  clientService: string | null;
  /** The service that it went to, or else the host as its client named it. */
  serverName: string;
  method: string | null;
  path: string | null;
  route: string | null;
  status: number | null;
  /** From when its caller made it. While pending: until now, or until the capture's end. */
  durationMs: number;
  spent: TimeSpent;
  outcome: Outcome;
  streamId: number | null;
  grpc: GrpcCall | null;
  /** Unanswered, cut or refused, or a 5xx or a gRPC error. */
  failed: boolean;
  /** It is known only by how its connection ended, and is not among that one's exchanges. */
  unseen: boolean;
  /** Followed to the upstream request that failed, and on to its far end. */
  explanation: string;
}

export const SEVERITIES = ['info', 'warning', 'error'] as const;
export type Severity = (typeof SEVERITIES)[number];

/** Connections that failed in one way without losing a request, and that no finding accounts for. */
export interface Unexplained {
  cause: CloseCause;
  count: number;
}

export interface Finding {
  rule: string;
  severity: Severity;
  summary: string;
  fix: string;
  /** Examples, by id. */
  connections: string[];
  /** How many connections it touched. */
  count: number;
  /** How many failed requests it accounts for. Each belongs to one finding. */
  failedRequests: number;
  service: string;
  firstSeenAt: string;
  lastSeenAt: string;
  /** The end that its service was. */
  role: Role;
  /** Between whom it was seen: the calling service where that was recorded, and the `address:port` called. */
  links: { caller: string | null; server: string }[];
  /** Set where traffic has gone on without it for far longer than it ever paused. */
  stopped: null | { quietMs: number; restarted: null | { service: string; at: string } };
  /** Set where its service is a `Sample`. */
  sampled?: boolean;
}

/** What one recording process has lost. */
export interface Loss {
  service: string;
  pid: number;
  records: number;
  spans: number;
  explanation: string;
  /** Set where it stands for a `Sample`. It then has no process and no counts. */
  sampled?: boolean;
}

/** A service of which only some records were imported, so that its counts are not totals. */
export interface Sample {
  service: string;
  /** The share that its sampler kept, where that is known and the same for all its processes. */
  ratio: number | null;
  /** Nothing was sampled away, but a limit of Jaeger's cut the result. */
  cut: boolean;
}
