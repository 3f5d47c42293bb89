// Which process holds each socket.
import { readdirSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import { codeOf, ConntraceError } from '../../model/errors.js';
import { descriptorsOf, namespaceOf, readProc, unlessGone } from './proc.js';
import { parseDescriptorLimit, parseGroupLeader, parseStat, parseUid, type Stat } from './proc-text.js';

export interface Running extends Stat {
  pid: number;
}

export interface Holder extends Running {
  descriptors: number;
  /** How many of those are sockets, of any kind. */
  sockets: number;
  limit: number | undefined;
}

const DENIED = Symbol('denied');

function unlessDenied<T>(read: () => T): T | typeof DENIED {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'EACCES' || codeOf(error) === 'EPERM') return DENIED;
    throw error;
  }
}

/** Every process that /proc lets us see, oldest first. */
export function allProcesses(): Running[] {
  const pids = readdirSync('/proc').filter((name) => /^\d+$/.test(name));
  const found = pids.map(Number).flatMap((pid) => {
    const text = unlessDenied(() => readProc(pid, 'stat'));
    return text && text !== DENIED ? { pid, ...parseStat(text) } : [];
  });
  return found.sort((a, b) => a.birth - b.birth || a.pid - b.pid);
}

/** A process and all that descend from it: a server's connections are often its workers'. A thread stands for its process. */
export function familyOf(given: number): Running[] {
  const status = unlessDenied(() => readProc(given, 'status'));
  if (status === DENIED) throw new ConntraceError(`Process ${given} is hidden from this user. Run this as root.`);
  const everyone = allProcesses();
  const head = everyone.find(({ pid }) => pid === parseGroupLeader(status ?? ''));
  if (!head) throw new ConntraceError(`There is no process ${given}.`);
  if (head.state === 'Z') throw new ConntraceError(`Process ${given} has ended, and holds no socket.`);
  const family = new Set([head.pid]);
  // Oldest first, so a parent comes before its children.
  for (const { pid, parent } of everyone) if (family.has(parent) && pid !== process.pid) family.add(pid);
  return [head, ...everyone.filter(({ pid }) => family.has(pid) && pid !== head.pid)];
}

export const isInside = (namespace: number | undefined, { pid }: Running): boolean =>
  unlessDenied(() => namespaceOf(pid)) === namespace;

export const uidOf = ({ pid }: Running): number => parseUid(readProc(pid, 'status') ?? '');

/** From version 23 on, Node names its first thread, and so its process, after that thread. */
function nameOf({ pid, name }: Running): string {
  if (!name.endsWith('MainThread')) return name;
  const program = unlessDenied(() => unlessGone(() => readlinkSync(`/proc/${pid}/exe`)));
  return typeof program === 'string' ? basename(program) : name;
}

export class Holders {
  readonly all: Holder[] = [];
  /** Those whose descriptors we may not read. */
  readonly denied: Running[] = [];
  /** In the order in which they were added. */
  readonly #byInode = new Map<number, Holder[]>();

  add(running: Running): void {
    const descriptors = unlessDenied(() => descriptorsOf(running.pid));
    if (descriptors === DENIED) return void this.denied.push(running);
    const { count, sockets } = descriptors;
    const limit = parseDescriptorLimit(readProc(running.pid, 'limits') ?? '');
    const holder = { ...running, name: nameOf(running), descriptors: count, sockets: sockets.length, limit };
    this.all.push(holder);
    const alone = [holder];
    for (const inode of sockets) {
      const others = this.#byInode.get(inode);
      if (others?.at(-1) !== holder) this.#byInode.set(inode, others ? [...others, holder] : alone);
    }
  }

  of(inode: number): readonly Holder[] | undefined {
    return this.#byInode.get(inode);
  }
}
