import type { Stroke } from '../../model/api.js';
import type { Connection } from '../../model/views.js';
import type { Database } from '../sqlite/index.js';
import { sql } from '../statements.js';

/** About as many as a row's small timeline can show apart. */
const MAX_STROKES = 40;

/** A connection's exchanges in outline: all of a few, or an even sample that includes the first and the last. */
export function readSketch(db: Database, { id, requests }: Connection): Stroke[] {
  const count = Math.min(requests, MAX_STROKES);
  const stride = count > 1 ? (requests - 1) / (count - 1) : 0;
  const numbers = Array.from({ length: count }, (_, index) => 1 + Math.round(index * stride));
  return sql<Stroke>(
    db,
    `SELECT start_us / 1000.0 AS startMs, (start_us + end_us) / 1000.0 AS endMs, status FROM exchanges
     WHERE connection = (SELECT key FROM connections WHERE id = ?) AND number IN (SELECT value FROM json_each(?))
     ORDER BY number`,
  ).all(id, JSON.stringify(numbers));
}
