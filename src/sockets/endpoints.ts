import type { DropArgument, Server, TcpSocketConnectOpts } from 'node:net';
import { plainAddress } from '../model/addresses.js';
import type { Endpoint } from '../model/terms.js';

/** A socket, or what a server says of one that it has dropped. */
type Ends = Partial<DropArgument>;

export const NOWHERE: Endpoint = { address: null, port: null };

export const endpoint = (address: string | undefined, port: number | undefined): Endpoint => ({
  address: typeof address === 'string' ? plainAddress(address) : null,
  port: port ?? null,
});

export const localEnd = (ends: Ends): Endpoint => endpoint(ends.localAddress, ends.localPort);
export const remoteEnd = (ends: Ends): Endpoint => endpoint(ends.remoteAddress, ends.remotePort);

/** Where a server listens. A Unix socket has a path and no port. */
export function boundEnd(server: Pick<Server, 'address'>): Endpoint {
  const bound = server.address();
  return typeof bound === 'string' ? { address: bound, port: null } : endpoint(bound?.address, bound?.port);
}

/** The options of a call to `socket.connect`, which `net.connect` hands over inside an array. */
export function dialOptions([first, host]: unknown[]): Partial<TcpSocketConnectOpts> & { path?: string } {
  const options: unknown = Array.isArray(first) ? first[0] : first;
  if (typeof options === 'object' && options) return options;
  if (typeof options === 'string' && !(Number(options) >= 0)) return { path: options };
  return { port: Number(options), host: typeof host === 'string' ? host : undefined };
}
