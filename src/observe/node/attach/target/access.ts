// Whether a process can reach the files that tracing it takes. It may be another user's, or see other files than we do.
import { accessSync, closeSync, constants, existsSync, mkdtempSync, openSync, rmdirSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { User } from './status.js';

/** A path as that process has it, whatever its mount namespace or root. */
export const asSeenBy = (pid: number, path: string): string => `/proc/${pid}/root${path}`;

export const isAnother = ({ uid }: User): boolean => uid !== process.geteuid!();

export function nearestFolder(file: string): string {
  const folder = dirname(file);
  return existsSync(folder) ? folder : nearestFolder(folder);
}

export function seesTheSame(pid: number, path: string): boolean {
  return succeeds(() => {
    const [ours, theirs] = [statSync(path), statSync(asSeenBy(pid, path))];
    return ours.dev === theirs.dev && ours.ino === theirs.ino;
  });
}

export const canRead = (user: User, file: string): boolean => succeedsFor(user, () => closeSync(openSync(file, 'r')));

/** SQLite also makes files beside it. */
export function canWrite(pid: number, user: User, file: string): boolean {
  const folder = nearestFolder(file);
  // Looking through the process's own root finds a mount that is read-only for it alone.
  if (!succeeds(() => accessSync(asSeenBy(pid, folder), constants.W_OK))) return false;
  return succeedsFor(user, () => {
    if (existsSync(file)) closeSync(openSync(file, 'r+'));
    rmdirSync(mkdtempSync(join(folder, '.conntrace-')));
  });
}

/** Root tries it as that user, since only the kernel knows all of groups and ACLs. */
function succeedsFor(user: User, attempt: () => void): boolean {
  if (!isAnother(user)) return succeeds(attempt);
  const [gid, groups] = [process.getegid!(), process.getgroups!()];
  try {
    process.setgroups!(user.groups);
    process.setegid!(user.gid);
    process.seteuid!(user.uid);
    return succeeds(attempt);
  } finally {
    process.seteuid!(0);
    process.setegid!(gid);
    process.setgroups!(groups);
  }
}

function succeeds(attempt: () => boolean | void): boolean {
  try {
    return attempt() !== false;
  } catch {
    return false;
  }
}
