import type { JoinedTimeline } from '../../../src/model/api.js';
import { href, type Params } from '../lib/href.js';
import { getJson, usePolling, type Live } from '../lib/live.js';
import type { Query } from '../lib/location.js';
import { isFull, merge, nextFrom, PAGE, windowStart } from './pages.js';

/** Most connections fit in this, and need no second page. */
const FIRST_LOOK = 200;

/** A connection, kept current. Its exchanges are only ever added to, so a row keeps its place. */
export function useTimeline(id: string, query: Query): Live<JoinedTimeline> {
  async function load(signal: AbortSignal, held: JoinedTimeline | undefined): Promise<JoinedTimeline> {
    const get = (params: Params): Promise<JoinedTimeline> =>
      getJson(href(`/api/connections/${encodeURIComponent(id)}`, params), signal);

    if (held) {
      const from = nextFrom(held);
      if (!isFull(held)) return merge(held, await get({ from, limit: PAGE }), from);
      // It takes no more exchanges, but its sentence stays current.
      const { close, waiting, durationMs, requests, bytesToClient, bytesToServer } = await get({ limit: 1 });
      const moreExchanges = { ...held.moreExchanges, after: requests > held.exchanges.at(-1)!.number };
      return { ...held, close, waiting, durationMs, requests, bytesToClient, bytesToServer, moreExchanges };
    }
    if (query.from) return get({ from: query.from, limit: PAGE });
    const newest = await get({ limit: FIRST_LOOK });
    if (!newest.moreExchanges.before) return newest;
    return get({ from: windowStart(newest.requests, parseInt(query.row ?? '') || undefined), limit: PAGE });
  }

  return usePolling(`${id} ${query.from}`, load, (timeline) => {
    if (timeline.moreExchanges.after && !isFull(timeline)) return 0;
    return timeline.close || timeline.asOf ? 5000 : 400;
  });
}
