// Connections as rows, for `list`, `open` and `show`.
import { formatDuration, formatEndpoint, formatNumber } from '../model/format.js';
import { formatAge } from '../model/socket-words.js';
import type { Connection } from '../model/views.js';
import type { Column } from './table.js';
import { styled, type Span } from './terminal.js';

const UNKNOWN = '?';

/** UTC, as everywhere else. The date is left out for today. */
export function clock(iso: string): string {
  const today = iso.startsWith(new Date().toISOString().slice(0, 10));
  return iso.slice(today ? 11 : 0, 19).replace('T', ' ');
}

/** A cause or a waiting state. A question mark follows a cause that was deduced. */
export function outcome({ close, waiting }: Connection): Span {
  if (!close) return styled('cyan', `open: ${waiting?.state ?? 'unknown'}`);
  return styled(close.routine ? undefined : 'red', close.cause + (close.inferred ? '?' : ''));
}

export const explanation = ({ close, waiting, asOf, gaps }: Connection): string =>
  (close ?? waiting)?.explanation ??
  (asOf && gaps === 0
    ? `It was open at ${asOf}. Nothing later is known of it.`
    : 'It is open. What it waits for is unknown, because records were dropped.');

function timer({ waiting, lowerBounds }: Connection): Span {
  if (!waiting) return '';
  if (lowerBounds) return UNKNOWN;
  if (!waiting.deadline) return styled('yellow', 'no timer');
  const leftMs = Date.parse(waiting.deadline.at) - Date.parse(waiting.since) - waiting.waitedMs;
  return leftMs < 0 ? styled('yellow', 'overdue') : formatDuration(leftMs);
}

const id: Column<Connection> = { title: 'ID', cell: (c) => styled('bold', c.id) };
const service: Column<Connection> = { title: 'SERVICE', cell: (c) => c.service, most: 20, spare: 5 };
const client: Column<Connection> = { title: 'CLIENT', cell: (c) => formatEndpoint(c.client), spare: 3 };
const server: Column<Connection> = { title: 'SERVER', cell: (c) => formatEndpoint(c.server), spare: 2 };
const requests: Column<Connection> = {
  title: 'REQS',
  cell: (c) => (c.lowerBounds ? UNKNOWN : formatNumber(c.requests)),
  right: true,
};

export const LIST_COLUMNS: Column<Connection>[] = [
  id,
  { title: 'OPENED UTC', cell: (c) => (c.lowerBounds ? UNKNOWN : clock(c.openedAt)), spare: 1 },
  service,
  client,
  server,
  requests,
  { title: 'LASTED', cell: (c) => formatAge(c, c.durationMs), right: true },
  { title: 'BY', cell: (c) => c.close?.by ?? '' },
  { title: 'CAUSE', cell: outcome },
  { title: 'WHY', cell: explanation, rest: true, spare: 4 },
];

export const OPEN_COLUMNS: Column<Connection>[] = [
  id,
  service,
  client,
  server,
  requests,
  { title: 'STATE', cell: (c) => styled('cyan', c.waiting?.state ?? 'unknown') },
  { title: 'WAITS ON', cell: (c) => c.waiting?.on ?? '' },
  { title: 'FOR', cell: (c) => (c.waiting ? formatAge(c, c.waiting.waitedMs) : ''), right: true },
  { title: 'ENDS IN', cell: timer, right: true },
];
