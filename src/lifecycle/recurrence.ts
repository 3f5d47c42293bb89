// Whether some trouble has stopped, or is only between two of its occasions.
import { LEAST_QUIET_MS, LONG_QUIET_MS, MIN_OCCASIONS, PROMPT_MS, QUIET_PAUSES } from './thresholds.js';

const RECENT_OCCASIONS = 20;

/** `quietMs` is how long traffic went on after the last of its `moments`. */
export function hasStopped(moments: readonly number[], quietMs: number, restarted: boolean): boolean {
  const sorted = moments.toSorted((a, b) => a - b);
  const pauses = sorted
    .slice(1)
    .map((at, index) => at - sorted[index]!)
    .filter((ms) => ms >= PROMPT_MS)
    .slice(-RECENT_OCCASIONS);
  if (quietMs <= Math.max(LEAST_QUIET_MS, QUIET_PAUSES * Math.max(0, ...pauses))) return false;
  return quietMs >= LONG_QUIET_MS || (restarted && pauses.length + 1 >= MIN_OCCASIONS);
}
