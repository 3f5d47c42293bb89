// Whether some trouble has stopped, or is only between two of its occasions.
import { PROMPT_MS } from './thresholds.js';

/** A silence must be this many times its longest recent pause. */
const PAUSES = 3;
const RECENT_OCCASIONS = 20;
/** Fewer occasions give no pace to go by. */
const MIN_OCCASIONS = 3;
/** Without a known pace and a restart, only this long a silence tells. */
const LONG_QUIET_MS = 900_000;
const LEAST_QUIET_MS = 1000;

/** `quietMs` is how long traffic went on after the last of its `moments`. */
export function hasStopped(moments: readonly number[], quietMs: number, restarted: boolean): boolean {
  const sorted = moments.toSorted((a, b) => a - b);
  const pauses = sorted
    .slice(1)
    .map((at, index) => at - sorted[index]!)
    .filter((ms) => ms >= PROMPT_MS)
    .slice(-RECENT_OCCASIONS);
  if (quietMs <= Math.max(LEAST_QUIET_MS, PAUSES * Math.max(0, ...pauses))) return false;
  return quietMs >= LONG_QUIET_MS || (restarted && pauses.length + 1 >= MIN_OCCASIONS);
}
