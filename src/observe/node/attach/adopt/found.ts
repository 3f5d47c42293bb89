// Where a process's sockets are. Node lists only the handles that keep it alive, which a pool's idle sockets do not.
import { handleOf } from '../../../../sockets/handle.js';
import { bySymbol, type NodeAgent, type NodeServer, type NodeSocket, type Parser } from '../../internals.js';
import { globalDispatchers } from '../../patches/undici.js';
import { closureVariable, instancesOf } from './lens.js';

const events = process.getBuiltinModule('node:events');
const http = process.getBuiltinModule('node:http');
const https = process.getBuiltinModule('node:https');
const net = process.getBuiltinModule('node:net');
const v8 = process.getBuiltinModule('node:v8');

/** A search of the heap stops the program for some 20 ms a megabyte. */
const MAX_SEARCHED_BYTES = 24 * 1024 * 1024;

/** An HTTP server's list of the parsers that read its connections. */
export const parsersOf = (server: object, which: 'all' | 'idle'): Parser[] =>
  bySymbol<Record<typeof which, () => Parser[]>>(server, 'http.server.connections')?.[which]() ?? [];

/** A TLS socket leaves this accessor on the handle that it has taken over, and no other trace of itself. */
const readingOf = (socket: NodeSocket): PropertyDescriptor | undefined =>
  Object.getOwnPropertyDescriptor(handleOf(socket) ?? {}, 'reading');

export const isUnderTls = (socket: NodeSocket): boolean => !('encrypted' in socket) && !!readingOf(socket)?.get;

export const tlsOver = (socket: NodeSocket): NodeSocket | undefined =>
  closureVariable(Reflect.get(readingOf(socket)!, 'get') as object, 'socket') as NodeSocket | undefined;

export class Found {
  readonly servers = new Set<NodeServer>();
  readonly sockets = new Set<NodeSocket>();
  readonly agents = new Set<NodeAgent>();
  /** undici's Agents, Pools and Clients. */
  readonly dispatchers = new Set<object>();

  /** What keeps the process alive, the global agents, and all that those lead to. */
  static nearby(): Found {
    const handles = (process as unknown as { _getActiveHandles(): object[] })._getActiveHandles();
    return new Found([...handles, http.globalAgent, https.globalAgent, ...globalDispatchers()]);
  }

  /** Nothing, unless the heap is small. */
  static inHeap(): Found {
    if (v8.getHeapStatistics().used_heap_size > MAX_SEARCHED_BYTES) return new Found([]);
    // The search also finds the prototypes of subclasses, which have a constructor of their own.
    return new Found(instancesOf(events.prototype).filter((each) => !Object.hasOwn(each, 'constructor')));
  }

  private constructor(roots: unknown[]) {
    const all = new Set(roots);
    for (const each of all) for (const next of this.#sort(each)) all.add(next);
  }

  /** Files an object under its kind. Returns the objects that it leads to. */
  #sort(each: unknown): unknown[] {
    if (each instanceof net.Socket) {
      const socket: NodeSocket = each;
      this.sockets.add(socket);
      return [
        socket.server,
        socket._httpMessage && Reflect.get(socket._httpMessage, 'agent'),
        bySymbol(socket, 'client'),
      ];
    }
    if (each instanceof net.Server) {
      this.servers.add(each as NodeServer);
      return parsersOf(each, 'all').map(({ socket }) => socket);
    }
    if (each instanceof http.Agent) {
      this.agents.add(each as NodeAgent);
      return [each.sockets, each.freeSockets].flatMap((byOrigin) => Object.values(byOrigin ?? {}).flat());
    }
    if (!(each instanceof events) || !('dispatch' in each)) return [];
    this.dispatchers.add(each);
    return [...membersOf(each), bySymbol(each, 'socket')];
  }
}

/** An Agent's Pools, or a Pool's Clients. Versions differ in how they hold them. */
export function membersOf(dispatcher: object): object[] {
  type Member = WeakRef<object> | { dispatcher?: object };
  const members = bySymbol<Map<string, Member> | Member[]>(dispatcher, 'clients') ?? [];
  return [...members.values()].flatMap(
    (member) => ('deref' in member ? member.deref() : (member.dispatcher ?? member)) ?? [],
  );
}
