import type { Database } from 'better-sqlite3';
import { formatCount } from '../model/format.js';
import type { Loss } from '../model/views.js';
import { openForReading } from './database.js';
import type { ProcessRow } from './processes.js';
import { sql } from './statements.js';

export { Follower } from './follow.js';
export { lookUp, listConnections, type ListOptions } from './list.js';
export { scanConnections, scanEvents, scanExchanges, type StoredConnection } from './scan.js';
export { MAX_EXCHANGES, readTimeline, type TimelineOptions } from './timeline.js';

/** A recording, open for queries. */
export interface Store {
  readonly file: string;
  readonly db: Database;
  close(): void;
}

export function openStore(file: string): Store {
  const db = openForReading(file);
  return { file, db, close: () => void db.close() };
}

export async function withStore<T>(file: string, use: (store: Store) => T | Promise<T>): Promise<T> {
  const store = openStore(file);
  try {
    return await use(store);
  } finally {
    store.close();
  }
}

/** What the most recent processes have dropped. */
export function readLosses(store: Store): Loss[] {
  const rows = sql<ProcessRow>(
    store.db,
    'SELECT * FROM processes WHERE dropped_records + dropped_spans > 0 ORDER BY heartbeat_at DESC LIMIT 20',
  ).all();
  return rows.map(({ service, pid, dropped_records: records, dropped_spans: spans, drop_reason: reason }) => {
    const lost = [records > 0 && formatCount(records, 'record'), spans > 0 && formatCount(spans, 'span')];
    const explanation = `${service} (process ${pid}) dropped ${lost.filter(Boolean).join(' and ')}${reason ? `: ${reason}` : ''}.`;
    return { service, pid, records, spans, explanation };
  });
}
