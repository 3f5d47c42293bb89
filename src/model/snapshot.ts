// The sockets of one network namespace at one moment: as they are stored, and as `inspect` shows them.
import type { ImportedProcess } from './imported.js';
import type { ConnectionRecord } from './records.js';
import type { Share, SocketCondition, TcpState } from './socket.js';
import type { Endpoint, Side } from './terms.js';
import type { Finding } from './views.js';

export interface SnapshotRecords {
  at: number;
  /** Given where it holds only the sockets that have this port at either end. */
  port: number | undefined;
  /** Each process's sockets replace those of its earlier snapshots. `peer` is set where both ends are here. */
  processes: { process: ImportedProcess; connections: ConnectionRecord[] }[];
}

// The rest is the public JSON. Fields may be added, never renamed or removed.

export interface SocketGroup {
  role: Side;
  /** The listener that they came through, or the peer that they go to. */
  server: Endpoint;
  state: TcpState;
  condition: SocketCondition;
  count: number;
  /** `waiting`: something is held up, and not just for a moment. `stuck`: for so long that the doctor counts it. */
  standing: 'fine' | 'waiting' | 'stuck';
  /** How long, at least, the newest and the oldest have been in that condition. Null where the kernel does not tell. */
  atLeastMs: { newest: number; oldest: number } | null;
  /** Totals. */
  unreadBytes: number;
  owedBytes: number;
  /** Other processes that hold some of the same sockets, as forked workers do. */
  sharedWith: number[];
  /** A few of their clients, those that have waited longest first. */
  clients: Endpoint[];
  explanation: string;
}

export interface InspectedProcess {
  /** Null for the sockets that no process holds, and for those whose process is hidden. */
  pid: number | null;
  name: string;
  descriptors: { used: number; limit: number | null } | null;
  /** Sentences on the process as a whole, where something is wrong with it. */
  warnings: string[];
  groups: SocketGroup[];
}

export interface PortShortage extends Share {
  from: string;
  to: Endpoint;
  explanation: string;
}

export interface Inspection {
  at: string;
  via: 'ss' | 'proc';
  sockets: number;
  /** How many of them belong to processes that could not be seen. */
  hidden: number;
  processes: InspectedProcess[];
  ports: PortShortage[];
  /** Sentences on what could not be seen, and how to see it. */
  notes: string[];
  findings: Finding[];
}
