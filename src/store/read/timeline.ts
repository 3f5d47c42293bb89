import { hasFailed } from '../../lifecycle/index.js';
import { shareAClock } from '../../model/chain.js';
import { exitPhrase, stopSignal } from '../../model/exit.js';
import type { Settings } from '../../model/facts.js';
import { formatTime } from '../../model/format.js';
import type { ConnectionRecord, ExchangeRecord, ExchangeRef } from '../../model/records.js';
import type { EventType } from '../../model/terms.js';
import { describeEvents, describeExchange, moveEvent } from '../../model/timeline.js';
import type { Connection, Exchange, Timeline, TimelineEvent } from '../../model/views.js';
import type { ConnectionRow } from '../connection-rows.js';
import { IN_DOUBT, toEventRecord, type EventRow, type ExchangeRow } from '../exchange-rows.js';
import { exitOf, isDead, livenessOf } from '../processes.js';
import { read, type Found, type Reading } from './reading.js';
import { describeRequest } from './requests.js';
import { durationMs, type Leg } from './story.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';

export const MAX_EXCHANGES = 10_000;
const MAX_RARE_EVENTS = 10_000;
const MAX_FAR_EVENTS = 200;
const MAX_JOINS = 20_000;
const MAX_JOINED = 100;
/** How many of a connection's newest doubtful requests are searched for a failure. Many may be pending or cancelled. */
export const MAX_IN_DOUBT = 2000;

export interface TimelineOptions {
  /** The first exchange wanted. Without it, the newest `limit` are given. */
  from?: number;
  limit?: number;
  /** The request to explain, in place of the newest that failed. Without `from`, the exchanges given include it. */
  request?: number;
}

export function readTimeline(db: Database, id: string, options: TimelineOptions = {}): Timeline | undefined {
  return read(db, (reading) => {
    const found = reading.find(id);
    if (!found) return undefined;
    const { row, record } = found;
    const focus = findFocus(reading, row.key, record, options);
    const exchanges = readExchanges(reading, row.key, record, around(focus, record, options));
    const far = reading.far(record);
    const first = exchanges[0]?.number ?? options.from ?? 0;
    const last = exchanges.at(-1)?.number ?? Number.MAX_SAFE_INTEGER;
    const holds = (test: string, number: number): boolean =>
      !!sql(db, `SELECT 1 FROM exchanges WHERE connection = ? AND number ${test} ?`).get(row.key, number);

    const rare = sql<EventRow>(
      db,
      `SELECT * FROM events WHERE connection = ? AND (exchange IS NULL OR exchange BETWEEN ? AND ?)
       ORDER BY at DESC, rowid DESC LIMIT ${MAX_RARE_EVENTS}`,
    ).all(row.key, first, last);
    const upstream = readUpstreamRefs(db, id, first, last);
    const views = exchanges.map((exchange) =>
      viewOfLeg({ connection: record, exchange }, upstream.get(exchange.number) ?? [], reading.now),
    );
    const view = reading.view(row, record);
    const otherEnd = far ? reading.view(far.row) : null;
    return {
      ...view,
      events: describeEvents(record, exchanges, rare.reverse().map(toEventRecord)),
      exchanges: views,
      moreExchanges: { before: holds('<', first), after: holds('>', last) },
      joined: readJoined(reading, views),
      otherEnd,
      farEvents: far ? readFarEvents(reading, far, view, otherEnd!, record.openedAt) : [],
      focus: focus ? describeRequest(reading, { key: row.key, connection: record, exchange: focus }) : null,
      exit: readExit(reading, row),
      listener: readListener(reading, row),
      pool: readPool(db, row),
    };
  });
}

function findFocus(
  reading: Reading,
  key: number,
  record: ConnectionRecord,
  { request, from, limit = MAX_EXCHANGES }: TimelineOptions,
): ExchangeRecord | undefined {
  if (request !== undefined) return reading.exchange(key, record, request);
  const rows = from === undefined ? readInDoubt(reading, key) : readInDoubt(reading, key, from, from + limit - 1);
  for (const row of rows) {
    const exchange = reading.exchangeFrom(row, record);
    if (hasFailed(exchange)) return exchange;
  }
  return undefined;
}

/** Most facts are no sign of a failure, and a busy connection can have thousands of streams with one. */
const MAY_HAVE_FAILED = `(end_us IS NULL OR abort_us IS NOT NULL OR status >= 500
  OR facts ->> 'grpcStatus' IS NOT NULL OR facts ->> 'mismatch' IS NOT NULL)`;

/** Newest first. */
export function readInDoubt({ db }: Reading, key: number, first = 0, last = Number.MAX_SAFE_INTEGER): ExchangeRow[] {
  const text = `SELECT * FROM exchanges INDEXED BY exchanges_in_doubt WHERE connection = ? AND number BETWEEN ? AND ?
    AND ${IN_DOUBT} AND ${MAY_HAVE_FAILED} ORDER BY number DESC LIMIT ${MAX_IN_DOUBT}`;
  return sql<ExchangeRow>(db, text).all(key, first, last);
}

export const viewOfLeg = (leg: Omit<Leg, 'key'>, upstream: ExchangeRef[], now: number): Exchange =>
  describeExchange(leg.connection, leg.exchange, upstream, durationMs(leg, now), now);

/** The other end's events that are worth showing. Its requests and responses look the same as this end's. */
const FAR_EVENTS: readonly EventType[] = ['timeout', 'error', 'stall', 'halfClose', 'close'];

