// A filter as SQL over `connections c`.
import {
  listOf,
  ROUTE_PARAMETER,
  type Filter,
  type OneOrMore,
  type Sought,
  type StatusRange,
} from '../../model/filter.js';
import { originOf } from '../../model/ids.js';
import { namedBy } from '../../model/nearest.js';
import { ASSUMED } from '../../model/sites.js';
import type { Endpoint } from '../../model/terms.js';
import { PATH_COLUMNS, pathBits } from '../path-bits.js';
import type { Reading } from './reading.js';
import { placeholders, sql } from '../statements.js';

export interface Condition {
  sql: string;
  values: unknown[];
}

/** With fewer matches than this, it is quicker to fetch and sort them than to look for them among the newest. */
const FEW = 20_000;

export const condition = (text: string, ...values: unknown[]): Condition => ({ sql: text, values });
const oneOf = (column: string, values: readonly string[]): Condition =>
  condition(`${column} IN (${placeholders(values.length)})`, ...values);

const atSite = (column: string, site: string): Condition => oneOf(column, [site, site + ASSUMED]);

function join(parts: readonly Condition[], operator: 'AND' | 'OR'): Condition {
  if (parts.length === 0) return condition(operator === 'AND' ? '1' : '0');
  return {
    sql: `(${parts.map((part) => part.sql).join(` ${operator} `)})`,
    values: parts.flatMap((part) => part.values),
  };
}

export const all = (...parts: Condition[]): Condition => join(parts, 'AND');
const any = (...parts: Condition[]): Condition => join(parts, 'OR');

const anyOf =
  <T>(translator: (value: T) => Condition) =>
  (values: OneOrMore<T>): Condition =>
    any(...listOf(values).map(translator));

type Translators = {
  [Name in keyof Filter]-?: (value: NonNullable<Filter[Name]>, reading: Reading, filter: Filter) => Condition;
};

/** What each filter asks of a connection. Those in `OF_EXCHANGES` only narrow the search here. */
const OF_CONNECTIONS: Translators = {
  search: (text, reading) => search(reading, text),
  cause: (causes, reading) => closedWith(reading, 'c.cause', "'process_exited'", causes),
  by: (sides, reading) => closedWith(reading, 'c.closed_by', ORPHAN_CLOSER, sides),
  state: (states, reading, { until }) => inState(reading, states, until),
  role: (roles) => oneOf('c.role', roles),
  source: (sources) => oneOf('c.source', sources),
  service: (names, reading) => ofService(reading, names),
  // Before those that need the row, since SQLite tests in this order.
  since: (time, reading) => openSince(reading, time),
  until: (time) => condition('c.opened_at <= ?', time),
  port: anyOf((port: number) => condition('? IN (c.server_port, c.client_port)', port)),
  client: anyOf((endpoint: Endpoint) => any(isAt('client', endpoint), isProxiedFor(endpoint))),
  server: anyOf((endpoint: Endpoint) => any(isAt('server', endpoint), isCalled(endpoint))),
  protocol: (protocols) => oneOf('c.protocol', protocols.flatMap(spellingsOf)),
  closedBefore: (time) => condition('c.closed_at < ?', time),
  reused: (reused) => condition(reused ? 'c.requests > 1' : 'c.requests <= 1'),
  idleMs: ({ from, to }) => condition(`${CLOSED_IDLE} AND c.close_waited_ms >= ? AND c.close_waited_ms < ?`, from, to),
  find: (sought, reading) => find(reading, sought),
  paired: (paired) => condition(paired ? 'c.peer IS NOT NULL' : 'c.peer IS NULL'),
  site: anyOf((site: string) => any(atSite('c.call_site', site), hasExchange(atSite('e.call_site', site)))),
  route: () => all(),
  path: anyOf((path: string) => (isRoute(path) ? all() : mayHavePath(path))),
  status: (status, reading) => mayHaveStatus(reading, status),
};

