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
  segmentsReceived: number;
  segmentsResent: number;
  segmentsInFlight: number;
  segmentSize: number;
  /** The shortest that was measured. */
  roundTripMs: number | undefined;
  /** How long in all the peer's window has held its sending up. */
  windowLimitedMs: number;
}
