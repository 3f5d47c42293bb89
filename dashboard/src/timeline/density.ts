import { hasFailed, type Lane } from './lanes.js';
import type { Span } from './span.js';

export interface Column {
  /** Its place, from 0. */
  index: number;
  /** The requests that began in it, as a share of those in the fullest. */
  height: number;
  failed: boolean;
}

/** The requests of `whole` in `count` columns of equal time. Empty ones are left out. */
export function densityOf(lanes: readonly Lane[], whole: Span, count: number): Column[] {
  const columns = new Map<number, Column>();
  for (const lane of lanes) {
    if (lane.kind !== 'exchange') continue;
    const index = Math.min(count - 1, Math.floor(((lane.fromMs - whole.fromMs) / (whole.toMs - whole.fromMs)) * count));
    const column = columns.get(index) ?? { index, height: 0, failed: false };
    columns.set(index, { index, height: column.height + 1, failed: column.failed || hasFailed(lane) });
  }
  const most = Math.max(...[...columns.values()].map(({ height }) => height));
  return [...columns.values()].map((column) => ({ ...column, height: column.height / most }));
}
