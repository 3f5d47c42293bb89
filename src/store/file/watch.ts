// SQLite holds its files by descriptor, and does not notice what others do to them.
import { rmSync, type BigIntStats } from 'node:fs';
import { codeOf, ConntraceError } from '../../model/errors.js';
import { isCorrupt } from '../database.js';
import type { Database } from '../sqlite/index.js';
import { inTurn, MENDED_INDEX_BYTES, mendIndex, removeIndex } from './clearing.js';
import { bestEffort, isSameFile, isUnwritten, pathsOf, statOf, type Paths } from './paths.js';
import { compareStamps } from './stamps.js';

/** `deleted` includes moved away. `replaced` is another file under the name; `overwritten`, other bytes in this one. */
export type Mishap = 'deleted' | 'replaced' | 'emptied' | 'overwritten' | 'log_deleted' | 'log_emptied';

/** Watches the files behind an open database. */
export class FileWatch {
  readonly paths: Paths;
  /** The files as they were when it was opened. */
  readonly opened: Record<keyof Paths, BigIntStats | undefined>;
  readonly #db: Database;
  readonly #name: string;
  #lastSeen: BigIntStats | undefined;
  #indexBytes = 0n;
  #indexWasCut = false;

  constructor(db: Database, name: string) {
    this.#db = db;
    this.#name = name;
    // The first read opens the log.
    db.pragma('schema_version');
    const { file, log, index } = (this.paths = pathsOf(name));
    this.opened = { file: statOf(file), log: statOf(log), index: statOf(index) };
    this.#lastSeen = this.opened.file;
    db.guard(() => {
      if (this.#mendIndex()) throw new ConntraceError(`${name} was emptied while it was in use`);
    });
  }

  /** Undefined while all is well. */
  mishap(): Mishap | undefined {
    const indexWasCut = this.#mendIndex();
    let file: BigIntStats | undefined;
    try {
      file = statOf(this.#name);
    } catch {
      // A server that has dropped its privileges may no longer look, but its descriptors still work.
      return undefined;
    }
    if (!file) return 'deleted';
    if (!isSameFile(file, this.opened.file)) return 'replaced';
    if (file.size === 0n) return 'emptied';
    if (indexWasCut) return 'log_emptied';
    if (!isUnwritten(file, this.#lastSeen) && this.#isOverwritten()) return 'overwritten';
    this.#lastSeen = file;
    return this.isInPlace('log') && this.isInPlace('index') ? undefined : 'log_deleted';
  }

  isInPlace(part: keyof Paths): boolean {
    return isSameFile(statOf(this.paths[part]), this.opened[part]);
  }

  /** For when its file has gone. Leaves a log that another process has begun since. */
  removeOwnLog(): void {
    inTurn(this.paths, () => {
      if (this.isInPlace('log')) rmSync(this.paths.log, { force: true });
      if (this.isInPlace('index')) removeIndex(this.paths);
    });
  }

  /** Even a rollback touches the index, so one that was cut short is mended. Returns whether it ever was. */
  #mendIndex(): boolean {
    bestEffort(() => {
      const index = statOf(this.paths.index);
      if (!index || !isSameFile(index, this.opened.index)) return;
      const isShort = index.size === 0n || index.size < this.#indexBytes;
      this.#indexWasCut ||= isShort || index.size === BigInt(MENDED_INDEX_BYTES);
      if (isShort) mendIndex(this.paths);
      else this.#indexBytes = index.size;
    });
    return this.#indexWasCut;
  }

  #isOverwritten(): boolean {
    try {
      // Or the file's stamp would come from the cache.
      this.#db.exec('PRAGMA shrink_memory');
      return compareStamps(this.#db) === 'foreign';
    } catch (error) {
      // SQLITE_ERROR means that the file has no stamp tables.
      return isCorrupt(error) || codeOf(error) === 'SQLITE_ERROR';
    }
  }
}
