import { ConntraceError, messageOf } from '../../model/errors.js';
import { formatBytes } from '../../model/format.js';
import { warn } from '../../runtime/warn.js';
import { HEARTBEAT_MS, isBusy, LogFullError, WritableStore } from '../../store/write/index.js';
import type { Changes } from './changes.js';
import { STORE_STOP_MS, type WorkerData } from '../control.js';
import type { DropLog } from './drops.js';
import type { LiveConnection } from './live-connection.js';

/**
 * How long a write waits for a lock. It is short because the ring fills meanwhile, and a failed batch is tried again.
 */
const LOCK_WAIT_MS = 100;
/** Another writer's lock is ordinary until it has lasted this long. */
const LOCK_PATIENCE_MS = 5000;
const REAP_MS = 10_000;
const TIDY_MS = 60_000;

/** Feeds the store, looks after it, and rides out the times when it cannot be written. */
export class Storing {
  readonly #store: WritableStore;
  readonly #file: string;
  readonly #maxSize: number;
  readonly #lossless: boolean;
  readonly #changes: Changes;
  readonly #drops: DropLog;
  readonly #openConnections: () => Iterable<LiveConnection>;
  readonly #last = { write: -Infinity, reap: -Infinity, tidy: -Infinity };
  #failure: { since: number; error: unknown } | undefined;
  /** The kinds of trouble that have been told of this file. */
  readonly #said = new Set<string>();
  #overLimit = false;

  constructor(data: WorkerData, changes: Changes, drops: DropLog, openConnections: () => Iterable<LiveConnection>) {
    const { settings, tag, command } = data;
    this.#file = settings.db;
    const process = { tag, command, service: settings.service };
    this.#store = new WritableStore(settings.db, { process, limits: settings, lockWaitMs: LOCK_WAIT_MS });
    this.#maxSize = settings.maxSize;
    this.#lossless = data.lossless;
    this.#changes = changes;
    this.#drops = drops;
    this.#openConnections = openConnections;
  }

  /** Whether a producer that can wait should: the last write failed, and may yet succeed. */
  get stalled(): boolean {
    return this.#lossless && !!this.#failure && performance.now() - this.#failure.since < 6 * LOCK_PATIENCE_MS;
  }

  /** Whether there is a write to try again, or more to remove. */
  get behind(): boolean {
    return !!this.#failure || this.#overLimit;
  }

  /** Stores what has changed, or a heartbeat. */
  tick(): void {
    const now = performance.now();
    const isQuiet = this.#changes.empty && !this.#overLimit && now - this.#last.write < HEARTBEAT_MS;
    if (!isQuiet || this.#store.isLost) {
      if (!this.#write()) {
        const dropped = this.stalled ? 0 : this.#changes.shed();
        if (dropped > 0) this.#drops.add('records', dropped, this.#describe(this.#failure!.error));
      }
      this.#changes.forgetUnused(this.#openConnections());
      this.#maintain(now);
    }
    try {
      this.#store.checkpoint();
    } catch {
      // The records are safe in the log. Whatever prevents a checkpoint soon fails a write too, which is reported.
    }
  }

  /** The last write, tried for a bounded time. */
  close(): void {
    const deadline = performance.now() + STORE_STOP_MS;
    const held = this.#failure?.error;
    if (held instanceof LogFullError) {
      this.#sayOnce(LogFullError.name, `${this.#file} may pass its cap to take the last records: ${held.message}.`);
    }
    let error: unknown;
    while ((error = this.#attempt(true)) && isBusy(error) && performance.now() < deadline);
    if (error && !this.#changes.empty) this.#drops.add('records', this.#changes.count(), this.#describe(error));
    do this.#maintain(performance.now());
    while (this.#overLimit && performance.now() < deadline);
    this.#store.close();
  }

  /** Returns the error, if it fails. */
  #attempt(stopping: boolean, again = false): unknown {
    const changes = this.#changes;
    try {
      this.#renew();
      const batch = {
        connections: changes.connections,
        listeners: changes.listeners.values(),
        pools: changes.pools.values(),
        drops: this.#drops.totals,
        dropReason: this.#drops.reasons,
        stillOpen: changes.closesLost
          ? new Set(Array.from(this.#openConnections(), ({ record }) => record.id))
          : undefined,
        stall: changes.stall,
        exit: changes.exit,
        stopping,
      };
      this.#store.write(batch, !changes.empty);
      changes.stored();
      return undefined;
    } catch (error) {
      // A file that was lost during the write has only now been found out.
      return !again && this.#store.isLost ? this.#attempt(stopping, true) : error;
    }
  }

  #renew(): void {
    const news = this.#store.renew();
    if (!news) return;
    warn(news);
    this.#said.clear();
    this.#changes.startOver(this.#openConnections(), Date.now());
  }

  #write(): boolean {
    const error = this.#attempt(false);
    const now = (this.#last.write = performance.now());
    this.#failure = error ? { since: this.#failure?.since ?? now, error } : undefined;
    if (this.#failure && (!isBusy(error) || now - this.#failure.since > LOCK_PATIENCE_MS)) {
      const kind = error instanceof ConntraceError ? error.constructor.name : 'SQLite';
      this.#sayOnce(kind, `${this.#describe(error)}. Traffic is not affected, and recording resumes by itself.`);
    }
    return !error;
  }

  #sayOnce(kind: string, message: string): void {
    if (!this.#said.has(kind)) warn(message);
    this.#said.add(kind);
  }

  #describe(error: unknown): string {
    return `${this.#file} cannot be written (${messageOf(error)})`;
  }

  #maintain(now: number): void {
    const due = (chore: 'reap' | 'tidy', everyMs: number): boolean => {
      if (now - this.#last[chore] < everyMs) return false;
      this.#last[chore] = now;
      return true;
    };
    try {
      if (due('reap', REAP_MS)) this.#store.reap();
      const trimmed = this.#store.trim(Date.now());
      this.#overLimit = trimmed === 'more';
      if (trimmed === 'overfull') {
        const cap = formatBytes(this.#maxSize);
        this.#sayOnce(
          trimmed,
          `${this.#file} is past its cap of ${cap}: open connections are never removed. Raise maxSize.`,
        );
      }
      if (due('tidy', TIDY_MS)) this.#store.tidy(Date.now());
    } catch {
      // Whatever keeps these from the file keeps the next write from it too, and that is reported.
      this.#overLimit = false;
    }
  }
}
