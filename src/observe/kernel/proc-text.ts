// The text of files in /proc, as values. No I/O.
import { SocketAddress } from 'node:net';
import { endianness } from 'node:os';
import { plainAddress } from '../../model/addresses.js';
import type { PortSettings } from '../../lifecycle/index.js';
import { TCP_STATES, type IpEndpoint, type KernelSocket, type TcpTimer } from '../../model/socket.js';

const TIMERS: (TcpTimer | undefined)[] = [undefined, 'retransmit', 'keep_alive', 'time_wait', 'probe'];
/** USER_HZ is 100 wherever Node runs. */
const TICK_MS = 10;

const ROW =
  /^ *\d+: (\w{8}|\w{32}):(\w{4}) (\w{8}|\w{32}):(\w{4}) (\w\w) (\w+):(\w+) (\w\w):\w+ (\w+) +(\d+) +-?\d+ (\d+)(?: +\d+ \w+ (\d+))?/gm;

/** The kernel prints each 32 bits of an address as a number of its own byte order. */
function addressOf(digits: string, order: 'LE' | 'BE'): string {
  const bytes = Buffer.from(digits, 'hex');
  if (order === 'LE') bytes.swap32();
  if (bytes.length === 4) return bytes.join('.');
  const address = bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  return plainAddress(new SocketAddress({ address, family: 'ipv6' }).address);
}

/** net/tcp or net/tcp6. */
export function parseTcpTable(text: string, order = endianness()): KernelSocket[] {
  const addresses = new Map<string, string>();
  const endpoint = (digits: string, port: string): IpEndpoint => {
    if (!addresses.has(digits)) addresses.set(digits, addressOf(digits, order));
    return { address: addresses.get(digits)!, port: parseInt(port, 16) };
  };
  const sockets: KernelSocket[] = [];
  for (const row of text.matchAll(ROW)) {
    const hex = (field: number): number => parseInt(row[field]!, 16);
    const state = TCP_STATES[hex(5) - 1];
    if (!state) continue;
    sockets.push({
      state,
      local: endpoint(row[1]!, row[2]!),
      peer: endpoint(row[3]!, row[4]!),
      receiveQueue: hex(7),
      sendQueue: hex(6),
      inode: Number(row[11]),
      uid: Number(row[10]),
      timer: TIMERS[hex(8)],
      retries: hex(9),
      retryMs: row[12] === undefined ? undefined : Number(row[12]) * TICK_MS,
      info: undefined,
    });
  }
  return sockets;
}

export interface Stat {
  /** At most 15 bytes, of the program's own choice. */
  name: string;
  /** `T` is stopped, `t` held by a debugger, and `Z` dead. */
  state: string;
  parent: number;
  /** When it started, in ticks since boot. With its pid, that tells it from every other process. */
  birth: number;
}

/** PID/stat. The name may hold spaces, brackets and line breaks, so it ends at the last bracket. */
export function parseStat(text: string): Stat {
  const end = text.lastIndexOf(')');
  const fields = text.slice(end + 2).split(' ');
  const name = text.slice(text.indexOf('(') + 1, end);
  return { name, state: fields[0]!, parent: Number(fields[1]), birth: Number(fields[19]) };
}

/** The soft limit in PID/limits. */
export function parseDescriptorLimit(text: string): number | undefined {
  const limit = /^Max open files +(\d+)/m.exec(text)?.[1];
  return limit === undefined ? undefined : Number(limit);
}

/** The inode in the target of a link in PID/fd, if that is a socket. */
export const socketInodeOf = (target: string): number | undefined =>
  target.startsWith('socket:[') ? Number(target.slice(8, -1)) : undefined;

const REUSE = ['nowhere', 'everywhere', 'loopback'] as const;

/** ip_local_port_range, and after it tcp_tw_reuse. */
export function parsePortSettings(text: string): PortSettings | undefined {
  const [low, high, reuse = 0] = text.trim().split(/\s+/).map(Number);
  return low && high ? { low, high, reuse: REUSE[reuse] ?? 'nowhere' } : undefined;
}

/** The user as whom it makes sockets, from PID/status. */
export const parseUid = (text: string): number => Number(/^Uid:(?:\t\d+){3}\t(\d+)/m.exec(text)?.[1]);

/** The process that PID/status belongs to, which for a thread is not its own number. */
export const parseGroupLeader = (text: string): number => Number(/^Tgid:\t(\d+)/m.exec(text)?.[1]);
