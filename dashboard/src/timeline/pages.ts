// A long timeline comes in pages, and a live one is asked only for its tail.
import type { JoinedTimeline } from '../../../src/model/api.js';
import type { Exchange } from '../../../src/model/views.js';

export const PAGE = 1000;
/** How many requests a connection's view starts with. */
export const WINDOW = 10_000;
/** The view of a live connection may grow to this many requests. */
const MOST = 2 * WINDOW;
/** The newest requests are always read again, since an upstream request can be joined to one after it has ended. */
const TAIL = 20;

/** A page of requests that are read again because one of them had not ended. */
export const STRAGGLERS = 200;

/** The first request to show: one that puts `anchor` on the first page, or else that of the newest ones. */
export function windowStart(requests: number, anchor?: number): number {
  if (anchor === undefined) return Math.max(1, requests - WINDOW + 1);
  const last = Math.min(anchor, requests);
  return last <= PAGE ? 1 : last - PAGE / 2;
}

/** Whether that request is among those held, or would be if it had been kept. */
export const covers = ({ exchanges, moreExchanges }: JoinedTimeline, number: number): boolean =>
  !(moreExchanges.before && number < (exchanges[0]?.number ?? Infinity)) &&
  !(moreExchanges.after && number > (exchanges.at(-1)?.number ?? 0));

export const isFull = ({ exchanges }: JoinedTimeline): boolean => exchanges.length >= MOST;

/** Where the next page starts: after what is held, or at the first exchange that may have changed. */
export function nextFrom(held: JoinedTimeline): number {
  const { exchanges, moreExchanges } = held;
  const last = exchanges.at(-1)?.number ?? 0;
  if (moreExchanges.after) return last + 1;
  const recent = exchanges.slice(-PAGE / 2);
  return Math.min(recent.find(mayChange)?.number ?? Infinity, exchanges.slice(-TAIL)[0]?.number ?? 1);
}

const mayChange = ({ outcome, keepAlive, incomplete }: Exchange): boolean =>
  !incomplete && (outcome === 'pending' || (outcome === 'answered' && !keepAlive));

/** A stream can outlast thousands of later ones. Those too old for the tail are read again in turn, a page at a time. */
export function nextStraggler(held: JoinedTimeline, previous = -STRAGGLERS): number | undefined {
  const tail = isFull(held) ? Infinity : nextFrom(held);
  const old = held.exchanges.filter(
    ({ number, outcome, incomplete }) => outcome === 'pending' && !incomplete && number < tail,
  );
  return (old.find(({ number }) => number >= previous + STRAGGLERS) ?? old[0])?.number;
}

/** `page` is newer than `held` in all that both have. */
export function merge(held: JoinedTimeline, page: JoinedTimeline): JoinedTimeline {
  const [first, last] = [page.exchanges[0]?.number ?? Infinity, page.exchanges.at(-1)?.number ?? Infinity];
  const around = <T>(old: T[], fresh: T[], numberOf: (item: T) => number | undefined): T[] => [
    ...old.filter((item) => numberOf(item)! < first),
    ...fresh,
    ...old.filter((item) => numberOf(item)! > last),
  ];
  const joined = new Map([...held.joined, ...page.joined].map((connection) => [connection.id, connection]));
  const exchanges = around(held.exchanges, page.exchanges, ({ number }) => number);
  const [accept, ...events] = page.events;
  const isTail = (exchanges.at(-1)?.number ?? Infinity) <= last;
  return {
    ...page,
    exchanges,
    events: [accept!, ...around(held.events, events, ({ exchange }) => exchange)].sort(
      (a, b) => a.offsetMs - b.offsetMs,
    ),
    joinedExchanges: around(held.joinedExchanges, page.joinedExchanges, ({ of }) => of),
    joined: [...joined.values()],
    moreExchanges: { before: held.moreExchanges.before, after: (isTail ? page : held).moreExchanges.after },
  };
}

/** In order: the failed requests that are held, and those that the store knows of. */
export function failuresOf({ exchanges }: JoinedTimeline, known: readonly number[]): number[] {
  const held = exchanges.filter(({ failed }) => failed).map(({ number }) => number);
  return [...new Set([...held, ...known])].sort((a, b) => a - b);
}

/** The next or the previous of these numbers, going round at the ends. */
export function neighbour(numbers: readonly number[], from: number | undefined, step: 1 | -1): number | undefined {
  const ordered = step === 1 ? numbers : numbers.toReversed();
  return ordered.find((number) => from !== undefined && (number - from) * step > 0) ?? ordered[0];
}
