// The doctor's evidence straight from a snapshot. Storing its records and reading them back would take several times as long.
import { isForgotten } from '../../../lifecycle/index.js';
import type { SnapshotRecords } from '../../../model/snapshot.js';
import type { WaitingState } from '../../../model/terms.js';
import type { Transport } from '../../../model/transport.js';
import { bundledMigrations, connect, migrate } from '../../database.js';
import type { Database } from '../../sqlite/index.js';
import type { Store } from '../../store.js';
import { processKey } from '../../write/merge-processes.js';
import { read } from '../reading.js';
import { stayOf, type Case } from './cases.js';
import type { Kind, Site } from './census.js';
import { Details } from './details.js';
import type { Need } from './needs.js';

const IN_MEMORY = ':memory:';
const MAX_AT_EASE = 500;

/** The tests that only a connection with requests, events or a close can pass. */
const BEYOND_A_SNAPSHOT: readonly (keyof Need)[] = [
  'cause',
  'facts',
  'event',
  'unfinished',
  'queued',
  'http2',
  'lastStatus',
];

/** The facts that few sockets have. With its state, they make a socket's kind. */
const RARE = ['tcp', 'descriptors', 'ports'] as const;

/** A rule may be shown more than it needs, so its other tests are left to it. */
const mayMeet =
  (state: WaitingState, transport: Transport): Kind['meets'] =>
  (need) =>
    !BEYOND_A_SNAPSHOT.some((test) => test in need) &&
    (need.state?.includes(state) ?? true) &&
    Object.keys(need.transport ?? {}).every((fact) => fact in transport) &&
    RARE.every((fact) => transport[fact] || !(fact in need || fact in (need.transport ?? {})));

/** Of many sockets in which nothing is held up, an even sample stands for all, with the oldest and the newest in it. */
function thinned(cases: readonly Case[]): Case[] {
  const met = new Map<Kind, number>();
  return cases.filter((one) => {
    const kind = one.kind!;
    if (kind.count <= MAX_AT_EASE || one.stay!.state !== 'connected' || one.transport!.tcp) return true;
    const index = met.get(kind) ?? 0;
    met.set(kind, index + 1);
    one.weight = kind.count / MAX_AT_EASE;
    const step = (place: number): number => Math.floor((place * (MAX_AT_EASE - 1)) / (kind.count - 1));
    return step(index) > step(index - 1);
  });
}

/**
 * The cases of each listener and upstream, as `readCases` would give them from a file. The records become the cases.
 */
function casesOf(db: Database, { at, processes }: SnapshotRecords, stuckAfterMs: number): Map<Site, Case[]> {
  const places = new Map<string, { site: Site; kinds: Map<string, Kind>; cases: Case[] }>();
  const paired = new Map<string, Case>();
  let key = 0;
  for (const { process: owner, connections } of processes) {
    if (connections.length === 0) continue;
    const process = processKey(db, owner, at)!;
    for (const record of connections) {
      const { service, role, server } = record;
      const name = `${role === 'server' ? '' : server.address} ${server.port} ${service}`;
      if (!places.has(name)) places.set(name, { site: { service, requests: 0 }, kinds: new Map(), cases: [] });
      const { site, kinds, cases } = places.get(name)!;
      const stay = stayOf(record, at)!;
      const transport = record.transport!;
      const { state, silenceMs } = stay;
      const silence =
        Number(silenceMs >= stuckAfterMs) + Number(isForgotten(silenceMs, transport.tcpKeepAlive, stuckAfterMs));
      const likeness = RARE.reduce(
        (text, fact) => (transport[fact] ? `${text} ${fact}` : text),
        `${state} ${silence} ${!record.peer}`,
      );
      if (!kinds.has(likeness)) kinds.set(likeness, { site, count: 0, keys: [], meets: mayMeet(state, transport) });
      const kind = kinds.get(likeness)!;
      kind.count = kind.keys.push(++key);
      const far = record.peer === null ? undefined : paired.get(record.peer);
      // One by one: Object.assign would make a slow dictionary of each.
      const one = record as Case;
      one.key = key;
      one.process = process;
      one.kind = kind;
      one.weight = 1;
      one.far = far;
      one.asOf = at;
      one.open = true;
      one.stay = stay;
      one.inProxy = false;
      if (far) far.far = one;
      else if (record.peer !== null) paired.set(record.id, one);
      cases.push(one);
    }
  }
  return new Map(
    Array.from(places.values(), ({ site, cases }) => [site, thinned(cases.sort((a, b) => a.openedAt - b.openedAt))]),
  );
}

/** As much of a store as the doctor uses. It touches no file, so it works where nothing can be written. */
export const snapshotAsStore = (snapshot: SnapshotRecords): Pick<Store, 'examine' | 'samples'> => ({
  samples: () => [],
  examine({ stuckAfterMs }, _needs, judge) {
    // A snapshot has no requests or events, so a store of its processes alone answers all that a rule may ask.
    const db = connect(IN_MEMORY, 'create', (made) => migrate(made, IN_MEMORY, bundledMigrations()));
    try {
      const sites = casesOf(db, snapshot, stuckAfterMs);
      const totals = { connections: 0, requests: 0, skipped: 0 };
      for (const { connections } of snapshot.processes)
        for (const { peer, role } of connections) if (!peer || role === 'client') totals.connections++;
      return read(db, (reading) =>
        judge({ totals, sites, details: new Details(reading), errorStatuses: [], grpcStatuses: [] }),
      );
    } finally {
      db.close();
    }
  },
});
