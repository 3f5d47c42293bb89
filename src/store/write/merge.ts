// Adds records that were made elsewhere. Whatever comes, in whatever order and however often, the store ends up with
// the latest that is known of each connection and request, once.
import { isDeepStrictEqual } from 'node:util';
import { combine, compareKnowledge, foldBrief } from '../../model/combine.js';
import { codeOf } from '../../model/errors.js';
import type { Imported } from '../../model/imported.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../../model/records.js';
import { changingValues, fixedValues, toConnectionRecord, type ConnectionRow } from '../connection-rows.js';
import { columnsOf, groupsOf, pushValues, toExchangeRecord, type ExchangeRow } from '../exchange-rows.js';
import { PATH_COLUMNS, pathBits } from '../path-bits.js';
import type { Database } from '../sqlite/index.js';
import { placeholders, sql } from '../statements.js';
import { markCut, mergeOwners, noteNews, processKey } from './merge-processes.js';
import { OpenFile } from './open-file.js';
import { pairConnections } from './pairing.js';
import type { Limits } from './retention.js';
import { addPaths, insertConnections, insertEvent, nextDoneAt, removeConnections } from './rows.js';

/** A recorder may be writing the same file, and waits for each of our transactions. */
const ROWS_A_TRANSACTION = 2000;
export const LOCK_WAIT_MS = 30_000;

const INSERT = insertConnections(1);

/** What an import has changed. */
export interface Merged {
  /** Connections and requests that were new. */
  connections: number;
  requests: number;
  /** Connections that were here before, and of which more is known. */
  updated: number;
  /** Records that contradict themselves or the store, and were left out. */
  conflicts: number;
  /** Whether connections were removed to keep the file within its size. */
  overflowed: boolean;
}

const nothing = (): Merged => ({ connections: 0, requests: 0, updated: 0, conflicts: 0, overflowed: false });

/** Nothing happens to an exchange after its keep-alive decision, or its own abort. */
const isOver = ({ decidedAt, abortedAt }: ExchangeRecord): boolean => decidedAt !== null || abortedAt !== null;

/** A recording, open to take imports. It is made if need be. */
export class ImportTarget {
  readonly #open: OpenFile;
  readonly #db: Database;
  readonly #inserts = new Map<number, string>();
  #merged = nothing();
  /** The `done_at` of the first and of the current transaction since `report`. */
  #firstDoneAt: number | undefined;
  #doneAt = 0;
  #firstId: string | undefined;

  constructor(
    readonly file: string,
    limits: Limits,
  ) {
    this.#open = new OpenFile(file, { limits, lockWaitMs: LOCK_WAIT_MS });
    this.#db = this.#open.db;
  }

