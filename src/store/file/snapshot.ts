// A private copy of a recording. SQLite writes even to read: it keeps an index beside the file, and an old file needs
// migrating.
import { chmodSync, constants, copyFileSync, mkdtempSync, readFileSync, rmSync, statfsSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { codeOf, ConntraceError, messageOf } from '../../model/errors.js';
import { connect, isCorrupt } from '../database.js';
import type { Database } from '../sqlite/index.js';
import { foldLog } from './log-format.js';
import { isUnwritten, sizeOf, statOf } from './paths.js';

const TRIES = 5;

/** `log` is undefined to leave it out. `prepare` may write to the copy. */
export function openSnapshot(file: string, log: string | undefined, prepare: (db: Database) => void): Database {
  try {
    return inTemporaryFolder(file, log, prepare);
  } catch (diskError) {
    if (isHopeless(diskError)) throw diskError;
    try {
      return inMemory(file, log, prepare);
    } catch (error) {
      if (isHopeless(error) || codeOf(error) === 'EACCES') throw error;
      const reasons = `in ${tmpdir()} (${messageOf(diskError)}) or in memory (${messageOf(error)})`;
      throw new Error(
        `it cannot be read in place, and no copy can be made ${reasons}. Set TMPDIR to a folder with room`,
        {
          cause: error,
        },
      );
    }
  }
}

/** The fault is in the recording, and would be in any copy. */
const isHopeless = (error: unknown): boolean => error instanceof ConntraceError || isCorrupt(error);

function inTemporaryFolder(file: string, log: string | undefined, prepare: (db: Database) => void): Database {
  // It may be on the disk that is nearly full, and a migration adds to the copy.
  const { bavail, bsize } = statfsSync(tmpdir());
  if (bavail * bsize < 2 * (sizeOf(file) + (log ? sizeOf(log) : 0))) throw new Error('too little space');
  const folder = mkdtempSync(join(tmpdir(), 'conntrace-'));
  try {
    const copy = join(folder, 'copy.db');
    takeTogether(file, log, (path) => {
      const target = path === file ? copy : `${copy}-wal`;
      copyFileSync(path, target, constants.COPYFILE_FICLONE);
      chmodSync(target, 0o600);
    });
    return connect(copy, 'write', (db) => {
      // With these, SQLite has no more use for the folder, and nothing is left even if the query is killed.
      db.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY');
      prepare(db);
    });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

function inMemory(file: string, log: string | undefined, prepare: (db: Database) => void): Database {
  const [fileBytes, logBytes] = takeTogether(file, log, (path) => readFileSync(path));
  const image = logBytes ? foldLog(fileBytes, logBytes) : fileBytes;
  // These two bytes say that it uses a log, which a database in memory cannot.
  return connect(image.fill(1, 18, 20), 'write', prepare);
}

/** The file and its log as they were at one moment, though a recorder may be writing them. */
function takeTogether<T>(file: string, log: string | undefined, take: (path: string) => T): [T, T | undefined] {
  for (let tries = 0; tries < TRIES; tries++) {
    const fileBefore = statOf(file);
    const main = take(file);
    const logBefore = log ? statOf(log) : undefined;
    const rest = logBefore && take(log!);
    if (isUnwritten(fileBefore, statOf(file)) && (!log || isUnwritten(logBefore, statOf(log)))) return [main, rest];
  }
  throw new Error('it changes too fast');
}
