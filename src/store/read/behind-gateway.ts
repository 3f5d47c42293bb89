// A capture on a proxy's host has both of its sides, but nothing that ties a request to the one that was made for it.
// Only their times can: a proxy answers 502, 503 or 504 the moment that its upstream fails.
import { isLost } from '../../lifecycle/index.js';
import type { ConnectionRecord } from '../../model/records.js';
import { isLoopback, type CloseCause } from '../../model/terms.js';
import type { ConnectionRow } from '../connection-rows.js';
import { sql } from '../statements.js';
import type { Reading } from './reading.js';
import type { Leg } from './story.js';

const GATEWAY_STATUSES = [502, 503, 504];
const CAUSES: readonly CloseCause[] = ['connect_failed', 'client_aborted', 'server_aborted', 'server_reset'];
/** A proxy may answer first or close its upstream first. */
const SAME_MOMENT_MS = 25;
/** How many of the latest connections with each cause are looked through. */
const MAX_SEARCHED = 200;

/** The connection of the same capture whose failure best fits this gateway error. */
export function failedBehind(reading: Reading, front: Leg): ConnectionRecord | undefined {
  const { status, committedAt } = front.exchange;
  if (front.connection.source !== 'capture' || committedAt === null || !GATEWAY_STATUSES.includes(status ?? 0))
    return undefined;
  const query = `SELECT * FROM connections WHERE key IN (
      SELECT key FROM connections INDEXED BY connections_by_cause
      WHERE cause = @cause AND opened_at <= @at AND closed_at IS NOT NULL ORDER BY opened_at DESC LIMIT ${MAX_SEARCHED})
    AND abs(coalesce(shut_at, closed_at) - @at) <= ${SAME_MOMENT_MS}
    AND process = (SELECT process FROM connections WHERE key = @key)`;
  const apart = ({ shut_at, closed_at }: ConnectionRow): number => Math.abs((shut_at ?? closed_at!) - committedAt);
  const found = CAUSES.flatMap((cause) =>
    sql<ConnectionRow>(reading.db, query).all({ cause, at: committedAt, key: front.key }),
  )
    .sort((a, b) => apart(a) - apart(b))
    .find((row) => mayServe(reading, row, front));
  return found && reading.record(found);
}

function mayServe(reading: Reading, row: ConnectionRow, { connection: front, exchange }: Leg): boolean {
  const back = reading.record(row);
  // Neither another call of the same client, nor another caller of the same host.
  const fromProxy = back.client.address === front.server.address || isLoopback(back.client);
  if (!fromProxy && (back.client.address === front.client.address || back.server.address === front.server.address))
    return false;
  if (back.server.address === front.server.address && back.server.port === front.server.port) return false;
  if (back.ending?.cause === 'connect_failed') return back.openedAt >= exchange.startedAt;
  const last = reading.exchange(row.key, back, back.requests);
  const isSame = !!last && last.method === exchange.method && last.path === exchange.path;
  return isSame && isLost(last.outcome) && last.startedAt >= exchange.startedAt;
}
