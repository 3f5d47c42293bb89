// Opens a store's file, after making sure that it is one.
import { closeSync, existsSync, mkdirSync, openSync, readdirSync, readFileSync, readSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf, ConntraceError, messageOf } from '../model/errors.js';
import { clearRemains, inTurn, removeLog } from './file/clearing.js';
import { pathsOf, pause, sizeOf, statOf } from './file/paths.js';
import { compareStamps, STAMPED_FORMAT } from './file/stamps.js';
import type { OpenOptions } from './sqlite/driver.js';
import { Database } from './sqlite/index.js';
import { pairAll } from './write/pairing.js';

/** "CTRC", in the file's header. */
const APPLICATION_ID = 0x43545243;
const MIGRATIONS = new URL('../../migrations/', import.meta.url);
const OPEN_TIMEOUT_MS = 5000;
/** A writer lives in another's process, and comes back only to the last pages of each tree. */
const WRITER_CACHE_KB = 3000;

/** The file is missing or empty, so a recorder may yet make it. */
export class NoRecordingError extends ConntraceError {}

/** The file is another program's, or a newer conntrace's. */
export class ForeignFileError extends ConntraceError {}

/** The file is a recording, but SQLite cannot make sense of it. */
export class CorruptError extends ConntraceError {}

interface Identity {
  application: number;
  version: number;
  hasSchema: boolean;
  /** The log beside it was left by a file that it has replaced. */
  hasForeignLog?: boolean;
}

/** In order. A file's `user_version` is how many of them it has had. */
export const bundledMigrations = (): string[] =>
  readdirSync(MIGRATIONS)
    .filter((name) => name.endsWith('.sql'))
    .sort()
    .map((name) => readFileSync(new URL(name, MIGRATIONS), 'utf8'));

/** Creates the file if need be, and brings it up to date. */
export function openForWriting(file: string, migrations: readonly string[] = bundledMigrations()): Database {
  return explained(file, 'write', () => {
    const paths = pathsOf(file);
    clearRemains(paths);
    const identity = (): Identity | undefined => identify(file, migrations.length);
    const found = identity();
    if (found?.hasForeignLog) inTurn(paths, () => identity()?.hasForeignLog && removeLog(paths));
    makeFolder(dirname(paths.file));
    return connect(file, 'create', (db) => {
      if (!found) retryWhileBusy(() => db.exec('PRAGMA auto_vacuum = INCREMENTAL'));
      migrate(db, file, migrations);
      retryWhileBusy(() => db.exec('PRAGMA journal_mode = WAL'));
      // In WAL mode this still survives the death of the process; only a power cut can lose the last commits.
      db.exec('PRAGMA synchronous = NORMAL');
      // Each statement that may fire a trigger keeps a journal, which in a large batch would spill into a file.
      db.exec('PRAGMA temp_store = MEMORY');
      db.exec(`PRAGMA cache_size = -${WRITER_CACHE_KB}`);
    });
  });
}

/** With its parents. Node's `recursive` retries for ever where a folder that exists answers ENOENT, as /proc does. */
function makeFolder(folder: string): void {
  if (existsSync(folder)) return;
  if (dirname(folder) !== folder) makeFolder(dirname(folder));
  try {
    mkdirSync(folder);
  } catch (error) {
    // Another process may have been first.
    if (!existsSync(folder)) throw error;
  }
}

