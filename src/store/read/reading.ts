import { hear, heardOutcome, tellerOf } from '../../lifecycle/index.js';
import type { FarEnd } from '../../model/both-ends.js';
import { describeConnection } from '../../model/describe.js';
import type { Facts } from '../../model/facts.js';
import type { ConnectionRecord, ExchangeRecord } from '../../model/records.js';
import type { Stall } from '../../model/stall.js';
import type { Connection } from '../../model/views.js';
import type { ConnectionRow } from '../connection-rows.js';
import { toExchangeRecord, type ExchangeRow } from '../exchange-rows.js';
import {
  HEARTBEAT_MS,
  isDead,
  livenessOf,
  stallOf,
  tracingProcesses,
  type Liveness,
  type ProcessRow,
} from '../processes.js';
import { settle } from '../settle.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { Departures } from './departures.js';
import { Parties } from './parties.js';
import { readOpenStreams, Resets } from './streams.js';

/** The open streams that a connection's view tells of one by one. */
const MAX_STREAMS_SHOWN = 10;
/** How far apart the two ends may number one stream. */
const STREAM_REACH = 1000;

export interface Found {
  row: ConnectionRow;
  record: ConnectionRecord;
}

export interface ListenerRow {
  settings: string;
  closing_since: number | null;
  closed_at: number | null;
}

/** One query's view of the store: a moment, and which processes were alive at it. */
export class Reading {
  readonly now = Date.now();
  readonly parties: Parties = new Parties(this);
  readonly #liveness: Map<number, Liveness>;
  readonly #processes = new Map<number, ProcessRow>();
  readonly #stalls = new Map<number, Stall | undefined>();
  readonly #farEnds = new WeakMap<ConnectionRecord, Found | undefined>();
  readonly #resets: Resets;
  readonly #departures: Departures;

  constructor(readonly db: Database) {
    this.#liveness = tracingProcesses(db, this.now);
    this.#resets = new Resets(db);
    this.#departures = new Departures(db, (row) => this.#settle(row));
  }

