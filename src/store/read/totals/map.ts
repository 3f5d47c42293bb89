// Who calls whom: an edge for each pair of a caller and a service or host.
import type { Filter } from '../../../model/filter.js';
import { formatEndpoint, formatPlainEndpoint } from '../../../model/format.js';
import type { MapEdge, MapNode, ServiceMap } from '../../../model/groups.js';
import type { Database } from '../../sqlite/index.js';
import { sql } from '../../statements.js';
import { read, type Reading } from '../reading.js';
import type { Budget } from './budget.js';
import { idleLimits, Witnesses } from './idle-limits.js';
import type { Parties } from '../parties.js';
import type { Surveyed } from './survey.js';
import { tally } from './tally.js';

const MAX_EDGES = 300;
const MAX_SERVERS = 50;
/** How many of the newest connections are searched for servers that only an observer saw. */
const MAX_WATCHED = 1000;

interface Head {
  from: MapNode;
  to: MapNode;
  servers: Set<string>;
  witnesses: Witnesses;
  /** The newest, whose recorder the edge's filter names. */
  newest: Surveyed;
}

const node = (kind: MapNode['kind'], name: string): MapNode => ({ id: `${kind}:${name}`, kind, name });
const OTHER_CLIENTS = node('clients', 'other clients');

export function readMap(db: Database, scope: Filter, budget: Budget): ServiceMap {
  return read(db, (reading) => {
    const watched = watchedServers(reading);
    const endsOf = (row: Surveyed, parties: Parties): [MapNode, MapNode] => {
      const [caller, callee] = [parties.clientService(row), parties.serverService(row)];
      const host = row.role === 'observer' ? watched.get(row.client) : undefined;
      const to = callee === null ? node('host', parties.server(row)) : node('service', callee);
      if (caller !== null) return [node('service', caller), to];
      return [host && host !== to.name ? node('host', host) : OTHER_CLIENTS, to];
    };
    const { sums, estimated, lost } = tally<Head>(reading, scope, budget, {
      split: 'none',
      once: true,
      placeOf(row, _label, parties) {
        const [from, to] = endsOf(row, parties);
        const begin = (): Head => ({ from, to, servers: new Set(), witnesses: new Witnesses(), newest: row });
        return { name: `${from.id}\n${to.id}`, begin };
      },
      add(head, row) {
        if (row.openedAt > head.newest.openedAt) head.newest = row;
        if (head.servers.size < MAX_SERVERS) head.servers.add(formatPlainEndpoint(row));
        head.witnesses.add(row);
      },
    });

    const kept = sums
      .sort((a, b) => Math.sign(b.totals.failed) - Math.sign(a.totals.failed) || b.totals.requests - a.totals.requests)
      .slice(0, MAX_EDGES);
    const edges = kept.map(({ head, totals }): MapEdge => ({
      from: head.from.id,
      to: head.to.id,
      ...totals,
      servers: [...head.servers].sort(),
      ...idleLimits(reading, head.witnesses),
      filter: filterOf(head),
    }));
    const nodes = new Map(kept.flatMap(({ head: { from, to } }) => [from, to]).map((one) => [one.id, one]));
    return {
      nodes: [...nodes.values()].sort((a, b) => a.id.localeCompare(b.id)),
      edges,
      more: sums.length - kept.length + lost,
      estimated,
    };
  });
}

function filterOf({ from, to, servers, newest }: Head): Record<string, string> {
  const server = to.kind === 'host' ? to.name : [...servers].sort().join();
  if (from.kind === 'service' && newest.role === 'client') return { service: from.name, role: 'client', server };
  return newest.role === 'server'
    ? { service: to.name, role: 'server', paired: String(from.kind === 'service') }
    : { server };
}

/** In a capture, a caller is the server at its own address, if exactly one is there. Gives that server by the address. */
function watchedServers({ db }: Reading): Map<string | null, string | undefined> {
  const query = `SELECT DISTINCT server_address AS address, server_port AS port FROM (
    SELECT * FROM connections ORDER BY key DESC LIMIT ${MAX_WATCHED}) WHERE role = 'observer'`;
  const found = new Map<string | null, string | undefined>();
  for (const server of sql<{ address: string | null; port: number | null }>(db, query).all()) {
    found.set(server.address, found.has(server.address) ? undefined : formatEndpoint(server));
  }
  return found;
}
