// Records as attributes: by OpenTelemetry's HTTP conventions where they have a name, and under `conntrace.` otherwise.
import type { Attributes } from '@opentelemetry/api';
import type { Facts } from '../model/facts.js';
import { formatEndpoint } from '../model/format.js';
import type { ConnectionRecord, ExchangeRecord } from '../model/records.js';
import { kebabCase } from '../model/values.js';

const KNOWN_METHODS = new Set('CONNECT DELETE GET HEAD OPTIONS PATCH POST PUT QUERY TRACE'.split(' '));
const HOST_HEADER = /^(?:\[([\da-f:.]+)\]|([\w.~-]+))(?::(\d{1,5}))?$/i;
const ABSOLUTE_TARGET = /^([a-z][a-z\d+.-]*:\/\/)(?:[^/?]*@)?([^/?]*)/i;

/** Null for a method that a client made up: names and labels must stay few. */
export const knownMethod = ({ method }: ExchangeRecord): string | null =>
  method !== null && KNOWN_METHODS.has(method) ? method : null;

/** Every attribute here is encoded for every request, so what the connection's span can say is left to it. */
export function exchangeAttributes(connection: ConnectionRecord, exchange: ExchangeRecord): Attributes {
  const attributes: Attributes = {
    'conntrace.connection.id': connection.id,
    'conntrace.exchange': exchange.number,
    'http.request.method': knownMethod(exchange) ?? '_OTHER',
  };
  if (exchange.method !== null && !knownMethod(exchange)) attributes['http.request.method_original'] = exchange.method;
  if (exchange.status !== null) attributes['http.response.status_code'] = exchange.status;
  if (exchange.version !== null) attributes['network.protocol.version'] = exchange.version;
  if (exchange.route !== null) attributes['http.route'] = exchange.route;
  if (exchange.userAgent !== null) attributes['user_agent.original'] = exchange.userAgent;
  if (exchange.callSite !== null) attributes['conntrace.call_site'] = exchange.callSite;
  if (exchange.incomplete) attributes['conntrace.incomplete'] = true;

  const scheme = connection.tls ? 'https' : 'http';
  const host = exchange.host === null ? null : HOST_HEADER.exec(exchange.host);
  const address = host ? (host[1] ?? host[2]!) : connection.server.address;
  const port = host ? Number(host[3] ?? (connection.tls ? 443 : 80)) : connection.server.port;
  if (address !== null) attributes['server.address'] = address;
  if (port !== null) attributes['server.port'] = port;

  if (connection.role === 'client') {
    const authority = host?.[0] ?? (port === null ? 'localhost' : formatEndpoint(connection.server));
    if (exchange.path !== null) attributes['url.full'] = fullUrl(`${scheme}://${authority}`, exchange.path);
    if (connection.server.address !== null) attributes['network.peer.address'] = connection.server.address;
    if (connection.server.port !== null) attributes['network.peer.port'] = connection.server.port;
  } else {
    attributes['url.scheme'] = scheme;
    if (exchange.path !== null) addPath(attributes, exchange.path);
    if (connection.client.address !== null) attributes['client.address'] = connection.client.address;
  }
  return attributes;
}

export function connectionAttributes(connection: ConnectionRecord): Attributes {
  const { client, server, tls } = connection;
  const [protocol, version] = connection.protocol.split('/');
  return present({
    'conntrace.connection.id': connection.id,
    'conntrace.source': connection.source,
    'conntrace.role': connection.role,
    'conntrace.requests': connection.requests,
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
}

/** `{ tookMs: 3 }` becomes `conntrace.took_ms`, and `{ mismatch: { side } }` becomes `conntrace.mismatch.side`. */
export function factAttributes(facts: Facts | NonNullable<Facts['mismatch']>, prefix = 'conntrace'): Attributes {
  const attributes: Attributes = {};
  for (const [key, value] of Object.entries(facts) as [string, Facts[keyof Facts] | null][]) {
    if (value === undefined || value === null) continue;
    const name = `${prefix}.${kebabCase(key).replaceAll('-', '_')}`;
    if (typeof value === 'object') Object.assign(attributes, factAttributes(value, name));
    else attributes[name] = value;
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
