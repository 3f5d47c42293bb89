// A connection as the doctor sees it: its record as of the moment that is judged, with its last exchange and its owners.
import { endingAt } from '../../../lifecycle/index.js';
import type { Settings } from '../../../model/facts.js';
import { isRaw } from '../../../model/protocols.js';
import type { ConnectionRecord, ExchangeRecord, WaitRecord } from '../../../model/records.js';
import type { WaitedOn, WaitingState } from '../../../model/terms.js';
import type { ConnectionRow } from '../../connection-rows.js';
import type { Found, Reading } from '../reading.js';
import { sql } from '../../statements.js';
import type { Census, Kind, Site } from './census.js';

/** What a connection waits for, or was waiting for when it began to close. */
export interface Stay {
  state: WaitingState;
  /** Null once it has closed. */
  on: WaitedOn | null;
  deadline: WaitRecord['deadline'];
  ms: number;
  /** How long no byte had moved at its end. */
  silenceMs: number;
}

export interface CaseListener {
  settings: Settings;
  closingSince: number | null;
  closedAt: number | null;
}

export interface CasePool {
  kind: string;
  origin: string;
  settings: Settings;
  queued: number;
  queuedSince: number | null;
}

export interface Case extends ConnectionRecord {
  key: number;
  process: number;
  /** Undefined for one that is out of scope, and was read only as another's far end. */
  kind: Kind | undefined;
  /** How many connections it stands for. */
  weight: number;
  /** The record of its other end. */
  far: Case | undefined;
  /** Its close, the end of its capture, the end of the time asked about, or now: whichever came first. */
  asOf: number;
  /** Whether it was open at `asOf`. A dead process's connection is not. */
  open: boolean;
  stay: Stay | undefined;
  /** The one that it waits in, or else its last. */
  exchange: ExchangeRecord | undefined;
  /** Our own proxy recorded it, on either of its sides. */
  inProxy: boolean;
  /** The cases of one listener or pool share these objects. */
  acceptedBy: CaseListener | undefined;
  pooledBy: CasePool | undefined;
}

export { endingAt };

export function stayOf(record: ConnectionRecord, asOf: number): Stay | undefined {
  const { wait, ending } = record;
  if (wait) {
    const silenceMs = asOf - (record.lastByteAt ?? record.openedAt);
    return { state: wait.state, on: wait.on, deadline: wait.deadline, ms: asOf - wait.since, silenceMs };
  }
  if (!ending?.state) return undefined;
  const unseenMs = Math.max(0, endingAt(record)! - asOf);
  const [ms, silenceMs] = [(ending.waitedMs ?? 0) - unseenMs, (ending.silenceMs ?? 0) - unseenMs];
  return { state: ending.state, on: null, deadline: null, ms, silenceMs };
}

/** Reads one kind of owner, each of them once. */
function owners<T extends { settings: Settings }>({ db }: Reading, columns: string, table: string) {
  const known = new Map<string, T | undefined>();
  const query = sql<T & { settings: string }>(db, `SELECT ${columns} FROM ${table} WHERE process = ? AND number = ?`);
  return (process: number, number: number | null): T | undefined => {
    if (number === null) return undefined;
    const name = `${process} ${number}`;
    if (!known.has(name)) {
      const row = query.get(process, number);
      known.set(name, row && { ...row, settings: JSON.parse(row.settings) as Settings });
    }
    return known.get(name);
  };
}

/** Whether these are the connections of our proxy's listener, which shows only in that it has forwarded a request. */
function forwards({ db }: Reading, keys: readonly number[]): boolean {
  const query = `SELECT 1 FROM json_each(?) j CROSS JOIN connections front ON front.key = j.value
    CROSS JOIN exchanges e ON e.caused_by = front.id CROSS JOIN connections back ON back.key = e.connection
    CROSS JOIN pools p ON p.process = back.process AND p.number = back.pool
    WHERE front.source = 'connector' AND p.kind = 'proxy'`;
  return sql(db, query).get(JSON.stringify(keys)) !== undefined;
}

/** The cases of each listener and upstream, oldest first. Both ends of a socket are there, or neither. */
export function readCases(reading: Reading, census: Census, until = Infinity): Map<Site, Case[]> {
  const rows = sql<ConnectionRow>(reading.db, 'SELECT c.* FROM json_each(?) j JOIN connections c ON c.key = j.value');
  const listenerColumns = 'settings, closing_since AS closingSince, closed_at AS closedAt';
  const listenerOf = owners<CaseListener>(reading, listenerColumns, 'listeners');
  const poolOf = owners<CasePool>(reading, 'kind, origin, settings, queued, queued_since AS queuedSince', 'pools');
  const { kinds } = census;
  const proxyFronts = new Set(kinds.filter(({ keys }) => forwards(reading, keys.slice(0, 3))).map(({ site }) => site));

  const superseded = new Set(reading.supersededBy(until));

  const toCase = ({ row, record }: Found, kind: Kind | undefined, weight: number): Case => {
    const asOf = Math.min(until, record.closedAt ?? record.seenUntil ?? reading.now);
    const pooledBy = poolOf(row.process, row.pool);
    // Its process was attached to again, and that later recording knows what it waits for.
    const isOutdated = record.closedAt === null && record.source === 'node' && superseded.has(row.process);
    const stay = isOutdated ? undefined : stayOf(record, asOf);
    if ((endingAt(record) ?? -Infinity) > until) record.ending = null;
    return Object.assign(record, {
      key: row.key,
      process: row.process,
      kind,
      weight,
      far: undefined,
      asOf,
      open: record.closedAt === null,
      stay,
      exchange: reading.exchange(row.key, record, record.wait?.exchange ?? record.requests),
      inProxy: (!!kind && proxyFronts.has(kind.site)) || pooledBy?.kind === 'proxy',
      acceptedBy: listenerOf(row.process, row.listener),
      pooledBy: isOutdated ? undefined : pooledBy,
    });
  };

  const cases = new Map<string, Case>();
  for (const kind of kinds) {
    for (const row of rows.all(JSON.stringify(kind.keys))) {
      cases.set(row.id, toCase({ row, record: reading.record(row) }, kind, kind.count / kind.keys.length));
    }
  }
  const unread = [...cases.values()].flatMap((one) =>
    one.peer !== null && cases.has(one.peer) ? [] : (reading.far(one) ?? []),
  );
  const kindOf = census.kindsOf(unread.map(({ row }) => row.key));
  for (const far of unread) cases.set(far.record.id, toCase(far, kindOf.get(far.row.key), Infinity));

  const sites = new Map<Site, Case[]>();
  for (const one of [...cases.values()].sort((a, b) => a.openedAt - b.openedAt)) {
    one.far = one.peer === null ? undefined : cases.get(one.peer);
    // A pair was read if either end was chosen, so it stands for as few as its rarer end.
    one.weight = Math.min(one.weight, one.far?.weight ?? Infinity);
    // A plain socket's record knows nothing of the requests that this one has read.
    if (one.far && isRaw(one.far) && !isRaw(one)) one.far = undefined;
    if (one.kind && !sites.get(one.kind.site)?.push(one)) sites.set(one.kind.site, [one]);
  }
  return sites;
}
