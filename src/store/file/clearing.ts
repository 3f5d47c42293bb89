// Makes way for a new file. A log or an index that outlives its file would be taken for the new one's, and corrupt it.
import { mkdirSync, renameSync, rmdirSync, rmSync, truncateSync, type BigIntStats } from 'node:fs';
import { codeOf } from '../../model/errors.js';
import { bestEffort, isSameFile, pause, statOf, type Paths } from './paths.js';

const MAX_SET_ASIDE = 20;
/** A turn is a few calls long, so one that lasts this long belongs to a process that died. */
const TURN_PATIENCE_MS = 2000;

/** One process at a time, or a slow one could remove what a quick one has just begun. */
export function inTurn<T>({ file }: Paths, clear: () => T): T {
  const lock = `${file}-lock`;
  for (const deadline = performance.now() + TURN_PATIENCE_MS; performance.now() < deadline; pause(5)) {
    try {
      mkdirSync(lock);
      break;
    } catch (error) {
      // A full disk has no room for the lock, and must not keep space from being freed.
      if (codeOf(error) !== 'EEXIST') break;
    }
  }
  try {
    return clear();
  } finally {
    bestEffort(() => rmdirSync(lock));
  }
}

/** Larger than any index, and a size that SQLite never gives one, so that other processes see that it was mended. */
export const MENDED_INDEX_BYTES = 2 ** 26 + 1;

/** Lengthens an index that was cut short, since touching a mapped file past its end kills a process with SIGBUS. */
export const mendIndex = ({ index }: Paths): void => truncateSync(index, MENDED_INDEX_BYTES);

export function removeIndex(paths: Paths): void {
  // Other processes may still have it mapped, and cannot mend it once it has no name.
  bestEffort(() => mendIndex(paths));
  rmSync(paths.index, { force: true });
}

export function removeLog(paths: Paths): void {
  rmSync(paths.log, { force: true });
  removeIndex(paths);
}

/** Removes what is left of a recording whose file was deleted or emptied. */
export function clearRemains(paths: Paths): void {
  // In this order: a new file has content before it has a log.
  const found = (): boolean => !!(statOf(paths.log) ?? statOf(paths.index)) && !statOf(paths.file)?.size;
  if (found()) inTurn(paths, () => found() && removeAll(paths));
}

/** Removes even an emptied file, since those who still have it open keep their locks on it. */
function removeAll(paths: Paths): void {
  rmSync(paths.file, { force: true });
  removeLog(paths);
}

export const setAsideName = (file: string, number: number): string => `${file}.aside-${number}`;

/** Renames the file, and returns its new name. Not if it is empty, or no longer `expected`: another process was first. */
export function setAside(paths: Paths, expected: BigIntStats | undefined, log: 'keep' | 'drop'): string | undefined {
  return inTurn(paths, () => {
    const found = statOf(paths.file);
    if (!found || !isSameFile(found, expected)) return undefined;
    if (found.size === 0n) {
      removeAll(paths);
      return undefined;
    }
    const names = Array.from({ length: MAX_SET_ASIDE }, (_, at) => setAsideName(paths.file, at + 1));
    const aside = names.find((name) => !statOf(name));
    if (!aside) throw new Error(`${MAX_SET_ASIDE} files are already set aside beside it`);
    rmSync(`${aside}-wal`, { force: true });
    renameSync(paths.file, aside);
    if (log === 'keep' && statOf(paths.log)?.size) renameSync(paths.log, `${aside}-wal`);
    removeLog(paths);
    return aside;
  });
}
