// The undocumented parts of Node that this source reads. All are in Node 20 and 24, and the tests run on both.
import type { Agent, AgentOptions, ClientRequest, IncomingMessage, Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { COLON } from '../../http1/syntax.js';
import type { TlsInfo } from '../../model/facts.js';
import { clearTimeout, setTimeout } from '../../runtime/clock.js';
import { handleOf } from '../../sockets/handle.js';
import { tlsFacts } from '../../sockets/tls-facts.js';

export type Method = (this: never, ...args: never[]) => unknown;

/** Its callbacks are at the indexes that its constructor names. */
export interface Parser {
  [callback: number]: Method | null;
  constructor: Record<'kOnMessageBegin' | 'kOnBody' | 'kOnMessageComplete' | 'kOnExecute', number>;
  socket: NodeSocket | null;
  onIncoming: (request: IncomingMessage, keepAlive: boolean) => unknown;
  getCurrentBuffer(): Buffer;
}

export interface NodeSocket extends Socket {
  /** Under a TLS socket: the TCP one. */
  _parent?: NodeSocket | null;
  parser?: Parser | null;
  resetAndClosing?: boolean;
  /** The server that accepted it. */
  server?: NodeServer | null;
  /** The response or the request whose turn it is. */
  _httpMessage?: NodeResponse | NodeRequest | null;
  /** The name that was dialled. */
  _host?: string | null;
  _secureEstablished?: boolean;
}

export interface NodeServer extends Server {
  maxHeaderSize?: number;
  /** The sockets that it has accepted itself, and that are still open. */
  _connections: number;
  httpAllowHalfOpen?: boolean;
  connectionsCheckingInterval?: number;
  keepAliveTimeoutBuffer?: number;
}

interface Outgoing {
  _header: string | null;
  _headerSent: boolean;
  _hasBody: boolean;
  _contentLength: number | string | null;
  /** Whether the connection closes after this message. */
  _last: boolean;
}

export interface NodeResponse extends ServerResponse, Outgoing {
  _sent100: boolean;
  _expect_continue: boolean;
  maxRequestsOnConnectionReached: boolean;
}

export interface NodeRequest extends ClientRequest, Outgoing {
  agent?: NodeAgent;
  res?: IncomingMessage | null;
  maxHeaderSize?: number;
}

export interface NodeAgent extends Agent {
  keepAlive: boolean;
  totalSocketCount: number;
  agentKeepAliveTimeoutBuffer?: number;
  options?: Pick<AgentOptions, 'timeout' | 'maxSockets' | 'maxTotalSockets' | 'maxFreeSockets'>;
}

export interface NodeTimer {
  /** When it was last restarted, on the event loop's clock, which begins within milliseconds of `performance.now()`. */
  _idleStart: number;
  _idleTimeout: number;
  _repeat: number;
  _destroyed: boolean;
}

export interface NodeError extends Error {
  code?: string;
  syscall?: string;
  /** The parser's or OpenSSL's own words. */
  reason?: string;
  rawPacket?: Buffer;
}

const net = process.getBuiltinModule('node:net');

/** Mocks, adapters and proxy agents hand out streams with no connection under them. */
export const isReal = (socket: unknown): socket is NodeSocket => socket instanceof net.Socket && !!handleOf(socket);

/** Undefined for a plain socket, and during the handshake. */
export const agreedTls = (socket: NodeSocket): TlsInfo | undefined =>
  socket._secureEstablished ? tlsFacts(socket as TLSSocket) : undefined;

/** The time by which Node's timers go. It has an origin of its own. */
export function loopNow(): number {
  const timer = setTimeout(() => {}, 1);
  clearTimeout(timer);
  return (timer as unknown as NodeTimer)._idleStart;
}

/** The symbols found so far, by description. Each copy of a library has its own, and listing an object's is slow. */
const symbols = new Map<string, symbol[]>();
const MAX_COPIES = 8;

/** A property whose key is a symbol that its module does not export. */
export function bySymbol<T>(owner: object, description: string): T | undefined {
  const properties = owner as Record<symbol, T>;
  const known = symbols.get(description) ?? [];
  for (const key of known) if (Object.hasOwn(owner, key)) return properties[key];
  const key = Object.getOwnPropertySymbols(owner).find((symbol) => symbol.description === description);
  if (key && known.length < MAX_COPIES) symbols.set(description, [...known, key]);
  return key && properties[key];
}

/** Without `message.headers`, which builds an object that the application may never need. `name` is in lower case. */
export function rawHeader(raw: readonly (string | Buffer)[], name: string): string | undefined {
  for (let i = 0; i < raw.length; i += 2) {
    const field = raw[i]!;
    if (field.length === name.length && isNamed(field, 0, name)) return raw[i + 1]?.toString();
  }
  return undefined;
}

/** A field of a head that is already text. `name` is in lower case. */
export function headField(head: string, name: string): string | undefined {
  for (let start = head.indexOf('\n') + 1; start > 0; start = head.indexOf('\n', start) + 1) {
    const colon = start + name.length;
    if (colon < head.length && head.charCodeAt(colon) === COLON && isNamed(head, start, name)) {
      return head.slice(colon + 1, head.indexOf('\r', colon)).trim();
    }
  }
  return undefined;
}

/** Set, this bit makes a letter lower case, and leaves a digit, a colon or a hyphen as it is. */
const LOWER_CASE = 0x20;

function isNamed(text: string | Buffer, start: number, name: string): boolean {
  for (let at = 0; at < name.length; at++) {
    const code = typeof text === 'string' ? text.charCodeAt(start + at) : text[start + at]!;
    if ((code | LOWER_CASE) !== name.charCodeAt(at)) return false;
  }
  return true;
}

export function toLength(value: string | number | null | undefined): number | undefined {
  const length = Number(value ?? Number.NaN);
  return length >= 0 ? length : undefined;
}

export function chunkBytes(chunk: unknown, encoding?: unknown): number {
  if (typeof chunk !== 'string') return ArrayBuffer.isView(chunk) ? chunk.byteLength : 0;
  return Buffer.byteLength(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : undefined);
}

/** What a socket writes at once: one chunk, or several that were corked. */
export const chunksOf = (data: unknown): unknown[] =>
  Array.isArray(data) ? data.map((write: { chunk: unknown }) => write.chunk) : [data];

/** The status in the first bytes of a response that was written straight to the socket. */
export function statusIn(chunk: unknown): number | undefined {
  const start = typeof chunk === 'string' ? chunk : Buffer.isBuffer(chunk) ? chunk.toString('latin1', 0, 12) : '';
  return toLength(/^HTTP\/1\.\d (\d{3})/.exec(start)?.[1]);
}
