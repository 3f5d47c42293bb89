// A snapshot as `inspect` shows it: by process, then by listener or peer, then by state.
import { clientSpokeLast, hasKeepAlive, isForgotten, isLasting, isShort, routeOf } from '../../lifecycle/index.js';
import { formatCount, formatEndpoint, formatNumber, formatTime } from '../../model/format.js';
import type { InspectedProcess, Inspection, PortShortage, SocketGroup } from '../../model/snapshot.js';
import type { SocketCondition } from '../../model/socket.js';
import { descriptorShare, explainSockets, portShare, type SocketStory } from '../../model/socket-words.js';
import { factsOf, nameOf } from './facts.js';
import { notesOn } from './notes.js';
import type { Owner, Sighted, Snapshot } from './snapshot.js';

const MAX_CLIENTS = 5;
const MAX_SHARERS = 100;
const STANDINGS: readonly SocketGroup['standing'][] = ['stuck', 'waiting', 'fine'];

interface Alike extends Pick<SocketGroup, 'role' | 'server' | 'condition' | 'standing'> {
  members: [Sighted, ...Sighted[]];
}

function sortOut(one: Sighted, stuckAfterMs: number): Alike {
  const { socket, role, listener, forMs } = one;
  const server = role === 'client' ? socket.peer : (listener ?? socket).local;
  const silent = one.condition === 'open' && isForgotten(forMs, hasKeepAlive(socket), stuckAfterMs);
  const unanswered = one.condition === 'open' && forMs >= stuckAfterMs && clientSpokeLast(socket, role);
  const condition: SocketCondition = silent ? 'silent' : unanswered ? 'unanswered' : one.condition;
  const standing = !isLasting({ condition, forMs }) ? 'fine' : forMs >= stuckAfterMs ? 'stuck' : 'waiting';
  return { role, server, condition, standing, members: [one] };
}

function socketStoryOf({ members, condition }: Alike): SocketStory {
  const facts = members.map(factsOf);
  const total = <T>(items: readonly T[], of: (item: T) => number | boolean | undefined): number =>
    items.reduce((sum, item) => sum + Number(of(item) ?? 0), 0);
  const { socket } = members[0];
  const keepAlive = hasKeepAlive(socket);
  return {
    state: socket.state,
    condition,
    count: members.length,
    leastMs: members.at(-1)!.forMs,
    mostMs: members[0].forMs,
    untimed: facts.every(({ untimed }) => untimed),
    unreadBytes: total(facts, (each) => each.unreadBytes),
    owedBytes: total(facts, (each) => each.owedBytes),
    readToEnd: total(facts, (each) => each.readToEnd),
    retries: facts.reduce((most, { retries = 0 }) => Math.max(most, retries), 0),
    keepAlive: members.every((one) => hasKeepAlive(one.socket) === keepAlive) ? keepAlive : undefined,
    ...(socket.state === 'LISTEN' && {
      queue: { used: total(members, (one) => one.socket.receiveQueue), limit: socket.sendQueue },
    }),
  };
}

function toGroup(alike: Alike): SocketGroup {
  const { role, server, condition, standing, members } = alike;
  members.sort((a, b) => b.forMs - a.forMs);
  const story = socketStoryOf(alike);
  const { state, count, leastMs, mostMs, unreadBytes, owedBytes } = story;
  const sharers = new Set<number>();
  for (const { sharedWith } of members) for (const { pid } of sharedWith) sharers.add(pid);
  const examples = state === 'LISTEN' ? [] : members.slice(0, MAX_CLIENTS);
  return {
    role,
    server,
    state,
    condition,
    count,
    standing,
    atLeastMs: story.untimed && mostMs === 0 ? null : { newest: leastMs, oldest: mostMs },
    unreadBytes,
    owedBytes,
    sharedWith: [...sharers].slice(0, MAX_SHARERS),
    clients: examples.map(({ socket }) => (role === 'server' ? socket.peer : socket.local)),
    explanation: explainSockets(story),
  };
}

const worstOf = (groups: readonly SocketGroup[]): number =>
  groups.reduce((worst, { standing }) => Math.min(worst, STANDINGS.indexOf(standing)), STANDINGS.length);

