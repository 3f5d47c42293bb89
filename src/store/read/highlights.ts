// The requests of one connection that stand out, and the chain of records behind one of them.
import { hasFailed } from '../../lifecycle/index.js';
import { shareAClock, skewMs, type Highlights, type Hop, type HopEnd, type Standout } from '../../model/chain.js';
import { roundMs, roundToMicros } from '../../model/format.js';
import { isHung } from '../../model/phases.js';
import type { ExchangeRecord } from '../../model/records.js';
import { beganAt } from '../../model/time-spent.js';
import { describeEvents, moveEvent, moveExchange } from '../../model/timeline.js';
import type { Connection } from '../../model/views.js';
import { IN_DOUBT, toEventRecord, type EventRow } from '../exchange-rows.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';
import { read, type Found, type Reading } from './reading.js';
import { describeRequest } from './requests.js';
import { durationMs, otherLeg, readUpstream, type Leg } from './story.js';
import { MAX_IN_DOUBT, readInDoubt, viewOfLeg } from './timeline.js';

const SLOWEST = 5;
/** No index orders a connection's requests by their time, so only its newest are compared. */
const MAX_COMPARED = 100_000;
const MAX_HOPS = 24;
const MAX_DEPTH = 6;
const MAX_BRANCHES = 6;
const MAX_EVENTS_A_HOP = 50;

export function readHighlights(db: Database, id: string, request?: number): Highlights | undefined {
  return read(db, (reading) => {
    const found = reading.find(id);
    if (!found) return undefined;
    const { row, record: connection } = found;
    const inDoubt = readInDoubt(reading, row.key);
    const failed = inDoubt.map((each) => reading.exchangeFrom(each, connection)).filter(hasFailed);
    const exchange =
      request === undefined ? (hungIn(reading, found) ?? failed[0]) : reading.exchange(row.key, connection, request);
    const leg = exchange && { key: row.key, connection, exchange };
    const slowestFrom = Math.max(1, connection.requests - MAX_COMPARED + 1);
    return {
      focus: leg ? describeRequest(reading, leg) : null,
      chain: leg ? new Chain(reading).from(leg) : [],
      failed: failed.map(({ number }) => number).reverse(),
      moreFailed: inDoubt.length === MAX_IN_DOUBT,
      slowest: readSlowest(reading, found, slowestFrom),
      slowestFrom,
    };
  });
}

function hungIn(reading: Reading, { row, record }: Found): ExchangeRecord | undefined {
  const { wait, seenUntil } = record;
  if (!wait?.exchange || !isHung({ ...wait, waitedMs: (seenUntil ?? reading.now) - wait.since })) return undefined;
  const exchange = reading.exchange(row.key, record, wait.exchange);
  return exchange?.outcome === 'pending' ? exchange : undefined;
}

function readSlowest(reading: Reading, { row, record }: Found, from: number): Standout[] {
  const lastedUs = ((record.closedAt ?? record.seenUntil ?? reading.now) - record.openedAt) * 1000;
  // Flag 8 is for dropped records, after which a missing end proves nothing.
  const query = `SELECT number FROM exchanges WHERE connection = ? AND number >= ?
    ORDER BY coalesce(end_us, abort_us, iif(flags & 8, NULL, ? - start_us)) + coalesce(early_us, 0) DESC LIMIT ${SLOWEST}`;
  return sql<number>(reading.db, query)
    .pluck()
    .all(row.key, from, lastedUs)
    .map((number) => reading.exchange(row.key, record, number)!)
    .filter(({ incomplete, endedAt }) => !incomplete || endedAt !== null)
    .map((exchange) => {
      const { number, streamId, method, path, status, outcome } = exchange;
      const took = roundMs(durationMs({ connection: record, exchange }, reading.now));
      return { number, streamId, method, path, status, outcome, durationMs: took, failed: hasFailed(exchange) };
    })
    .sort((a, b) => b.durationMs - a.durationMs);
}

class Chain {
  readonly #reading: Reading;
  #room = MAX_HOPS;

  constructor(reading: Reading) {
    this.#reading = reading;
  }

  from(leg: Leg): Hop[] {
    return this.#follow(leg, 0, leg.connection.openedAt);
  }

  /** `origin` is the axis's zero, by the clock of `leg`'s host. */
  #follow(leg: Leg, depth: number, origin: number): Hop[] {
    this.#room--;
    const near = this.#end(leg, this.#view(leg), origin, 0);
    const other = otherLeg(this.#reading, leg);
    const otherView = other && this.#view(other);
    const movedMs = !otherView || shareAClock(near.connection, otherView) ? 0 : skewMs(leg.exchange, other.exchange);
    const far = otherView ? this.#end(other, otherView, origin - movedMs, movedMs) : null;

    const server = [leg, other].find((end) => end?.connection.role === 'server');
    const made = server ? this.#madeFor(server) : { legs: [], count: 0 };
    const branches: Hop[][] = [];
    for (const next of made.legs) {
      if (this.#room <= 0 || depth === MAX_DEPTH) break;
      branches.push(this.#follow(next, depth + 1, server === leg ? origin : origin - movedMs));
    }
    branches.sort(([a], [b]) => a!.near.exchange.offsets.called - b!.near.exchange.offsets.called);
    return [{ depth, near, far, omitted: made.count - branches.length }, ...branches.flat()];
  }

  /** The failed ones first, and then the slowest, since there may not be room for all. */
  #madeFor({ connection: { id }, exchange: { number } }: Leg): { legs: Leg[]; count: number } {
    const reading = this.#reading;
    const count = sql<number>(reading.db, 'SELECT count(*) FROM exchanges WHERE caused_by = ? AND caused_by_number = ?')
      .pluck()
      .get(id, number)!;
    const legs = [IN_DOUBT, `NOT coalesce(${IN_DOUBT}, 0)`].flatMap((test) => readUpstream(reading, id, number, test));
    const failed = ({ exchange }: Leg): number => Number(hasFailed(exchange));
    legs.sort((a, b) => failed(b) - failed(a) || durationMs(b, reading.now) - durationMs(a, reading.now));
    return { legs: legs.slice(0, MAX_BRANCHES), count };
  }

  #view({ connection }: Leg): Connection {
    return this.#reading.view(this.#reading.find(connection.id)!.row, connection);
  }

  #end(leg: Leg, view: Connection, origin: number, movedMs: number): HopEnd {
    const { key, connection, exchange } = leg;
    const { db, now } = this.#reading;
    const [from, to] = [beganAt(exchange), beganAt(exchange) + durationMs(leg, now)];
    const query = `SELECT * FROM events WHERE connection = ? AND at <= ? AND (exchange = ? OR exchange IS NULL)
      ORDER BY at DESC LIMIT ${MAX_EVENTS_A_HOP}`;
    const rare = sql<EventRow>(db, query).all(key, (exchange.decidedAt ?? to) + 1, exchange.number);
    const { openedAt } = connection;
    const openedMs = roundToMicros(openedAt - origin);
    const events = describeEvents(connection, [exchange], rare.reverse().map(toEventRecord)).filter(
      ({ exchange: number, offsetMs, facts, type }) => {
        const lastedMs = (type === 'tcp' ? facts?.tookMs : facts?.stall?.ms) ?? 0;
        return number !== undefined || (openedAt + offsetMs + lastedMs >= from && openedAt + offsetMs <= to + 0.001);
      },
    );
    return {
      connection: view,
      openedMs,
      exchange: moveExchange(viewOfLeg(leg, [], now), openedMs),
      events: events.map((event) => moveEvent(event, openedMs)),
      movedMs: roundToMicros(movedMs),
    };
  }
}
