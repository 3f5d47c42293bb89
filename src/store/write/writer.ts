import { hostname } from 'node:os';
import { markCloseLost } from '../../model/abandon.js';
import type { Exit } from '../../model/exit.js';
import type { ExchangeRecord, ListenerRecord, PoolRecord } from '../../model/records.js';
import type { Drops } from '../../model/sink.js';
import type { Stall } from '../../model/stall.js';
import { toConnectionRecord, type ConnectionRow } from '../connection-rows.js';
import { columnsOf, groupsOf, pushValues } from '../exchange-rows.js';
import { isDead, pidBirth, pidSpace, tracingProcesses, type ProcessRow } from '../processes.js';
import { ConnectionWriter, type ConnectionChange } from './connection-writer.js';
import { pairConnections } from './pairing.js';
import { settle } from '../settle.js';
import type { Database } from '../sqlite/index.js';
import { BulkInsert, placeholders, sql } from '../statements.js';
import { insertEvent, nextDoneAt } from './rows.js';

export interface Batch {
  connections: readonly ConnectionChange[];
  listeners: Iterable<ListenerRecord>;
  pools: Iterable<PoolRecord>;
  drops: Drops;
  dropReason: string | null;
  /** Given after closes were lost: the ids still open. This process's other open rows are then closed. */
  stillOpen?: ReadonlySet<string>;
  stopping?: boolean;
  /** The stall that the process is in, and what is known of its end. */
  stall?: Stall;
  exit?: Exit;
}

export interface ProcessInfo {
  tag: string;
  service: string;
  command: string;
}

const HEARTBEAT = `
  INSERT INTO processes (tag, service, command, host, pid, pid_space, pid_birth, started_at, heartbeat_at, stopped_at,
    dropped_records, dropped_spans, drop_reason, stall, exit)
  VALUES (:tag, :service, :command, :host, :pid, :space, :birth, :now, :now, :stoppedAt, :records, :spans, :reason,
    :stall, :exit)
  ON CONFLICT (tag) DO UPDATE SET heartbeat_at = :now, stopped_at = :stoppedAt, dropped_records = :records,
    dropped_spans = :spans, drop_reason = coalesce(:reason, drop_reason), stall = :stall, exit = coalesce(:exit, exit)
  RETURNING key`;

/** Writes one process's records, a batch to a transaction. */
export class StoreWriter {
  readonly #db: Database;
  readonly #identity: object;
  readonly #connections: ConnectionWriter;
  /** One for each set of column groups that exchanges have needed. */
  readonly #inserts = new Map<number, BulkInsert>();
  /**
   * Open connections whose other end has been looked for with their port and first request known. They are not tried
   * again until they close.
   */
  #introduced = new WeakSet<ConnectionChange>();

  constructor(db: Database, info: ProcessInfo) {
    this.#db = db;
    this.#connections = new ConnectionWriter(db);
    const { pid } = process;
    this.#identity = { ...info, host: hostname(), pid, space: pidSpace(), birth: pidBirth(pid) };
  }

  /** Writes all of it or, if it throws, none. */
  write(batch: Batch): void {
    try {
      const keys = this.#db.transaction(() => this.#write(batch)).immediate();
      batch.connections.forEach((change, index) => (change.key = keys[index]));
    } catch (error) {
      this.#introduced = new WeakSet();
      this.#connections.forget();
      throw error;
    } finally {
      for (const insert of this.#inserts.values()) insert.clear();
    }
  }

  /** Stores the closes that readers work out for dead processes, so that counts and retention cover them. */
  reap(): void {
    const db = this.#db;
    for (const [key, liveness] of tracingProcesses(db, Date.now())) {
      if (!isDead(liveness)) continue;
      db.transaction(() => {
        const owner = sql<ProcessRow>(db, 'SELECT * FROM processes WHERE key = ?').get(key)!;
        const doneAt = nextDoneAt(this.#db);
        for (const row of this.#tracedRows(key))
          this.#connections.update(row.key, settle(row, owner, liveness), doneAt);
      }).immediate();
    }
  }

  /** Returns the keys of its connections. */
  #write(batch: Batch): (number | null)[] {
    const now = Date.now();
    const [stall, exit] = [batch.stall, batch.exit].map((each) => (each ? JSON.stringify(each) : null));
    const beat = { ...batch.drops, now, stall, exit, reason: batch.dropReason, stoppedAt: batch.stopping ? now : null };
    const process = sql<{ key: number }>(this.#db, HEARTBEAT).get({ ...this.#identity, ...beat })!.key;
    const doneAt = nextDoneAt(this.#db);

    const toPair: number[] = [];
    const keys = this.#connections.write(batch.connections, { process, doneAt });
    for (const [index, change] of batch.connections.entries()) {
      const key = keys[index] ?? null;
      if (key === null) continue;
      this.#writeContents(change, key);
      if (change.done || !this.#introduced.has(change)) toPair.push(key);
      if (!change.done && change.record.client.port !== null && change.record.requests > 0)
        this.#introduced.add(change);
    }
    for (const insert of this.#inserts.values()) insert.flush();
    pairConnections(this.#db, toPair);
    for (const listener of batch.listeners) this.#writeListener(process, listener);
    for (const pool of batch.pools) this.#writePool(process, pool, now);
    if (batch.stillOpen) this.#closeLost(process, batch.stillOpen, doneAt);
    return keys;
  }

  #writeContents({ record, finished, inFlight, events }: ConnectionChange, key: number): void {
    for (const exchange of finished) this.#writeExchange(key, record.openedAt, exchange);
    for (const exchange of inFlight) this.#writeExchange(key, record.openedAt, exchange);
    for (const event of events) insertEvent(this.#db, key, event);
  }

  #writeExchange(key: number, openedAt: number, exchange: ExchangeRecord): void {
    const groups = groupsOf(exchange);
    let insert = this.#inserts.get(groups);
    if (!insert) this.#inserts.set(groups, (insert = new BulkInsert(this.#db, 'exchanges', columnsOf(groups))));
    pushValues(insert.values, groups, key, openedAt, exchange);
    insert.rowAdded();
  }

  #writeListener(process: number, listener: ListenerRecord): void {
    const { number, source, protocol, endpoint, settings, closingSince, closedAt } = listener;
    const values = [
      source,
      protocol,
      endpoint.address,
      endpoint.port,
      JSON.stringify(settings),
      closingSince,
      closedAt,
    ];
    sql(this.#db, `INSERT OR REPLACE INTO listeners VALUES (${placeholders(9)})`).run(process, number, ...values);
  }

  #writePool(process: number, pool: PoolRecord, now: number): void {
    const { number, kind, origin, settings, active, idle, queued, queuedSince, peakQueued } = pool;
    const values = [kind, origin, JSON.stringify(settings), active, idle, queued, queuedSince, peakQueued, now];
    sql(this.#db, `INSERT OR REPLACE INTO pools VALUES (${placeholders(11)})`).run(process, number, ...values);
  }

  #tracedRows(process: number): ConnectionRow[] {
    return sql<ConnectionRow>(this.#db, 'SELECT * FROM connections WHERE done_at IS NULL AND process = ?').all(process);
  }

  #closeLost(process: number, stillOpen: ReadonlySet<string>, doneAt: number): void {
    for (const row of this.#tracedRows(process)) {
      if (stillOpen.has(row.id)) continue;
      const record = toConnectionRecord(row, '');
      markCloseLost(record);
      this.#connections.update(row.key, record, doneAt);
    }
  }
}
