// The failed requests that match a filter, for counting. The index of those in doubt leads to all of them.
import { finishedAt, hasFailed, isLost } from '../../../lifecycle/index.js';
import type { FailureKind } from '../../../model/api.js';
import type { Filter } from '../../../model/filter.js';
import { sql } from '../../statements.js';
import type { Reading } from '../reading.js';
import { EXCHANGE_IN_DOUBT, whereRequest } from '../requests.js';
import { countLosing, isUnseenAtPeer, unseenCandidates, unseenOn } from '../unseen.js';
import { all, condition, isCountedAtPeer, isOpen, type Condition } from '../where.js';
import type { Budget } from './budget.js';
import { fewMatches } from './survey.js';

export interface Failure {
  /** Its connection's. */
  key: number;
  number: number;
  /** When it failed. */
  at: number;
  kind: FailureKind;
  /** It failed at its connection's other end too, which is the one to count. */
  twin: boolean;
  /** It has no row, so its connection's count of requests lacks it. */
  unseen?: true;
  /** How many it stands for. */
  weight: number;
}

const IN_DOUBT_INDEX = 'exchanges e INDEXED BY exchanges_in_doubt';

type Row = [key: number, number: number, at: number | null, status: number | null, twin: 0 | 1];

/**
 * Every `stride`th exchange or so. Hashing the connection in keeps the same request numbers from being chosen on each.
 */
const everyNth = (stride: number): string => `(e.connection * 7919 + e.number) % 1000003 % ${stride} = 0`;

export function readFailures(reading: Reading, filter: Filter, budget: Budget): Failure[] {
  const { from, stride } = candidates(reading, filter, budget);
  const [test, twin] = [whereRequest(reading, filter), isCountedAtPeer(reading, filter)];
  const rows = sql<Row>(
    reading.db,
    `SELECT c.key, e.number, c.opened_at + (e.start_us + e.end_us) / 1000.0, e.status, ${twin.sql}
     FROM ${IN_DOUBT_INDEX} CROSS JOIN connections c ON c.key = e.connection
     WHERE ${from.sql} AND ${everyNth(stride)} AND ${test.sql}
       AND (e.end_us IS NOT NULL OR e.status >= 500 OR NOT ${isOpen(reading)} OR e.abort_us IS NOT NULL)`,
  )
    .raw()
    .all(...twin.values, ...from.values, ...test.values);
  // A whole response with a 5xx has failed whatever else is known. The rest are for lifecycle to judge.
  const isPlain = ([, , at, status]: Row): boolean => at !== null && status !== null && status >= 500;
  const unclear = rows.filter((row) => !isPlain(row));
  const judgedEvery = Math.max(1, Math.ceil(unclear.length / (budget.doubtful / 10)));
  return [
    ...rows.filter(isPlain).map(([key, number, at, status, paired]): Failure => {
      return { key, number, at: at!, kind: `${status!}`, twin: !!paired, weight: stride };
    }),
    ...evenly(unclear, judgedEvery).flatMap((row) => judge(reading, row, stride * judgedEvery) ?? []),
    ...readUnseen(reading, filter, budget),
  ];
}

function readUnseen(reading: Reading, filter: Filter, { doubtful }: Budget): Failure[] {
  // Each candidate costs a connection's row, which is several times an exchange's.
  const stride = Math.max(1, Math.ceil(countLosing(reading.db) / (doubtful / 5)));
  const found = unseenCandidates(reading, filter, condition(`key * 7919 % 1000003 % ${stride} = 0`));
  const judgedEvery = Math.max(1, Math.ceil(found.length / (doubtful / 20)));
  return evenly(found, judgedEvery).flatMap(([, key, number]): Failure | [] => {
    const connection = reading.recordAt(key);
    const exchange = unseenOn(reading, key, connection);
    if (!exchange) return [];
    const [at, twin] = [finishedAt(connection, exchange)!, isUnseenAtPeer(reading, connection, filter)];
    return { key, number, at, kind: exchange.outcome as FailureKind, twin, unseen: true, weight: stride * judgedEvery };
  });
}

/** Which entries of the index to look at, and one in how many of those. */
function candidates(reading: Reading, filter: Filter, { doubtful }: Budget): { from: Condition; stride: number } {
  const among = (from: Condition): { from: Condition; stride: number } => {
    const count = sql<number>(reading.db, `SELECT count(*) FROM ${IN_DOUBT_INDEX} WHERE ${from.sql}`).pluck();
    return { from, stride: Math.max(1, Math.ceil(count.get(...from.values)! / doubtful)) };
  };
  const everywhere = among(condition(EXCHANGE_IN_DOUBT));
  const keys = everywhere.stride > 1 ? fewMatches(reading, filter, doubtful) : undefined;
  if (!keys) return everywhere;
  return among(
    all(everywhere.from, condition('e.connection IN (SELECT value FROM json_each(?))', JSON.stringify(keys))),
  );
}

/** One row in `every`, taken in runs of four, since the two records of a pair often alternate. */
const evenly = <T>(rows: T[], every: number): T[] => rows.filter((_, index) => (index >> 2) % every === 0);

function judge(reading: Reading, [key, number, , , paired]: Row, weight: number): Failure | undefined {
  const connection = reading.recordAt(key);
  const exchange = reading.exchange(key, connection, number)!;
  if (!hasFailed(exchange)) return undefined;
  const { outcome, status } = exchange;
  const far = paired ? reading.far(connection) : undefined;
  const there = far && reading.farExchange(far, exchange);
  return {
    key,
    number,
    at: finishedAt(connection, exchange) ?? exchange.committedAt ?? exchange.startedAt,
    kind: isLost(outcome) ? (outcome as FailureKind) : status !== null && status >= 500 ? `${status}` : 'grpc',
    twin: !!there && hasFailed(there),
    weight,
  };
}
