// What a rule may ask about one case. Each answer is bounded, and comes from an index.
import { explainJointClose } from '../../../model/both-ends.js';
import type { Facts } from '../../../model/facts.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord } from '../../../model/records.js';
import { explainRequest } from '../../../model/request.js';
import type { Endpoint, RareEventType } from '../../../model/terms.js';
import { IN_DOUBT, LONG_QUEUED, toEventRecord, type EventRow, type ExchangeRow } from '../../exchange-rows.js';
import { exitOf } from '../../processes.js';
import { IS_AN_END } from '../marks.js';
import type { Reading } from '../reading.js';
import { sql } from '../../statements.js';
import { readStackError, readStory, readUpstream, type Leg } from '../story.js';
import type { Case } from './cases.js';
import { StallFinder } from './stalls.js';

/** How far back on one connection the answers reach. */
export const DETAIL_EXCHANGES = 200;
/** A proxy's one busy connection can carry every 502 of an outage. */
const MAX_IN_DOUBT = 20_000;

const MAX_QUEUED = 50;

const MAX_ANSWERED = 2000;

const MAX_DATABASES = 10;

export interface Answered {
  method: string | null;
  path: string | null;
  /** The connection and the number of the incoming request that it was made for. */
  cause: string | null;
  at: number;
}

export interface PortListener {
  address: string | null;
  service: string;
  /** When its process started, and when that was last known to run. */
  startedAt: number;
  aliveAt: number;
  firstUsedAt: number | null;
  closedAt: number | null;
}

/** A process has no server left. */
export interface WindDown {
  at: number;
  /** Where it had no server to close, the signal that told it to stop. */
  signal?: string;
  /** When it last opened or accepted a connection. */
  lastOpenedAt: number;
}

/** The open connections of one process to one database. */
export interface DatabaseUse extends Endpoint {
  protocol: string;
  open: number;
  /** How many have long been silent, and of those, how many since the process last sent something. */
  silent: number;
  unanswered: number;
}

export class Details {
  readonly stalls: StallFinder;
  /** Goes by the whole recording, so that a filter does not change what findings call a server. */
  readonly hasSeveralServices: boolean;
  readonly #reading: Reading;

  constructor(reading: Reading) {
    this.#reading = reading;
    this.stalls = new StallFinder(reading);
    const several = 'SELECT count(DISTINCT service) > 1 FROM processes';
    this.hasSeveralServices = !!sql<number>(reading.db, several).pluck().get();
  }