/** What these ask of one and the same row of `exchanges e`. */
const OF_EXCHANGES: Pick<Translators, 'route' | 'path' | 'status' | 'site'> = {
  site: anyOf((site: string) => atSite('coalesce(e.call_site, c.call_site)', site)),
  route: anyOf(hasRoute),
  path: anyOf((path: string) => any(condition('instr(e.path, ?)', path), isRoute(path) ? hasRoute(path) : any())),
  status: anyOf(({ from, to }: StatusRange) => condition('e.status BETWEEN ? AND ?', from, to)),
};

function translate(translators: Partial<Translators>, reading: Reading, filter: Filter): Condition[] {
  return Object.entries(translators).flatMap(([name, translator]) => {
    const value = filter[name as keyof Filter];
    return value === undefined ? [] : translator(value as never, reading, filter);
  });
}

export const asksAboutRequests = (filter: Filter): boolean =>
  Object.keys(OF_EXCHANGES).some((name) => filter[name as keyof Filter] !== undefined);

const hasExchange = ({ sql: test, values }: Condition): Condition =>
  condition(`EXISTS (SELECT 1 FROM exchanges e WHERE e.connection = c.key AND ${test})`, ...values);

export function where(reading: Reading, filter: Filter): Condition {
  const tests = translate(OF_EXCHANGES, reading, { ...filter, site: undefined });
  return all(whereConnection(reading, filter), ...(tests.length > 0 ? [hasExchange(all(...tests))] : []));
}

/** The two halves of `where`, for a query that joins `exchanges e` to `connections c`. */
export const whereConnection = (reading: Reading, filter: Filter): Condition =>
  all(...translate(OF_CONNECTIONS, reading, filter));
export const whereExchange = (reading: Reading, filter: Filter): Condition =>
  all(...translate(OF_EXCHANGES, reading, filter));

/** Whether this is the second record of a pair whose first passes the filter too. */
export function isCountedAtPeer(reading: Reading, filter: Filter): Condition {
  const { sql: test, values } = whereConnection(reading, filter);
  if (test === '1') return condition('(c.second IS NOT NULL)');
  // The inner `c` hides the outer one, so the id is handed in.
  const first = `SELECT 1 FROM (SELECT c.peer AS id) wanted CROSS JOIN connections c ON c.id = wanted.id WHERE ${test}`;
  return condition(`(c.second IS NOT NULL AND EXISTS (${first}))`, ...values);
}

export const isOpen = ({ orphaned }: Reading): string =>
  orphaned ? `(c.closed_at IS NULL AND NOT ${orphaned})` : '(c.closed_at IS NULL)';

/** As `isOpen`, but where a process was attached to twice, what the first recording left open does not count. */
export function isStillOpen(reading: Reading, until: number | undefined): string {
  const superseded = reading.supersededBy(until);
  if (superseded.length === 0) return isOpen(reading);
  return `(${isOpen(reading)} AND NOT (c.source = 'node' AND c.process IN (${superseded.join()})))`;
}

/** Its cause, or NULL while it is open. */
export const closedFor = ({ orphaned = '0' }: Reading): string =>
  `CASE WHEN c.closed_at IS NOT NULL THEN c.cause WHEN ${orphaned} THEN iif(${ORPHAN_KEEPS_CAUSE}, c.cause, 'process_exited') END`;

const CLOSED_IDLE = "c.closed_at IS NOT NULL AND c.close_state = 'idle_keep_alive'";

/** Files of the first release have `h2` from some sources. */
const HTTP2_SPELLINGS = ['http/2', 'h2'];
const spellingsOf = (protocol: string): string[] => (HTTP2_SPELLINGS.includes(protocol) ? HTTP2_SPELLINGS : [protocol]);

function ofService({ db }: Reading, text: string): Condition {
  const known = sql<string>(db, 'SELECT DISTINCT service FROM processes').pluck().all();
  const called = (name: string): string[] => namedBy(name, known);
  const names = oneOf('service', called(text).length > 0 ? called(text) : text.split(',').flatMap(called));
  return condition(`c.process IN (SELECT key FROM processes WHERE ${names.sql})`, ...names.values);
}

const isRoute = (text: string): boolean => text.search(ROUTE_PARAMETER) !== -1;

