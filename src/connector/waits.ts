import type { CloseCause } from '../model/terms.js';
import type { Limit, TimedWait } from '../sockets/wait-timer.js';
import type { ConnectorSettings } from './options.js';

type WaitName =
  | 'handshake'
  | 'held'
  | 'firstByte'
  | 'head'
  | 'body'
  | 'bodyBackedUp'
  | 'bodyAbandoned'
  | 'handler'
  | 'streaming'
  | 'writeBlocked'
  | 'windowShut'
  | 'connectionWindowShut'
  | 'swallowing'
  | 'unwanted'
  | 'idle'
  | 'clientHalfClosed'
  | 'lingering'
  | 'lingeringOnSender'
  | 'upgraded'
  | 'upgradedHalfClosed';

export type Waits = Readonly<Record<WaitName, TimedWait>>;
type TimerName = Exclude<Extract<keyof ConnectorSettings, `${string}Timeout`>, 'disableUploadTimeout'>;

/** Long enough for a request that crossed our FIN to arrive. */
const LINGER_MS = 1000;

export const limitOf = (settings: ConnectorSettings, timer: TimerName, cause: CloseCause): Limit => ({
  timer,
  timeoutMs: settings[timer],
  cause,
});

/** Everything that a connection can wait for, with the timer that ends each wait. */
export function waitsFor(settings: ConnectorSettings): Waits {
  const until = (timer: TimerName, cause: CloseCause): Limit => limitOf(settings, timer, cause);
  const upload = until(settings.disableUploadTimeout ? 'connectionTimeout' : 'connectionUploadTimeout', 'read_timeout');
  const write = until('connectionTimeout', 'write_timeout');
  const idle = until('keepAliveTimeout', 'keep_alive_timeout');
  return {
    handshake: { state: 'tls_handshake', ...until('connectionTimeout', 'tls_handshake_failed') },
    held: { state: 'awaiting_first_byte', on: 'application' },
    firstByte: { state: 'awaiting_first_byte', ...until('connectionTimeout', 'connection_timeout') },
    head: { state: 'reading_head', ...until('connectionTimeout', 'header_timeout') },
    body: { state: 'reading_body', ...upload },
    bodyBackedUp: { state: 'reading_body', on: 'application' },
    bodyAbandoned: { state: 'reading_body', on: 'application', ...idle },
    handler: { state: 'in_handler' },
    streaming: { state: 'streaming' },
    writeBlocked: { state: 'write_blocked', ...write },
    windowShut: { state: 'window_shut', ...write },
    connectionWindowShut: { state: 'connection_window_shut', ...write },
    swallowing: { state: 'swallowing', ...upload },
    unwanted: { state: 'swallowing', timer: 'the linger', timeoutMs: LINGER_MS, cause: 'unknown' },
    idle: { state: 'idle_keep_alive', ...idle },
    clientHalfClosed: { state: 'half_closed', ...until('halfCloseTimeout', 'client_aborted') },
    // The close has its cause by the time that these two begin.
    lingering: { state: 'half_closed', on: 'client', timer: 'the linger', timeoutMs: LINGER_MS, cause: 'unknown' },
    lingeringOnSender: { state: 'half_closed', on: 'client', ...until('halfCloseTimeout', 'unknown') },
    upgraded: { state: 'upgraded' },
    upgradedHalfClosed: { state: 'half_closed' },
  };
}
