// The server gives up a long search part of the way, and says how far it came. These put its answers together.

export const PAGE_ROWS = 50;

/** A row of any list. Its `key` is also the `after` of the page that follows it. */
export interface Listed {
  key: string;
  /** The time that the list is ordered by. */
  at: string;
}

export interface Page<Row extends Listed> {
  rows: Row[];
  next: string | null;
  searchedTo: string | null;
}

function onePage<Row extends Listed>(page: Page<Row>): Page<Row> {
  const { rows, searchedTo } = page;
  if (rows.length < PAGE_ROWS + (searchedTo ? 0 : 1)) return page;
  return { rows: rows.slice(0, PAGE_ROWS), next: rows[PAGE_ROWS - 1]!.key, searchedTo: null };
}

/** `more` goes on from where `held` stopped. */
export const continued = <Row extends Listed>(held: Page<Row>, more: Page<Row>): Page<Row> =>
  onePage({ ...more, rows: [...held.rows, ...more.rows] });

/** `fresh` is the page asked for again. What lies beyond its reach is taken from `held`, not searched for anew. */
export function refreshed<Row extends Listed>(held: Page<Row> | undefined, fresh: Page<Row>): Page<Row> {
  const { searchedTo } = fresh;
  if (!held || searchedTo === null) return onePage(fresh);
  const keys = new Set(fresh.rows.map(({ key }) => key));
  const older = held.rows.filter(({ key, at }) => at <= searchedTo && !keys.has(key));
  // A full page that ends within the fresh answer's reach knows nothing of what lies beyond it.
  if (older.length === 0 && held.next !== null) return onePage(fresh);
  return onePage({ ...held, rows: [...fresh.rows, ...older] });
}
