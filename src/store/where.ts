// A filter as SQL over `connections c`.
import type { Filter } from '../model/filter.js';
import { originOf } from '../model/ids.js';
import { PATH_COLUMNS, pathBits } from './path-bits.js';
import type { Reading } from './reading.js';
import { placeholders, sql } from './statements.js';

export interface Condition {
  sql: string;
  values: unknown[];
}

/** With fewer matches than this, it is quicker to fetch and sort them than to look for them among the newest. */
const FEW = 20_000;

const condition = (text: string, ...values: unknown[]): Condition => ({ sql: text, values });
const oneOf = (column: string, values: readonly string[]): Condition =>
  condition(`${column} IN (${placeholders(values.length)})`, ...values);

function join(parts: readonly Condition[], operator: 'AND' | 'OR'): Condition {
  if (parts.length === 0) return condition(operator === 'AND' ? '1' : '0');
  return {
    sql: `(${parts.map((part) => part.sql).join(` ${operator} `)})`,
    values: parts.flatMap((part) => part.values),
  };
}

export const all = (...parts: Condition[]): Condition => join(parts, 'AND');
const any = (...parts: Condition[]): Condition => join(parts, 'OR');

export function where(reading: Reading, filter: Filter): Condition {
  const { role, source, service, port, until, idleMs, reused } = filter;
  const parts: Condition[] = [];
  if (filter.search) parts.push(search(reading, filter.search));
  if (filter.cause) parts.push(closedWith(reading, 'c.cause', "'process_exited'", filter.cause));
  if (filter.by) parts.push(closedWith(reading, 'c.closed_by', ORPHAN_CLOSER, filter.by));
  if (filter.state) parts.push(inState(reading, filter.state));
  if (role) parts.push(oneOf('c.role', role));
  if (source) parts.push(oneOf('c.source', source));
  if (service !== undefined)
    parts.push(condition('c.process IN (SELECT key FROM processes WHERE service = ?)', service));
  if (port !== undefined) parts.push(condition('? IN (c.server_port, c.client_port)', port));
  if (filter.since !== undefined) parts.push(openSince(reading, filter.since));
  if (until !== undefined) parts.push(condition('c.opened_at <= ?', until));
  if (filter.closedBefore !== undefined) parts.push(condition('c.closed_at < ?', filter.closedBefore));
  if (reused !== undefined) parts.push(condition(reused ? 'c.requests > 1' : 'c.requests <= 1'));
  if (idleMs) {
    const idle = "c.closed_at IS NOT NULL AND c.close_state = 'idle_keep_alive'";
    parts.push(condition(`${idle} AND c.close_waited_ms >= ? AND c.close_waited_ms < ?`, idleMs.from, idleMs.to));
  }
  if (filter.path !== undefined) parts.push(mayHavePath(filter.path));
  if (filter.status || filter.path !== undefined) parts.push(hasExchange(reading, filter));
  return all(...parts);
}

// These two say in SQL what `abandon` does to a dead process's connection.
const ORPHAN_KEEPS_CAUSE = "c.shut_at IS NOT NULL AND c.cause <> 'unknown'";
const ORPHAN_CLOSER = "iif(c.shut_at IS NOT NULL, c.closed_by, iif(c.role = 'observer', 'unknown', c.role))";

function closedWith({ orphaned }: Reading, column: string, ifOrphaned: string, values: readonly string[]): Condition {
  const stored = all(condition('c.closed_at IS NOT NULL'), oneOf(column, values));
  if (!orphaned) return stored;
  return any(stored, all(condition(orphaned), oneOf(`iif(${ORPHAN_KEEPS_CAUSE}, ${column}, ${ifOrphaned})`, values)));
}

function inState({ orphaned }: Reading, states: NonNullable<Filter['state']>): Condition {
  const open = condition(orphaned ? `c.closed_at IS NULL AND NOT ${orphaned}` : 'c.closed_at IS NULL');
  const waiting = states.filter((state) => state !== 'closed');
  const parts: Condition[] = [];
  if (waiting.length > 0) parts.push(waiting.includes('open') ? open : all(open, oneOf('c.state', waiting)));
  if (states.includes('closed')) parts.push(condition(`NOT (${open.sql})`));
  return any(...parts);
}

function openSince(reading: Reading, since: number): Condition {
  const beat = '(SELECT heartbeat_at FROM processes WHERE key = c.process)';
  const otherwise = reading.orphaned ? `iif(${reading.orphaned}, ${beat}, 9e15)` : '9e15';
  const exact = condition(`coalesce(c.closed_at, c.seen_until, ${otherwise}) >= ?`, since);
  // A row is done after it closed, so the index on done_at finds all that may match.
  const recent =
    'SELECT key FROM connections WHERE done_at >= ? UNION ALL SELECT key FROM connections WHERE done_at IS NULL';
  const among = amongFew(reading, condition(recent, Math.min(since, reading.now) - 60_000));
  return among ? all(among, exact) : exact;
}

function mayHavePath(path: string): Condition {
  const wanted = pathBits([{ path }]);
  return all(...PATH_COLUMNS.map((column, at) => condition(`c.${column} & ? = ?`, wanted[at], wanted[at])));
}

function hasExchange(reading: Reading, { status, path }: Filter): Condition {
  const tests: Condition[] = [];
  if (path !== undefined) tests.push(condition('instr(e.path, ?)', path));
  if (status) tests.push(condition('e.status BETWEEN ? AND ?', status.from, status.to));
  const test = all(...tests);
  const exists = condition(
    `EXISTS (SELECT 1 FROM exchanges e WHERE e.connection = c.key AND ${test.sql})`,
    ...test.values,
  );
  if (!status || (status.from <= 200 && status.to >= 200)) return exists;

  const indexed = 'SELECT connection FROM exchanges WHERE status <> 200 AND status BETWEEN ? AND ?';
  const among = amongFew(reading, condition(indexed, status.from, status.to));
  return among ? all(among, exists) : exists;
}

/** Narrows the search to the keys that `select` gives, if those are few. */
function amongFew({ db }: Reading, select: Condition): Condition | undefined {
  const many = sql(db, `SELECT 1 FROM (${select.sql}) LIMIT 1 OFFSET ${FEW}`).get(...select.values);
  return many ? undefined : condition(`c.key IN (${select.sql})`, ...select.values);
}

function search(reading: Reading, text: string): Condition {
  if (/^[\da-f]{32}$/.test(text)) {
    const foreign = 'SELECT connection FROM exchanges WHERE trace_id = ? AND flags & 1';
    const own = 'SELECT key FROM connections WHERE id = ?';
    return condition(`c.key IN (${own} UNION ${foreign})`, originOf(text).connection, Buffer.from(text, 'hex'));
  }
  // A whole id is also the start of others: TAG-1 of TAG-10.
  if (/-\d+$/.test(text)) return condition('c.id = ?', text);
  const range = [text, `${text}~`];
  // The plus signs keep SQLite from fetching and sorting all that a busy process has recorded.
  const among = amongFew(reading, condition('SELECT key FROM connections WHERE id >= ? AND id < ?', ...range));
  return among ?? condition('+c.id >= ? AND +c.id < ?', ...range);
}
