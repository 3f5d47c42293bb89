// How a rule says which connections it must see. The census sets apart the connections that pass each test, so that a few
// among a million are all read, and the rule is given those that may meet one of its needs.
import type { Facts } from '../../../model/facts.js';
import type { Http2Info } from '../../../model/http2.js';
import type {
  CloseCause,
  CloseManner,
  Closer,
  RareEventType,
  Role,
  Side,
  Source,
  WaitingState,
} from '../../../model/terms.js';
import type { Tcp, TcpEnd } from '../../../model/tcp.js';
import type { Transport } from '../../../model/transport.js';
import { IN_DOUBT, LONG_QUEUED } from '../../exchange-rows.js';

/** `stuck` stands for the time after which something counts as stuck. */
type Bound = number | 'stuck';

/** One of these values; any value at all; or a number on one side of a bound. */
export type Test<T> = readonly T[] | 'present' | (T extends number ? { atLeast: Bound } | { below: Bound } : never);

type Tests<T> = { readonly [Name in keyof T]?: Test<NonNullable<T[Name]>> };

interface Fields {
  role: Role;
  source: Source;
  protocol: string;
  open: boolean;
  by: Closer;
  how: CloseManner;
  requests: number;
  lastStatus: number;
  lastIdleMs: number;
  maxIdleMs: number;
  /** In its present state, or in the one in which it began to close. */
  waitedMs: number;
  silenceMs: number;
  lifeMs: number;
  /** How long its server's close() has waited for it. */
  heldShutdownMs: number;
  /** Requests that wait for a connection of its pool, while it is open. */
  poolQueue: number;
  /** Of a WebSocket: the code in its first close frame, and whether a ping lacks its pong. */
  closeCode: number;
  pongDue: boolean;
}

/** All of its tests hold for one connection. */
export interface Need extends Tests<Fields> {
  readonly cause?: readonly CloseCause[];
  /** Its present state, or the one in which it began to close. */
  readonly state?: readonly WaitingState[];
  readonly facts?: Tests<Facts>;
  readonly transport?: Tests<Transport>;
  /** TCP shows this, of the connection or of either of its ends. */
  readonly tcp?: keyof Tcp | keyof TcpEnd;
  readonly http2?: Tests<Omit<Http2Info, Side>>;
  /** It has such an event. */
  readonly event?: { readonly type: RareEventType; readonly facts?: Tests<Facts> };
  /** It has an exchange that has not ended, or that has facts of its own. */
  readonly unfinished?: true;
  /** It has a request that waited long in its pool's queue. */
  readonly queued?: true;
}

const AS_OF = 'coalesce(c.closed_at, c.seen_until, :now)';

const FIELDS: Record<keyof Fields, string> = {
  role: 'c.role',
  source: 'c.source',
  protocol: 'c.protocol',
  open: '(c.closed_at IS NULL)',
  by: 'c.closed_by',
  how: 'c.closed_how',
  requests: 'c.requests',
  lastStatus: 'c.last_status',
  lastIdleMs: 'c.last_idle_ms',
  maxIdleMs: 'c.max_idle_ms',
  waitedMs: `iif(c.waiting_since IS NULL, c.close_waited_ms, ${AS_OF} - c.waiting_since + coalesce(c.close_waited_ms, 0))`,
  silenceMs: `coalesce(c.silence_ms, ${AS_OF} - coalesce(c.last_byte_at, c.opened_at))`,
  closeCode: `c.websocket ->> ('$.' || (c.websocket ->> 'closedBy') || '.closeCode')`,
  pongDue: `(instr(c.websocket, 'unansweredPingMs') > 0)`,
  lifeMs: `${AS_OF} - c.opened_at`,
  poolQueue: `iif(c.closed_at IS NULL, (SELECT queued FROM pools WHERE process = c.process AND number = c.pool), NULL)`,
  heldShutdownMs: `iif(c.process IN (SELECT process FROM listeners WHERE coalesce(closed_at, :now) - closing_since >= :stuck),
    ${AS_OF} - (SELECT closing_since FROM listeners WHERE process = c.process AND number = c.listener), NULL)`,
};

const literal = (value: unknown): string =>
  typeof value === 'string' ? `'${value.replaceAll("'", "''")}'` : String(Number(value));

const bound = (value: Bound): string => (value === 'stuck' ? ':stuck' : literal(value));

function passes(value: string, test: Test<unknown> | Test<number>): string {
  if (test === 'present') return `${value} IS NOT NULL`;
  if ('atLeast' in test) return `${value} >= ${bound(test.atLeast)}`;
  if ('below' in test) return `${value} < ${bound(test.below)}`;
  return `${value} IN (${test.map(literal).join(', ')})`;
}

export interface SqlTest {
  sql: string;
  /** A cheaper test that holds wherever this one does, and that few rows pass. Tests that share one are skipped together. */
  guard: string;
}

const NO_GUARD = '1';
const FIELD_GUARDS: Partial<Record<keyof Fields, string>> = {
  closeCode: 'c.websocket IS NOT NULL',
  pongDue: 'c.websocket IS NOT NULL',
};

const guarded = (guard: string, tests: string[]): SqlTest[] => tests.map((sql) => ({ sql, guard }));

/** Looking for the name first spares most rows the parsing of their JSON. */
const inJson = (column: string, tests: object = {}): string[] =>
  Object.entries(tests).map(
    ([name, test]) => `instr(${column}, '"${name}":') AND ${passes(`${column} ->> '${name}'`, test as Test<unknown>)}`,
  );

const hasRow = (table: string, tests: string[]): string =>
  `c.key IN (SELECT connection FROM ${table} WHERE connection BETWEEN :low AND :high AND ${tests.join(' AND ')})`;

/** A need as SQL tests on `connections c`, but for its cause and state: the census tells all of those apart anyway. */
export function testsOf({
  cause: _cause,
  state: _state,
  facts,
  transport,
  tcp,
  http2,
  event,
  unfinished,
  queued,
  ...fields
}: Need): SqlTest[] {
  const ofEvent = event && hasRow('events', [`type = ${literal(event.type)}`, ...inJson('facts', event.facts)]);
  return [
    ...(Object.entries(fields) as [keyof Fields, Test<unknown>][]).map(([name, test]) => ({
      sql: passes(FIELDS[name], test),
      guard: FIELD_GUARDS[name] ?? NO_GUARD,
    })),
    ...guarded('c.facts IS NOT NULL', inJson('c.facts', facts)),
    ...guarded('c.transport IS NOT NULL', [
      ...inJson('c.transport', transport),
      ...(tcp ? [`(instr(c.transport, '"${tcp}":') > 0)`] : []),
    ]),
    ...guarded('c.http2 IS NOT NULL', inJson('c.http2', http2)),
    ...guarded(hasRow('events', ['1']), ofEvent ? [ofEvent] : []),
    ...guarded(NO_GUARD, [
      ...(queued ? [hasRow('exchanges INDEXED BY exchanges_queued', [LONG_QUEUED])] : []),
      ...(unfinished
        ? [hasRow('exchanges INDEXED BY exchanges_in_doubt', [IN_DOUBT, '(end_us IS NULL OR facts IS NOT NULL)'])]
        : []),
    ]),
  ];
}