/** An exchange's route, or where no framework named one, its path without the query. */
export const ROUTE_OR_PATH = "coalesce(e.route, substr(e.path, 1, instr(e.path || '?', '?') - 1))";

function hasRoute(route: string): Condition {
  const bare = route.replace(/(?<=.)\/$/, '');
  const exact = oneOf(ROUTE_OR_PATH, [bare, `${bare}/`]);
  // Far cheaper than the rest, and rules out most.
  const longest = bare.split(ROUTE_PARAMETER).reduce((a, b) => (b.length > a.length ? b : a));
  const may = condition('instr(coalesce(e.route, e.path), ?)', longest);
  if (!isRoute(bare)) return all(may, exact);
  const glob = bare.replace(/[*?[]/g, '[$&]');
  // A glob's star also takes slashes, so those are counted.
  const trimmed = `rtrim(${ROUTE_OR_PATH}, '/')`;
  const fits = (parameter: string): Condition =>
    condition(`${trimmed} GLOB ?`, glob.replace(ROUTE_PARAMETER, parameter));
  const asDeep = condition(`${trimmed} NOT GLOB ?`, `*${'/*'.repeat(bare.split('/').length)}`);
  // A route may give its parameters other names, but /users/me is not /users/:id.
  return all(may, any(exact, all(fits('?*'), asDeep, any(condition('e.route IS NULL'), fits('[:{<]*')))));
}

function isAt(side: 'client' | 'server', { address, port }: Endpoint): Condition {
  const parts = port === null ? [] : [condition(`c.${side}_port = ?`, port)];
  if (address === null) return all(...parts);
  // Files of the first release have IPv4 addresses in their IPv6 form from some sources.
  const spellings = address === 'localhost' ? [address, '127.0.0.1', '::1'] : [address];
  return all(...parts, oneOf(`c.${side}_address`, [...spellings, ...spellings.map((one) => `::ffff:${one}`)]));
}

/** By the client that its PROXY header names. */
function isProxiedFor({ address, port }: Endpoint): Condition {
  const field = (name: string): string => `c.transport ->> '$.proxy.client.${name}'`;
  return all(
    condition(`instr(c.transport, '"proxy":')`),
    ...(port === null ? [] : [condition(`${field('port')} = ?`, port)]),
    ...(address === null ? [] : [condition(`${field('address')} = ?`, address)]),
  );
}

/** By the name that its pool or its TLS handshake has for the server. */
function isCalled({ address, port }: Endpoint): Condition {
  if (address === null) return any();
  const pools = `SELECT process, number FROM pools WHERE lower(rtrim(origin, '0123456789')) = ?`;
  const named = any(
    condition(`c.pool IS NOT NULL AND (c.process, c.pool) IN (${pools})`, `${address}:`),
    condition(`lower(c.tls ->> 'sni') = ?`, address),
  );
  return all(named, isAt('server', { address: null, port }));
}

// These two say in SQL what `abandon` does to a dead process's connection.
const ORPHAN_KEEPS_CAUSE = "c.shut_at IS NOT NULL AND c.cause <> 'unknown'";
const ORPHAN_CLOSER = "iif(c.shut_at IS NOT NULL, c.closed_by, iif(c.role = 'observer', 'unknown', c.role))";

function closedWith({ orphaned }: Reading, column: string, ifOrphaned: string, values: readonly string[]): Condition {
  const stored = all(condition('c.closed_at IS NOT NULL'), oneOf(column, values));
  if (!orphaned) return stored;
  return any(stored, all(condition(orphaned), oneOf(`iif(${ORPHAN_KEEPS_CAUSE}, ${column}, ${ifOrphaned})`, values)));
}

function inState(reading: Reading, states: NonNullable<Filter['state']>, until: number | undefined): Condition {
  const open = condition(isStillOpen(reading, until));
  const waiting = states.filter((state) => state !== 'closed');
  const parts: Condition[] = [];
  if (waiting.length > 0) parts.push(waiting.includes('open') ? open : all(open, oneOf('c.state', waiting)));
  if (states.includes('closed')) parts.push(condition(`NOT ${isOpen(reading)}`));
  return any(...parts);
}

/** The index connections_long has the connections that lasted longer than this. */
const LONG_MS = 60_000;

/** Three ways into `connections c`, each by an index, that between them find once all that was open since a time. */
export const mayBeOpenSince = (since: number): Condition[] => [
  condition('INDEXED BY connections_by_time WHERE c.opened_at >= ?', since - LONG_MS),
  condition('INDEXED BY connections_open WHERE c.closed_at IS NULL AND c.opened_at < ?', since - LONG_MS),
  condition(
    `INDEXED BY connections_long WHERE c.closed_at - c.opened_at > ${LONG_MS} AND c.closed_at >= ? AND c.opened_at < ?`,
    since,
    since - LONG_MS,
  ),
];

function openSince(reading: Reading, since: number): Condition {
  const beat = '(SELECT heartbeat_at FROM processes WHERE key = c.process)';
  const otherwise = reading.orphaned ? `iif(${reading.orphaned}, ${beat}, 9e15)` : '9e15';
  const exact = condition(`coalesce(c.closed_at, c.seen_until, ${otherwise}) >= ?`, since);
  const ways = mayBeOpenSince(since);
  const selects = ways.map((way) => `SELECT key FROM connections c ${way.sql}`);
  const among = amongFew(reading, condition(selects.join(' UNION ALL '), ...ways.flatMap(({ values }) => values)));
  return among ? all(among, exact) : exact;
}

function mayHavePath(path: string): Condition {
  const wanted = pathBits([{ path }]);
  return all(...PATH_COLUMNS.map((column, at) => condition(`c.${column} & ? = ?`, wanted[at], wanted[at])));
}

/** Selects the connection of each exchange with such a status, by an index. Status 200 has none. */
export function withStatus(statuses: OneOrMore<StatusRange>): Condition | undefined {
  const ranges = listOf(statuses);
  if (ranges.some(({ from, to }) => from <= 200 && to >= 200)) return undefined;
  const select = 'SELECT connection FROM exchanges WHERE status <> 200 AND status BETWEEN ? AND ?';
  return condition(ranges.map(() => select).join(' UNION ALL '), ...ranges.flatMap(({ from, to }) => [from, to]));
}

function mayHaveStatus(reading: Reading, statuses: OneOrMore<StatusRange>): Condition {
  const indexed = withStatus(statuses);
  return (indexed && amongFew(reading, indexed)) ?? all();
}

/** Narrows the search to the keys that `select` gives, if those are few. */
function amongFew({ db }: Reading, select: Condition): Condition | undefined {
  const many = sql(db, `SELECT 1 FROM (${select.sql}) LIMIT 1 OFFSET ${FEW}`).get(...select.values);
  return many ? undefined : condition(`c.key IN (${select.sql})`, ...select.values);
}

function find(reading: Reading, { text, endpoint }: Sought): Condition {
  const named = 'c.process IN (SELECT key FROM processes WHERE instr(lower(service), lower(?)))';
  const pools =
    'c.pool IS NOT NULL AND (c.process, c.pool) IN (SELECT process, number FROM pools WHERE instr(origin, ?))';
  // A number is a port, and not a part of every address and id that has those digits.
  const asName = /[a-z]/i.test(text) ? [condition(named, text), condition(pools, text.toLowerCase())] : [];
  return any(
    ...asName,
    ...(endpoint ? [isAt('client', endpoint), isAt('server', endpoint), isCalled(endpoint)] : []),
    ...(endpoint?.address === null ? [] : [search(reading, text.toLowerCase())]),
    all(mayHavePath(text), hasExchange(condition('instr(e.path, ?)', text))),
  );
}

function search(reading: Reading, given: string): Condition {
  // A traceparent header, or the address of a trace in Jaeger, stands for its trace id.
  const text = /(?:^00-|\/trace\/)([\da-f]{32})\b/.exec(given)?.[1] ?? given;
  if (text === '') return all();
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
