import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { AjpError, encodeForwardRequest, type ForwardRequest } from '../../ajp/index.js';
import type { Tracer } from '../../recorder/trace/tracer.js';
import type { UpstreamSettings } from '../settings.js';
import { addressOf } from '../headers.js';
import { headersNaming } from '../trace-headers.js';
import type { UpstreamRequest } from './messages.js';

const HOST_AND_PORT = /^(.*?)(?::(\d*))?$/;

export function encodeAjpRequest(
  request: UpstreamRequest,
  passing: readonly string[],
  { ajpSecret, limits }: UpstreamSettings,
): Buffer {
  const { method, target, host, framing, clientSocket: socket } = request;
  const headers = ['Host', host, ...passing];
  if (framing.kind === 'length') headers.push('Content-Length', String(framing.length));
  else if (framing.kind === 'chunked') headers.push('Transfer-Encoding', 'chunked');
  else if (request.announcesEmpty) headers.push('Content-Length', '0');

  const forward: ForwardRequest = {
    method,
    protocol: `HTTP/${request.clientVersion}`,
    target,
    remoteAddress: addressOf(socket),
    serverName: HOST_AND_PORT.exec(host)![1],
    serverPort: socket.localPort ?? 0,
    secure: socket instanceof TLSSocket,
    headers,
    secret: ajpSecret,
    attributes: socket.remotePort ? [['AJP_REMOTE_PORT', String(socket.remotePort)]] : [],
    ...tlsAttributes(socket),
  };
  return encodeForwardRequest(forward, limits.upstreamPacketSize);
}

/** A head cannot span packets. Finding that out first spares a connection. */
export function fitsAjpPacket(request: UpstreamRequest, settings: UpstreamSettings, tracer: Tracer): boolean {
  try {
    // The upstream request has no span until it has a connection. The incoming request's makes headers of the same
    // size.
    encodeAjpRequest(request, headersNaming(request.causedBy, request, tracer), settings);
    return true;
  } catch (error) {
    if (error instanceof AjpError) return false;
    throw error;
  }
}

function tlsAttributes(socket: Socket): Partial<ForwardRequest> {
  if (!(socket instanceof TLSSocket) || socket.destroyed) return {};
  // The container trusts whatever certificate it is given.
  const sslCertificate = socket.authorized ? socket.getPeerX509Certificate()?.toString() : undefined;
  return { sslCipher: socket.getCipher().name, sslCertificate };
}