  merge(given: readonly Imported[]): void {
    const parts = foldBrief(given);
    for (let next = 0; next < parts.length;) {
      this.#writing(() => {
        this.#doneAt = nextDoneAt(this.#db);
        this.#firstDoneAt ??= this.#doneAt;
        const written = new Set<number>();
        for (let rows = 0; next < parts.length && rows < ROWS_A_TRANSACTION; next++) {
          const part = parts[next]!;
          this.#tryPart(part, written);
          rows += 1 + part.exchanges.length + part.events.length;
        }
        pairConnections(this.#db, [...written]);
      });
      this.#writing(() => {
        while (this.#open.retention.run(Date.now()) === 'more');
      });
    }
  }

  /** Notes that records of these processes are missing. */
  markCut(tags: Iterable<string>): void {
    this.#writing(() => markCut(this.#db, tags));
  }

  /** The counts so far. */
  get merged(): Readonly<Merged> {
    return this.#merged;
  }

  /** The counts, which then start again. */
  report(): Merged {
    const overflowed = this.#firstId !== undefined && !this.#rowOf(this.#firstId);
    const merged = { ...this.#merged, overflowed };
    this.#merged = nothing();
    this.#firstDoneAt = this.#firstId = undefined;
    return merged;
  }

  holdsOpen(): boolean {
    return !!sql(this.#db, 'SELECT 1 FROM connections WHERE closed_at IS NULL').get();
  }

  close(): void {
    this.#open.close();
  }

  #writing(work: () => void): void {
    this.#open.commit(work, 'when due');
  }

  #rowOf(id: string): ConnectionRow | undefined {
    return sql<ConnectionRow>(this.#db, 'SELECT * FROM connections WHERE id = ?').get(id);
  }

  /** The schema has the last word on whether a record makes sense, and one that does not costs only itself. */
  #tryPart(part: Imported, written: Set<number>): void {
    const before = { ...this.#merged };
    try {
      this.#db.transaction(() => this.#mergePart(part, written))();
    } catch (error) {
      if (!codeOf(error)?.startsWith('SQLITE_CONSTRAINT')) throw error;
      this.#merged = { ...before, conflicts: before.conflicts + 1 };
    }
  }

  #mergePart(part: Imported, written: Set<number>): void {
    const db = this.#db;
    const { connection, process } = part;
    let row = this.#rowOf(connection.id);
    // Two snapshots of a socket do not add up: the later takes the place of the earlier.
    if (row?.source === 'kernel' && connection.source === 'kernel') {
      if (row.seen_until! >= connection.seenUntil!) return;
      removeConnections(db, [row.key]);
      row = undefined;
    }
    if (row && (Math.abs(row.opened_at - connection.openedAt) > 0.001 || row.role !== connection.role)) {
      this.#merged.conflicts++;
      return;
    }
    const at = connection.closedAt ?? connection.seenUntil!;
    // A capture's connection stays with whichever import first brought it.
    const owner = row && connection.source === 'capture' ? row.process : processKey(db, process, at);
    if (owner === undefined) return;

    const stored = row && { ...toConnectionRecord(row, connection.service), peer: connection.peer };
    const order = stored ? compareKnowledge(connection, stored) : 1;
    const record = !stored ? connection : order > 0 ? combine(stored, connection) : combine(connection, stored);
    const changed = !isDeepStrictEqual(record, stored);
    const key = changed ? this.#writeConnection(record, row, owner) : row!.key;
    if (row && order > 0 && record.closedAt !== null) this.#doubtUnfinished(key, record);

    const added = this.#mergeExchanges(key, record, part.exchanges, order < 0, !row);
    this.#mergeEvents(key, part.events);
    mergeOwners(db, owner, part, process.recorded?.until ?? at);
    if (!changed && added === 0) return;
    noteNews(db, owner, process, at);
    written.add(key);
    this.#firstId ??= record.id;
  }

  #writeConnection(record: ConnectionRecord, row: ConnectionRow | undefined, process: number): number {
    if (!row) this.#merged.connections++;
    else if ((row.done_at ?? 0) < this.#firstDoneAt!) this.#merged.updated++;
    // The counts of closes follow inserts and deletes, not updates.
    if (row) sql(this.#db, 'DELETE FROM connections WHERE key = ?').run(row.key);
    const paths = PATH_COLUMNS.map((column) => row?.[column] ?? 0);
    const values = [row?.key, row?.process ?? process, this.#doneAt, ...fixedValues(record), ...changingValues(record)];
    return Number(sql(this.#db, INSERT).run(...values, ...paths).lastInsertRowid);
  }

  /** A request that was seen under way did not fail with its connection unless a later record of it says so. */
  #doubtUnfinished(key: number, connection: ConnectionRecord): void {
    const unfinished = 'SELECT * FROM exchanges WHERE connection = ? AND end_us IS NULL AND abort_us IS NULL';
    for (const row of sql<ExchangeRow>(this.#db, unfinished).all(key)) {
      const exchange = toExchangeRecord(row, connection);
      if (!isOver(exchange)) this.#writeExchange(key, connection, inDoubt(exchange));
    }
  }

  /** Returns how many were new. `stale` ones come with an earlier record of their connection than the store has. */
  #mergeExchanges(
    key: number,
    connection: ConnectionRecord,
    exchanges: readonly ExchangeRecord[],
    stale: boolean,
    isNew: boolean,
  ): number {
    const find = sql<ExchangeRow>(this.#db, 'SELECT * FROM exchanges WHERE connection = ? AND number = ?');
    let added = 0;
    for (const exchange of exchanges) {
      const row = isNew ? undefined : find.get(key, exchange.number);
      const outdated = stale && !isOver(exchange);
      if (row && (outdated || isOver(toExchangeRecord(row, connection)))) continue;
      const doubtful = outdated && connection.closedAt !== null && exchange.endedAt === null;
      this.#writeExchange(key, connection, doubtful ? inDoubt(exchange) : exchange);
      if (!row) added++;
    }
    if (added > 0) addPaths(this.#db, key, pathBits(exchanges));
    this.#merged.requests += added;
    return added;
  }

  #writeExchange(key: number, { openedAt }: ConnectionRecord, exchange: ExchangeRecord): void {
    const groups = groupsOf(exchange);
    if (!this.#inserts.has(groups)) {
      const columns = columnsOf(groups);
      this.#inserts.set(
        groups,
        `INSERT OR REPLACE INTO exchanges (${columns.join()}) VALUES (${placeholders(columns.length)})`,
      );
    }
    const values: unknown[] = [];
    pushValues(values, groups, key, openedAt, exchange);
    sql(this.#db, this.#inserts.get(groups)!).run(...values);
  }

  /** Events have no key, and a capture can have two alike at one moment, so they are counted. */
  #mergeEvents(key: number, events: readonly EventRecord[]): void {
    const alike = 'SELECT count(*) FROM events WHERE connection = ? AND at = ? AND exchange IS ? AND type = ?';
    const seen = new Map<string, number>();
    for (const event of events) {
      const { at, exchange, type } = event;
      const name = `${at} ${exchange} ${type}`;
      const count = (seen.get(name) ?? 0) + 1;
      seen.set(name, count);
      if (sql<number>(this.#db, alike).pluck().get(key, at, exchange, type)! >= count) continue;
      insertEvent(this.#db, key, event);
    }
  }
}

const inDoubt = (exchange: ExchangeRecord): ExchangeRecord => ({ ...exchange, incomplete: true, wait: null });
