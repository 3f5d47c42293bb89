// Snapshots of the kernel's sockets, into a recording. Their rows are done as they are written, so no
// reader asks whether their process still lives.
import type { ConnectionRecord } from '../../model/records.js';
import type { SnapshotRecords } from '../../model/snapshot.js';
import { CHANGING_COLUMNS, changingValues, FIXED_COLUMNS, fixedValues } from '../connection-rows.js';
import { PATH_COLUMNS, pathBits } from '../path-bits.js';
import type { Database } from '../sqlite/index.js';
import { BulkInsert, sql } from '../statements.js';
import { LOCK_WAIT_MS } from './merge.js';
import { processKey } from './merge-processes.js';
import { OpenFile } from './open-file.js';
import { nextDoneAt } from './rows.js';

const COLUMNS = ['process', 'done_at', 'peer', 'second', ...FIXED_COLUMNS, ...CHANGING_COLUMNS, ...PATH_COLUMNS];
/** Removing the old is left to the recorders, which were told the limits. */
const NO_LIMITS = { maxSize: -1, maxAge: -1 };

const REMOVE_OF_PROCESS = `DELETE FROM connections INDEXED BY connections_open WHERE closed_at IS NULL AND source = 'kernel'
  AND process IN (SELECT key FROM processes WHERE tag IN (SELECT value FROM json_each(:tags)))
  AND (:port IS NULL OR :port IN (client_port, server_port))`;
const REMOVE = `DELETE FROM connections WHERE id IN (SELECT value FROM json_each(?)) AND source = 'kernel'`;

function insert(db: Database, { at, processes }: SnapshotRecords): void {
  const doneAt = nextDoneAt(db);
  const rows = new BulkInsert(db, 'connections', COLUMNS);
  const paths = pathBits();
  for (const { process, connections } of processes) {
    const key = connections.length > 0 ? processKey(db, process, at) : undefined;
    for (const record of connections) {
      // As in every pair, totals count the client's record.
      const second = record.peer !== null && record.role === 'server' ? 1 : null;
      rows.values.push(key, doneAt, record.peer, second, ...fixedValues(record), ...changingValues(record), ...paths);
      rows.rowAdded();
    }
  }
  rows.flush();
}

/** A recording, open to take snapshots. It is made if need be. */
export class SnapshotTarget {
  readonly #open: OpenFile;

  constructor(readonly file: string) {
    this.#open = new OpenFile(file, { limits: NO_LIMITS, lockWaitMs: LOCK_WAIT_MS });
  }

  /** It takes the place of what earlier ones told of its sockets and its processes. */
  save(snapshot: SnapshotRecords): void {
    const { processes, port = null } = snapshot;
    this.#writing((db) => {
      sql(db, REMOVE_OF_PROCESS).run({ tags: JSON.stringify(processes.map(({ process }) => process.tag)), port });
      sql(db, REMOVE).run(JSON.stringify(processes.flatMap(({ connections }) => connections.map(({ id }) => id))));
      insert(db, snapshot);
    });
  }

  /** For sockets of which a better record is being made. */
  remove(ids: readonly ConnectionRecord['id'][]): void {
    if (ids.length > 0) this.#writing((db) => sql(db, REMOVE).run(JSON.stringify(ids)));
  }

  close(): void {
    this.#open.close();
  }

  /** The checkpoint stamps the file, which tells a snapshot with no sockets from a file that has lost its log. */
  #writing(work: (db: Database) => unknown): void {
    this.#open.commit(() => work(this.#open.db), 'now');
  }
}
