// Why an incoming connection is closing, for each way in which that can begin.
import { EXPRESS_FAILED, EXPRESS_FINAL_HANDLER } from '../../../lifecycle/express.js';
import { AT_REST, clientLeft, IN_HANDSHAKE, seen, type Hangup, type Reason } from '../../../lifecycle/index.js';
import { foreignFacts, misspoken } from '../../../model/spoken.js';
import type { CloseCause, WaitingState } from '../../../model/terms.js';
import type { Caller } from '../caller.js';
import { errorFacts } from '../error-facts.js';
import type { NodeError, NodeServer } from '../internals.js';
import { settingOf } from '../limits.js';
import type { IncomingExchange } from './exchange.js';

export interface Situation {
  server: NodeServer;
  state: WaitingState;
  /** The newest exchange that has not finished. */
  exchange: IncomingExchange | undefined;
  /** A reason to close that the last response gave, but that Node leaves to the client to act on. */
  advice: CloseCause | undefined;
  /** Whether the client has sent anything, be it only the start of a handshake. */
  spoke: boolean;
  silenceMs: number;
}

const TLS_HANDSHAKE = Buffer.of(0x16, 0x03);

/** Node's keep-alive timer runs until the next head is complete. */
const KEEP_ALIVE_CAUSES: Partial<Record<WaitingState, CloseCause>> = {
  idle_keep_alive: 'keep_alive_timeout',
  reading_head: 'header_timeout',
  swallowing: 'read_timeout',
};

export function afterRefusal(cause: CloseCause, server: NodeServer): Reason {
  if (cause === 'invalid_request') return seen(cause, { status: 400, detail: 'the request has no Host header' });
  if (cause !== 'max_keep_alive_requests') return seen(cause);
  return seen(cause, { setting: 'server.maxRequestsPerSocket', limit: server.maxRequestsPerSocket ?? undefined });
}

export function afterClientLeft(situation: Situation, hangup: Hangup): Reason {
  const { server, state, exchange, advice, spoke, silenceMs } = situation;
  if (state === 'tls_handshake' && spoke) return clientLeft(hangup, IN_HANDSHAKE);
  if (state === 'reading_head') return clientLeft(hangup, { at: 'exchange' });
  if (!exchange || (exchange.delivered && !exchange.bodyDue)) {
    const refusal = exchange ? exchange.refusal() : advice;
    return refusal ? afterRefusal(refusal, server) : clientLeft(hangup, AT_REST);
  }
  if (exchange.bodyDue) return clientLeft(hangup, { at: 'exchange', body: exchange.awaitedBody });
  if (server.httpAllowHalfOpen && hangup.how === 'fin' && !hangup.crossed) return clientLeft(hangup, AT_REST);
  return clientLeft(hangup, {
    at: 'awaiting',
    responseBegun: exchange.status !== undefined,
    sinceRequestMs: silenceMs,
  });
}

/** For the socket's own timer. */
export function afterTimeout(state: WaitingState, keepAliveTimer: boolean): CloseCause {
  if (state === 'tls_handshake') return 'tls_handshake_failed';
  return (keepAliveTimer ? KEEP_ALIVE_CAUSES[state] : undefined) ?? 'socket_timeout';
}

/** For the callers of `end()` or `destroy()` that mean more than that they called it. */
export function afterCall(
  { state, exchange }: Situation,
  { node, file, callSite }: Caller,
  error?: NodeError,
): Reason | undefined {
  if (node === 'onParserExecuteCommon') {
    const detail = `the server has no listener for ${exchange?.request.method ?? 'such'} requests`;
    return seen('invalid_request', { detail });
  }
  if (node && state === 'tls_handshake') return seen('tls_handshake_failed', errorFacts(error));
  if (node && error) return seen('network_error', errorFacts(error));
  if (!file || !EXPRESS_FINAL_HANDLER.test(file)) return undefined;
  // The error did not arise in a library's error handling, so only a line of the application's is worth giving.
  const own = callSite?.includes('node_modules') ? undefined : callSite;
  return seen('handler_error', { callSite: own, ...EXPRESS_FAILED });
}

/** `reads` are the earlier ones of a head that came in several. */
export function afterParseError(
  { exchange }: Situation,
  error: NodeError,
  reads: Buffer[],
  limit: number,
  isFirst: boolean,
): Reason {
  const bytes = Buffer.concat(error.rawPacket ? [...reads, error.rawPacket] : reads);
  if (error.code === 'HPE_HEADER_OVERFLOW') {
    const facts = { ...settingOf('server.maxHeaderSize', limit), header: dominantHeader(bytes, limit) };
    return seen('header_too_large', facts);
  }
  if (error.code === 'HPE_PAUSED_H2_UPGRADE') return seen('invalid_request', misspoken('http/2', 'http'));
  if (exchange?.bodyDue) return seen('invalid_chunk', errorFacts(error));
  if (!exchange && bytes.subarray(0, 2).equals(TLS_HANDSHAKE)) return seen('tls_on_plain_port');
  const foreign = isFirst ? foreignFacts('client', bytes, 'http') : undefined;
  return seen('invalid_request', foreign ?? errorFacts(error));
}

/** The name of the header that takes a good part of the limit, if one does. */
function dominantHeader(bytes: Buffer, limit: number): string | undefined {
  const [startLine = '', ...lines] = bytes.toString('latin1').split('\r\n\r\n', 1)[0]!.split('\r\n');
  const sizes = new Map<string, number>();
  for (const line of lines) {
    const name = /^[\w-]{1,64}(?=:)/.exec(line)?.[0];
    if (name) sizes.set(name, (sizes.get(name) ?? 0) + line.length);
  }
  const [largest] = [...sizes].sort((a, b) => b[1] - a[1]);
  return largest && largest[1] > Math.max(limit / 4, startLine.length) ? largest[0] : undefined;
}