export function connect(source: string | Buffer, mode: OpenOptions['mode'], prepare: (db: Database) => void): Database {
  const db = new Database(source, { mode, timeoutMs: OPEN_TIMEOUT_MS });
  try {
    prepare(db);
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

/** Undefined for a missing or empty file. Refuses any other that is not ours to use. */
export function identify(file: string, newest: number, by?: 'header' | 'sqlite'): Identity | undefined {
  if (sizeOf(file) === 0) return undefined;
  // Plain bytes where possible, since SQLite makes files beside a database that it opens. But with a log, the file may be
  // open in this process, and closing a plain descriptor would drop SQLite's POSIX locks on it.
  by ??= statOf(pathsOf(file).log) ? 'sqlite' : 'header';
  const identity = by === 'sqlite' ? ask(file) : readHeader(file);
  const { application, version, hasSchema } = identity;
  if (application === 0 && version === 0 && !hasSchema) return undefined;
  if (application !== APPLICATION_ID) throw foreign(file, OTHER_SQLITE);
  refuseNewer(file, version, newest);
  return identity;
}

function ask(file: string): Identity {
  let identity!: Identity;
  connect(file, 'read', (db) => {
    const hasSchema = db.pragma('schema_version') > 0;
    identity = { application: db.pragma('application_id'), version: db.pragma('user_version'), hasSchema };
    const isStamped = identity.application === APPLICATION_ID && identity.version >= STAMPED_FORMAT;
    identity.hasForeignLog = isStamped && compareStamps(db) === 'foreign';
  }).close();
  return identity;
}

function readHeader(file: string): Identity {
  const header = Buffer.alloc(100);
  const descriptor = openSync(file, 'r');
  try {
    const isEmpty = readSync(descriptor, header, 0, header.length, 0) === 0;
    if (!isEmpty && header.toString('latin1', 0, 16) !== 'SQLite format 3\0') throw foreign(file, NOT_SQLITE);
  } finally {
    closeSync(descriptor);
  }
  const hasSchema = header.readUInt32BE(40) > 0;
  return { application: header.readUInt32BE(68), version: header.readUInt32BE(60), hasSchema };
}

export function migrate(db: Database, file: string, migrations: readonly string[]): void {
  const version = (): number => {
    const found = db.pragma('user_version');
    refuseNewer(file, found, migrations.length);
    return found;
  };
  if (version() === migrations.length) return;
  db.transaction(() => {
    // Read again under the lock: another process may have been first.
    const from = version();
    for (const migration of migrations.slice(from)) db.exec(migration);
    // Format 1 knew no pairs, and finding them takes more than SQL.
    if (from === 1) pairAll(db);
    db.exec(`PRAGMA application_id = ${APPLICATION_ID}`);
    db.exec(`PRAGMA user_version = ${migrations.length}`);
  }).immediate();
}

export const isBusy = (error: unknown): boolean => codeOf(error)?.startsWith('SQLITE_BUSY') ?? false;

export const isCorrupt = (error: unknown): boolean => /^SQLITE_(CORRUPT|NOTADB)/.test(codeOf(error) ?? '');

/** SQLite does not wait for the locks that these pragmas need. */
function retryWhileBusy(step: () => unknown): void {
  const deadline = performance.now() + OPEN_TIMEOUT_MS;
  for (;;) {
    try {
      step();
      return;
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw error;
      pause(10);
    }
  }
}

const NOT_SQLITE = 'it is not a SQLite database';
const OTHER_SQLITE = "it is another program's SQLite database";

const foreign = (file: string, reason: string): ConntraceError =>
  new ForeignFileError(
    `${file} is not a conntrace recording: ${reason}. It was left untouched; name another with --db.`,
  );

function refuseNewer(file: string, version: number, newest: number): void {
  if (version <= newest) return;
  throw new ForeignFileError(
    `${file} was written by a newer conntrace (format ${version}; this one reads up to ${newest}). ` +
      'It was left untouched; upgrade conntrace, or name another file with --db.',
  );
}

export function explained<T>(file: string, purpose: 'read' | 'write', open: () => T): T {
  try {
    return open();
  } catch (error) {
    if (error instanceof ConntraceError) throw error;
    const [code, message] = [codeOf(error), messageOf(error)];
    if (isCorrupt(error)) {
      if (readHeader(file).application !== APPLICATION_ID) throw foreign(file, OTHER_SQLITE);
      throw new CorruptError(`Cannot ${purpose} ${file}: it is corrupt, or was copied while it was being written.`);
    }
    const reason = code === 'EISDIR' ? 'it is a folder' : message;
    throw new ConntraceError(`Cannot ${purpose} ${file}: ${reason}.`, { cause: error });
  }
}
