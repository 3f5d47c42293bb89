import { workOf, type Lane } from './lanes.js';
import type { Span } from './span.js';

export interface Column {
  /** Its place, from 0. */
  index: number;
  /** The requests under way in it, as a share of those in the fullest. */
  height: number;
  failed: boolean;
}

/** The requests of `whole` in `count` columns of equal time. Empty ones are left out. */
export function densityOf(lanes: readonly Lane[], whole: Span, count: number): Column[] {
  const columns = new Map<number, Column>();
  const indexAt = (ms: number): number =>
    Math.min(count - 1, Math.floor(((ms - whole.fromMs) / (whole.toMs - whole.fromMs)) * count));
  for (const lane of lanes) {
    if (lane.kind !== 'exchange') continue;
    for (let index = indexAt(lane.fromMs), last = indexAt(workOf(lane).toMs); index <= last; index++) {
      const column = columns.get(index);
      // A failure is marked only where it ended, or one long one would hide all others.
      const failed = lane.exchange.failed && index === last;
      columns.set(index, { index, height: (column?.height ?? 0) + 1, failed: failed || !!column?.failed });
    }
  }
  const most = Math.max(...[...columns.values()].map(({ height }) => height));
  return [...columns.values()].map((column) => ({ ...column, height: column.height / most }));
}
