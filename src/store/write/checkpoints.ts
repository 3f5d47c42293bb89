// Moves the log's pages into the file, so that a copy of the file alone is nearly current and the log stays small.
import { isBusy } from '../database.js';
import { bestEffort, sizeOf, type Paths } from '../file/paths.js';
import { stampFile, stampLog } from '../file/stamps.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { LOG_SHARE } from './retention.js';

const EVERY_MS = 1000;
const MAX_LOG_BYTES = 8 * 1024 * 1024;
/** For the few pages that stamps and chores add between two writes. */
const UPKEEP_BYTES = 32 * 1024;

export class Checkpoints {
  readonly #db: Database;
  readonly #paths: Paths;
  readonly #maxSize: number;
  /** A log past this is checkpointed at once. It is half of the log's share of the cap, since a batch comes on top. */
  readonly #logLimit: number;
  #lastAt = performance.now();
  #hasNews = true;
  /** A reader kept the last one from finishing. */
  #heldUp = false;
  #owesStamp = false;
  #logBytes: number;
  #lastGrowth = 0;

  constructor(db: Database, paths: Paths, maxSize: number) {
    this.#db = db;
    this.#paths = paths;
    this.#maxSize = maxSize < 0 ? Infinity : maxSize;
    this.#logLimit = Math.floor(Math.min(MAX_LOG_BYTES, (this.#maxSize * LOG_SHARE) / 2));
    this.#logBytes = this.#sizeOf('log');
    // SQLite's own checkpoints would leave no stamps.
    db.exec(`PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = ${this.#logLimit}`);
  }

  /** `isNews` is false for a heartbeat, which is not worth a sync of the disk. */
  wrote(isNews: boolean): void {
    this.#hasNews ||= isNews;
    const bytes = this.#sizeOf('log');
    if (bytes > this.#logBytes) this.#lastGrowth = bytes - this.#logBytes;
    this.#logBytes = bytes;
  }

  get isDue(): boolean {
    const waited = performance.now() - this.#lastAt >= EVERY_MS;
    return this.#owesStamp || (waited && this.#hasNews) || (this.#logBytes > this.#logLimit && !this.#heldUp);
  }

  run(): void {
    if (!this.#owesStamp) {
      stampFile(this.#db);
      this.#owesStamp = true;
      this.#lastAt = performance.now();
      // Set first, so that they hold if the checkpoint throws.
      this.#hasNews = this.#heldUp = true;
      this.#hasNews = this.#heldUp = !this.#checkpoint('PASSIVE');
    }
    stampLog(this.#db);
    this.#owesStamp = false;
    this.#logBytes = this.#sizeOf('log');
  }

  /** Leaves the file whole by itself, though others may keep it open. */
  finish(): void {
    bestEffort(() => this.#owesStamp && stampLog(this.#db));
    bestEffort(() => this.#checkpoint('TRUNCATE'));
  }

  /** The log cannot begin again while a query reads from it. False where another write like the last would pass the cap. */
  hasRoom(): boolean {
    const log = this.#sizeOf('log');
    const soon = this.#sizeOf('file') + log + this.#lastGrowth + UPKEEP_BYTES;
    if (log <= this.#logLimit || soon <= this.#maxSize) return true;
    const emptied = this.#checkpoint('TRUNCATE');
    if (emptied) this.#logBytes = 0;
    return emptied;
  }

  /**
   * Whether the log was truncated from outside. Another process's checkpoint empties it too, but only after a
   * truncation does the index list pages that are gone, which fails our checkpoint.
   */
  wasLogCut(): boolean {
    if (this.#logBytes === 0 || this.#sizeOf('log', 1) > 0) return false;
    try {
      this.#checkpoint('PASSIVE');
    } catch (error) {
      return !isBusy(error);
    }
    this.#logBytes = 0;
    this.#hasNews = true;
    return false;
  }

  /** Returns whether all of the log is in the file. */
  #checkpoint(mode: 'PASSIVE' | 'TRUNCATE'): boolean {
    const [busy, frames, moved] = sql<number[]>(this.#db, `PRAGMA wal_checkpoint(${mode})`).raw().get()!;
    return busy === 0 && frames === moved;
  }

  /** `unknown` where the size cannot be had: a server that has dropped its privileges may not be allowed to look. */
  #sizeOf(part: keyof Paths, unknown = 0): number {
    try {
      return sizeOf(this.#paths[part]);
    } catch {
      return unknown;
    }
  }
}