  /** The first process of one of these services to start within a span. An import's or a tap's does not count. */
  firstStartAfter(services: readonly string[], from: number, to: number): { service: string; at: number } | undefined {
    const query = `SELECT service, started_at AS at FROM processes c WHERE started_at > ? AND started_at < ?
      AND service IN (SELECT value FROM json_each(?)) AND ${IS_AN_END} ORDER BY started_at LIMIT 1`;
    return sql<{ service: string; at: number }>(this.#reading.db, query).get(from, to, JSON.stringify(services));
  }

  exchange(one: Case, number: number): ExchangeRecord | undefined {
    return this.#reading.exchange(one.key, one, number);
  }

  /** When it was idle before its newest answered requests. */
  idleSpans({ key, requests, openedAt }: Case): { from: number; to: number }[] {
    const query = `SELECT :opened + (before.start_us + before.end_us) / 1000.0 AS "from", :opened + e.start_us / 1000.0 AS "to"
      FROM exchanges e JOIN exchanges before ON before.connection = e.connection AND before.number = e.number - 1
      WHERE e.connection = :key AND e.number > :after AND e.status IS NOT NULL AND before.end_us IS NOT NULL`;
    const values = { key, opened: openedAt, after: requests - DETAIL_EXCHANGES };
    return sql<{ from: number; to: number }>(this.#reading.db, query).all(values);
  }

  /** Its newest events of one type. */
  events({ key }: Case, type: RareEventType): EventRecord[] {
    const query = `SELECT * FROM events WHERE connection = ? AND type = ? ORDER BY at DESC LIMIT ${DETAIL_EXCHANGES}`;
    return sql<EventRow>(this.#reading.db, query).all(key, type).map(toEventRecord);
  }

  /** The incoming request for which its exchange, or this one, was made. */
  served(
    one: Case,
    exchange = one.exchange,
  ): { connection: ConnectionRecord; exchange: ExchangeRecord | undefined } | undefined {
    const front = exchange?.causedBy && this.#reading.find(exchange.causedBy.connection);
    if (!front) return undefined;
    const { row, record } = front;
    return { connection: record, exchange: this.#reading.exchange(row.key, record, exchange.causedBy!.exchange) };
  }

  /** Its newest exchanges that did not simply end with a status under 500. */
  inDoubt(one: Case): ExchangeRecord[] {
    const query = `SELECT * FROM exchanges INDEXED BY exchanges_in_doubt WHERE connection = ? AND ${IN_DOUBT}
      ORDER BY number DESC LIMIT ${MAX_IN_DOUBT}`;
    const rows = sql<ExchangeRow>(this.#reading.db, query).all(one.key);
    return rows.map((row) => this.#reading.exchangeFrom(row, one));
  }

  /** Its newest exchanges that ended with a status under 500, and with no facts. */
  healthy(one: Case, limit: number): ExchangeRecord[] {
    const query = `SELECT * FROM exchanges WHERE connection = ? AND ${IN_DOUBT} IS NOT 1 ORDER BY number DESC LIMIT ?`;
    const rows = sql<ExchangeRow>(this.#reading.db, query).all(one.key, limit);
    return rows.map((row) => this.#reading.exchangeFrom(row, one));
  }

  /** What its client had answered from `from` to `to`: on it after exchange `after`, or on a connection opened in that time. */
  answeredNext(one: Case, after: number, from: number, to: number): Answered[] {
    const select = `SELECT e.method, e.path, e.caused_by || ' ' || e.caused_by_number AS cause, c.opened_at + e.start_us / 1000.0 AS at`;
    const answered = 'e.end_us IS NOT NULL AND e.status < 500';
    const query = `SELECT * FROM (${select} FROM connections c JOIN exchanges e ON e.connection = c.key
        WHERE c.key = :key AND e.number BETWEEN :after + 1 AND :after + ${MAX_ANSWERED} AND ${answered})
      UNION ALL SELECT * FROM (${select} FROM (SELECT * FROM connections INDEXED BY connections_by_time
          WHERE opened_at BETWEEN :from AND :to AND key <> :key AND process = :process AND role = :role
            AND server_port IS :port AND client_address IS :client LIMIT ${DETAIL_EXCHANGES}) c
        JOIN exchanges e ON e.connection = c.key WHERE e.number <= ${MAX_ANSWERED} AND ${answered} LIMIT ${MAX_ANSWERED})
      ORDER BY at`;
    const { key, process, role, server, client } = one;
    const values = { key, process, role, port: server.port, client: client.address, after, from, to };
    return sql<Answered>(this.#reading.db, query).all(values);
  }

  /** Its newest requests that waited long in its pool's queue, and how many there are in all. */
  queued(one: Case): { exchanges: ExchangeRecord[]; count: number } {
    const { db } = this.#reading;
    const from = `FROM exchanges INDEXED BY exchanges_queued WHERE connection = ? AND ${LONG_QUEUED}`;
    const rows = sql<ExchangeRow>(db, `SELECT * ${from} ORDER BY number DESC LIMIT ${MAX_QUEUED}`).all(one.key);
    const count = sql<number>(db, `SELECT count(*) ${from}`).pluck().get(one.key)!;
    return { exchanges: rows.map((row) => this.#reading.exchangeFrom(row, one)), count };
  }

  /** The listeners that the recording has on its server's port, on its own host. */
  listenersOn({ process, server }: Case): PortListener[] {
    const query = `SELECT l.address, p.service, p.started_at AS startedAt,
        coalesce(l.closing_since, l.closed_at, p.stopped_at) AS closedAt, p.heartbeat_at AS aliveAt,
        (SELECT opened_at FROM connections WHERE listener = l.number AND process = l.process ORDER BY key LIMIT 1) AS firstUsedAt
      FROM listeners l JOIN processes p ON p.key = l.process
      WHERE l.port = ? AND l.source <> 'capture' AND p.host = (SELECT host FROM processes WHERE key = ?)
      ORDER BY p.started_at DESC, l.number DESC LIMIT ${DETAIL_EXCHANGES}`;
    return sql<PortListener>(this.#reading.db, query).all(server.port, process);
  }

  /**
   * Its process's open connections to the databases that take one query at a time on each, and are therefore pooled.
   */
  databasesOf({ process, asOf }: Case, silentMs: number): DatabaseUse[] {
    const silent = 'coalesce(last_byte_at, opened_at) <= :since';
    const query = `SELECT protocol, server_address AS address, server_port AS port, count(*) AS open, sum(${silent}) AS silent,
        sum(${silent} AND transport ->> 'spokeLast' IS 'client') AS unanswered
      FROM connections INDEXED BY connections_open
      WHERE closed_at IS NULL AND process = :process AND role = 'client' AND protocol IN ('postgres', 'mysql', 'mssql')
      GROUP BY 1, 2, 3 ORDER BY unanswered DESC, silent DESC LIMIT ${MAX_DATABASES}`;
    return sql<DatabaseUse>(this.#reading.db, query).all({ process, since: asOf - silentMs });
  }

  /** Undefined while its process still serves. A server that never had a client may only have tried a port. */
  windDown(one: Case): WindDown | undefined {
    const query = `SELECT count(*) AS servers, max(coalesce(closed_at, closing_since)) AS closedAt,
        count(*) FILTER (WHERE closed_at IS NULL AND (closing_since IS NULL OR protocol NOT IN ('tcp', 'unix'))) AS serving,
        EXISTS (SELECT 1 FROM connections WHERE process = :process AND listener IS NOT NULL) AS used,
        (SELECT opened_at FROM connections WHERE process = :process ORDER BY key DESC LIMIT 1) AS lastOpenedAt
      FROM listeners WHERE process = :process`;
    type Row = Record<'servers' | 'closedAt' | 'serving' | 'used' | 'lastOpenedAt', number>;
    const { servers, closedAt, serving, used, lastOpenedAt } = sql<Row>(this.#reading.db, query).get({
      process: one.process,
    })!;
    if (serving > 0) return undefined;
    const heard = exitOf(this.#reading.process(one))?.heard;
    if (servers > 0 && (used || heard)) return { at: closedAt, lastOpenedAt };
    // Some programs take SIGHUP and SIGUSR2 for an order to reload.
    return heard && ['SIGTERM', 'SIGINT'].includes(heard.signal) ? { ...heard, lastOpenedAt } : undefined;
  }

  /** The outgoing requests that were made for this exchange and may have failed. */
  upstreamInDoubt({ id }: Case, { number }: ExchangeRecord): Leg[] {
    return readUpstream(this.#reading, id, number, IN_DOUBT);
  }

  /** The facts of a 5xx that the server's stack or our proxy made, where the application chose none. */
  stackError(one: Case, exchange: ExchangeRecord): Facts | undefined {
    return readStackError(this.#reading, { key: one.key, connection: one, exchange });
  }

  /** What became of the request, followed upstream and to the far end. */
  explain(one: Case, exchange: ExchangeRecord): string {
    return explainRequest(readStory(this.#reading, { key: one.key, connection: one, exchange }), this.#reading.now);
  }

  /** How the connection ended, by both its ends. */
  explainClose(one: Case): string {
    return explainJointClose(one, this.#reading.farEnd(one), this.#reading.now);
  }

  /** Whether an upstream closed on the request that was made for its exchange, and left some of that body unread. */
  upstreamLeftUnread({ id, exchange }: Case): boolean {
    const query = `SELECT 1 FROM exchanges e JOIN connections c ON c.key = e.connection
      WHERE e.caused_by = ? AND e.caused_by_number = ? AND e.number = c.requests AND c.closed_by = 'server'
        AND c.facts GLOB '*"unreadBytes"*'`;
    return !!exchange && sql(this.#reading.db, query).get(id, exchange.number) !== undefined;
  }

  /** Whether an outgoing request that was made for its exchange has itself gone unanswered for `ms`. */
  waitsOnUpstream({ id, exchange }: Case, ms: number): boolean {
    const { db, now } = this.#reading;
    const query = `SELECT 1 FROM exchanges e JOIN connections c ON c.key = e.connection
      WHERE e.caused_by = ? AND e.caused_by_number = ? AND e.status IS NULL
        AND coalesce(c.state, c.close_state) = 'awaiting_response'
        AND coalesce(c.close_waited_ms, ? - c.waiting_since) >= ?`;
    return !!exchange && sql(db, query).get(id, exchange.number, now, ms) !== undefined;
  }
}
