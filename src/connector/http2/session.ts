import type { ServerHttp2Session } from 'node:http2';
import { boundOf } from '../../http1/index.js';
import { markOwn } from '../../sockets/own.js';
import type { ConnectorSettings } from '../options.js';
import type { Pipe } from './pipe.js';

/** HPACK counts this much for each field, beside its name and value. */
const FIELD_OVERHEAD = 32;
const [MIN_HEAD_BYTES, MAX_HEAD_BYTES] = [65_535, 2 ** 24];

/** node:http2 is loaded for the first connection that needs it. */
export function openSession(
  pipe: Pipe,
  { maxConcurrentStreams, maxHttpHeaderSize }: ConnectorSettings,
): ServerHttp2Session {
  // Node resets a stream whose head passes its limit. This one is well above ours, so that the client gets a 431.
  const maxHeaderListSize = Math.min(Math.max(MIN_HEAD_BYTES, 2 * boundOf(maxHttpHeaderSize)), MAX_HEAD_BYTES);
  const session = process.getBuiltinModule('node:http2').performServerHandshake(pipe, {
    settings: { maxConcurrentStreams, maxHeaderListSize },
    maxHeaderListPairs: Math.floor(maxHeaderListSize / FIELD_OVERHEAD),
    maxSendHeaderBlockLength: MAX_HEAD_BYTES,
    // In MB. Each stream's head, window and slice are bounded, and Node's default would refuse streams that are allowed.
    maxSessionMemory: 4000,
  });
  // Every error is followed by a frame or a close, which is recorded.
  session.on('error', () => {});
  return markOwn(session);
}
