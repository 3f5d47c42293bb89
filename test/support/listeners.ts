import { descriptorsOf, tcpTableOf } from '../../src/observe/kernel/proc.js';

/** Where a process listens for TCP, as its own network namespace has it. */
export function listenersOf(pid: number) {
  const held = new Set(descriptorsOf(pid).sockets);
  return tcpTableOf(pid)
    .filter(({ state, inode }) => state === 'LISTEN' && held.has(inode))
    .map(({ local }) => local);
}
