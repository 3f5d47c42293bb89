import type { ConnectionPage } from '../../../src/model/api.js';
import { href, type Params } from '../lib/href.js';
import { getJson, usePolling, type Live } from '../lib/live.js';
import { continued, refreshed } from './search.js';

/** Back draws the list from this at once, so that the browser can return to the reader's place in it. */
let last: { url: string; data: ConnectionPage } | undefined;

export function usePage(params: Params): Live<ConnectionPage> & { url: string } {
  const url = href('/api/connections', params);
  async function load(signal: AbortSignal, held: ConnectionPage | undefined): Promise<ConnectionPage> {
    if (!held?.searchedTo) return refreshed(held, await getJson(url, signal));
    return continued(held, await getJson(href('/api/connections', { ...params, after: held.next }), signal));
  }
  const { data, error } = usePolling(url, load, ({ searchedTo }) => (searchedTo ? 0 : 300));
  if (data) last = { url, data };
  return { url, error, data: last?.url === url ? last.data : undefined };
}
