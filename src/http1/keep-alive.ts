// The keep-alive decision. Each function gives the reason for refusing, so the wire and the trace cannot disagree.
import type { CloseCause } from '../model/terms.js';
import type { Framing } from './framing.js';
import type { HttpVersion } from './head.js';
import { boundOf } from './limits.js';
import { hasToken } from './syntax.js';

interface Message {
  readonly version: HttpVersion;
  /** Every Connection header, joined by commas. */
  readonly connection: string | undefined;
}

/** What a request says against keeping its connection. */
export function requestRefusal({ version, connection }: Message): CloseCause | undefined {
  if (version === '0.9') return 'http09';
  if (hasToken(connection, 'close')) return 'request_connection_close';
  return version === '1.0' && !hasToken(connection, 'keep-alive') ? 'http10_no_keep_alive' : undefined;
}

/** What a response says against it. For a client or an observer, who cannot know the server's own reasons. */
export function responseRefusal({ version, connection }: Message, framing: Framing): CloseCause | undefined {
  if (framing.kind === 'close') return 'response_not_delimited';
  if (hasToken(connection, 'close')) return 'response_connection_close';
  return version === '1.0' && !hasToken(connection, 'keep-alive') ? 'http10_no_keep_alive' : undefined;
}

/** What a server knows of an exchange when it commits the response. */
export interface ExchangeFacts {
  /** From `requestRefusal`, or another reason that was known once the head was read. */
  readonly requestRefusal: CloseCause | undefined;
  /** This request's place on its connection, from 1. */
  readonly number: number;
  readonly status: number;
  /** The handler set `Connection: close`. */
  readonly responseSaysClose: boolean;
  /** False when only a close can end the response's body. */
  readonly delimited: boolean;
  /** The request said `Expect: 100-continue`, and its body is unread. */
  readonly expectationOpen: boolean;
  /** Request body that is known to be coming, and that nobody will read. */
  readonly unreadBytes: number;
  readonly serverState: 'running' | 'paused' | 'closing';
}

/** -1 is no limit. */
export interface KeepAlivePolicy {
  readonly maxKeepAliveRequests: number;
  readonly dropOnStatus: readonly number[];
  readonly maxSwallowSize: number;
}

/** A server's decision. Where several reasons hold, it gives the one that was settled first. */
export function keepAliveRefusal(exchange: ExchangeFacts, policy: KeepAlivePolicy): CloseCause | undefined {
  if (exchange.requestRefusal) return exchange.requestRefusal;
  if (exchange.number >= boundOf(policy.maxKeepAliveRequests)) return 'max_keep_alive_requests';
  if (exchange.responseSaysClose) return 'response_connection_close';
  if (policy.dropOnStatus.includes(exchange.status)) return 'status_drops_connection';
  if (!exchange.delimited) return 'response_not_delimited';
  if (exchange.expectationOpen && (exchange.status < 200 || exchange.status > 299)) return 'expectation_refused';
  if (exchange.unreadBytes > boundOf(policy.maxSwallowSize)) return 'max_swallow_size';
  if (exchange.serverState === 'running') return undefined;
  return exchange.serverState === 'paused' ? 'server_paused' : 'server_shutdown';
}
