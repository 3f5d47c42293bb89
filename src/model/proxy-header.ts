// What a load balancer said of a connection, in the PROXY protocol header that it put first.
import { formatEndpoint } from './format.js';
import type { Endpoint } from './terms.js';

export interface ProxyHeader {
  version: number;
  /** Who connected to the load balancer, and to which of its addresses. Missing for LOCAL and UNKNOWN. */
  client?: Endpoint;
  server?: Endpoint;
  /** The connection is the load balancer's own, as a health check is. */
  local?: boolean;
  /** The host name that the client asked for. */
  authority?: string;
  /** What the client agreed on with a load balancer that ended its TLS. */
  alpn?: string;
  tls?: string;
  /** The AWS VPC endpoint through which it came. */
  vpcEndpoint?: string;
}

export function describeProxyHeader(header: ProxyHeader): string {
  const { version, client, server, local, authority, tls, alpn, vpcEndpoint } = header;
  const whom = local ? "the load balancer's own connection" : client ? formatEndpoint(client) : 'an unknown client';
  const more = [authority, tls, alpn, vpcEndpoint].filter(Boolean).join(', ');
  return `PROXY v${version} for ${whom}${server ? ` to ${formatEndpoint(server)}` : ''}${more && ` (${more})`}`;
}
