import { useRef } from 'preact/hooks';
import type { JoinedTimeline } from '../../../src/model/api.js';
import type { Highlights } from '../../../src/model/chain.js';
import { href, type Params } from '../lib/href.js';
import { getJson, usePolling, type Live } from '../lib/live.js';
import { isFull, merge, nextFrom, nextStraggler, PAGE, STRAGGLERS, windowStart } from './pages.js';

/** Most connections fit in this, and need no second page. */
const FIRST_LOOK = 200;

const pathOf = (id: string): string => `/api/connections/${encodeURIComponent(id)}`;

/** The last answer stays until the next question has one, so that the page keeps its place and its focus. */
function useSteady<T>(live: Live<T>): Live<T> {
  const last = useRef<T | undefined>(undefined);
  last.current = live.data ?? last.current;
  return { ...live, data: last.current };
}

/**
 * Once the page leads with a request it keeps to it, so that a newer failure does not take the page from its reader.
 */
export function useHighlights(id: string, request: string | undefined): Live<Highlights> {
  const load = (signal: AbortSignal, held: Highlights | undefined): Promise<Highlights> =>
    getJson(href(`${pathOf(id)}/highlights`, { request: request ?? held?.focus?.number }), signal);
  return useSteady(usePolling(`${id} ${request}`, load, ({ focus }) => (focus?.outcome === 'pending' ? 400 : 2000)));
}

/** A connection, kept current, from request `from` or around `anchor`. Exchanges are only added, so a row keeps its place. */
export function useTimeline(id: string, from: string | undefined, anchor: number | undefined): Live<JoinedTimeline> {
  let straggler: number | undefined;

  async function load(signal: AbortSignal, held: JoinedTimeline | undefined): Promise<JoinedTimeline> {
    const get = (params: Params): Promise<JoinedTimeline> => getJson(href(pathOf(id), params), signal);

    if (held) {
      const isLoading = held.moreExchanges.after && !isFull(held);
      straggler = isLoading ? undefined : nextStraggler(held, straggler);
      if (straggler) held = merge(held, await get({ from: straggler, limit: STRAGGLERS }));
      // A full timeline takes no more exchanges, but its connection's sentence stays current.
      const tail = isFull(held)
        ? { from: held.exchanges.at(-1)!.number, limit: 1 }
        : { from: nextFrom(held), limit: PAGE };
      return merge(held, await get(tail));
    }
    if (from) return get({ from, limit: PAGE });
    const newest = await get({ limit: FIRST_LOOK });
    if (!newest.moreExchanges.before) return newest;
    return get({ from: windowStart(newest.requests, anchor), limit: PAGE });
  }

  return useSteady(
    usePolling(`${id} ${from} ${anchor}`, load, (timeline) => {
      if (timeline.moreExchanges.after && !isFull(timeline)) return 0;
      return (timeline.close || timeline.asOf) && !straggler ? 5000 : 400;
    }),
  );
}
