// The processes that write a store, and whether each still lives.
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { codeOf } from '../model/errors.js';
import { stopSignal, type Exit } from '../model/exit.js';
import type { Shortfall } from '../model/imported.js';
import type { Stall } from '../model/stall.js';
import type { Database } from './sqlite/index.js';
import { sql } from './statements.js';

export const HEARTBEAT_MS = 1000;
/** Long enough that a busy disk or a locked file does not make a live process look dead. */
const SILENCE_MS = 15_000;

export interface ProcessRow {
  key: number;
  tag: string;
  service: string;
  command: string;
  host: string;
  pid: number;
  pid_space: string;
  pid_birth: string | null;
  started_at: number;
  heartbeat_at: number;
  stopped_at: number | null;
  dropped_records: number;
  dropped_spans: number;
  drop_reason: string | null;
  imported_at: number | null;
  shortfall: Shortfall | null;
  sample_ratio: number | null;
  stall: string | null;
  exit: string | null;
}

/** `unrecorded`: its recorder was closed, but it runs on. `silent`: all that is known is that its heartbeat stopped. */
export type Liveness = 'alive' | 'unrecorded' | 'gone' | 'silent';

function attempt(read: () => string): string | null {
  try {
    return read();
  } catch {
    return null;
  }
}

let ownSpace: string | undefined;

/** Equal for two processes that mean the same process by a pid: one boot of one kernel, one pid namespace. */
export function pidSpace(): string {
  const linux = (): string =>
    `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()} ${readlinkSync('/proc/self/ns/pid')}`;
  return (ownSpace ??= attempt(linux) ?? hostname());
}

/** The fields of /proc/PID/stat, from the process's state on. */
function statFields(pid: number): string[] {
  const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
  return stat.slice(stat.lastIndexOf(')') + 2).split(' ');
}

/** The kernel's start time for a pid, `dead` for a zombie, or null where that cannot be read. */
export function pidBirth(pid: number): string | null {
  return attempt(() => {
    const fields = statFields(pid);
    return fields[0] === 'Z' ? 'dead' : fields[19]!;
  });
}

function pidExists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}

export function livenessOf(row: ProcessRow, now: number): Liveness {
  const running = row.stopped_at === null ? 'alive' : 'unrecorded';
  if (row.pid_space === pidSpace()) {
    if (!pidExists(row.pid)) return 'gone';
    // A process that is seen to exist is alive whatever its heartbeat: it may be stopped, or its disk full.
    const birth = pidBirth(row.pid);
    if (birth !== null && row.pid_birth !== null) return birth === row.pid_birth ? running : 'gone';
  }
  return now - row.heartbeat_at > SILENCE_MS ? 'silent' : running;
}

/** The processes that have connections still being traced, by key, with what has become of each. */
export function tracingProcesses(db: Database, now: number): Map<number, Liveness> {
  const rows = sql<ProcessRow>(
    db,
    'SELECT * FROM processes WHERE key IN (SELECT process FROM connections WHERE done_at IS NULL)',
  ).all();
  return new Map(rows.map((row) => [row.key, livenessOf(row, now)]));
}

export const isDead = (liveness: Liveness | undefined): boolean => liveness === 'gone' || liveness === 'silent';

/** What is known of how a process ended. Ask only of one that has. */
export function exitOf(row: ProcessRow): Exit | undefined {
  const exit = row.exit === null ? undefined : (JSON.parse(row.exit) as Exit);
  if (!exit || exit.code !== undefined || exit.killedBy) return exit;
  // Only a signal was recorded, so the process ended at its last heartbeat, if that signal is what stopped it.
  const lasted = { ...exit, at: Math.max(exit.at, row.heartbeat_at) };
  return stopSignal(lasted) && lasted;
}

/** As of its last heartbeat. */
export const lastStallOf = ({ stall }: ProcessRow): Stall | undefined =>
  stall === null ? undefined : (JSON.parse(stall) as Stall);

/** The stall that a live process is in. */
export function stallOf(row: ProcessRow, now: number): Stall | undefined {
  const dueAt = row.heartbeat_at + HEARTBEAT_MS;
  // A stopped process cannot say so itself.
  if (now > dueAt && row.pid_space === pidSpace() && /^[Tt]$/.test(attempt(() => statFields(row.pid)[0]!) ?? '')) {
    return { at: dueAt, ms: now - dueAt, kind: 'paused' };
  }
  const stall = lastStallOf(row);
  if (!stall) return undefined;
  const ms = Math.max(stall.ms, Math.min(now, dueAt) - stall.at);
  return { ...stall, ms, request: stall.request && { ...stall.request, ms: stall.request.ms + ms - stall.ms } };
}
