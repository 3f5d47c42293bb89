import type { Facts } from './facts.js';
import type { ConnectionRecord, EndingRecord } from './records.js';
import type { CloseCause } from './terms.js';

/** An ending that starts at `at`, with what the connection was doing then. */
export function beginEnding({ wait, lastByteAt, openedAt }: ConnectionRecord, at: number): EndingRecord {
  return {
    cause: 'unknown',
    inferred: false,
    facts: {},
    by: 'unknown',
    how: 'none',
    shutAt: null,
    state: wait?.state ?? null,
    waitedMs: wait && Math.max(0, at - wait.since),
    silenceMs: Math.max(0, at - (lastByteAt ?? openedAt)),
  };
}

/** Closes a record whose source will never do so. A close that was already on the wire keeps its own cause. */
export function abandon(
  record: ConnectionRecord,
  at: number,
  cause: CloseCause,
  inferred: boolean,
  facts: Facts,
): void {
  const closedAt = Math.max(at, record.wait?.since ?? record.openedAt);
  if (!record.ending || record.ending.how === 'none' || record.ending.cause === 'unknown') {
    const own = cause === 'process_exited' && record.role !== 'observer' ? record.role : 'unknown';
    const { by, how, shutAt } = record.ending?.shutAt
      ? record.ending
      : ({ by: own, how: 'none', shutAt: null } as const);
    record.ending = { ...beginEnding(record, closedAt), cause, inferred, facts, by, how, shutAt };
  }
  record.closedAt = closedAt;
  record.wait = null;
}

/** Closes a record that is known to be closed, though the record of its close was dropped. */
export function markCloseLost(record: ConnectionRecord): void {
  record.gaps++;
  // What it last waited for says nothing about how it ended.
  const lastSeen = Math.max(record.wait?.since ?? 0, record.lastByteAt ?? 0);
  record.wait = null;
  abandon(record, lastSeen, 'unknown', false, { detail: 'the record of its close was dropped' });
}
