// The answers of the dashboard's API, beyond those in views.ts. Fields may be added, never renamed or removed.
import type { CloseCause, Closer, WaitingState } from './terms.js';
import type { Connection, Exchange, Finding, Loss, Request, Sample, Timeline, Unexplained } from './views.js';

export interface Status {
  /** False until the file exists and holds a connection. */
  recorded: boolean;
  /** How many connections are open now. */
  open: number;
  services: string[];
  losses: Loss[];
  jaegerUrl: string | null;
}

export interface Overview {
  /** The span in which closes were counted, `to` exclusive, cut into steps. Null when nothing has closed or failed. */
  range: null | { from: string; to: string; stepMs: number };
  /** Most frequent first. */
  closes: CauseCount[];
  /** Closes of idle connections, by who closed and after how long; `toMs` is exclusive. */
  idle: IdleCount[];
  /** What is open now, whatever the span. */
  open: StateCount[];
  /** Most frequent first. A request that failed at both ends of its connection counts once. */
  failures: FailureCount[];
  /** Whether `failures` are scaled up from a sample. */
  failuresEstimated: boolean;
  /** The newest starts and ends of recorded processes in the range, oldest first. */
  processes: ProcessMark[];
}

/** How a request was lost, the 5xx that it got, or that it got a gRPC error. */
export type FailureKind = 'unanswered' | 'cut' | 'refused' | 'grpc' | `${number}`;

export interface FailureCount {
  kind: FailureKind;
  requests: number;
  /** Requests in each step of the range. */
  steps: number[];
}

export interface ProcessMark {
  at: string;
  service: string;
  pid: number;
  event: 'start' | 'exit';
  /** "orders exited on SIGTERM, with code 0". */
  explanation: string;
}

export interface CauseCount {
  cause: CloseCause;
  connections: number;
  /** Those that carried more than one request. */
  reused: number;
  requests: number;
  /** Connections in each step of the range. */
  steps: number[];
}

export interface IdleCount {
  by: Closer;
  fromMs: number;
  toMs: number;
  connections: number;
}

export interface StateCount {
  /** Null where a dropped record left the state unknown. */
  state: WaitingState | null;
  connections: number;
  withoutTimer: number;
  longestMs: number;
}

export interface Checked {
  /** Some of the connections are from a snapshot, which counts no requests. */
  fromSnapshots?: true;
  /** A socket that was recorded at both ends counts once. */
  connections: number;
  requests: number;
  rules: string[];
  /** The rules for which so many connections qualified that they read a sample, and scaled their counts. */
  sampled: string[];
  /** Connections that were not checked: the store has more listeners and upstreams than fit in memory. */
  skipped: number;
  /** The services of which only some records were imported. */
  partial: Sample[];
}

export interface StatusCount {
  status: number;
  count: number;
}

export interface Findings {
  /** Worst first. */
  findings: Finding[];
  /** Commonest first. */
  unexplained: Unexplained[];
  requests: {
    /** Those that the findings account for. */
    failed: number;
    /** Every 5xx, commonest first. One that the application chose is only counted here. */
    errorStatuses: StatusCount[];
    /** Likewise every gRPC status but OK, with its name. */
    grpcStatuses: (StatusCount & { name: string })[];
    cancelled: number;
  };
  checked: Checked;
  /** When the doctor looked. */
  at: string;
}

/** An exchange in a row's small timeline. Times are milliseconds since the connection opened. */
export interface Stroke {
  startMs: number;
  endMs: number | null;
  status: number | null;
}

export interface ConnectionPage {
  connections: (Connection & {
    sketch: Stroke[];
    /** Its newest request that passes the filter, where that asks about requests. */
    matchedRequest: Connection['lastRequest'];
  })[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
  /** Set when the search ran out of time: it came back to this opening time, and `next` goes on from there. */
  searchedTo: string | null;
}

export interface RequestPage {
  requests: Request[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
  /** Set when the search ran out of time: it came back to this moment, and `next` goes on from there. */
  searchedTo: string | null;
}

/** An exchange of a joined connection. All its offsets count from the opening of the connection asked for. */
export interface JoinedExchange {
  /** The exchange of the connection asked for that this one belongs to. */
  of: number;
  direction: 'upstream' | 'downstream';
  connection: string;
  /** Whom that connection is with: an upstream's host and port or a caller's address, and its service if it recorded. */
  host: string;
  service: string | null;
  openedMs: number;
  closedMs: number | null;
  exchange: Exchange;
}

export interface JoinedTimeline extends Timeline {
  joinedExchanges: JoinedExchange[];
}
