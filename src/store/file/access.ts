// A query's way into a recording: the file itself where SQLite can read it there, and otherwise a copy.
import { accessSync, constants } from 'node:fs';
import { isMainThread } from 'node:worker_threads';
import { codeOf } from '../../model/errors.js';
import { bundledMigrations, connect, explained, identify, migrate, NoRecordingError } from '../database.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { setAsideName } from './clearing.js';
import { bestEffort, isUnwritten, pathsOf, sizeOf, statOf, type Paths } from './paths.js';
import { openSnapshot } from './snapshot.js';
import { compareStamps, stampLog, wasStamped } from './stamps.js';
import { FileWatch } from './watch.js';

export interface Access {
  readonly db: Database;
  /** Whether the file must be opened again to see what is at its path. */
  isStale(): boolean;
  /** Sentences on what may be missing from it. */
  doubts(): string[];
  close(): void;
}

/** How SQLite fails without permission, on a read-only mount, and on a full disk. */
const NEEDS_WRITING = /^SQLITE_(READONLY|CANTOPEN|PERM|FULL|IOERR)/;

export function openForReading(file: string): Access {
  return explained(file, 'read', () => {
    const paths = pathsOf(file);
    if (sizeOf(paths.file) === 0) throw noRecording(file);
    // A log that another user made would stay behind, and shut the file's owner out.
    if (!isWritable(paths.file) && !(statOf(paths.log) && statOf(paths.index)))
      return fromCopy(file, paths, 'with log');
    try {
      return inPlace(file, paths);
    } catch (error) {
      if (!NEEDS_WRITING.test(codeOf(error) ?? '')) throw error;
      return fromCopy(file, paths, 'with log');
    }
  });
}

function inPlace(file: string, paths: Paths): Access {
  const migrations = bundledMigrations();
  const hadLog = sizeOf(paths.log) > 0;
  // A dashboard's thread may have a recorder beside it, which holds locks on a new file before that has a log.
  const identity = identify(file, migrations.length, isMainThread ? undefined : 'sqlite');
  if (!identity) throw noRecording(file);
  if (identity.hasForeignLog) return fromCopy(file, paths, 'without log');
  if (identity.version < migrations.length) connect(file, 'write', (db) => migrate(db, file, migrations)).close();

  // Read-only, since any other would fold the log into the file as it closes, whatever the file has become by then.
  let watch!: FileWatch;
  const db = connect(file, 'read', (opened) => (watch = new FileWatch(opened, file)));
  return {
    db,
    isStale: () => watch.mishap() !== undefined,
    doubts: () => doubtsOf(db, file, sizeOf(paths.log) > 0),
    close() {
      const mishap = watch.mishap();
      if (mishap === 'replaced' || mishap === 'overwritten') bestEffort(() => watch.removeOwnLog());
      db.close();
      if (!mishap && isWritable(paths.file)) bestEffort(() => leaveOneFile(file, hadLog));
    },
  };
}

/** The last to close a file folds its log in and removes it, if it may write. */
function leaveOneFile(file: string, hadLog: boolean): void {
  connect(file, 'write', (db) => {
    db.exec('PRAGMA busy_timeout = 0');
    db.pragma('schema_version');
    // A recorder that was killed during a checkpoint left this undone.
    if (hadLog && compareStamps(db) === 'behind') stampLog(db);
  }).close();
}

function fromCopy(file: string, paths: Paths, how: 'with log' | 'without log'): Access {
  const migrations = bundledMigrations();
  if (!identify(file, migrations.length, 'header')) throw noRecording(file);
  const before = { file: statOf(paths.file), log: statOf(paths.log) };
  const db = openSnapshot(paths.file, how === 'with log' ? paths.log : undefined, (copy) => {
    copy.exec('PRAGMA temp_store = MEMORY');
    migrate(copy, file, migrations);
    copy.exec('PRAGMA query_only = ON');
  });
  if (how === 'with log' && before.log && compareStamps(db) === 'foreign') {
    db.close();
    return fromCopy(file, paths, 'without log');
  }
  const ignored = how === 'with log' ? [] : [`${paths.log} is the log of some other file, and was ignored.`];
  return {
    db,
    isStale() {
      try {
        return !isUnwritten(before.file, statOf(file)) || !isUnwritten(before.log, statOf(paths.log));
      } catch {
        return true;
      }
    },
    doubts: () => [...ignored, ...doubtsOf(db, file, how === 'with log' && !!before.log?.size)],
    close: () => db.close(),
  };
}

function doubtsOf(db: Database, file: string, hasLog: boolean): string[] {
  const doubts: string[] = [];
  // A recorder's first write is its own row, so a file with neither that nor a stamp has had no checkpoint at all.
  const isBlank = (): boolean => !wasStamped(db) && !sql(db, 'SELECT 1 FROM processes').get();
  if (!hasLog && (compareStamps(db) === 'behind' || isBlank())) {
    doubts.push(
      `${file} seems to be without its log, so the newest records may be missing. ` +
        'Copy the -wal file with it, or copy it again after a query on the original.',
    );
  }
  const aside = setAsideName(pathsOf(file).file, 1);
  if (statOf(aside)) doubts.push(`Earlier records are in ${aside}, which was set aside after damage.`);
  return doubts;
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

const noRecording = (file: string): NoRecordingError =>
  new NoRecordingError(
    `There is no recording at ${file}. Make one with "conntrace run -- node app.js", "conntrace tap", ` +
      '"conntrace import" or "conntrace demo", or name another file with --db.',
  );
