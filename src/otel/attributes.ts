// Records as attributes: by OpenTelemetry's HTTP conventions where they have a name, and under `conntrace.` otherwise.
import type { Attributes, AttributeValue } from '@opentelemetry/api';
import { formatEndpoint } from '../model/format.js';
import type { ConnectionRecord, ExchangeRecord, WaitRecord } from '../model/records.js';
import type { Endpoint } from '../model/terms.js';
import { describeTcp } from '../model/tcp.js';
import { describeAttempt } from '../model/transport.js';
import { kebabCase } from '../model/values.js';
import { explainWait } from '../model/waiting.js';
import { firstClose } from '../model/websocket.js';

const KNOWN_METHODS = new Set('CONNECT DELETE GET HEAD OPTIONS PATCH POST PUT QUERY TRACE'.split(' '));
const HOST_HEADER = /^(?:\[([\da-f:.]+)\]|([\w.~-]+))(?::(\d{1,5}))?$/i;
const ABSOLUTE_TARGET = /^([a-z][a-z\d+.-]*:\/\/)(?:[^/?]*@)?([^/?]*)/i;

/** Null for a method that a client made up: names and labels must stay few. */
export const knownMethod = ({ method }: ExchangeRecord, known: ReadonlySet<string> = KNOWN_METHODS): string | null =>
  method !== null && known.has(method) ? method : null;

/** Every attribute here is encoded for every request, so what the connection's span can say is left to it. */
export function exchangeAttributes(
  connection: ConnectionRecord,
  exchange: ExchangeRecord,
  method: string | null,
): Attributes {
  const attributes: Attributes = {
    'conntrace.connection.id': connection.id,
    'conntrace.exchange': exchange.number,
    'conntrace.outcome': exchange.outcome,
    'http.request.method': method ?? '_OTHER',
  };
  if (exchange.method !== null && method === null) attributes['http.request.method_original'] = exchange.method;
  if (exchange.status !== null) attributes['http.response.status_code'] = exchange.status;
  if (exchange.version !== null) attributes['network.protocol.version'] = exchange.version;
  if (exchange.route !== null) attributes['http.route'] = exchange.route;
  if (exchange.userAgent !== null) attributes['user_agent.original'] = exchange.userAgent;
  if (exchange.streamId !== null) attributes['conntrace.stream_id'] = exchange.streamId;
  if (exchange.callSite !== null) attributes['conntrace.call_site'] = exchange.callSite;
  if (exchange.incomplete) attributes['conntrace.incomplete'] = true;

  if (connection.role === 'client') addOutgoing(attributes, connection, exchange);
  else addIncoming(attributes, connection, exchange);
  return attributes;
}

const isAjp = ({ protocol }: ConnectionRecord): boolean => protocol.startsWith('ajp');

function addOutgoing(attributes: Attributes, connection: ConnectionRecord, { host, path }: ExchangeRecord): void {
  const { server, tls } = connection;
  // Over AJP the Host header names the site that the front server's client asked for, not the one that is called.
  const named = host === null || isAjp(connection) ? null : HOST_HEADER.exec(host);
  addServer(attributes, server, named, !!tls);
  const scheme = isAjp(connection) ? 'ajp' : tls ? 'https' : 'http';
  const authority = named?.[0] ?? (server.port === null ? 'localhost' : formatEndpoint(server));
  if (path !== null) attributes['url.full'] = fullUrl(`${scheme}://${authority}`, path);
  addPeer(attributes, server);
}

function addIncoming(attributes: Attributes, connection: ConnectionRecord, exchange: ExchangeRecord): void {
  const { host, path, forwarded } = exchange;
  const secure = forwarded?.secure ?? !!connection.tls;
  addServer(attributes, connection.server, host === null ? null : HOST_HEADER.exec(host), secure);
  if (path !== null) addPath(attributes, path);
  if (isAjp(connection)) addPeer(attributes, connection.client);
  // The store does not keep what a front server told, and an AJP connection says nothing of the real client.
  if (isAjp(connection) && !forwarded) return;
  attributes['url.scheme'] = secure ? 'https' : 'http';
  const client = forwarded?.client ?? connection.client.address;
  if (client !== null) attributes['client.address'] = client;
}

