import type { Owners } from './imported.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord, WaitRecord } from './records.js';

/**
 * Takes finished exchanges and connections, in the recorder's worker. A connection record keeps changing while the
 * connection is open, so copy what must not. No method may throw or wait.
 */
export interface Sink {
  /** `events` are the rare ones within this exchange. */
  exchangeFinished(connection: ConnectionRecord, exchange: ExchangeRecord, events: readonly EventRecord[]): void;
  /**
   * It closed, or its capture ended. `events` are the first rare ones outside any exchange, and `firstExchanges` the
   * first few that were kept.
   */
  connectionFinished(
    connection: ConnectionRecord,
    firstExchanges: readonly ExchangeRecord[],
    events: readonly EventRecord[],
  ): void;
}

/** What a sink may ask of the recorder. */
export interface SinkHost {
  openConnections(): Iterable<ConnectionRecord>;
  /** Each unfinished exchange that waits, and each open connection that waits outside any. */
  waiters(): Iterable<Waiter>;
  ownersOf(connection: ConnectionRecord): Owners;
  /** Whether records will soon be dropped unless the thread is left to store them. */
  isPressed(): boolean;
  /** Totals since the recorder started. */
  drops(): Readonly<Drops>;
  /** Counts the loss, and says `reason` once on stderr and in the store. */
  dropped(kind: keyof Drops, count: number, reason: string): void;
  /** Says it on stderr, even while the application's thread is blocked or exiting. */
  warn(message: string): void;
}

export interface Waiter {
  connection: ConnectionRecord;
  exchange: ExchangeRecord | undefined;
  wait: WaitRecord;
}

export interface Drops {
  records: number;
  spans: number;
}

/** How many exchanges a connection's span links to. */
export const FIRST_EXCHANGES = 16;
/** Rare events kept for the spans of one connection. The store gets them all. */
export const MAX_SPAN_EVENTS = 32;