function readFarEvents(
  { db }: Reading,
  { row, record }: Found,
  own: Connection,
  far: Connection,
  origin: number,
): TimelineEvent[] {
  const query = `SELECT * FROM events WHERE connection = ? AND type IN ('timeout', 'error', 'stall')
    ORDER BY at DESC LIMIT ${MAX_FAR_EVENTS}`;
  const rare = sql<EventRow>(db, query).all(row.key).reverse().map(toEventRecord);
  // Two clocks may differ by more than the connection lasted, so records of two hosts are lined up by their openings.
  const openedMs = shareAClock(own, far) ? record.openedAt - origin : 0;
  const where = far.role === 'observer' ? 'in the other record' : `at the ${far.role}`;
  // The two ends may number their streams differently.
  const sameNumbers = own.protocol !== 'http/2' && !record.ending?.facts.joinedLate;
  return describeEvents(record, [], rare)
    .filter(({ type }) => FAR_EVENTS.includes(type) || (type === 'tcp' && !own.transport?.tcp))
    .map(({ exchange, ...event }) => ({
      ...moveEvent(event, openedMs),
      ...(sameNumbers && exchange !== undefined && { exchange }),
      summary: `${where}: ${event.summary}`,
      far: far.role,
    }));
}

/** A stretch that has the request that was asked for in its middle, or as near as the newest exchanges allow. */
function around(
  focus: ExchangeRecord | undefined,
  { requests }: ConnectionRecord,
  options: TimelineOptions,
): TimelineOptions {
  const { from, limit = MAX_EXCHANGES, request } = options;
  if (!focus || from !== undefined || request === undefined) return options;
  const first = Math.max(1, focus.number - Math.floor(limit / 2));
  return first > requests - limit ? options : { from: first, limit };
}

function readExchanges(
  reading: Reading,
  key: number,
  record: ConnectionRecord,
  { from, limit = MAX_EXCHANGES }: TimelineOptions,
): ExchangeRecord[] {
  const order = from === undefined ? 'DESC' : 'ASC';
  const text = `SELECT * FROM exchanges WHERE connection = ? AND number >= ? ORDER BY number ${order} LIMIT ?`;
  const rows = sql<ExchangeRow>(reading.db, text).all(key, from ?? 0, Math.min(limit, MAX_EXCHANGES));
  return (from === undefined ? rows.reverse() : rows).map((exchange) => reading.exchangeFrom(exchange, record));
}

function readUpstreamRefs(db: Database, id: string, first: number, last: number): Map<number, ExchangeRef[]> {
  const joins = sql<ExchangeRef & { cause: number }>(
    db,
    `SELECT e.caused_by_number AS cause, c.id AS connection, e.number AS exchange
     FROM exchanges e JOIN connections c ON c.key = e.connection
     WHERE e.caused_by = ? AND e.caused_by_number BETWEEN ? AND ? LIMIT ${MAX_JOINS}`,
  ).all(id, first, last);
  const upstream = new Map<number, ExchangeRef[]>();
  for (const { cause, ...ref } of joins) {
    if (!upstream.has(cause)) upstream.set(cause, []);
    upstream.get(cause)!.push(ref);
  }
  return upstream;
}

/** Those of failed exchanges first, and then of the newest, in case there are too many. */
function readJoined(reading: Reading, exchanges: Timeline['exchanges']): Timeline['joined'] {
  const newest = exchanges.toReversed();
  const refs = [...newest.filter(({ status }) => (status ?? 500) >= 500), ...newest].flatMap(
    ({ causedBy, upstream }) => (causedBy ? [causedBy, ...upstream] : upstream),
  );
  return [...new Set(refs.map(({ connection }) => connection))]
    .slice(0, MAX_JOINED)
    .flatMap((id) => reading.find(id) ?? [])
    .sort((a, b) => a.row.opened_at - b.row.opened_at)
    .map(({ row, record }) => reading.view(row, record));
}

function readExit(reading: Reading, row: ConnectionRow): Timeline['exit'] {
  const process = reading.process(row);
  const isOver = process.imported_at !== null || isDead(livenessOf(process, reading.now));
  const known = exitOf(process);
  // Spans tell of an exit only in the closes that it made.
  const exit = known?.code !== undefined || isOver ? (known ?? reading.record(row).ending?.facts.exit) : undefined;
  if (!exit || row.source === 'capture') return null;
  const { heard: _heard, ...rest } = exit;
  const signal = exit.killedBy ?? stopSignal(exit)?.signal ?? null;
  return { ...rest, at: formatTime(exit.at), signal, explanation: `The process ${exitPhrase(exit)}.` };
}

function readListener(reading: Reading, row: ConnectionRow): Timeline['listener'] {
  const listener = reading.listener(row);
  if (!listener) return null;
  const closingSince = listener.closing_since === null ? null : formatTime(listener.closing_since);
  return { settings: JSON.parse(listener.settings) as Settings, closingSince };
}

function readPool(db: Database, { process, pool }: ConnectionRow): Timeline['pool'] {
  const row = sql<Omit<NonNullable<Timeline['pool']>, 'settings'> & { settings: string }>(
    db,
    'SELECT kind, origin, settings, active, idle, queued FROM pools WHERE process = ? AND number = ?',
  ).get(process, pool);
  return row ? { ...row, settings: JSON.parse(row.settings) as Settings } : null;
}
