// A departure is a client's leaving before its answer. Lifecycle judges one by the others around the same time, from
// the same callers, and this gathers those.
import { AWAITING_STATES, departureOf, judgeDepartures, LEAVING_CAUSES } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import type { ConnectionRecord } from '../../model/records.js';
import type { ConnectionRow } from '../connection-rows.js';
import type { Database } from '../sqlite/index.js';
import { placeholders, sql } from '../statements.js';

/** Departures are compared within the hour in which their connections opened, and half an hour either side. */
const HOUR_MS = 3_600_000;
const MAX_DEPARTURES = 2000;

// By way of exchanges_in_doubt, since most connections that a client closed were idle.
const DEPARTED = `
  SELECT c.* FROM exchanges e INDEXED BY exchanges_in_doubt CROSS JOIN connections c ON c.key = e.connection
  WHERE e.end_us IS NULL AND e.status IS NULL AND e.number = c.requests AND c.opened_at BETWEEN ? AND ?
    AND c.cause IN (${placeholders(LEAVING_CAUSES.length)}) AND c.close_state IN (${placeholders(AWAITING_STATES.length)})
  ORDER BY e.connection DESC LIMIT ${MAX_DEPARTURES}`;

type Judge = ReturnType<typeof judgeDepartures>;

/**
 * The two groups in which a departure is judged: all of a server's callers, who may share a load balancer's timer, and
 * its own caller alone.
 */
const circlesOf = ({ service, role, server, client }: ConnectionRecord): string[] => {
  const place = `${service} ${role} ${server.port} ${role === 'server' ? '' : server.address}`;
  return [place, `${place} ${client.address}`];
};

export class Departures {
  readonly #db: Database;
  readonly #recordOf: (row: ConnectionRow) => ConnectionRecord;
  readonly #hours = new Map<number, Map<string, Judge>>();

  constructor(db: Database, recordOf: (row: ConnectionRow) => ConnectionRecord) {
    this.#db = db;
    this.#recordOf = recordOf;
  }

  judge(connection: ConnectionRecord): Facts['gaveUp'] {
    const departure = connection.ending && departureOf(connection.ending);
    if (!departure) return undefined;
    const hour = Math.floor(connection.openedAt / HOUR_MS);
    if (!this.#hours.has(hour)) this.#hours.set(hour, this.#study(hour));
    const [everyone, own] = circlesOf(connection).map((circle) => this.#hours.get(hour)!.get(circle)?.(departure));
    return everyone ?? own;
  }

  #study(hour: number): Map<string, Judge> {
    const span = [(hour - 0.5) * HOUR_MS, (hour + 1.5) * HOUR_MS];
    const rows = sql<ConnectionRow>(this.#db, DEPARTED).all(...span, ...LEAVING_CAUSES, ...AWAITING_STATES);
    const circles = new Map<string, ConnectionRecord[]>();
    for (const record of rows.map(this.#recordOf)) {
      for (const circle of circlesOf(record)) if (!circles.get(circle)?.push(record)) circles.set(circle, [record]);
    }
    const judges = new Map<string, Judge>();
    for (const [circle, records] of circles) {
      // Among many callers, a lone one that happens to leave at once or on the second says nothing.
      if (records.length < 3 && records.length < circles.get(circlesOf(records[0]!)[0]!)!.length) continue;
      const departures = records.flatMap(({ ending }) => departureOf(ending!) ?? []);
      judges.set(circle, judgeDepartures(departures, records[0]!.role));
    }
    return judges;
  }
}
