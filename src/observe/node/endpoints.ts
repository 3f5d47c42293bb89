import type { TLSSocket } from 'node:tls';
import type { Facts, TlsInfo } from '../../model/facts.js';
import type { Endpoint } from '../../model/terms.js';
import type { NodeError, NodeSocket } from './internals.js';

export const NOWHERE: Endpoint = { address: null, port: null };

/** A listener on `::` sees IPv4 peers as `::ffff:10.0.0.7`. */
export const endpoint = (address: string | undefined, port: number | undefined): Endpoint => ({
  address: address?.replace(/^::ffff:(?=\d+\.)/, '') ?? null,
  port: port ?? null,
});

export const localEnd = (socket: NodeSocket): Endpoint => endpoint(socket.localAddress, socket.localPort);
export const remoteEnd = (socket: NodeSocket): Endpoint => endpoint(socket.remoteAddress, socket.remotePort);

export const isTls = (socket: object): socket is TLSSocket => 'encrypted' in socket;

export function tlsInfo(socket: TLSSocket, handshakeMs: number | undefined): TlsInfo {
  return {
    version: socket.getProtocol() ?? undefined,
    cipher: socket.getCipher()?.name,
    sni: (socket as { servername?: string | false }).servername || undefined,
    alpn: socket.alpnProtocol || undefined,
    resumed: socket.isSessionReused(),
    handshakeMs,
  };
}

/** Never a whole message, which an application may have filled with anything. */
export function errorFacts(error: NodeError | undefined): Facts {
  const code = typeof error?.code === 'string' ? error.code : undefined;
  // A failed write gives OpenSSL's reason only inside its message.
  if (code === 'EPROTO') return { code, detail: /SSL routines:\w*:([\w ]+):/.exec(error!.message)?.[1] };
  const reason = /^(HPE|ERR_SSL)_/.test(code ?? '') ? error!.reason : undefined;
  return { code, detail: reason?.replace(/^[A-Z](?=[a-z])/, (first) => first.toLowerCase()) };
}

/** The options of a call to `socket.connect`, which `net.connect` hands over inside an array. */
export function dialOptions([first]: unknown[]): { host?: string; port?: string | number; path?: string } {
  const options: unknown = Array.isArray(first) ? first[0] : first;
  return typeof options === 'object' && options ? options : {};
}
