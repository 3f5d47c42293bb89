// An exchange's record as a row, and back; likewise a rare event's.
import { outcomeOf } from '../lifecycle/index.js';
import type { Facts } from '../model/facts.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord, WaitRecord } from '../model/records.js';
import type { CloseCause, Outcome, RareEventType } from '../model/terms.js';

export interface ExchangeRow {
  connection: number;
  number: number;
  method: string | null;
  path: string | null;
  status: number | null;
  early_us: number | null;
  queue_us: number | null;
  start_us: number;
  parse_us: number | null;
  body_end_us: number | null;
  commit_us: number | null;
  end_us: number | null;
  decide_us: number | null;
  request_bytes: number;
  response_bytes: number;
  flags: number;
  refusal: CloseCause | null;
  request_length: number | null;
  response_length: number | null;
  route: string | null;
  call_site: string | null;
  caused_by: string | null;
  caused_by_number: number | null;
  trace_id: Uint8Array | null;
  span_id: Uint8Array | null;
  stream_id: number | null;
  abort_us: number | null;
  outcome: Outcome | null;
  wait: string | null;
  facts: string | null;
}

export interface EventRow {
  at: number;
  exchange: number | null;
  type: RareEventType;
  facts: string;
}

/** SQL for the rows of exchanges_in_doubt: every exchange that may have failed. */
export const IN_DOUBT = '(end_us IS NULL OR status >= 500 OR facts IS NOT NULL)';

/** SQL for the rows of exchanges_queued. */
export const LONG_QUEUED = 'queue_us >= 250000';

const Flag = {
  sampled: 1,
  nested: 2,
  adopted: 4,
  incomplete: 8,
  http10: 16,
  http09: 32,
  noVersion: 64,
  http2: 128,
  grpc: 256,
} as const;

const VERSION_FLAGS = new Map<string | null, number>([
  ['1.1', 0],
  ['1.0', Flag.http10],
  ['0.9', Flag.http09],
  ['2', Flag.http2],
]);

/** Binding a value is most of a row's cost, so a row is inserted with only those of these groups that it needs. */
const Group = {
  body: 1,
  flags: 2,
  refusal: 4,
  lengths: 8,
  route: 16,
  callSite: 32,
  cause: 64,
  trace: 128,
  stream: 256,
  unfinished: 512,
  called: 1024,
} as const;

/** In the order of `pushValues`. */
const COLUMNS: [group: number, columns: string][] = [
  [0, 'connection number method path status start_us parse_us commit_us end_us decide_us response_bytes'],
  [Group.body, 'body_end_us request_bytes'],
  [Group.flags, 'flags'],
  [Group.refusal, 'refusal'],
  [Group.lengths, 'request_length response_length'],
  [Group.route, 'route'],
  [Group.callSite, 'call_site'],
  [Group.cause, 'caused_by caused_by_number'],
  [Group.trace, 'trace_id span_id'],
  [Group.called, 'early_us queue_us'],
  [Group.stream, 'stream_id'],
  [Group.unfinished, 'abort_us outcome wait facts'],
];

export const columnsOf = (groups: number): string[] =>
  COLUMNS.flatMap(([group, columns]) => ((groups & group) === group ? columns.split(' ') : []));

const micros = (time: number | null, since: number): number | null =>
  time === null ? null : Math.round((time - since) * 1000);

const unlessMet = (length: number | null, bytes: number): number | null => (length === bytes ? null : length);

export function groupsOf(e: ExchangeRecord): number {
  const lengths = unlessMet(e.requestLength, e.requestBytes) ?? unlessMet(e.responseLength, e.responseBytes);
  return (
    (e.bodyEndedAt !== null || e.requestBytes > 0 ? Group.body : 0) |
    (flagsOf(e) === 0 ? 0 : Group.flags) |
    (e.refusal === null ? 0 : Group.refusal) |
    (lengths === null ? 0 : Group.lengths) |
    (e.route === null ? 0 : Group.route) |
    (e.callSite === null ? 0 : Group.callSite) |
    (e.causedBy === null ? 0 : Group.cause) |
    (e.trace === null ? 0 : Group.trace) |
    (e.calledAt ? Group.called : 0) |
    (e.streamId === null ? 0 : Group.stream) |
    (e.abortedAt === null && e.wait === null && e.facts === null ? 0 : Group.unfinished)
  );
}

