// A TCP socket as Linux lists it. No kernel tells when one opened, what it carried, or what timers its program has set.
import type { Endpoint } from './terms.js';

/** In the order of the kernel's own numbers, which start at 1. */
export const TCP_STATES = [
  'ESTABLISHED',
  'SYN_SENT',
  'SYN_RECV',
  'FIN_WAIT1',
  'FIN_WAIT2',
  'TIME_WAIT',
  'CLOSE',
  'CLOSE_WAIT',
  'LAST_ACK',
  'LISTEN',
  'CLOSING',
] as const;
export type TcpState = (typeof TCP_STATES)[number];

/** `probe` asks whether the peer's shut window has opened. */
export type TcpTimer = 'retransmit' | 'keep_alive' | 'time_wait' | 'probe';

export interface IpEndpoint extends Endpoint {
  /** Without a scope, and an IPv4 address in its own form. */
  address: string;
  port: number;
}

export interface KernelSocket {
  state: TcpState;
  local: IpEndpoint;
  peer: IpEndpoint;
  /** Bytes that the process has not read, where a FIN counts as one. For a listener, the connections not yet accepted. */
  receiveQueue: number;
  /** Bytes that the peer has not acknowledged, sent or not. For a listener its backlog, or 0 where that is not told. */
  sendQueue: number;
  /** 0 where no process has a descriptor for it: before `accept`, and after `close`. */
  inode: number;
  uid: number;
  /** The most urgent one that runs. */
  timer: TcpTimer | undefined;
  /** Retransmissions in a row that have had no answer, and the timeout that they have led to. */
  retries: number;
  retryMs: number | undefined;
  /** Missing in /proc. */
  info: TcpInfo | undefined;
}

/** From the kernel's `tcp_info`. A count that an older kernel lacks is 0. */
export interface TcpInfo {
  /** Since data last left, since data last came, and since any acknowledgement came. */
  sentAgoMs: number;
  receivedAgoMs: number;
  ackedAgoMs: number;
  /** A SYN or a FIN counts as one. */
  bytesAcked: number;
  bytesReceived: number;
  /** Those with data. Retransmissions are among the sent. */
  segmentsSent: number;
  segmentsResent: number;
  /** This and the next four are read only where segments were resent. Of those, the ones that the peer already had. */
  segmentsRepeated: number;
  /** Of those not acknowledged, the ones that the peer has received past a hole. */
  segmentsOvertaking: number;
  /** Of the send queue, what has not left at all. */
  unsentBytes: number;
  segmentSize: number;
  pathMtu: number;
  /** The shortest that was measured. */
  roundTripMs: number | undefined;
}

export const SOCKET_CONDITIONS = [
  'listening',
  'queue_full',
  'unaccepted',
  'connecting',
  'handshaking',
  /** Established, with nothing held up either way. */
  'open',
  /** Open, and nothing at all would tell if its peer were gone. */
  'silent',
  'unread',
  'peer_not_reading',
  'unacknowledged',
  'peer_closed',
  'peer_not_closing',
  'closing',
  'time_wait',
  /** Open, and silent since the client's last data. */
  'unanswered',
] as const;
export type SocketCondition = (typeof SOCKET_CONDITIONS)[number];

/** How much is taken of something that can run out. */
export interface Share {
  used: number;
  limit: number;
}

/** What a record keeps of a socket, besides its wait. */
export interface KernelFacts {
  state: TcpState;
  condition: SocketCondition;
  unreadBytes?: number;
  /** Written by the process, and not yet acknowledged by the peer. */
  owedBytes?: number;
  retries?: number;
  /** In CLOSE_WAIT: the process has been told of the end of input. */
  readToEnd?: boolean;
  /** The kernel gave no time for its wait, which is known only as far as two looks show it. */
  untimed?: boolean;
  /** Those with data: a measure of how much it has been used. */
  segmentsSent?: number;
}
