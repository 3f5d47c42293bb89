// Links the records of one socket to each other. Either may be written first, by any process, so whoever writes a row
// looks for its other end, and thinks again about the pairs around it.
import { MAX_SKEW_MS, pairUp, type Sighting } from '../../lifecycle/index.js';
import { plainAddress } from '../../model/addresses.js';
import { isRaw } from '../../model/protocols.js';
import type { Endpoint, Role } from '../../model/terms.js';
import type { ConnectionRow } from '../connection-rows.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';

/** As in connections_by_socket. It is twice MAX_SKEW_MS, so a record's other end is in one of two periods. */
const PERIOD_MS = 20_000;
const periodOf = (table: string): string => `CAST(${table}.opened_at / ${PERIOD_MS} AS INTEGER)`;

/**
 * The most records of one client port that are compared. A client that binds the same port for every connection has
 * more, and its newest are taken.
 */
const MAX_NEIGHBOURS = 200;
const KEYS_A_STEP = 20_000;

const hasOtherEndNear = (offsetMs: number): string => `EXISTS (
  SELECT 1 FROM connections o INDEXED BY connections_by_socket
  WHERE ${periodOf('o')} = CAST((c.opened_at + ${offsetMs}) / ${PERIOD_MS} AS INTEGER)
    AND o.client_port = c.client_port AND o.key <> c.key AND (o.role <> c.role OR o.role = 'observer'))`;

const WORTH_A_LOOK = `
  SELECT c.client_port AS port, ${periodOf('c')} AS period, min(c.opened_at) AS first, max(c.opened_at) AS last
  FROM json_each(?) j CROSS JOIN connections c ON c.key = j.value
  WHERE c.source <> 'tap' AND (${hasOtherEndNear(-MAX_SKEW_MS)} OR ${hasOtherEndNear(MAX_SKEW_MS)})
  GROUP BY port, period`;

/** A record that was joined late numbers its requests from another start than its other end does. */
const NEIGHBOURS = `
  SELECT key, id, peer, second, role, source, protocol, client_address, client_port, server_address, server_port, opened_at, closed_at,
    requests, bytes_to_server, transport ->> 'synSequence' AS syn, (SELECT host FROM processes WHERE key = c.process) AS host,
    (SELECT method || ' ' || substr(path, 1, instr(path || '?', '?') - 1) FROM exchanges
     WHERE connection = c.key AND number = 1) AS request
  FROM connections c INDEXED BY connections_by_socket
  WHERE ${periodOf('c')} IN (:period - 1, :period, :period + 1) AND client_port = :port
    AND transport ->> 'joinedLate' IS NULL AND opened_at BETWEEN :first - ${2 * MAX_SKEW_MS} AND :last + ${2 * MAX_SKEW_MS}
  ORDER BY max(:first - opened_at, opened_at - :last, 0), opened_at DESC LIMIT ${MAX_NEIGHBOURS}`;

interface Neighbourhood {
  port: number;
  period: number;
  first: number;
  last: number;
}

type NeighbourRow = ConnectionRow & { syn: number | null; host: string; request: string | null };
type Neighbour = Sighting & Pick<ConnectionRow, 'id' | 'peer' | 'second'>;

/** Call it in the transaction that wrote these rows, after their exchanges. */
export function pairConnections(db: Database, keys: readonly number[]): void {
  if (keys.length === 0) return;
  for (const around of sql<Neighbourhood>(db, WORTH_A_LOOK).all(JSON.stringify(keys))) {
    const neighbours = sql<NeighbourRow>(db, NEIGHBOURS).all(around).map(toNeighbour);
    // Records further off compete for a match, but are not linked: their own best match may lie outside what was read.
    const isNear = ({ openedAt }: Neighbour): boolean =>
      openedAt >= around.first - MAX_SKEW_MS && openedAt <= around.last + MAX_SKEW_MS;
    const pairs = pairUp(neighbours);
    const paired = new Set(pairs.flat());
    const ids = new Set(neighbours.map(({ id }) => id));
    for (const one of neighbours)
      if (isNear(one) && !paired.has(one) && one.peer !== null && ids.has(one.peer)) unlink(db, one);
    for (const [a, b] of pairs) if (isNear(a) && isNear(b)) link(db, a, b);
  }
}

/** For a file whose rows were written before there were pairs. */
export function pairAll(db: Database): void {
  const step = sql<number>(db, `SELECT key FROM connections WHERE key > ? ORDER BY key LIMIT ${KEYS_A_STEP}`).pluck();
  for (let keys = step.all(0); keys.length > 0; keys = step.all(keys.at(-1))) pairConnections(db, keys);
}

const toNeighbour = (row: NeighbourRow): Neighbour => ({
  id: row.id,
  peer: row.peer,
  second: row.second,
  role: row.role,
  source: row.source,
  raw: isRaw(row),
  host: row.host,
  client: endpoint(row.client_address, row.client_port),
  server: endpoint(row.server_address, row.server_port),
  openedAt: row.opened_at,
  closedAt: row.closed_at,
  requests: row.requests,
  bytesToServer: row.bytes_to_server,
  firstRequest: row.request,
  synSequence: row.syn,
});

const endpoint = (address: string | null, port: number | null): Endpoint => ({
  address: address && plainAddress(address),
  port,
});

function unlink(db: Database, { id, peer }: Neighbour): void {
  if (peer === null) return;
  const clear = 'UPDATE connections SET peer = NULL, second = NULL WHERE id = ? AND peer = ?';
  sql(db, clear).run(id, peer);
  sql(db, clear).run(peer, id);
}

/** Totals take a pair's requests from the first of these that it has. An observer may have seen only ciphertext. */
const COUNTED_FIRST: readonly Role[] = ['client', 'server', 'observer'];

/** A plain socket's record has no requests to count. */
const rankOf = ({ raw, role }: Neighbour): number => COUNTED_FIRST.indexOf(role) + (raw ? COUNTED_FIRST.length : 0);

function link(db: Database, a: Neighbour, b: Neighbour): void {
  const byRole = rankOf(a) - rankOf(b);
  const [first, second] = (byRole || b.requests - a.requests || a.id.localeCompare(b.id)) < 0 ? [a, b] : [b, a];
  if (a.peer === b.id && b.peer === a.id && second.second) return;
  unlink(db, a);
  unlink(db, b);
  const set = sql(db, 'UPDATE connections SET peer = ?, second = ? WHERE id = ?');
  set.run(second.id, null, first.id);
  set.run(first.id, 1, second.id);
}
