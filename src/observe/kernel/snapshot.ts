// Takes a snapshot: the sockets, who holds each, and how each stands.
import { setTimeout as sleep } from 'node:timers/promises';
import {
  isInDoubt,
  LASTING_MS,
  portShortages,
  routeOf,
  SocketRoles,
  standingOf,
  type Standing,
} from '../../lifecycle/index.js';
import type { KernelSocket, Share } from '../../model/socket.js';
import type { Side } from '../../model/terms.js';
import { allProcesses, familyOf, Holders, isInside, uidOf, type Holder, type Running } from './holders.js';
import { Namespace, type Handicap } from './namespace.js';

export interface Choice {
  pid?: number;
  port?: number;
}

/** Who holds a socket: `hidden` is a process that we cannot see, and `nobody` means that its process has closed it. */
export type Owner = ({ kind: 'process' } & Holder) | { kind: 'hidden'; uid: number } | { kind: 'nobody' };

export interface Sighted extends Standing {
  socket: KernelSocket;
  role: Side;
  listener: KernelSocket | undefined;
  /** The sockets of one owner share this object. Of processes that share a socket, it is the oldest. */
  owner: Owner;
  sharedWith: readonly Holder[];
  /** Where the ports to its peer run short. */
  ports: Share | undefined;
}

export interface Snapshot extends Choice {
  at: number;
  namespace: number | undefined;
  sockets: Sighted[];
  /** The processes that were asked about, even those that have no socket. */
  asked: Owner[];
  handicap: Handicap | undefined;
  /** Whether the descriptors of some process could not be read. */
  denied: boolean;
  knowsPorts: boolean;
}

const NOBODY: Owner = { kind: 'nobody' };
const NONE: readonly Holder[] = [];

const tupleOf = ({ local, peer }: Pick<KernelSocket, 'local' | 'peer'>): string =>
  `${local.address} ${local.port} ${peer.address} ${peer.port}`;

/** Listeners can share an address. */
const keyOf = (socket: KernelSocket): string => (socket.state === 'LISTEN' ? String(socket.inode) : tupleOf(socket));

export async function takeSnapshot({ pid, port }: Choice): Promise<Snapshot> {
  const family = pid === undefined ? undefined : familyOf(pid);
  const namespace = new Namespace(family?.[0]!.pid ?? 'self');
  const found = await namespace.look(port === undefined ? undefined : [port]);
  const [at, lookedAt] = [Date.now(), performance.now()];
  const settings = await namespace.portSettings();

  // After the sockets, so that one without a holder has either closed since or is hidden.
  const holders = findHolders(found, family, namespace.id);
  const owners = new Owners(holders, family && holders.denied.map(uidOf));
  const roles = new SocketRoles(found, settings);
  let sockets = found.map((socket): Sighted => {
    const role = roles.sideOf(socket);
    const listener = role === 'server' ? roles.listenerOn(socket.local) : undefined;
    // Before accept() and after close() it has no holder, but its listener has.
    const held = socket.inode === 0 && listener ? listener : socket;
    const sharedWith = holders.of(socket.inode)?.slice(1) ?? NONE;
    const { condition, forMs } = standingOf(socket);
    return { socket, role, listener, owner: owners.of(held), sharedWith, ports: undefined, condition, forMs };
  });

  const dialled = sockets.filter(({ role }) => role === 'client');
  const short =
    settings &&
    portShortages(
      dialled.map(({ socket }) => socket),
      settings,
    );
  if (short?.size) for (const one of dialled) one.ports = short.get(routeOf(one.socket));
  if (family) sockets = ofFamily(sockets, owners);
  sockets = await lookAgain(namespace, sockets, lookedAt, port);

  const asked = family ? holders.all.map((holder) => owners.ofHolder(holder)) : [];
  const { id, handicap } = namespace;
  return {
    pid,
    port,
    at,
    namespace: id,
    sockets,
    asked,
    handicap,
    denied: holders.denied.length > 0,
    knowsPorts: !!settings,
  };
}