export function pushValues(values: unknown[], groups: number, key: number, openedAt: number, e: ExchangeRecord): void {
  const { startedAt } = e;
  values.push(
    key,
    e.number,
    e.method,
    e.path,
    e.status,
    micros(startedAt, openedAt),
    micros(e.parsedAt, startedAt),
    micros(e.committedAt, startedAt),
    micros(e.endedAt, startedAt),
    micros(e.decidedAt, startedAt),
    e.responseBytes,
  );
  if (groups & Group.body) values.push(micros(e.bodyEndedAt, startedAt), e.requestBytes);
  if (groups & Group.flags) values.push(flagsOf(e));
  if (groups & Group.refusal) values.push(e.refusal);
  if (groups & Group.lengths) {
    values.push(unlessMet(e.requestLength, e.requestBytes), unlessMet(e.responseLength, e.responseBytes));
  }
  if (groups & Group.route) values.push(e.route);
  if (groups & Group.callSite) values.push(e.callSite);
  if (groups & Group.cause) values.push(e.causedBy!.connection, e.causedBy!.exchange);
  if (groups & Group.trace) values.push(Buffer.from(e.trace!.traceId, 'hex'), Buffer.from(e.trace!.spanId, 'hex'));
  // Counted from its start, as a span counts it, so that half a microsecond rounds the same way in both.
  if (groups & Group.called) values.push(0 - micros(e.calledAt, startedAt)!, micros(e.queuedMs, 0));
  if (groups & Group.stream) values.push(e.streamId);
  if (groups & Group.unfinished) {
    values.push(micros(e.abortedAt, startedAt), e.abortedAt === null ? null : e.outcome);
    values.push(e.wait && JSON.stringify(e.wait), e.facts && JSON.stringify(e.facts));
  }
}

function flagsOf({ sampled, nested, trace, incomplete, version, grpc }: ExchangeRecord): number {
  return (
    (sampled ? Flag.sampled : 0) |
    (nested ? Flag.nested : 0) |
    (trace?.relation === 'adopted' ? Flag.adopted : 0) |
    (incomplete ? Flag.incomplete : 0) |
    (grpc ? Flag.grpc : 0) |
    (VERSION_FLAGS.get(version) ?? Flag.noVersion)
  );
}

export function toExchangeRecord(row: ExchangeRow, connection: ConnectionRecord): ExchangeRecord {
  const startedAt = connection.openedAt + row.start_us / 1000;
  const time = (us: number | null): number | null => (us === null ? null : startedAt + us / 1000);
  const has = (flag: number): boolean => (row.flags & flag) !== 0;
  const exchange: ExchangeRecord = {
    number: row.number,
    streamId: row.stream_id,
    method: row.method,
    path: row.path,
    route: row.route,
    version: has(Flag.noVersion)
      ? null
      : has(Flag.http2)
        ? '2'
        : has(Flag.http09)
          ? '0.9'
          : has(Flag.http10)
            ? '1.0'
            : '1.1',
    grpc: has(Flag.grpc),
    status: row.status,
    calledAt: row.early_us ? startedAt - row.early_us / 1000 : null,
    queuedMs: row.queue_us ? row.queue_us / 1000 : null,
    startedAt,
    parsedAt: time(row.parse_us),
    bodyEndedAt: time(row.body_end_us),
    committedAt: time(row.commit_us),
    endedAt: time(row.end_us),
    decidedAt: time(row.decide_us),
    refusal: row.refusal,
    outcome: row.outcome ?? 'pending',
    abortedAt: time(row.abort_us),
    // Files of the first release kept only the connection's wait.
    wait: row.wait === null ? waitIn(connection, row.number) : (JSON.parse(row.wait) as WaitRecord),
    facts: row.facts === null ? null : (JSON.parse(row.facts) as Facts),
    requestBytes: row.request_bytes,
    responseBytes: row.response_bytes,
    requestLength: row.request_length,
    responseLength: row.response_length,
    causedBy: row.caused_by === null ? null : { connection: row.caused_by, exchange: row.caused_by_number! },
    callSite: row.call_site,
    trace: row.trace_id && {
      relation: has(Flag.adopted) ? 'adopted' : 'parent',
      traceId: Buffer.from(row.trace_id).toString('hex'),
      spanId: Buffer.from(row.span_id!).toString('hex'),
    },
    sampled: has(Flag.sampled),
    nested: has(Flag.nested),
    incomplete: has(Flag.incomplete),
    host: null,
    userAgent: null,
  };
  exchange.outcome = outcomeOf(connection, exchange);
  return exchange;
}

const NULL_COLUMNS = Object.fromEntries(columnsOf(-1).map((column) => [column, null]));

/** A request of which nothing is known but its place. */
export function blankExchange(connection: ConnectionRecord, number: number): ExchangeRecord {
  const known = { number, start_us: 0, request_bytes: 0, response_bytes: 0, flags: Flag.noVersion };
  return toExchangeRecord({ ...NULL_COLUMNS, ...known } as ExchangeRow, connection);
}

const waitIn = ({ wait }: ConnectionRecord, number: number): WaitRecord | null =>
  wait?.exchange === number ? wait : null;

export function toEventRecord({ type, at, exchange, facts }: EventRow): EventRecord {
  return { type, at, exchange, facts: JSON.parse(facts) as Facts };
}
