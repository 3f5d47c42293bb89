// Whether a process is recording into a file.
import { connect, identify } from './database.js';
import { livenessOf, type ProcessRow } from './processes.js';

/** False also for a file that is not a recording, or cannot be read. */
export function recordsInto(file: string, pid: number): boolean {
  try {
    // By its header, so that a database of the program's own is never opened.
    if (!identify(file, Infinity, 'header')) return false;
    let rows: ProcessRow[] = [];
    connect(file, 'read', (db) => {
      rows = db.prepare<ProcessRow>('SELECT * FROM processes WHERE pid = ? AND stopped_at IS NULL').all(pid);
    }).close();
    return rows.some((row) => livenessOf(row, Date.now()) === 'alive');
  } catch {
    return false;
  }
}