function findHolders(
  sockets: readonly KernelSocket[],
  family: Running[] | undefined,
  namespace: number | undefined,
): Holders {
  const holders = new Holders();
  if (!family && sockets.length === 0) return holders;
  const everyone = family ?? allProcesses();
  const inside = new Set(everyone.filter((one) => family ?? isInside(namespace, one)));
  for (const one of inside) holders.add(one);
  // A process can be handed a socket of another namespace, as a container is by socket activation.
  if (sockets.some(({ state, inode }) => state === 'LISTEN' && !holders.of(inode))) {
    for (const one of everyone) if (!inside.has(one)) holders.add(one);
  }
  return holders;
}

class Owners {
  readonly #holders: Holders;
  readonly #deniedUids: readonly number[] | undefined;
  readonly #known = new Map<Holder | number, Owner>();

  /** `deniedUids` are the users of those that were asked about and could not be read. */
  constructor(holders: Holders, deniedUids: readonly number[] | undefined) {
    this.#holders = holders;
    this.#deniedUids = deniedUids;
  }

  of({ inode, uid }: KernelSocket): Owner {
    if (inode === 0) return NOBODY;
    const holder = this.#holders.of(inode)?.[0];
    if (holder) return this.ofHolder(holder);
    if (!this.#known.has(uid)) this.#known.set(uid, { kind: 'hidden', uid });
    return this.#known.get(uid)!;
  }

  ofHolder(holder: Holder): Owner {
    if (!this.#known.has(holder)) this.#known.set(holder, { kind: 'process', ...holder });
    return this.#known.get(holder)!;
  }

  /** Whether this may be a process that was asked for. One whose descriptors we may not read is matched by its user. */
  mayBeAsked(owner: Owner): boolean {
    return owner.kind === 'process' || (owner.kind === 'hidden' && !!this.#deniedUids?.includes(owner.uid));
  }
}

/** The sockets of the processes that were asked for, and the closed sockets that take up the ports to their peers. */
function ofFamily(sockets: readonly Sighted[], owners: Owners): Sighted[] {
  const own = sockets.filter(({ owner }) => owners.mayBeAsked(owner));
  const routes = new Set(own.filter(({ role }) => role === 'client').map(({ socket }) => routeOf(socket)));
  // Where ports run short, closed sockets are kept whatever their peer: a process with no port left may have no socket
  // to that peer.
  const closed = sockets.filter(
    ({ owner, socket, ports }) => owner === NOBODY && (ports ?? routes.has(routeOf(socket))),
  );
  return [...own, ...closed];
}

/** Tells what is stuck from what was only passing, and leaves out the sockets that closed before their holder was found. */
async function lookAgain(
  namespace: Namespace,
  sockets: Sighted[],
  lookedAt: number,
  port: number | undefined,
): Promise<Sighted[]> {
  const mayBeGone = ({ owner, socket }: Sighted): boolean => owner.kind === 'hidden' && socket.inode !== 0;
  const doubtful = sockets.filter((one) => isInDoubt(one.socket) || mayBeGone(one));
  if (doubtful.length === 0) return sockets;

  const pause = (): number => Math.floor(performance.now() - lookedAt);
  while (pause() < LASTING_MS) await sleep(LASTING_MS - pause());
  const pauseMs = pause();
  // A client's port picks out its connection.
  const ports = new Set(
    doubtful.map(({ role, socket }) => (role === 'server' && socket.peer.port) || socket.local.port),
  );
  const later = new Map(
    (await namespace.look(port === undefined ? [...ports] : [port])).map((one) => [keyOf(one), one]),
  );
  const gone = new Set<Sighted>();
  for (const one of doubtful) {
    const same = later.get(keyOf(one.socket));
    if (mayBeGone(one) && same?.inode !== one.socket.inode) gone.add(one);
    else Object.assign(one, standingOf(one.socket, same, pauseMs));
  }
  return sockets.filter((one) => !gone.has(one));
}
