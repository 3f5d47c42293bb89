// Requests that went well at a place. One of them can refute what a failure suggests.
import type { ExchangeRecord } from '../model/records.js';
import type { Case } from '../store/index.js';
import type { Place } from './rule.js';
import { healthyAround } from './traits.js';
import { methodAndRoute } from './words.js';

interface Precedent {
  one: Case;
  exchange: ExchangeRecord;
}

const known = new WeakMap<Place['all'], Precedent[]>();

/** A bounded sample, read once for all rules, and only when one has something to check. */
export function precedents(place: Place): Precedent[] {
  if (!known.has(place.all)) {
    const samples = healthyAround({ ...place, failures: [] });
    known.set(
      place.all,
      samples.map(({ one, exchange }) => ({ one, exchange: exchange! })),
    );
  }
  return known.get(place.all)!;
}

/** Only a server's framework knows its routes, so elsewhere a segment with a digit is taken for an id. */
export const shapeOf = (exchange: ExchangeRecord | undefined): string =>
  methodAndRoute(exchange)?.replace(/(?<=\/)[^/]*\d[^/]*/g, ':id') ?? '';

/** The same request, answered with the same status. */
export const responseKey = (exchange: ExchangeRecord | undefined): string => `${shapeOf(exchange)} ${exchange?.status}`;
