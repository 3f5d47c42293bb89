// Adds up connections, requests and failures under whatever names a caller gives them.
import type { Filter } from '../../../model/filter.js';
import { roughly, type Estimated, type Totals } from '../../../model/groups.js';
import type { Reading } from '../reading.js';
import type { Budget } from './budget.js';
import { readFailures, type Failure } from './failures.js';
import type { Parties } from '../parties.js';
import { Splitter, type Split } from './parts.js';
import { Survey, type Surveyed } from './survey.js';

export interface Method<Head> {
  split: Split;
  /** A socket that was recorded at both ends counts once. Otherwise each record counts, under its own name. */
  once: boolean;
  /** The name to count it under, and how to make the caller's own data for a new name. Undefined leaves it out. */
  placeOf(row: Surveyed, label: string, parties: Parties): { name: string; begin: () => Head } | undefined;
  /** Called for each connection under a name. */
  add?(head: Head, row: Surveyed): void;
}

export interface Tally<Head> {
  sums: { head: Head; totals: Totals }[];
  estimated: Estimated;
  /** How many names found no room. */
  lost: number;
}

/** Paths that are all different would make a name for each request. */
const MAX_NAMES = 50_000;

export function tally<Head>(reading: Reading, filter: Filter, budget: Budget, method: Method<Head>): Tally<Head> {
  const failures = readFailures(reading, filter, budget).filter(({ twin }) => !(twin && method.once));
  const failuresOn = new Map<number, Failure[]>();
  for (const failure of failures)
    if (!failuresOn.get(failure.key)?.push(failure)) failuresOn.set(failure.key, [failure]);

  // Splitting reads several exchanges for each connection.
  const most = method.split === 'none' ? budget.connections : budget.connections / 3;
  const survey = new Survey(reading, filter, most, [...failuresOn.keys()]);
  const [parties, splitter] = [reading.parties, new Splitter(reading, filter, method.split)];
  const sums = new Map<string, Tally<Head>['sums'][number]>();
  let lost = 0;

  function totalsFor(row: Surveyed, label: string): Totals | undefined {
    const place = method.placeOf(row, label, parties);
    if (!place) return undefined;
    let sum = sums.get(place.name);
    if (!sum) {
      if (sums.size >= MAX_NAMES) {
        lost++;
        return undefined;
      }
      const totals = { connections: 0, open: 0, reused: 0, requests: 0, failed: 0, joinedLate: 0 };
      sums.set(place.name, (sum = { head: place.begin(), totals }));
    }
    method.add?.(sum.head, row);
    return sum.totals;
  }

  for (const rows of survey.batches()) {
    for (const row of rows) parties.learn(row);
    const counted = rows.filter(({ twin }) => !(twin && method.once));
    for (const [row, parts] of splitter.partsOf(counted, budget.exchanges)) {
      for (const [label, requests] of parts) {
        const totals = totalsFor(row, label);
        if (!totals) continue;
        totals.connections += row.weight;
        totals.open += row.weight * row.open;
        totals.joinedLate += row.weight * row.joinedLate;
        totals.reused += row.requests > 1 ? row.weight : 0;
        totals.requests += row.weight * requests;
      }
    }
    const failed = rows.flatMap((row) => failuresOn.get(row.key)?.map((failure) => ({ ...failure, row })) ?? []);
    for (const [index, label] of splitter.labelsOf(failed).entries()) {
      const { row, weight, unseen } = failed[index]!;
      const name = unseen && method.split === 'site' ? row.site : label;
      const totals = typeof name === 'string' ? totalsFor(row, name) : undefined;
      if (!totals) continue;
      totals.failed += weight;
      if (unseen) totals.requests += weight;
    }
  }

  const estimated = { totals: survey.sampled || splitter.sampled, failed: failures.some(({ weight }) => weight > 1) };
  return {
    sums: Array.from(sums.values(), (sum) => ({ ...sum, totals: rounded(sum.totals, estimated) })),
    estimated,
    lost,
  };
}

function rounded({ connections, open, reused, requests, failed, joinedLate }: Totals, estimated: Estimated): Totals {
  const round = (count: number, rough = estimated.totals): number => Math.round(rough ? roughly(count) : count);
  return {
    connections: round(connections),
    open: round(open),
    reused: round(reused),
    // A sample of a connection's requests can miss those that failed.
    requests: round(estimated.totals ? Math.max(requests, failed) : requests),
    failed: round(failed, estimated.failed),
    joinedLate: round(joinedLate),
  };
}
