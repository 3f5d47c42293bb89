// The processes of imported records, with their listeners and pools.
import type { ImportedProcess, Owners } from '../../model/imported.js';
import { livenessOf, type ProcessRow } from '../processes.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';

/** The pid space is left empty, which is no reader's, so that none looks the pid up. */
const ADD = `INSERT INTO processes (tag, service, command, host, pid, pid_space, started_at, heartbeat_at, stopped_at, imported_at)
  VALUES (:tag, :service, '', :host, :pid, '', :at, :at, :at, :now) RETURNING *`;

const FROM_RECORDING = `UPDATE processes SET command = :command, started_at = :startedAt, heartbeat_at = :until,
    stopped_at = :until, dropped_records = :droppedRecords, dropped_spans = :droppedSpans, drop_reason = :dropReason,
    exit = coalesce(:exit, exit),
    shortfall = :shortfall, sample_ratio = :sampleRatio
  WHERE key = :key AND imported_at IS NOT NULL AND heartbeat_at <= :until + 1000`;

const FROM_SPANS = `UPDATE processes SET started_at = min(started_at, :at), heartbeat_at = max(heartbeat_at, :at),
    stopped_at = max(stopped_at, :at), shortfall = coalesce(shortfall, :shortfall),
    sample_ratio = coalesce(sample_ratio, :sampleRatio)
  WHERE key = :key AND imported_at IS NOT NULL`;

/** Its row, which is added if need be. Undefined for a process that is writing this very file. */
export function processKey(db: Database, process: ImportedProcess, at: number): number | undefined {
  const { tag, service, host, pid, recorded, shortfall, sampleRatio } = process;
  const now = Date.now();
  const row =
    sql<ProcessRow>(db, 'SELECT * FROM processes WHERE tag = ?').get(tag) ??
    sql<ProcessRow>(db, ADD).get({ tag, service, host, pid, at: recorded?.until ?? at, now })!;
  if (row.imported_at === null && livenessOf(row, now) === 'alive') return undefined;
  const exit = recorded?.exit ? JSON.stringify(recorded.exit) : null;
  // A recording that reaches as far as the spans did makes up for what they lacked.
  if (recorded) sql(db, FROM_RECORDING).run({ ...recorded, exit, shortfall, sampleRatio, key: row.key });
  return row.key;
}

/** A record of this process's was new. */
export function noteNews(db: Database, key: number, { shortfall, sampleRatio }: ImportedProcess, at: number): void {
  sql(db, FROM_SPANS).run({ key, at, shortfall, sampleRatio });
}

export function markCut(db: Database, tags: Iterable<string>): void {
  const text = `UPDATE processes SET shortfall = 'cut' WHERE tag = ? AND imported_at IS NOT NULL AND shortfall IS NULL`;
  for (const tag of tags) sql(db, text).run(tag);
}

const LISTENER = `INSERT INTO listeners VALUES (:process, :number, :source, :protocol, :address, :port, :settings, :closingSince, :closedAt)
  ON CONFLICT DO UPDATE SET settings = iif(:isLatest, excluded.settings, settings),
    closing_since = coalesce(closing_since, excluded.closing_since), closed_at = coalesce(closed_at, excluded.closed_at)`;

const POOL = `INSERT OR REPLACE INTO pools
  SELECT :process, :number, :kind, :origin, :settings, :active, :idle, :queued, :queuedSince, :peakQueued, :at
  WHERE NOT EXISTS (SELECT 1 FROM pools WHERE process = :process AND number = :number AND updated_at > :at)`;

/**
 * Stores a record's listener and pool, as they were at `at`. Call it before `noteNews`, which moves the process's
 * latest moment on.
 */
export function mergeOwners(db: Database, process: number, { listener, pool }: Owners, at: number): void {
  if (listener) {
    const { endpoint, settings, ...rest } = listener;
    const isLatest = sql(db, 'SELECT heartbeat_at <= ? FROM processes WHERE key = ?').pluck().get(at, process);
    sql(db, LISTENER).run({ ...rest, ...endpoint, process, settings: JSON.stringify(settings), isLatest });
  }
  if (pool) sql(db, POOL).run({ ...pool, process, settings: JSON.stringify(pool.settings), at });
}
