import { href, type Params } from '../lib/href.js';
import { getJson, usePolling, type Live } from '../lib/live.js';
import { continued, refreshed, type Listed, type Page } from './search.js';

/** One of the API's lists. */
export interface Listing<Row extends Listed> {
  /** As the route and its answer name the rows. */
  name: 'connections' | 'requests';
  noun: string;
  listed(row: Omit<Row, keyof Listed>): Listed;
  hrefOf(row: Row): string;
}

/** The page that was last loaded. On Back it is drawn at once, so that the browser can return to the reader's place. */
let last: { url: string; data: unknown } | undefined;

export function usePage<Row extends Listed>(listing: Listing<Row>, params: Params): Live<Page<Row>> & { url: string } {
  const { name } = listing;
  const url = href(`/api/${name}`, params);
  async function get(from: string, signal: AbortSignal): Promise<Page<Row>> {
    const { next, searchedTo, ...rest } = await getJson<Page<Row> & Record<typeof name, Row[]>>(from, signal);
    return { rows: rest[name].map((row) => ({ ...row, ...listing.listed(row) })), next, searchedTo };
  }
  async function load(signal: AbortSignal, held: Page<Row> | undefined): Promise<Page<Row>> {
    if (!held?.searchedTo) return refreshed(held, await get(url, signal));
    return continued(held, await get(href(`/api/${name}`, { ...params, after: held.next }), signal));
  }
  const { data, error } = usePolling(url, load, ({ searchedTo }) => (searchedTo ? 0 : 300));
  if (data) last = { url, data };
  return { url, error, data: last?.url === url ? (last.data as Page<Row>) : undefined };
}