/** Listeners before peers; under each, its listening socket and then the worst. */
function groupsOf(sockets: readonly Sighted[], stuckAfterMs: number): SocketGroup[] {
  const kinds = new Map<string, Alike>();
  for (const one of sockets) {
    const alike = sortOut(one, stuckAfterMs);
    const { role, server, condition, standing } = alike;
    const key = `${role} ${server.address} ${server.port} ${one.socket.state} ${condition} ${standing}`;
    if (!kinds.get(key)?.members.push(one)) kinds.set(key, alike);
  }
  return Array.from(kinds.values(), toGroup).sort(
    (a, b) =>
      Number(b.role === 'server') - Number(a.role === 'server') ||
      a.server.port! - b.server.port! ||
      Number(a.server.address! > b.server.address!) - Number(a.server.address! < b.server.address!) ||
      Number(b.state === 'LISTEN') - Number(a.state === 'LISTEN') ||
      worstOf([a]) - worstOf([b]) ||
      b.count - a.count,
  );
}

function warningsOn(owner: Owner): string[] {
  if (owner.kind !== 'process') return [];
  const { state, descriptors: used, sockets, limit = Infinity } = owner;
  const warnings: string[] = [];
  if (state === 'T' || state === 't') {
    warnings.push(
      `It is stopped by ${state === 'T' ? 'a signal' : 'a debugger'}, so it accepts, reads and closes nothing.`,
    );
  }
  if (isShort({ used, limit })) {
    const kinds = `${formatCount(sockets, 'socket')} and ${formatCount(used - sockets, 'other file')}`;
    const cost = `${used >= limit ? 'It' : 'At the limit, it'} cannot accept, connect or open a file`;
    warnings.push(`It has ${descriptorShare({ used, limit })} open: ${kinds}. ${cost}.`);
  }
  return warnings;
}

function toProcess(owner: Owner, sockets: readonly Sighted[], stuckAfterMs: number): InspectedProcess {
  const known = owner.kind === 'process' ? owner : undefined;
  return {
    pid: known?.pid ?? null,
    name: nameOf(owner),
    descriptors: known ? { used: known.descriptors, limit: known.limit ?? null } : null,
    warnings: warningsOn(owner),
    groups: groupsOf(sockets, stuckAfterMs),
  };
}

function shortagesAmong(sockets: readonly Sighted[]): PortShortage[] {
  const byRoute = new Map(sockets.filter(({ ports }) => ports).map((one) => [routeOf(one.socket), one]));
  return Array.from(byRoute.values(), ({ socket: { local, peer }, ports }) => ({
    ...ports!,
    from: local.address,
    to: peer,
    explanation:
      `Connections from ${local.address} to ${formatEndpoint(peer)} have taken ${portShare(ports!)}. ` +
      `${ports!.used >= ports!.limit ? 'The next' : `After ${formatNumber(ports!.limit - ports!.used)} more, a`} connect fails with EADDRNOTAVAIL.`,
  }));
}

/** The processes in most trouble come first. */
export function inspectionOf(snapshot: Snapshot, stuckAfterMs: number): Omit<Inspection, 'findings'> {
  const { at, sockets, asked, handicap } = snapshot;
  // Of those asked about, a child with no socket is worth a line only if something is wrong with it.
  const owned = new Map<Owner, Sighted[]>(
    asked.filter((owner, index) => index === 0 || warningsOn(owner).length > 0).map((owner) => [owner, []]),
  );
  for (const one of sockets) if (!owned.get(one.owner)?.push(one)) owned.set(one.owner, [one]);
  const processes = Array.from(owned, ([owner, own]) => toProcess(owner, own, stuckAfterMs));
  const rank = ({ warnings, groups }: InspectedProcess): number =>
    warnings.length > 0 ? 0 : Math.min(2, worstOf(groups));
  processes.sort((a, b) => rank(a) - rank(b) || (a.pid ?? 2 ** 32) - (b.pid ?? 2 ** 32));
  const hidden = sockets.filter(({ owner }) => owner.kind === 'hidden').length;
  return {
    at: formatTime(at),
    via: handicap ? 'proc' : 'ss',
    sockets: sockets.length,
    hidden,
    processes,
    ports: shortagesAmong(sockets),
    notes: notesOn(snapshot, hidden),
  };
}
