// What the map says of an edge.
import { formatDuration, formatTimeout } from '../../../src/model/format.js';
import type { IdleLimit, MapEdge } from '../../../src/model/groups.js';
import { whoSet } from '../../../src/model/set-by.js';
import type { Finding } from '../../../src/model/views.js';

export type Health = 'trouble' | 'warning' | 'routine';

/** A node's id is its kind, a colon and its name. */
export const nameOf = (id: string): string => id.slice(id.indexOf(':') + 1);

export function findingsOn({ from, servers }: MapEdge, findings: readonly Finding[]): Finding[] {
  const caller = from.startsWith('service:') ? nameOf(from) : null;
  return findings.filter(({ links }) => links.some((link) => link.caller === caller && servers.includes(link.server)));
}

export function healthOf(edge: MapEdge, findings: readonly Finding[]): Health {
  const current = findings.filter(({ stopped }) => !stopped).map(({ severity }) => severity);
  if (edge.failed > 0 || current.includes('error')) return 'trouble';
  return edge.serverClosesFirst || current.includes('warning') ? 'warning' : 'routine';
}

export function idleText(limit: IdleLimit | null): string {
  if (!limit) return 'unknown';
  if (limit.ms === null) return 'none';
  return limit.inferred ? `about ${formatDuration(limit.ms)}` : formatTimeout(limit.ms);
}

/** Where that limit comes from. */
export function idleSource(limit: IdleLimit | null): string {
  if (!limit) return '';
  if (limit.setBy === 'hint') return 'from the server’s hint';
  if (limit.setting === null) return 'going by its closes';
  return limit.setting + (limit.ms === null ? ' is not set' : whoSet({ setting: limit.setting, setBy: limit.setBy }));
}
