// Takes up the servers and connections that a process had before it was attached to.
import { otherSide } from '../../../../model/terms.js';
import { tcpOf } from '../../../../sockets/handle.js';
import { isOwn } from '../../../../sockets/own.js';
import { descriptorsOf } from '../../../kernel/proc.js';
import { guarded } from '../../fault.js';
import { isReal, type NodeSocket } from '../../internals.js';
import { observedSockets, wrappers } from '../../observed-socket.js';
import type { Watchers } from '../../patches/attach.js';
import { observe } from '../../patches/wrap.js';
import type { Adopted, Glimpse } from '../messages.js';
import { Found, isUnderTls, tlsOver } from './found.js';
import { Incoming } from './incoming.js';
import { Outgoing } from './outgoing.js';
import { History, inodeOf } from './past.js';

const net = process.getBuiltinModule('node:net');

/** Few enough that the program's own work does not wait long, and that the ring has room for their records. */
const SOCKETS_A_TURN = 250;

/** `rest` lets the program and the recorder catch up. */
export async function adoptAll(watchers: Watchers, glimpses: Glimpse[], rest: () => Promise<void>): Promise<Adopted> {
  const adoption = new Adoption(watchers, glimpses);
  adoption.takeEachAsItStirs();
  await adoption.take(Found.nearby(), rest);
  if (adoption.count().missing > 0) await adoption.take(Found.inHeap(), rest);
  return adoption.count();
}

class Adoption {
  readonly #watchers: Watchers;
  readonly #incoming: Incoming;
  readonly #outgoing: Outgoing;
  /** By inode, the TCP sockets that have not been met. */
  readonly #awaited: Map<number, Glimpse>;
  readonly #met = new WeakSet<NodeSocket>();
  #connections = 0;

  constructor(watchers: Watchers, glimpses: Glimpse[]) {
    this.#watchers = watchers;
    this.#incoming = new Incoming(watchers);
    this.#outgoing = new Outgoing(watchers);
    this.#awaited = new Map(glimpses.map((glimpse) => [glimpse.inode, glimpse]));
  }

  /**
   * Adopts a socket as soon as it is used, in case it cannot be found or its turn has not come. These hooks are the
   * newest, and so run before the tracing ones.
   */
  takeEachAsItStirs(): void {
    const stirred = new WeakSet<NodeSocket>();
    const find = (socket: NodeSocket): NodeSocket | undefined =>
      this.#awaited.size > 0 && !stirred.has(socket) && !isUnderTls(socket) ? socket : undefined;
    for (const name of ['ref', 'push', '_writeGeneric', 'emit', 'end', 'destroy']) {
      observe(net.Socket.prototype, name, {
        find,
        before: (socket) => {
          stirred.add(socket);
          if (this.#awaited.has(inodeOf(socket))) this.#adopt(socket, name === '_writeGeneric');
        },
      });
    }
  }

  async take({ servers, sockets, agents, dispatchers }: Found, rest: () => Promise<void>): Promise<void> {
    for (const server of servers) guarded(() => this.#incoming.server(server))();
    for (const agent of agents) guarded(() => this.#outgoing.agent(agent))();
    for (const dispatcher of dispatchers) guarded(() => this.#outgoing.dispatcher(dispatcher))();
    const adopt = guarded((socket: NodeSocket | undefined) => {
      if (socket && isUnderTls(socket)) socket = wrappers.get(socket) ?? tlsOver(socket);
      if (socket) this.#adopt(socket, false);
    });
    // A server's own list has most TLS sockets, which saves asking the inspector for them.
    for (const socket of sockets) if (socket._parent) wrappers.set(socket._parent, socket);
    let taken = 0;
    for (const socket of sockets) {
      adopt(socket);
      if (++taken % SOCKETS_A_TURN === 0) await rest();
    }
    await rest();
  }

  count(): Adopted {
    const held = new Set(this.#awaited.size > 0 ? descriptorsOf('self').sockets : []);
    for (const inode of this.#awaited.keys()) if (!held.has(inode)) this.#awaited.delete(inode);
    return { connections: this.#connections, servers: this.#incoming.servers, missing: this.#awaited.size };
  }

  #adopt(socket: NodeSocket, stirring: boolean): void {
    if (!isReal(socket) || socket.destroyed || this.#met.has(socket)) return;
    this.#met.add(socket);
    const inode = inodeOf(socket);
    const glimpse = this.#awaited.get(inode);
    this.#awaited.delete(inode);
    const tcp: NodeSocket = tcpOf(socket);
    if (observedSockets.get(socket) || observedSockets.get(tcp) || isOwn(socket) || isOwn(tcp)) return;

    const history = new History(socket, glimpse, stirring);
    const server = socket.server ?? tcp.server;
    this.#watchers.tracer.joinLate(history.quietMs, () => {
      const observed = server ? this.#incoming.socket(socket, server) : this.#outgoing.socket(socket, glimpse?.peer);
      if (!observed) return;
      const { raw, side, trace } = observed;
      if (raw && history.spokeLast) raw.spokeLast = history.spokeLast === 'process' ? side : otherSide(side);
      if (raw) trace.update({ transport: { segmentsBefore: glimpse?.segmentsSent } });
      observed.joined(history.asOf(trace.openedAt));
      this.#connections++;
    });
  }
}
