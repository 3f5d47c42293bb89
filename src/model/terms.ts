export const SOURCES = ['connector', 'node', 'tap', 'capture', 'kernel'] as const;
export type Source = (typeof SOURCES)[number];

/** The end that we were. An observer only watched the two ends. */
export const ROLES = ['server', 'client', 'observer'] as const;
export type Role = (typeof ROLES)[number];

export const SIDES = ['client', 'server'] as const;
export type Side = (typeof SIDES)[number];

export const CLOSERS = ['unknown', 'client', 'server'] as const;
export type Closer = (typeof CLOSERS)[number];

export const CLOSE_MANNERS = ['none', 'fin', 'rst'] as const;
export type CloseManner = (typeof CLOSE_MANNERS)[number];

export const WAITED_ON = ['client', 'server', 'application', 'either', 'resolver', 'pool'] as const;
export type WaitedOn = (typeof WAITED_ON)[number];

export const WAITING_STATES = [
  'connecting',
  'tls_handshake',
  'awaiting_first_byte',
  'reading_head',
  'reading_body',
  'in_handler',
  'streaming',
  'write_blocked',
  'swallowing',
  'idle_keep_alive',
  'upgraded',
  'half_closed',
  'awaiting_response',
  'response_unread',
  'stream_queued',
  'window_shut',
  'connection_window_shut',
  'unknown',
  'resolving',
  'queued',
  'connected',
  'unaccepted',
  'unread',
  'unacknowledged',
  'lingering',
] as const;
export type WaitingState = (typeof WAITING_STATES)[number];

export const CLOSE_CAUSES = [
  // Keep-alive was refused.
  'request_connection_close',
  'response_connection_close',
  'http10_no_keep_alive',
  'http09',
  'response_not_delimited',
  'status_drops_connection',
  'max_keep_alive_requests',
  'expectation_refused',
  'max_swallow_size',
  'restricted_user_agent',
  'server_paused',
  'server_shutdown',
  // A timer fired.
  'connection_timeout',
  'header_timeout',
  'keep_alive_timeout',
  'read_timeout',
  'write_timeout',
  'async_timeout',
  'request_timeout',
  'socket_timeout',
  // The other end closed.
  'client_closed',
  'client_reset',
  'client_aborted',
  'server_closed',
  'server_reset',
  'server_aborted',
  // The bytes were bad.
  'invalid_request',
  'invalid_response',
  'header_too_large',
  'invalid_chunk',
  'tls_handshake_failed',
  'tls_on_plain_port',
  'ajp_refused',
  // Our own process closed.
  'handler_error',
  'application_closed',
  'max_connections',
  'out_of_descriptors',
  'process_exited',
  // An outgoing connection failed or left its pool.
  'connect_failed',
  'pool_idle_timeout',
  'pool_full',
  // HTTP/2 was ended.
  'server_goaway',
  'client_goaway',
  'goaway_error',
  'ping_timeout',
  // Neither end is known to have closed.
  'network_error',
  'unknown',
  // A request never got a connection, so its record has no socket.
  'left_queue',
  // Neither end sent the reset.
  'middlebox_reset',
] as const;
export type CloseCause = (typeof CLOSE_CAUSES)[number];

/**
 * What became of a request. `unanswered`: no response began. `cut`: one began and did not end. `refused`: no server ever
 * processed it. `cancelled`: its caller gave up by choice, or left an endless stream, which a timeout is not.
 */
export const OUTCOMES = ['pending', 'answered', 'unanswered', 'cut', 'refused', 'cancelled'] as const;
export type Outcome = (typeof OUTCOMES)[number];

/** Events that few connections have. The six that most have are fields of the connection and its exchanges. */
export type RareEventType =
  | 'connect'
  | 'tls'
  | 'continue'
  | 'upgrade'
  | 'timeout'
  | 'error'
  | 'retry'
  | 'ping'
  | 'gap'
  | 'streamReset'
  | 'goaway'
  | 'settings'
  | 'flowStall'
  | 'stall';

export type EventType =
  | 'accept'
  | 'parse'
  | 'commit'
  | 'endRequest'
  | 'keepAlive'
  | 'halfClose'
  | 'close'
  | 'queue'
  | 'lookup'
  | 'attempt'
  | 'pong'
  | 'closeFrame'
  | 'tcp'
  | RareEventType;

/** Null on a Unix socket, or after a reset before accept. A Unix socket's path is the server's address. */
export interface Endpoint {
  address: string | null;
  port: number | null;
}

export const otherSide = (side: Side): Side => (side === 'client' ? 'server' : 'client');

export const isLoopback = ({ address }: Pick<Endpoint, 'address'>): boolean =>
  address === '::1' || (address?.startsWith('127.') ?? false);
