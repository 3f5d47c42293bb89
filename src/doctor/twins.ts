// Two captures of one connection lie in one place if they were imported under one service. It must still count once.
import type { Case } from '../store/index.js';
import { isCountedByFar, tellerAt } from './failures.js';

/** Its other record is in the same place, and is the one to go by, as it is for their failed requests. */
export function yieldsToTwin(one: Case): boolean {
  const { far, kind, role } = one;
  if (far?.far !== one || far.role !== role || far.kind?.site !== kind?.site) return false;
  const [own, other] = [tellerAt(one), tellerAt(far)];
  return own === 'far' || other === 'far' ? own === 'far' : isCountedByFar(one);
}

/** It adds nothing to its twin. Where the two differ, a rule that reads only one record may need either. */
export function repeatsTwin(one: Case): boolean {
  const { far, ending, requests } = one;
  return !!far && far.requests === requests && far.ending?.cause === ending?.cause && yieldsToTwin(one);
}
