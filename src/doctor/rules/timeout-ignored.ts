import { finishedAt, isLost } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import { formatCount, formatTimeout } from '../../model/format.js';
import type { ExchangeRecord } from '../../model/records.js';
import { whoSet } from '../../model/set-by.js';
import type { Case } from '../../store/index.js';
import { groupBy, sum } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asOfNote, listSites, routes, upTo } from '../words.js';

/** A listener may log or clean up before it closes the socket. */
const GRACE_MS = 1000;
/** The newest connections whose requests are read. */
const MAX_READ = 2000;

interface Overrun {
  one: Case;
  exchange: ExchangeRecord;
  fired: NonNullable<Facts['timerFired']>;
  /** How long the request went on after that. */
  ms: number;
}

function overrunsOn(one: Case, { details, stuckAfterMs }: Place): Overrun[] {
  return details.inDoubt(one).flatMap((exchange) => {
    const fired = exchange.facts?.timerFired;
    if (!fired) return [];
    const ms = Math.min(finishedAt(one, exchange) ?? Infinity, one.asOf) - fired.at;
    // A listener that lets a stream go on through a pause has made a choice.
    const wentOn = exchange.outcome === 'answered' || one.asOf - (one.stay?.silenceMs ?? 0) > fired.at + GRACE_MS / 10;
    if (fired.heard && (exchange.committedAt ?? Infinity) < fired.at && wentOn) return [];
    // An agent's timeout is often meant only for idle sockets, so it takes a real hang to hold that against it.
    const forIdle = !fired.heard && fired.setting === 'agent.timeout';
    if (forIdle && exchange.outcome === 'answered') return [];
    return ms >= (forIdle ? Math.max(GRACE_MS, stuckAfterMs) : GRACE_MS) ? { one, exchange, fired, ms } : [];
  });
}

function fix({ one, exchange, fired }: Overrun, sites: string): string {
  const why = 'A timeout only emits an event.';
  if (exchange.streamId !== null)
    return `${why} Have the stream's 'timeout' listener ${one.role === 'server' ? 'answer, or ' : ''}call stream.close(NGHTTP2_CANCEL).`;
  if (one.role === 'server')
    return `${why} Once the server, the request or the response has a 'timeout' listener, Node leaves the socket to it: answer there, or call socket.destroy().`;
  const request = `the request${sites && ` at ${sites}`}`;
  const listen = fired.heard
    ? `Call req.destroy() in the 'timeout' listener of ${request}`
    : `Give ${request} a 'timeout' listener that calls req.destroy()`;
  return `${why} ${listen}, or pass signal: AbortSignal.timeout(ms), which closes the socket by itself.`;
}

function describe({ name, role, stuckAfterMs }: Place, overruns: readonly Overrun[]): Diagnosis {
  const last = overruns.at(-1)!;
  const { fired } = last;
  const requests = (some: readonly Overrun[]): string =>
    formatCount(Math.round(sum(some.map(({ one }) => one.weight))), 'request');
  const fates = groupBy(overruns, ({ exchange }) => (isLost(exchange.outcome) ? 'lost' : exchange.outcome)).map(
    (alike) => {
      const { outcome } = alike[0].exchange;
      const time = upTo(alike.map(({ ms }) => ms));
      if (outcome === 'pending') return `The wait of ${requests(alike)} has gone on for ${time} since.`;
      return `${requests(alike)} ${outcome === 'answered' ? 'got an answer' : 'ended unanswered'} ${time} later.`;
    },
  );
  const cases = [...new Set(overruns.map(({ one }) => one))];
  const own = new Set(overruns.map(({ one, exchange }) => `${one.id} ${exchange.number}`));
  const hangs = overruns.some(({ exchange, ms }) => exchange.outcome === 'pending' && ms >= stuckAfterMs);
  return {
    severity: hangs ? 'error' : 'warning',
    summary: [
      `A timeout of ${formatTimeout(fired.limit)} (${fired.setting}${whoSet(fired)}) fired for ${requests(overruns)}${routes(overruns)} to ${name}, and nothing closed the ${last.exchange.streamId === null ? 'socket' : 'stream'}.`,
      !fired.heard &&
        role === 'client' &&
        `The ${overruns.length > 1 ? 'requests' : 'request'} had no listener for 'timeout'.`,
      ...fates,
      asOfNote(cases),
    ],
    fix: fix(last, listSites(overruns.map(({ exchange }) => exchange.callSite))),
    cases,
    explains: ({ one, exchange }) => own.has(`${one.id} ${exchange?.number}`),
  };
}

function check(place: Place): Diagnosis[] {
  const overruns = place.cases.slice(-MAX_READ).flatMap((one) => overrunsOn(one, place));
  return groupBy(overruns, ({ fired }) => [fired.setting, fired.heard].join()).map((alike) => describe(place, alike));
}

export const timeoutIgnored: Rule = {
  needs: [{ event: { type: 'timeout' } }],
  knowsBest: 'client',
  ofStreams: true,
  check,
};
