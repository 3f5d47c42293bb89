// Shows the handler the front server's client, where node:http would show its own.
import { X509Certificate } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { isIPv6, type Socket } from 'node:net';
import type { ForwardRequest } from '../../ajp/index.js';

/** A request that came over AJP. `ajp` holds what the front server sent, and node:http has no place for. */
export interface AjpRequest extends IncomingMessage {
  ajp: {
    /** What the client spoke to the front server, such as `HTTP/2.0`. */
    protocol: string;
    serverName?: string;
    remoteHost?: string;
    /** Whom the front server has authenticated, and how. */
    remoteUser?: string;
    authType?: string;
    /** The balancer's name for this server. */
    route?: string;
    sslSession?: string;
    sslKeySize?: number;
    /** The standard attributes, and those that `allowedRequestAttributesPattern` lets in. */
    attributes: Record<string, string | undefined>;
  };
}

type Details = AjpRequest['ajp'];

/** Names each field, so that the secret is never among them. */
export function detailsOf(request: ForwardRequest): Details {
  const { protocol, serverName, remoteHost, remoteUser, authType, route, sslSession, sslKeySize } = request;
  const attributes = Object.create(null) as Details['attributes'];
  for (const [name, value] of request.attributes ?? []) attributes[name] = value;
  return { protocol, serverName, remoteHost, remoteUser, authType, route, sslSession, sslKeySize, attributes };
}

/**
 * The socket, with the addresses and the TLS facts of one request's client. Many clients share the connection, so
 * facts set on the socket itself would show a handler that outlives its response the next client's.
 */
export function socketView(socket: Socket, request: ForwardRequest, { attributes }: Details): Socket {
  const { remoteAddress } = request;
  const facts: Record<PropertyKey, unknown> = {
    remoteAddress,
    remotePort: Number(attributes.AJP_REMOTE_PORT) || undefined,
    remoteFamily: remoteAddress && (isIPv6(remoteAddress) ? 'IPv6' : 'IPv4'),
    localAddress: attributes.AJP_LOCAL_ADDR ?? socket.localAddress,
    localPort: request.serverPort,
  };
  if (request.secure) Object.assign(facts, tlsFacts(request, attributes.AJP_SSL_PROTOCOL));
  return new Proxy(socket, {
    get(_, key) {
      if (Object.hasOwn(facts, key)) return facts[key];
      const value: unknown = Reflect.get(socket, key);
      return typeof value === 'function' && key !== 'constructor' ? (value.bind(socket) as unknown) : value;
    },
    has: (_, key) => Object.hasOwn(facts, key) || key in socket,
  });
}

/** The part of a TLSSocket that AJP can fill. It does not say whether the certificate was verified. */
function tlsFacts({ sslCipher, sslCertificate }: ForwardRequest, version: string | undefined): object {
  return {
    encrypted: true,
    getProtocol: () => version ?? null,
    getCipher: () => (sslCipher === undefined ? undefined : { name: sslCipher, version }),
    getPeerX509Certificate: () => certificateOf(sslCertificate),
    getPeerCertificate: () => certificateOf(sslCertificate)?.toLegacyObject() ?? {},
  };
}

function certificateOf(pem: string | undefined): X509Certificate | undefined {
  try {
    return pem ? new X509Certificate(pem) : undefined;
  } catch {
    // One that cannot be read identifies nobody.
    return undefined;
  }
}
