// A long timeline comes in pages, and a live one is asked only for its tail.
import type { JoinedTimeline } from '../../../src/model/api.js';

export const PAGE = 1000;
/** How many requests a connection's view starts with. */
export const WINDOW = 10_000;
/** A live one may grow to this many. */
const MOST = 2 * WINDOW;
/** An upstream request can be joined to an exchange a moment after that has ended. */
const TAIL = 20;

/** The first request to show: the newest ones, unless the selected one is older. */
export const windowStart = (requests: number, selected = Infinity): number =>
  Math.max(1, Math.min(requests - WINDOW + 1, selected - TAIL));

export const isFull = ({ exchanges }: JoinedTimeline): boolean => exchanges.length >= MOST;

/** Where the next page starts: after what is held, or at the first exchange that may have changed. */
export function nextFrom(held: JoinedTimeline): number {
  const { exchanges, moreExchanges } = held;
  const last = exchanges.at(-1)?.number ?? 0;
  if (moreExchanges.after) return last + 1;
  const recent = exchanges.slice(-PAGE / 2);
  const unfinished = recent.find(({ keepAlive, incomplete }) => !keepAlive && !incomplete)?.number ?? Infinity;
  return Math.min(unfinished, exchanges.slice(-TAIL)[0]?.number ?? 1);
}

/** `page` starts at exchange `from`, and is newer than `held` in all that both have. */
export function merge(held: JoinedTimeline, page: JoinedTimeline, from: number): JoinedTimeline {
  const joined = new Map([...held.joined, ...page.joined].map((connection) => [connection.id, connection]));
  const earlier = held.events.filter(({ exchange }) => exchange !== undefined && exchange < from);
  const [accept, ...events] = page.events;
  return {
    ...page,
    exchanges: [...held.exchanges.filter(({ number }) => number < from), ...page.exchanges],
    events: [accept!, ...earlier, ...events].sort((a, b) => a.offsetMs - b.offsetMs),
    joinedExchanges: [...held.joinedExchanges.filter(({ of }) => of < from), ...page.joinedExchanges],
    joined: [...joined.values()],
    moreExchanges: { before: held.moreExchanges.before, after: page.moreExchanges.after },
  };
}