function addServer(attributes: Attributes, server: Endpoint, host: RegExpExecArray | null, secure: boolean): void {
  const address = host ? (host[1] ?? host[2]!) : server.address;
  const port = host ? Number(host[3] ?? (secure ? 443 : 80)) : server.port;
  if (address !== null) attributes['server.address'] = address;
  if (port !== null) attributes['server.port'] = port;
}

function addPeer(attributes: Attributes, { address, port }: Endpoint): void {
  if (address !== null) attributes['network.peer.address'] = address;
  if (port !== null) attributes['network.peer.port'] = port;
}

export function connectionAttributes(connection: ConnectionRecord): Attributes {
  const { client, server, tls } = connection;
  const [protocol, version] = connection.protocol.split('/');
  const attributes = present({
    'conntrace.connection.id': connection.id,
    'conntrace.source': connection.source,
    'conntrace.role': connection.role,
    'conntrace.requests': connection.source === 'kernel' ? null : connection.requests,
    'conntrace.bytes_to_server': connection.bytesToServer,
    'conntrace.bytes_to_client': connection.bytesToClient,
    'conntrace.call_site': connection.callSite,
    'conntrace.gaps': connection.gaps || null,
    'client.address': client.address,
    'client.port': client.port,
    'server.address': server.address,
    'server.port': server.port,
    'network.protocol.name': protocol,
    'network.protocol.version': version,
    'tls.protocol.version': tls?.version?.replace(/^TLSv? ?/, ''),
    'tls.cipher': tls?.cipher,
    'tls.resumed': tls?.resumed,
    'tls.next_protocol': tls?.alpn,
  });
  const transport = {
    ...connection.transport,
    attempts: connection.transport?.attempts?.map(describeAttempt).join(', '),
    kernel: connection.transport?.kernel?.state,
    tcp: describeTcp(connection.transport?.tcp).join('; ') || undefined,
  };
  return Object.assign(
    attributes,
    factAttributes(transport, 'conntrace.transport'),
    connection.websocket &&
      factAttributes({ ...connection.websocket, closeCode: firstClose(connection)?.code }, 'conntrace.websocket'),
  );
}

/** Why it is still open at `now`. */
export function waitAttributes(
  connection: ConnectionRecord,
  wait: WaitRecord,
  exchange: ExchangeRecord | undefined,
  now: number,
): Attributes {
  return {
    'conntrace.waiting.state': wait.state,
    'conntrace.waiting.on': wait.on,
    'conntrace.waiting.waited_ms': Math.max(0, Math.round(now - wait.since)),
    'conntrace.waiting.explanation': explainWait(connection, wait, exchange, now),
  };
}

/** `{ tookMs: 3 }` becomes `conntrace.took_ms`, and `{ mismatch: { side } }` becomes `conntrace.mismatch.side`. */
export function factAttributes(facts: object, prefix = 'conntrace'): Attributes {
  const attributes: Attributes = {};
  for (const [key, value] of Object.entries(facts) as [string, AttributeValue | object | null | undefined][]) {
    if (value === undefined || value === null) continue;
    const name = `${prefix}.${kebabCase(key).replaceAll('-', '_')}`;
    if (typeof value !== 'object' || Array.isArray(value)) attributes[name] = value as AttributeValue;
    else Object.assign(attributes, factAttributes(value, name));
  }
  return attributes;
}

export function present(values: Record<string, string | number | boolean | null | undefined>): Attributes {
  const attributes: Attributes = {};
  for (const key in values) {
    const value = values[key];
    if (value !== null && value !== undefined) attributes[key] = value;
  }
  return attributes;
}

function addPath(attributes: Attributes, target: string): void {
  const path = target.startsWith('/') ? target : target.replace(ABSOLUTE_TARGET, '');
  const query = path.indexOf('?');
  attributes['url.path'] = (query === -1 ? path : path.slice(0, query)) || '/';
  if (query !== -1) attributes['url.query'] = path.slice(query + 1);
}

function fullUrl(origin: string, target: string): string {
  if (target.startsWith('/')) return origin + target;
  return ABSOLUTE_TARGET.test(target) ? target.replace(ABSOLUTE_TARGET, '$1$2') : origin;
}
