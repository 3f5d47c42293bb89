// Between whom and when a finding was seen, and whether it has stopped.
import { hasStopped } from '../lifecycle/index.js';
import { formatPlainEndpoint, formatTime } from '../model/format.js';
import type { Finding } from '../model/views.js';
import { endingAt, type Case, type Details } from '../store/index.js';
import { endIn } from './ends.js';
import type { Failure } from './failures.js';
import { greatest, least } from './measure.js';
import type { Diagnosis } from './rule.js';

const MAX_LINKS = 50;

type Whereabouts = Pick<Finding, 'firstSeenAt' | 'lastSeenAt' | 'links' | 'stopped'>;

export const lastUseOf = (cases: readonly Case[]): number =>
  greatest(cases.map(({ openedAt, exchange, asOf }) => Math.min(asOf, exchange?.startedAt ?? openedAt)));

/** `lastUse` is that of all the cases of its service, which shows how long traffic went on. */
export function whereabouts(
  { cases, moments: given }: Diagnosis,
  failures: readonly Failure[],
  lastUse: number,
  details: Details,
): Whereabouts {
  const moments = given ? [...given, ...failures.map(({ at }) => at)] : momentsOf(cases, failures);
  const lastSeen = greatest(moments);
  const quietMs = lastUse - lastSeen;
  const services = new Set(cases.flatMap(({ service, far }) => (far ? [service, far.service] : service)));
  const restart = details.firstStartAfter([...services], lastSeen, lastSeen + quietMs);
  return {
    firstSeenAt: formatTime(least(moments)),
    lastSeenAt: formatTime(lastSeen),
    links: linksOf(cases),
    stopped: hasStopped(moments, quietMs, !!restart)
      ? { quietMs: Math.round(quietMs), restarted: restart ? { ...restart, at: formatTime(restart.at) } : null }
      : null,
  };
}

function linksOf(cases: readonly Case[]): Finding['links'] {
  const links = new Map<string, Finding['links'][number]>();
  for (const one of cases) {
    const caller = endIn(one, 'client')?.service ?? null;
    const server = formatPlainEndpoint(one.server);
    if (links.size < MAX_LINKS) links.set(`${caller} ${server}`, { caller, server });
  }
  return [...links.values()];
}

/** When the trouble showed: as requests failed, as connections closed, or for as long as they have been stuck. */
function momentsOf(cases: readonly Case[], failures: readonly Failure[]): number[] {
  const failed = new Set(failures.map(({ one }) => one));
  const others = cases.filter((one) => !failed.has(one));
  return [
    ...failures.map(({ at }) => at),
    ...others.flatMap((one) =>
      one.open ? [Math.max(one.openedAt, one.asOf - (one.stay?.ms ?? 0)), one.asOf] : (endingAt(one) ?? one.asOf),
    ),
  ];
}
