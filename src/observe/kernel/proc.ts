// What /proc tells of a process and its sockets. Reading it does nothing to the process.
import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { codeOf } from '../../model/errors.js';
import type { KernelSocket } from '../../model/socket.js';
import { parseTcpTable, socketInodeOf } from './proc-text.js';

export type Pid = number | 'self';

/** A process can end, and a descriptor close, between any two reads. */
export function unlessGone<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ESRCH') return undefined;
    throw error;
  }
}

/** All the TCP sockets in its network namespace, whoever holds them. Any user may read these. */
export const tcpTableOf = (pid: Pid): KernelSocket[] =>
  ['tcp', 'tcp6'].flatMap((table) =>
    parseTcpTable(unlessGone(() => readFileSync(`/proc/${pid}/net/${table}`, 'latin1')) ?? ''),
  );

export interface Descriptors {
  count: number;
  /** The inodes of those that are sockets, of any kind. */
  sockets: number[];
}

/** None for a process that is gone. Throws EACCES for another user's. */
export function descriptorsOf(pid: Pid): Descriptors {
  const names = unlessGone(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
  const sockets: number[] = [];
  for (const name of names) {
    const inode = socketInodeOf(unlessGone(() => readlinkSync(`/proc/${pid}/fd/${name}`)) ?? '');
    if (inode !== undefined) sockets.push(inode);
  }
  return { count: names.length, sockets };
}

/** The same for all processes of one network namespace. Unlike the link in PID/ns, any user may read it. */
export const namespaceOf = (pid: Pid): number | undefined => unlessGone(() => statSync(`/proc/${pid}/net/tcp`).ino);

export const readProc = (pid: Pid, file: string): string | undefined =>
  unlessGone(() => readFileSync(`/proc/${pid}/${file}`, 'utf8'));

export const bootId = (): string | undefined =>
  unlessGone(() => readFileSync('/proc/sys/kernel/random/boot_id', 'latin1'));
