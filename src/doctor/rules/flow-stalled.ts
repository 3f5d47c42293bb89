import { isLost, WINDOW_STALL_MS } from '../../lifecycle/index.js';
import { formatBytes } from '../../model/format.js';
import type { Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { groupBy } from '../measure.js';
import { withoutBrowsers } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { connectionsOf, isHttp2, unfinishedStreams, type StreamCase } from '../streams.js';
import { BACKPRESSURE_MS } from '../transfer.js';
import { agree, asOfNote, client, count, requestSites, routes, upTo } from '../words.js';

const isShut = ({ stay }: StreamCase): boolean =>
  stay.state === 'window_shut' || stay.state === 'connection_window_shut';
const readerOf = ({ stay, role }: StreamCase): Side => (stay.on === 'application' ? role : stay.on) as Side;
const wasLost = ({ exchange }: StreamCase): boolean => isLost(exchange.outcome);
const times = (streams: readonly StreamCase[]): string => upTo(streams.map(({ stay }) => stay.ms));

/** The stalls that it has come out of. */
function pastStalls({ details }: Place, connection: Case): StreamCase[] {
  return details.events(connection, 'flowStall').flatMap(({ exchange: number, facts: { by, tookMs = 0 } }) => {
    const exchange = details.exchange(connection, number!);
    if (!exchange || !by) return [];
    const stay = { state: 'window_shut', on: by, deadline: null, ms: tookMs, silenceMs: tookMs } as const;
    return { ...connection, exchange, stay, connection, open: false };
  });
}

const FIXES: Record<Side, string> = {
  client: 'Have the client read each response, or cancel the stream when it has no use for it',
  server: "Have the handler read each request's body, or answer and close the stream when it has no use for it",
};

function describe({ name, stuckAfterMs }: Place, stalled: readonly StreamCase[]): Diagnosis {
  const sample = stalled.at(-1)!;
  const reader = readerOf(sample);
  const [now, lost] = [stalled.filter(({ open }) => open), stalled.filter(wasLost)];
  const shared = stalled.filter(({ stay }) => stay.state === 'connection_window_shut');
  const window = sample.http2?.[reader]?.initialWindowSize;
  const sites = reader === sample.role && reader === 'client' ? requestSites(stalled) : '';
  const what =
    reader === 'client' ? agree(stalled, 'response', 'responses') : agree(stalled, 'request body', 'request bodies');
  const failed = new Set(lost.map(({ id, exchange }) => `${id} ${exchange.number}`));
  return {
    severity: now.some(({ stay }) => stay.ms >= stuckAfterMs) ? 'error' : 'warning',
    summary: [
      `${reader === 'client' ? client(stalled) : name} ${now.length > 0 ? 'is not reading' : 'stopped reading'} the ${what} of ${count(stalled, 'stream')}${routes(stalled)}${reader === 'client' ? ` from ${name}` : ''}.`,
      `Its flow-control window${window === undefined || shared.length > 0 ? '' : ` of ${formatBytes(window)}`} ${now.length > 0 ? 'has been' : 'was'} shut for ${times(stalled)}, so the ${reader === 'client' ? 'server' : 'client'} could send no more.`,
      shared.length > 0 &&
        `For ${count(shared, 'stream')} that is the window of the whole connection, which one unread stream can use up for all.`,
      lost.length > 0 && `${count(lost, 'stream')} failed while it was shut.`,
      sites && `The ${agree(stalled, 'request was', 'requests were')} made at ${sites}.`,
      asOfNote(now),
    ],
    fix: `${FIXES[reader]} (in Node, stream.resume() or stream.close()). If it pipes the data on, look at what holds that up. A larger window only helps a reader that is slow for a moment.`,
    cases: connectionsOf(stalled),
    explains: ({ one, exchange }) => failed.has(`${one.id} ${exchange?.number}`),
  };
}

function check(place: Place): Diagnosis[] {
  const pauseMs = Math.min(BACKPRESSURE_MS, place.stuckAfterMs);
  const cases = place.cases.filter(isHttp2);
  // A browser stops reading when its user pauses a video or a download.
  const programs = new Set(withoutBrowsers(place, cases));
  const stalled = cases.flatMap((one) => {
    const streams = [...pastStalls(place, one), ...unfinishedStreams(place, one).filter(isShut)];
    const long = streams.filter(
      (stream) => stream.stay.ms >= (wasLost(stream) && stream.exchange.wait ? WINDOW_STALL_MS : pauseMs),
    );
    const told = long.filter((stream) => programs.has(one) || readerOf(stream) === 'server');
    // A stream that has stalled many times is one stream.
    return [...new Map(told.map((stream) => [stream.exchange.number, stream])).values()];
  });
  return groupBy(stalled, readerOf).map((alike) => describe(place, alike));
}

export const flowStalled: Rule = {
  needs: [{ unfinished: true }, { event: { type: 'flowStall' } }],
  ofStreams: true,
  check,
};
