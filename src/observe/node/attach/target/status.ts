// What /proc says of a process. Reading it does nothing to the process.
import { readdirSync, readlinkSync } from 'node:fs';
import { constants } from 'node:os';
import { readProc, unlessGone } from '../../../kernel/proc.js';
import { parseStat } from '../../../kernel/proc-text.js';

export interface User {
  uid: number;
  gid: number;
  groups: number[];
}

export interface Status {
  name: string;
  /** `R`, `S`, `T`, `Z` and so on. */
  state: string;
  /** The process that it is a thread of, or itself. */
  leader: number;
  user: User;
  catchesSignal: boolean;
}

const SIGNAL_BIT = 1n << BigInt((constants.signals.SIGUSR1 ?? 1) - 1);

/** Empty once the process is gone. */
export const textOf = (pid: number, file: string): string => readProc(pid, file) ?? '';

export const entriesOf = (pid: number, folder: string): string[] =>
  unlessGone(() => readdirSync(`/proc/${pid}/${folder}`)) ?? [];

export const linkOf = (pid: number | 'self', file: string): string =>
  unlessGone(() => readlinkSync(`/proc/${pid}/${file}`)) ?? '';

export function statusOf(pid: number, file = 'status'): Status | undefined {
  const text = textOf(pid, file);
  if (text === '') return undefined;
  const field = (name: string): string => new RegExp(`^${name}:\\s?(.*)`, 'm').exec(text)?.[1] ?? '';
  const numbers = (name: string): number[] => (field(name).match(/\d+/g) ?? []).map(Number);
  return {
    name: field('Name'),
    state: field('State').charAt(0),
    leader: Number(field('Tgid')),
    // The effective ones.
    user: { uid: numbers('Uid')[1]!, gid: numbers('Gid')[1]!, groups: numbers('Groups') },
    catchesSignal: (BigInt(`0x0${field('SigCgt')}`) & SIGNAL_BIT) !== 0n,
  };
}

/** Tells a process from a later one with its number. Undefined once it has ended. */
export function birthOf(pid: number): number | undefined {
  const text = textOf(pid, 'stat');
  const stat = text === '' ? undefined : parseStat(text);
  return stat?.state === 'Z' ? undefined : stat?.birth;
}

/** What each of its descriptors is, lowest first. */
export const descriptorLinksOf = (pid: number): [fd: number, link: string][] =>
  entriesOf(pid, 'fd')
    .map(Number)
    .sort((a, b) => a - b)
    .map((fd) => [fd, linkOf(pid, `fd/${fd}`)]);

/** Every Node begins with an event loop each for tracing, for V8's tasks and for the program, in that order. */
export const NODE_LOOPS = 3;

/** The descriptors of its event loops. */
export const loopsOf = (pid: number): number[] =>
  descriptorLinksOf(pid).flatMap(([fd, link]) => (link === 'anon_inode:[eventpoll]' ? fd : []));
