// In which order two packets of one sender left it, whichever the capture shows first.
import type { Segment } from './packet.js';
import { seqDistance } from './tcp-stream.js';

/** Ids that are further apart than this are random, or have wrapped. */
const MAX_ID_STEP = 1024;

export interface Mark {
  time: number;
  ipId: number;
  timestamp: number | undefined;
}

export const markOf = ({ time, ipId, options }: Segment): Mark => ({ time, ipId, timestamp: options.timestamp });

/** Above 0 if the segment left after the marked one, below if before, and 0 if it is that one. Undefined if nothing tells. */
export function orderOf({ ipId, options: { timestamp } }: Segment, mark: Mark): number | undefined {
  const ticks = timestamp === undefined || mark.timestamp === undefined ? 0 : seqDistance(timestamp, mark.timestamp);
  if (ticks !== 0) return ticks;
  if (ipId === 0 || mark.ipId === 0) return undefined;
  const step = ((ipId - mark.ipId) << 16) >> 16;
  return Math.abs(step) <= MAX_ID_STEP ? step : undefined;
}
