import { codeOf, ConntraceError, messageOf } from '../../model/errors.js';
import { formatBytes } from '../../model/format.js';
import { isCorrupt, openForWriting } from '../database.js';
import { setAside } from '../file/clearing.js';
import { bestEffort } from '../file/paths.js';
import { FileWatch, type Mishap } from '../file/watch.js';
import type { Database } from '../sqlite/index.js';
import { Checkpoints } from './checkpoints.js';
import { Retention, type Limits } from './retention.js';

export interface WriteOptions {
  limits: Limits;
  /** How long a write waits for another process's lock before it throws an error that `isBusy`. */
  lockWaitMs: number;
}

/** A query keeps the log from being emptied, and the log has taken all the room under the cap. */
export class LogFullError extends ConntraceError {
  /** Like a lock, it passes by itself. */
  readonly code = 'SQLITE_BUSY';
}

export const HAPPENED: Record<Mishap | 'corrupt', string> = {
  deleted: 'was deleted or moved',
  replaced: 'was deleted or replaced',
  emptied: 'was emptied',
  overwritten: 'was overwritten',
  log_deleted: 'lost its -wal or -shm file',
  log_emptied: 'had its -wal or -shm file emptied',
  corrupt: 'is corrupt',
};

/** One file, from when it is opened for writing until it is closed or lost. */
export class OpenFile {
  readonly retention: Retention;
  readonly checkpoints: Checkpoints;
  readonly db: Database;
  readonly #watch: FileWatch;
  readonly #maxSize: number;
  #mishap: Mishap | undefined;
  #isCorrupt = false;

  constructor(
    readonly name: string,
    { limits, lockWaitMs }: WriteOptions,
  ) {
    const db = (this.db = openForWriting(name));
    try {
      db.exec(`PRAGMA busy_timeout = ${lockWaitMs}`);
      this.#watch = new FileWatch(db, name);
      this.retention = new Retention(db, limits);
      this.checkpoints = new Checkpoints(db, this.#watch.paths, (this.#maxSize = limits.maxSize));
    } catch (error) {
      db.close();
      throw error;
    }
  }

  /** Why it can be written no more. */
  get fault(): keyof typeof HAPPENED | undefined {
    this.#mishap ??= this.#watch.mishap() ?? (this.checkpoints.wasLogCut() ? 'log_emptied' : undefined);
    return this.#mishap ?? (this.#isCorrupt ? 'corrupt' : undefined);
  }

  /** Every write goes through here, so that none goes to a file that is lost. */
  use<T>(work: () => T): T {
    const { fault } = this;
    if (fault) throw new ConntraceError(`it ${HAPPENED[fault]}`);
    try {
      return work();
    } catch (error) {
      this.#isCorrupt ||= isCorrupt(error);
      throw error;
    }
  }

  /** One transaction and a checkpoint, for a command: what keeps it from the file is thrown as a ConntraceError. */
  commit(work: () => unknown, checkpoint: 'now' | 'when due'): void {
    const { checkpoints } = this;
    try {
      this.use(() => this.db.transaction(work).immediate());
      checkpoints.wrote(true);
      if (checkpoint === 'now' || checkpoints.isDue) this.use(() => checkpoints.run());
    } catch (error) {
      if (!this.fault && !codeOf(error)?.startsWith('SQLITE_')) throw error;
      throw new ConntraceError(`Cannot write ${this.name}: ${messageOf(error)}.`, { cause: error });
    }
  }

  needRoom(): void {
    if (this.checkpoints.hasRoom()) return;
    throw new LogFullError(`a query that stays open has made its log grow to the cap of ${formatBytes(this.#maxSize)}`);
  }

  /** Clears the path for a new file, and closes this one. Returns its new name, if it was set aside. */
  abandon(): string | undefined {
    const { fault } = this;
    const watch = this.#watch;
    const { paths, opened } = watch;
    // What is only in the log can still be folded into the file, through the descriptors that SQLite has open.
    const isMoved = fault === 'deleted' || fault === 'replaced';
    if (fault === 'log_deleted' || (isMoved && watch.isInPlace('index'))) this.checkpoints.finish();

    const aside = isMoved ? undefined : setAside(paths, opened.file, fault === 'overwritten' ? 'drop' : 'keep');
    if (!watch.isInPlace('file')) watch.removeOwnLog();
    // Last, since SQLite folds the log into a file that is still in its place.
    bestEffort(() => this.db.close());
    return aside;
  }

  close(): void {
    if (this.fault) bestEffort(() => this.abandon());
    else this.checkpoints.finish();
    this.db.close();
  }
}
