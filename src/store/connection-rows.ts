// A connection's record as a row, and back.
import type { Facts, TlsInfo } from '../model/facts.js';
import type { ConnectionRecord, EndingRecord, WaitRecord } from '../model/records.js';
import type { CloseCause, CloseManner, Closer, Role, Source, WaitedOn, WaitingState } from '../model/terms.js';
import type { Http2Info } from '../model/http2.js';
import type { SetBy } from '../model/set-by.js';
import type { Transport } from '../model/transport.js';
import type { WebSocketInfo } from '../model/websocket.js';

export interface ConnectionRow {
  key: number;
  id: string;
  process: number;
  source: Source;
  role: Role;
  protocol: string;
  client_address: string | null;
  client_port: number | null;
  server_address: string | null;
  server_port: number | null;
  listener: number | null;
  pool: number | null;
  opened_at: number;
  closed_at: number | null;
  requests: number;
  bytes_to_server: number;
  bytes_to_client: number;
  last_status: number | null;
  last_idle_ms: number | null;
  max_idle_ms: number | null;
  cause: CloseCause | null;
  inferred: number | null;
  closed_by: Closer | null;
  closed_how: CloseManner | null;
  shut_at: number | null;
  close_state: WaitingState | null;
  close_waited_ms: number | null;
  silence_ms: number | null;
  facts: string | null;
  state: WaitingState | null;
  waiting_on: WaitedOn | null;
  waiting_since: number | null;
  waiting_in: number | null;
  timer: string | null;
  timer_ms: number | null;
  timer_at: number | null;
  timer_set_by: SetBy | null;
  last_byte_at: number | null;
  seen_until: number | null;
  tls: string | null;
  transport: string | null;
  http2: string | null;
  websocket: string | null;
  peer: string | null;
  second: number | null;
  call_site: string | null;
  sampled: number;
  gaps: number;
  paths_0: number;
  paths_1: number;
  paths_2: number;
  paths_3: number;
  done_at: number | null;
}

export type Value = string | number | null | undefined;

/** The columns that a record fills. The first few never change. */
const FIXED: Record<string, (record: ConnectionRecord) => Value> = {
  id: (r) => r.id,
  source: (r) => r.source,
  role: (r) => r.role,
  opened_at: (r) => r.openedAt,
  sampled: (r) => Number(r.sampled),
};

/** Those that change a few times in a connection's life. Most are in some index. */
const SETTLED: Record<string, (record: ConnectionRecord) => Value> = {
  protocol: (r) => r.protocol,
  listener: (r) => r.listener,
  pool: (r) => r.pool,
  call_site: (r) => r.callSite,
  client_address: (r) => r.client.address,
  client_port: (r) => r.client.port,
  server_address: (r) => r.server.address,
  server_port: (r) => r.server.port,
  closed_at: (r) => r.closedAt,
  cause: (r) => r.ending?.cause,
  inferred: (r) => r.ending && Number(r.ending.inferred),
  closed_by: (r) => r.ending?.by,
  closed_how: (r) => r.ending?.how,
  shut_at: (r) => r.ending?.shutAt,
  close_state: (r) => r.ending?.state,
  close_waited_ms: (r) => r.ending?.waitedMs,
  silence_ms: (r) => r.ending?.silenceMs,
  facts: (r) => (r.ending && Object.keys(r.ending.facts).length > 0 ? JSON.stringify(r.ending.facts) : null),
  tls: (r) => r.tls && JSON.stringify(r.tls),
  gaps: (r) => r.gaps,
};

