import { printable } from '../../model/format.js';
import { knowsBytes } from '../../model/samples.js';
import type { Connection } from '../../model/views.js';

type Cell = string | number | boolean | null | undefined;

/** Scripts read these by position too, so a new column goes last. */
const COLUMNS: Record<string, (connection: Connection) => Cell> = {
  id: (c) => c.id,
  source: (c) => c.source,
  role: (c) => c.role,
  service: (c) => c.service,
  protocol: (c) => c.protocol,
  clientAddress: (c) => c.client.address,
  clientPort: (c) => c.client.port,
  serverAddress: (c) => c.server.address,
  serverPort: (c) => c.server.port,
  openedAt: (c) => (c.lowerBounds ? null : c.openedAt),
  durationMs: (c) => (c.lowerBounds ? null : c.durationMs),
  requests: (c) => (c.lowerBounds ? null : c.requests),
  bytesToServer: (c) => (c.lowerBounds && !knowsBytes(c) ? null : c.bytesToServer),
  bytesToClient: (c) => (c.lowerBounds && !knowsBytes(c) ? null : c.bytesToClient),
  closedAt: (c) => c.close?.at,
  cause: (c) => c.close?.cause,
  by: (c) => c.close?.by,
  how: (c) => c.close?.how,
  inferred: (c) => c.close?.inferred,
  waitingState: (c) => c.waiting?.state,
  waitingOn: (c) => c.waiting?.on,
  explanation: (c) => (c.close ?? c.waiting)?.explanation,
  lastMethod: (c) => c.lastRequest?.method,
  lastPath: (c) => c.lastRequest?.path,
  lastStatus: (c) => c.lastRequest?.status,
  traceId: (c) => c.traceId,
};

// A spreadsheet set to split on semicolons starts a new cell after each, whatever the quotes say.
const FORMULA_START = /(^|;)(?=[\s"]*[=+\-@＝＋－＠])/g;

export const CSV_HEADER = `${Object.keys(COLUMNS).join(',')}\r\n`;

export function csvRow(connection: Connection): string {
  const cells = Object.values(COLUMNS).map((read) => csvCell(read(connection)));
  return `${cells.join(',')}\r\n`;
}

/** Quoted by RFC 4180, with an apostrophe before what a spreadsheet would run. */
export function csvCell(value: Cell): string {
  if (typeof value !== 'string') return String(value ?? '');
  const text = printable(value).replace(FORMULA_START, "$1'");
  return /[",;]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
