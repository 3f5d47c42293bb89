// Which of a process's own sockets is its inspector. That has an event loop to itself, and Linux shows what each loop
// watches, so the program's own servers are never asked.
import { get } from 'node:http';
import { json } from 'node:stream/consumers';
import type { IpEndpoint } from '../../../../model/socket.js';
import { descriptorsOf, tcpTableOf } from '../../../kernel/proc.js';
import { loopsOf, NODE_LOOPS, textOf } from '../target/status.js';

export interface Listener extends IpEndpoint {
  inode: number;
}

export interface Inspector extends Listener {
  /** Of its WebSocket. */
  path: string;
}

const ANSWER_MS = 5000;
const MAX_ANSWER_BYTES = 65_536;
const WILDCARDS: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '::1' };

export const isLoopbackHost = (host: string): boolean => /^(localhost|::1|127(\.\d+){3})$/.test(host);

export const reachedAt = ({ address, port }: IpEndpoint): IpEndpoint => ({
  address: WILDCARDS[address] ?? address,
  port,
});

/**
 * The listeners that the process's main thread does not serve: the inspector's, and those of servers in worker threads.
 */
export function listenersApart(pid: number): Listener[] {
  const loops = loopsOf(pid);
  const watchedBy = (fd: number): number[] =>
    Array.from(textOf(pid, `fdinfo/${fd}`).matchAll(/^tfd:.* ino:(\w+)/gm), ([, inode]) => parseInt(inode!, 16));
  // A sandbox's kernel may not list what a loop watches, which shows in Node's first two loops watching nothing.
  const isTold = loops.slice(0, NODE_LOOPS - 1).some((fd) => watchedBy(fd).length > 0);
  const apart = new Set(isTold ? loops.slice(NODE_LOOPS).flatMap(watchedBy) : descriptorsOf(pid).sockets);
  if (apart.size === 0) return [];
  return tcpTableOf(pid).flatMap(({ state, inode, local }) =>
    state === 'LISTEN' && apart.has(inode) ? { ...local, inode } : [],
  );
}

export async function findInspector(
  pid: number,
  mayBe: (listener: Listener) => boolean,
): Promise<Inspector | undefined> {
  for (const listener of listenersApart(pid).filter(mayBe)) {
    const inspector = await asInspector(listener);
    if (inspector) return inspector;
  }
  return undefined;
}

/** Undefined if it is something else. The inspector's own thread answers, even while the program is blocked. */
export function asInspector(listener: Listener): Promise<Inspector | undefined> {
  const { address: host, port } = reachedAt(listener);
  return new Promise<unknown>((resolve, reject) => {
    get({ host, port, path: '/json/list', agent: false, signal: AbortSignal.timeout(ANSWER_MS) }, (response) => {
      if (Number(response.headers['content-length']) <= MAX_ANSWER_BYTES) resolve(json(response));
      else reject(response.destroy().errored);
    }).on('error', reject);
  })
    .then((targets) => {
      const [{ id, type }] = targets as [{ id: string; type: string }];
      return type === 'node' && /^[\da-f-]{36}$/.test(id) ? { ...listener, path: `/${id}` } : undefined;
    })
    .catch(() => undefined);
}