/** Those that any request may change. */
const MOVING: Record<string, (record: ConnectionRecord) => Value> = {
  requests: (r) => r.requests,
  bytes_to_server: (r) => r.bytesToServer,
  bytes_to_client: (r) => r.bytesToClient,
  last_status: (r) => r.lastStatus,
  last_idle_ms: (r) => r.lastIdleMs,
  max_idle_ms: (r) => r.maxIdleMs,
  state: (r) => r.wait?.state,
  waiting_on: (r) => r.wait?.on,
  waiting_since: (r) => r.wait?.since,
  waiting_in: (r) => r.wait?.exchange,
  timer: (r) => r.wait?.deadline?.timer,
  timer_ms: (r) => r.wait?.deadline?.timeoutMs,
  timer_at: (r) => r.wait?.deadline?.at,
  timer_set_by: (r) => r.wait?.deadline?.setBy,
  last_byte_at: (r) => (r.closedAt === null ? r.lastByteAt : null),
  seen_until: (r) => (r.closedAt === null ? r.seenUntil : null),
  transport: (r) => r.transport && JSON.stringify(r.transport),
  http2: (r) => r.http2 && JSON.stringify(r.http2),
  websocket: (r) => r.websocket && JSON.stringify(r.websocket),
};

export const FIXED_COLUMNS: readonly string[] = Object.keys(FIXED);
export const MOVING_COLUMNS: readonly string[] = Object.keys(MOVING);
export const CHANGING_COLUMNS: readonly string[] = [...Object.keys(SETTLED), ...MOVING_COLUMNS];

/** Each of these adds the record's values to `values`, if that is given. */
const valuesBy =
  (readers: ((record: ConnectionRecord) => Value)[]) =>
  (record: ConnectionRecord, values: Value[] = []): Value[] => {
    for (const read of readers) values.push(read(record));
    return values;
  };

export const fixedValues = valuesBy(Object.values(FIXED));
export const settledValues = valuesBy(Object.values(SETTLED));
export const movingValues = valuesBy(Object.values(MOVING));
export const changingValues = valuesBy(Object.values({ ...SETTLED, ...MOVING }));

export function toConnectionRecord(row: ConnectionRow, service: string): ConnectionRecord {
  return {
    id: row.id,
    source: row.source,
    role: row.role,
    service,
    protocol: row.protocol,
    client: { address: row.client_address, port: row.client_port },
    server: { address: row.server_address, port: row.server_port },
    listener: row.listener,
    pool: row.pool,
    tls: row.tls === null ? null : (JSON.parse(row.tls) as TlsInfo),
    transport: row.transport === null ? null : (JSON.parse(row.transport) as Transport),
    http2: row.http2 === null ? null : (JSON.parse(row.http2) as Http2Info),
    websocket: row.websocket === null ? null : (JSON.parse(row.websocket) as WebSocketInfo),
    peer: row.peer,
    callSite: row.call_site,
    sampled: row.sampled === 1,
    openedAt: row.opened_at,
    requests: row.requests,
    bytesToServer: row.bytes_to_server,
    bytesToClient: row.bytes_to_client,
    lastByteAt: row.last_byte_at,
    lastStatus: row.last_status,
    lastIdleMs: row.last_idle_ms,
    maxIdleMs: row.max_idle_ms,
    gaps: row.gaps,
    wait: toWait(row),
    ending: toEnding(row),
    closedAt: row.closed_at,
    seenUntil: row.seen_until,
  };
}

function toWait(row: ConnectionRow): WaitRecord | null {
  if (row.state === null) return null;
  const setBy = row.timer_set_by && { setBy: row.timer_set_by };
  const deadline =
    row.timer === null ? null : { timer: row.timer, timeoutMs: row.timer_ms!, at: row.timer_at!, ...setBy };
  return { state: row.state, on: row.waiting_on!, since: row.waiting_since!, exchange: row.waiting_in, deadline };
}

function toEnding(row: ConnectionRow): EndingRecord | null {
  if (row.cause === null) return null;
  return {
    cause: row.cause,
    inferred: row.inferred === 1,
    facts: row.facts === null ? {} : (JSON.parse(row.facts) as Facts),
    by: row.closed_by!,
    how: row.closed_how!,
    shutAt: row.shut_at,
    state: row.close_state,
    waitedMs: row.close_waited_ms,
    silenceMs: row.silence_ms,
  };
}
