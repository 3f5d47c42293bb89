// Which headers cross the proxy. Framing never does: each side's is made anew from what was parsed.
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { headerValue, tokensOf, type RequestHead } from '../http1/index.js';
import { plainAddress } from '../model/addresses.js';
import { forwardsLeft } from './max-forwards.js';
import type { UpstreamResponse } from './upstream/messages.js';

/** RFC 9110 §7.6.1 and §11.7, with the two that frame a body. */
const PER_HOP = [
  'connection',
  'content-length',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'transfer-encoding',
  'upgrade',
];
/** What an earlier proxy says of the request, and what a client could as well make up. */
const CLAIMS = ['forwarded', 'x-forwarded-host', 'x-forwarded-port', 'x-forwarded-proto'];
const REMADE = ['host', 'expect'];
const FORWARDED_FOR = 'x-forwarded-for';

const NOT_IN_RESPONSE = new Set(PER_HOP);
const NOT_FROM_PROXY = new Set([...PER_HOP, ...REMADE]);
const NOT_FROM_CLIENT = new Set([...NOT_FROM_PROXY, ...CLAIMS]);
/** A receiver that merged trailers into the head would otherwise let these in by the back door. */
const NOT_IN_TRAILERS = new Set([
  ...NOT_FROM_CLIENT,
  FORWARDED_FOR,
  'authorization',
  'cookie',
  'set-cookie',
  'traceparent',
  'tracestate',
  'trailer',
]);
const NONE: readonly string[] = [];

export interface HeaderRules {
  /** Keep the X-Forwarded-Host, -Port and -Proto and the Forwarded that the client sent. */
  readonly trustForwarded: boolean;
  /** Name the proxy in Via. */
  readonly via: boolean;
  /** For requests that have none. */
  readonly authorization: string | undefined;
}

/** The further headers that a Connection header keeps to its own hop. */
const namedByConnection = (connection: string | undefined): readonly string[] =>
  connection === undefined || connection === 'keep-alive' ? NONE : tokensOf(connection);

/** An IPv4 client of a dual-stack listener gets its IPv4 address. */
export const addressOf = ({ remoteAddress }: Socket): string | undefined =>
  remoteAddress && plainAddress(remoteAddress);

/** `host` is the one that the client asked for. */
export function requestHeaders(
  head: RequestHead,
  host: string | undefined,
  from: Socket,
  { trustForwarded, via, authorization }: HeaderRules,
): string[] {
  const { method, version, rawHeaders, connection } = head;
  const forwards = forwardsLeft(head);
  const named =
    forwards === undefined ? namedByConnection(connection) : [...namedByConnection(connection), 'max-forwards'];
  const passing = without(rawHeaders, trustForwarded ? NOT_FROM_PROXY : NOT_FROM_CLIENT, named);
  const headers: string[] = [];
  let chain = '';
  for (let at = 0; at < passing.length; at += 2) {
    const name = passing[at]!;
    const value = passing[at + 1]!;
    if (name.length !== FORWARDED_FOR.length || name.toLowerCase() !== FORWARDED_FOR) headers.push(name, value);
    else if (value !== '') chain += `${value}, `;
  }
  const claimed = (name: string): boolean => trustForwarded && headerValue(passing, name) !== undefined;

  // The answer to TRACE would show our credentials to the client.
  const signs =
    authorization !== undefined && method !== 'TRACE' && headerValue(passing, 'authorization') === undefined;
  if (signs) headers.push('Authorization', authorization);
  if (forwards !== undefined) headers.push('Max-Forwards', String(forwards - 1));
  if (via) headers.push('Via', `${version} conntrace`);
  headers.push('X-Forwarded-For', chain + (addressOf(from) ?? 'unknown'));
  if (!claimed('x-forwarded-proto')) headers.push('X-Forwarded-Proto', from instanceof TLSSocket ? 'https' : 'http');
  if (host && !claimed('x-forwarded-host')) headers.push('X-Forwarded-Host', host);
  return headers;
}

export function responseHeaders({ status, headers, connection }: UpstreamResponse): string[] {
  const passing = without(headers, NOT_IN_RESPONSE, namedByConnection(connection));
  if (status !== 101 && status !== 426) return passing;
  // These two must name their protocols (RFC 9110 §7.8). Any other Upgrade is an offer for the upstream's own hop.
  const protocols = headers.filter((_, at) => at % 2 === 1 && headers[at - 1]!.toLowerCase() === 'upgrade');
  return protocols.length === 0 ? passing : ['Upgrade', protocols.join(', '), 'Connection', 'Upgrade', ...passing];
}

/** `connection` is the Connection header of the message that they end. */
export function trailersToPass(trailers: readonly string[], connection: string | undefined): string[] {
  return without(trailers, NOT_IN_TRAILERS, namedByConnection(connection));
}

/** Both lists of names are in lower case. */
export function without(fields: readonly string[], always: ReadonlySet<string>, named: readonly string[]): string[] {
  const kept: string[] = [];
  for (let at = 0; at < fields.length; at += 2) {
    const name = fields[at]!.toLowerCase();
    if (!always.has(name) && !named.includes(name)) kept.push(fields[at]!, fields[at + 1]!);
  }
  return kept;
}
