// Where a connection was recorded at both ends, what one end saw beats what the other deduced.
import type { Side } from '../model/terms.js';
import type { Case } from '../store/index.js';

/** The record that was made inside that side: this one, or its other end's. */
export const endIn = (one: Case, side: Side): Case | undefined => [one, one.far].find((end) => end?.role === side);

/** The record that knows most about that side. */
export const bestOn = (one: Case, side: Side): Case => endIn(one, side) ?? one;

/** The record of the end that closed, which alone knows why. */
export const closingEnd = (one: Case): Case | undefined =>
  [one, one.far].find((end) => end?.ending && end.ending.by === end.role);

/** Whether a test passes for this record, and also for the one made inside `side` where there is one. */
export const agreed =
  (side: Side, test: (one: Case) => boolean) =>
  (one: Case): boolean =>
    test(one) && test(bestOn(one, side));