  /** SQL that holds for a row of `connections c` which stands as open, but whose process is dead. */
  get orphaned(): string | undefined {
    const dead = [...this.#liveness].filter(([, liveness]) => isDead(liveness)).map(([key]) => key);
    return dead.length === 0
      ? undefined
      : `(c.done_at IS NULL AND c.source <> 'capture' AND c.process IN (${dead.join()}))`;
  }

  /** The keys of the recordings of a process that was attached to again, by `until`. */
  supersededBy(until = Infinity): number[] {
    const query = `SELECT key FROM (SELECT key, stopped_at,
        lead(started_at) OVER (PARTITION BY pid_space, pid, pid_birth ORDER BY started_at) AS next
      FROM processes WHERE pid_birth IS NOT NULL) WHERE next BETWEEN stopped_at AND ?`;
    return sql<number>(this.db, query).pluck().all(until);
  }

  /** The live processes whose event loop stands still. */
  stalledProcesses(): { process: ProcessRow; stall: Stall }[] {
    const text = 'SELECT * FROM processes WHERE stopped_at IS NULL AND (stall IS NOT NULL OR heartbeat_at < ?)';
    return sql<ProcessRow>(this.db, text)
      .all(this.now - HEARTBEAT_MS)
      .flatMap((process) => {
        const stall = livenessOf(process, this.now) === 'alive' && stallOf(process, this.now);
        return stall ? { process, stall } : [];
      });
  }

  /** With what its other end saw taken into account. */
  record(row: ConnectionRow): ConnectionRecord {
    const record = this.#settle(row);
    const far = record.ending && this.far(record);
    if (far) hear(record, far.record);
    return record;
  }

  recordAt(key: number): ConnectionRecord {
    return this.record(sql<ConnectionRow>(this.db, 'SELECT * FROM connections WHERE key = ?').get(key)!);
  }

  find(id: string): Found | undefined {
    const row = this.#row(id);
    return row && { row, record: this.record(row) };
  }

  /** The record of its other end. */
  far(own: ConnectionRecord): Found | undefined {
    if (own.peer === null) return undefined;
    if (!this.#farEnds.has(own)) {
      const row = this.#row(own.peer);
      const record = row && this.#settle(row);
      if (record) hear(record, own);
      this.#farEnds.set(own, record && { row, record });
    }
    return this.#farEnds.get(own);
  }

  exchange(key: number, record: ConnectionRecord, number: number): ExchangeRecord | undefined {
    const text = 'SELECT * FROM exchanges WHERE connection = ? AND number = ?';
    const found = sql<ExchangeRow>(this.db, text).get(key, number);
    return found && this.exchangeFrom(found, record);
  }

  /** A request that its own record calls cancelled is judged again, by its client's record or by others like it. */
  exchangeFrom(row: ExchangeRow, connection: ConnectionRecord): ExchangeRecord {
    const exchange = toExchangeRecord(row, connection);
    if (exchange.outcome !== 'cancelled') return exchange;
    const far = this.far(connection);
    const atClient = far?.record.role === 'client' ? this.farExchange(far, exchange) : undefined;
    if (atClient) return { ...exchange, outcome: heardOutcome(exchange, atClient) };
    const gaveUp = exchange.status === null && this.#whyLeft(row.connection, connection, exchange);
    return gaveUp ? { ...exchange, outcome: 'unanswered', facts: { ...exchange.facts, gaveUp } } : exchange;
  }

  /**
   * The other end's record of the same request. The two ends may count streams differently, but give each the same id.
   */
  farExchange(far: Found, { number, streamId, method }: ExchangeRecord): ExchangeRecord | undefined {
    if (far.record.ending?.facts.joinedLate) return undefined;
    const text = `SELECT * FROM exchanges WHERE connection = ? AND number BETWEEN ? AND ? AND stream_id IS ? AND method IS ?`;
    const within = (reach: number): ExchangeRow | undefined =>
      sql<ExchangeRow>(this.db, text).get(far.row.key, number - reach, number + reach, streamId, method);
    const row = within(0) ?? (streamId === null ? undefined : within(STREAM_REACH));
    return row && this.exchangeFrom(row, far.record);
  }

  view(row: ConnectionRow, record: ConnectionRecord = this.record(row)): Connection {
    const { pid, host, command } = this.process(row);
    const listener = record.wait ? this.listener(row) : undefined;
    const around = {
      process: { pid, host, command },
      exchange: this.exchange(row.key, record, record.wait?.exchange ?? record.requests),
      listenerClosing: !!listener && listener.closing_since !== null && listener.closed_at === null,
      far: this.farEnd(record),
      queued: record.wait && row.pool !== null ? this.#queued(row) : 0,
      streams: readOpenStreams(this.db, row.key, record, MAX_STREAMS_SHOWN),
    };
    return describeConnection(record, around, this.now);
  }

  farEnd(own: ConnectionRecord): FarEnd | undefined {
    const far = this.far(own);
    if (!far) return undefined;
    const { record } = far;
    const waitsIn = record.wait?.exchange;
    return {
      record,
      exchange: waitsIn ? this.exchange(far.row.key, record, waitsIn) : undefined,
      teller: tellerOf(own, record, this.now),
    };
  }

  listener({ process, listener }: ConnectionRow): ListenerRow | undefined {
    return sql<ListenerRow>(this.db, 'SELECT * FROM listeners WHERE process = ? AND number = ?').get(process, listener);
  }

  process({ process }: Pick<ConnectionRow, 'process'>): ProcessRow {
    let row = this.#processes.get(process);
    if (!row) {
      row = sql<ProcessRow>(this.db, 'SELECT * FROM processes WHERE key = ?').get(process)!;
      this.#processes.set(process, row);
    }
    return row;
  }

  #queued({ process, pool }: ConnectionRow): number | undefined {
    return sql<number>(this.db, 'SELECT queued FROM pools WHERE process = ? AND number = ?').pluck().get(process, pool);
  }

  #whyLeft(key: number, connection: ConnectionRecord, exchange: ExchangeRecord): Facts['gaveUp'] {
    if (exchange.abortedAt === null) return this.#departures.judge(connection);
    return exchange.facts?.reset && exchange.committedAt === null
      ? this.#resets.judge(key, connection, exchange)
      : undefined;
  }

  #row(id: string): ConnectionRow | undefined {
    return sql<ConnectionRow>(this.db, 'SELECT * FROM connections WHERE id = ?').get(id);
  }

  #settle(row: ConnectionRow): ConnectionRecord {
    const record = settle(row, this.process(row), this.#liveness.get(row.process));
    const stall = row.done_at === null && row.source !== 'capture' && this.#stall(row.process);
    return stall ? { ...record, stalled: stall } : record;
  }

  #stall(process: number): Stall | undefined {
    if (this.#liveness.get(process) !== 'alive') return undefined;
    if (!this.#stalls.has(process)) this.#stalls.set(process, stallOf(this.process({ process }), this.now));
    return this.#stalls.get(process);
  }
}

/** Runs `query` on one snapshot, so that writers and retention cannot change the file between its statements. */
export const read = <T>(db: Database, query: (reading: Reading) => T): T =>
  db.transaction(() => query(new Reading(db)))();
