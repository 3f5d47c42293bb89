// Totals by client, server, route, cause, state, service or call site.
import { plainAddress } from '../../../model/addresses.js';
import type { Filter } from '../../../model/filter.js';
import type { Group, Grouping, GroupOrder, Top } from '../../../model/groups.js';
import type { Database } from '../../sqlite/index.js';
import { read } from '../reading.js';
import type { Budget } from './budget.js';
import type { Parties } from '../parties.js';
import type { Split } from './parts.js';
import type { Surveyed } from './survey.js';
import { tally } from './tally.js';

export interface TopOptions {
  group: Grouping;
  /** By default requests for a route or a call site, and otherwise connections. */
  order?: GroupOrder;
  limit: number;
  budget: Budget;
}

type Head = Pick<Group, 'key' | 'owner' | 'filter'>;

interface Way {
  split?: Split;
  once?: true;
  describe: (row: Surveyed, parties: Parties, label: string) => Head | undefined;
}

const plain = (name: string, key: string | null): Head | undefined =>
  key === null ? undefined : { key, owner: null, filter: { [name]: key } };

const WAYS: Record<Grouping, Way> = {
  client: {
    once: true,
    describe(row, parties) {
      const owner = parties.clientService(row);
      // A connection that failed has no address of its own, and a Unix socket never has.
      const address = row.client && plainAddress(row.client);
      const filter = { ...(address && { client: address }), ...(owner !== null && { service: owner, role: 'client' }) };
      return { key: address ?? 'unknown', owner, filter };
    },
  },
  server: {
    once: true,
    describe(row, parties) {
      const key = parties.server(row);
      return { key, owner: parties.serverService(row), filter: { ...(key !== '?' && { server: key }) } };
    },
  },
  route: {
    split: 'route',
    once: true,
    describe: (row, parties, key) => ({
      key,
      owner: parties.serverService(row) ?? parties.server(row),
      filter: { route: key },
    }),
  },
  cause: { describe: ({ cause }) => plain('cause', cause) },
  state: { describe: ({ open, state, cause }) => plain('state', open ? (state ?? 'open') : cause && 'closed') },
  service: { describe: (row, parties) => plain('service', parties.service(row)) },
  site: {
    split: 'site',
    describe: (row, parties, key) => ({
      key,
      owner: parties.service(row),
      filter: { site: key, service: parties.service(row) },
    }),
  },
};

export function readTop(db: Database, filter: Filter, { group, order, limit, budget }: TopOptions): Top {
  const { split = 'none', once = false, describe } = WAYS[group];
  const by = order ?? (split === 'none' ? 'connections' : 'requests');
  return read(db, (reading) => {
    const { sums, estimated, lost } = tally<Head>(reading, filter, budget, {
      split,
      once,
      placeOf(row, label, parties) {
        const head = describe(row, parties, label);
        return head && { name: `${head.key}\n${head.owner}`, begin: () => head };
      },
    });
    const groups = sums
      .map(({ head: { key, owner, filter: own }, totals }): Group => ({ key, owner, ...totals, filter: own }))
      .sort((a, b) => b[by] - a[by] || b.failed - a.failed || b.requests - a.requests || a.key.localeCompare(b.key));
    return { groups: groups.slice(0, limit), more: Math.max(0, groups.length - limit) + lost, estimated };
  });
}
