// The rules judge connections. A process that has run out of descriptors may be left with none to judge.
import { isShort } from '../lifecycle/index.js';
import { formatEndpoint, printable } from '../model/format.js';
import type { InspectedProcess, Inspection } from '../model/snapshot.js';
import type { Finding } from '../model/views.js';
import type { Report } from './diagnose.js';
import { describeShortage } from './rules/out-of-descriptors.js';
import { sentences } from './words.js';

const RULE = 'out_of_descriptors';

function shortageOf({ pid, name, descriptors, groups }: InspectedProcess, at: string): Finding | undefined {
  const { used = 0, limit } = descriptors ?? {};
  if (!limit || !isShort({ used, limit })) return undefined;
  const { severity, summary, fix } = describeShortage(`Process ${pid} (${name})`, { used, limit });
  const listeners = groups.filter(({ state }) => state === 'LISTEN');
  const cost = listeners.length > 0 && used >= limit && 'Its new clients are left waiting, or are closed unanswered.';
  return {
    rule: RULE,
    severity,
    summary: printable(sentences([...summary, cost])),
    fix: fix.replaceAll('PID', String(pid)),
    connections: [],
    count: 0,
    failedRequests: 0,
    service: name,
    role: listeners.length > 0 ? 'server' : 'client',
    firstSeenAt: at,
    lastSeenAt: at,
    links: listeners.map(({ server }) => ({ caller: null, server: formatEndpoint(server) })),
    stopped: null,
  };
}

/** Adds a finding for each such process that the report lacks. They come first, since they may explain the rest. */
export function withShortages(report: Report, { at, processes }: Pick<Inspection, 'at' | 'processes'>): Report {
  const told = new Set(report.findings.filter(({ rule }) => rule === RULE).map(({ service }) => service));
  const untold = processes.filter(({ name }) => !told.has(name)).flatMap((one) => shortageOf(one, at) ?? []);
  return { ...report, findings: [...untold, ...report.findings] };
}
