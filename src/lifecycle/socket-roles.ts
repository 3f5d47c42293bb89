// What the sockets of one network namespace say of each other: who dialled whom, and whether ports are running out.
import type { IpEndpoint, KernelSocket, Share } from '../model/socket.js';
import { isLoopback, type Side } from '../model/terms.js';
import { isShort } from './sockets.js';

/** The namespace's own settings. */
export interface PortSettings {
  /** ip_local_port_range. */
  low: number;
  high: number;
  /** tcp_tw_reuse: where a new connect may take the port of one in TIME_WAIT. */
  reuse: 'nowhere' | 'everywhere' | 'loopback';
}

const USUAL_PORTS = { low: 32_768, high: 60_999 };

/** Tells each socket's side. The kernel does not keep that. */
export class SocketRoles {
  /** By port. Of those that share one, the longest queue comes first: a waiting connection is likeliest to be in it. */
  readonly #listeners = new Map<number, KernelSocket[]>();
  readonly #range: Pick<PortSettings, 'low' | 'high'>;

  constructor(sockets: readonly KernelSocket[], settings: PortSettings | undefined) {
    this.#range = settings ?? USUAL_PORTS;
    const listeners = sockets.filter(({ state }) => state === 'LISTEN').sort((a, b) => b.receiveQueue - a.receiveQueue);
    for (const listener of listeners) {
      const { port } = listener.local;
      if (!this.#listeners.get(port)?.push(listener)) this.#listeners.set(port, [listener]);
    }
  }

  /** The one that takes connections to this address: the most specific, as the kernel chooses. */
  listenerOn({ address, port }: IpEndpoint): KernelSocket | undefined {
    const onPort = this.#listeners.get(port);
    if (!onPort) return undefined;
    const on = (bound: string): KernelSocket | undefined => onPort.find(({ local }) => local.address === bound);
    return on(address) ?? (address.includes(':') ? undefined : on('0.0.0.0')) ?? on('::');
  }

  sideOf({ state, local, peer }: KernelSocket): Side {
    if (state === 'SYN_SENT') return 'client';
    if (state === 'SYN_RECV' || this.listenerOn(local)) return 'server';
    if (peer.address === local.address && this.listenerOn(peer)) return 'client';
    // Its listener may have closed, as an old worker's has. Then only the ports are left to go by.
    const [own, theirs] = [this.#isEphemeral(local), this.#isEphemeral(peer)];
    if (own !== theirs) return own ? 'client' : 'server';
    // The kernel chooses a client's port from the range, so where both are in it, nothing speaks for a server.
    if (own && peer.address !== local.address) return 'client';
    return local.port < peer.port ? 'server' : 'client';
  }

  #isEphemeral({ port }: IpEndpoint): boolean {
    return port >= this.#range.low && port <= this.#range.high;
  }
}

/** Linux gives out the whole range again for each pair of a local address and a peer. */
export const routeOf = ({ local, peer }: KernelSocket): string => `${local.address} ${peer.address} ${peer.port}`;

/** The routes on which few ports are left. `dialled` are the namespace's sockets that are clients. */
export function portShortages(
  dialled: readonly KernelSocket[],
  { low, high, reuse }: PortSettings,
): Map<string, Share> {
  const taken = new Map<string, number>();
  for (const socket of dialled) {
    const { state, local, peer } = socket;
    const isReusable = state === 'TIME_WAIT' && (reuse === 'everywhere' || (reuse === 'loopback' && isLoopback(peer)));
    if (isReusable || local.port < low || local.port > high) continue;
    const route = routeOf(socket);
    taken.set(route, (taken.get(route) ?? 0) + 1);
  }
  const shares = Array.from(taken, ([route, used]) => [route, { used, limit: high - low + 1 }] as const);
  return new Map(shares.filter(([, share]) => isShort(share)));
}
