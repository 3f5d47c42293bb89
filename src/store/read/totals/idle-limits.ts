// After how long a caller, and the server that it calls, close an idle connection, by the newest ones that show it.
import type { Settings } from '../../../model/facts.js';
import type { IdleLimit, MapEdge } from '../../../model/groups.js';
import { listenerIdleLimit, poolIdleLimit } from '../../../model/idle-limit.js';
import type { ConnectionRecord } from '../../../model/records.js';
import type { Side } from '../../../model/terms.js';
import type { ConnectionRow } from '../../connection-rows.js';
import { readOwners } from '../owners.js';
import type { Reading } from '../reading.js';
import type { Surveyed } from './survey.js';

/** The newest connection of each kind that can tell. */
export class Witnesses {
  readonly #newest = new Map<string, Surveyed>();

  add(row: Surveyed): void {
    // One that never connected, or that only one end recorded, knows less than an older pair may.
    if (row.requests === 0) return;
    const kind = `${row.cause ?? row.state} ${row.farKey === null}`;
    if (row.openedAt >= (this.#newest.get(kind)?.openedAt ?? -Infinity)) this.#newest.set(kind, row);
  }

  /** Newest first. */
  get rows(): Surveyed[] {
    return [...this.#newest.values()].sort((a, b) => b.openedAt - a.openedAt);
  }
}

interface End {
  key: number;
  process: ConnectionRow['process'];
}

function endOf(row: Surveyed, side: Side): End | undefined {
  if (row.role === side) return row;
  return row.farRole === side ? { key: row.farKey!, process: row.farProcess! } : undefined;
}

const IDLE_CAUSES = { client: 'pool_idle_timeout', server: 'keep_alive_timeout' } as const;

/** The timer that it runs while idle, or that closed it. A hint can make that shorter than any setting. */
function timerOn({ wait, ending }: ConnectionRecord, side: Side): IdleLimit | undefined {
  const { setting = null, limit, setBy } = ending?.facts ?? {};
  if (ending?.cause === IDLE_CAUSES[side] && limit !== undefined) return { ms: limit, setting, setBy, inferred: false };
  if (side === 'server' || wait?.state !== 'idle_keep_alive' || !wait.deadline) return undefined;
  const { timer, timeoutMs, setBy: by } = wait.deadline;
  return { ms: timeoutMs, setting: timer, setBy: by, inferred: false };
}

function limitOf(reading: Reading, rows: readonly Surveyed[], side: Side): (IdleLimit & { seen: boolean }) | undefined {
  const ends = rows.flatMap((row) => endOf(row, side) ?? []);
  const [newest] = ends;
  if (!newest) return undefined;
  // An earlier process may have had the setting that has since been mended.
  for (const { key } of ends.filter(({ process }) => process === newest.process)) {
    const timer = timerOn(reading.recordAt(key), side);
    if (timer) return { ...timer, seen: true };
  }
  const { listener, pool } = readOwners(reading.db, newest.key);
  const settings: Settings = (side === 'server' ? listener : pool)?.settings ?? {};
  const set = side === 'server' ? listenerIdleLimit(settings) : poolIdleLimit(settings);
  return set && { ...set, inferred: false, seen: false };
}

/** What a server that was not recorded probably has. */
function deducedLimit(reading: Reading, rows: readonly Surveyed[]): (IdleLimit & { seen: boolean }) | undefined {
  const closed = rows.find(({ cause }) => cause === 'keep_alive_timeout');
  const record = closed && reading.recordAt(closed.key);
  const ms = record?.ending!.state === 'idle_keep_alive' ? record.ending.waitedMs : record?.lastIdleMs;
  return ms ? { ms: Number(ms.toPrecision(2)), setting: null, inferred: true, seen: true } : undefined;
}

export function idleLimits(reading: Reading, { rows }: Witnesses): Pick<MapEdge, 'idle' | 'serverClosesFirst'> {
  const client = limitOf(reading, rows, 'client');
  const server = limitOf(reading, rows, 'server') ?? deducedLimit(reading, rows);
  const shown = (limit: typeof client): IdleLimit | null =>
    limit ? { ms: limit.ms, setting: limit.setting, setBy: limit.setBy, inferred: limit.inferred } : null;
  // Settings alone do not tell: a client may follow the server's hint, and a server may wait past its setting.
  const outlasts = !!client && (client.ms === null || (!!server?.seen && client.ms >= server.ms!));
  return {
    idle: { client: shown(client), server: shown(server) },
    serverClosesFirst: outlasts && typeof server?.ms === 'number',
  };
}
