import type { CloseCause, Closer, Role, Source, WaitingState } from './terms.js';

/** Which connections a query wants. All given fields must hold; within a list, any value may. */
export interface Filter {
  cause?: readonly CloseCause[];
  by?: readonly Closer[];
  role?: readonly Role[];
  source?: readonly Source[];
  state?: readonly ('open' | 'closed' | WaitingState)[];
  service?: string;
  /** At either end. */
  port?: number;
  /** Some exchange's path contains this text. */
  path?: string;
  /** Some exchange's status lies in this range. With `path`, the same exchange's. */
  status?: { from: number; to: number };
  /** It was open at some moment in this span of epoch milliseconds. */
  since?: number;
  until?: number;
  /** It closed before this. With `since`, it closed within that span. */
  closedBefore?: number;
  /** It closed after idling for a time in this range; `to` is exclusive. */
  idleMs?: { from: number; to: number };
  /** It did, or did not, carry more than one request. */
  reused?: boolean;
  /** A connection id, the start of one, or a trace id. */
  search?: string;
}
