// Totals of a recording, grouped: what `top`, the grouped tables and the map show. Fields may be added, never renamed.
import { formatShare } from './format.js';
import type { SetBy } from './set-by.js';

export const GROUPINGS = ['client', 'server', 'route', 'cause', 'state', 'service', 'site'] as const;
export type Grouping = (typeof GROUPINGS)[number];

export const GROUP_ORDERS = ['connections', 'requests', 'failed', 'open'] as const;
export type GroupOrder = (typeof GROUP_ORDERS)[number];

export interface Totals {
  connections: number;
  open: number;
  /** The connections that carried more than one request. */
  reused: number;
  requests: number;
  failed: number;
  /** The connections that were open before they were recorded. With any, `reused`, `requests` and `failed` are minimums. */
  joinedLate: number;
}

export interface Group extends Totals {
  /** An address, a host and port, a route, a cause, a state, a service, or a `file:line`. */
  key: string;
  /** Whose it is: the service at that address or with that line, or the service or host that serves that route. */
  owner: string | null;
  /** What to add to the query's own filters, to list its connections or requests. */
  filter: Record<string, string>;
}

/** Which figures are scaled up from a sample. */
export interface Estimated {
  /** All but `failed`. */
  totals: boolean;
  failed: boolean;
}

export interface Top {
  groups: Group[];
  /** How many further groups there are. */
  more: number;
  estimated: Estimated;
}

export interface MapNode {
  /** Its kind, a colon and its name. */
  id: string;
  /** A `service` was recorded, and a `host` only called or watched. `clients` stands for all other callers. */
  kind: 'service' | 'host' | 'clients';
  name: string;
}

/** After how long one side closes an idle connection. */
export interface IdleLimit {
  /** Null where it is known to have no such timer. */
  ms: number | null;
  setting: string | null;
  setBy?: SetBy;
  /** That side was not recorded, and its closes suggest this. */
  inferred: boolean;
}

export interface MapEdge extends Totals {
  from: string;
  to: string;
  /** Each `address:port` that was called. */
  servers: string[];
  /** Of the newest process on each side, where known. */
  idle: { client: IdleLimit | null; server: IdleLimit | null };
  /** The client keeps idle connections for longer than the server does, so a request can cross a close. */
  serverClosesFirst: boolean;
  filter: Record<string, string>;
}

export interface ServiceMap {
  nodes: MapNode[];
  /** Those with failures first, then the busiest. */
  edges: MapEdge[];
  /** How many further edges there are. */
  more: number;
  estimated: Estimated;
}

export function explainEstimate({ totals, failed }: Estimated): string | undefined {
  if (!totals && !failed) return undefined;
  const exact = failed ? (totals ? '' : ' The others are exact.') : ' Failures are exact.';
  return `The recording is large, so figures with ~ are scaled up from an even sample, and a small group may be missing.${exact}`;
}

/** `text` is `count` as it would be shown if nothing had been missed. */
export const asMinimum = ({ joinedLate }: Totals, count: number, text: string): string =>
  joinedLate === 0 ? text : count > 0 ? `≥ ${text}` : '?';

/** Empty where no request was seen. */
export const reuseOf = (totals: Totals): string =>
  totals.requests > 0 ? asMinimum(totals, totals.reused, formatShare(totals.reused, totals.connections)) : '';

/** A scaled count claims no more digits than its sample can give. */
export const roughly = (count: number): number => Number(count.toPrecision(2));

/** A path with what look like ids taken out, which says more than many paths that differ in them. */
export const asRoute = (path: string): string => path.replace(/(?<=\/)(?:\d+|[\da-f-]{24,})(?=\/|$)/gi, ':id');
