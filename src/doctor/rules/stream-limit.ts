import { formatCount, formatDuration } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { bestOn } from '../ends.js';
import { casesOf, type Failure } from '../failures.js';
import { greatest, sum } from '../measure.js';
import { retryNote } from '../retries.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { connectionsOf, isHttp2, unfinishedStreams, type StreamCase } from '../streams.js';
import { asOfNote, client, count, countFailures, routes, upTo } from '../words.js';

/** A shorter wait for a slot is lost in a request's own time. */
const MIN_QUEUED_MS = 250;
/** From outside, a queue shows only as slots that are taken the moment they come free, time after time. */
const MIN_FULL_MS = 500;
const MIN_FOLLOWERS = 3;

const limitOf = ({ http2 }: Case): number | undefined => http2?.server?.maxConcurrentStreams;

/** A client that sends one request after another also keeps a single slot busy. */
function seemsQueued(one: Case): boolean {
  const { queued = 0, fullMs = 0 } = one.http2 ?? {};
  return (
    bestOn(one, 'client').role !== 'client' &&
    (limitOf(one) ?? 0) > 1 &&
    queued >= MIN_FOLLOWERS &&
    fullMs >= MIN_FULL_MS
  );
}

/** A client may send any number of streams until it has had the server's settings. */
const wasTurnedAway = ({ one, exchange }: Failure): boolean =>
  exchange?.facts?.reset?.code === 'REFUSED_STREAM' && (one.http2?.peakStreams ?? 1) > limitOf(one)!;

const diedInQueue = ({ exchange }: Failure): boolean =>
  exchange?.wait?.state === 'stream_queued' && !exchange.facts?.goaway;

/** Its open streams. Of a closed connection, those that were open at its close, if they had every slot. */
function streamsLeft(place: Place, one: Case): StreamCase[] {
  if (!one.open && (one.http2!.peakStreams ?? 1) < limitOf(one)!) return [];
  const left = unfinishedStreams(place, one).filter(({ exchange }) => exchange.abortedAt === null);
  return one.open || left.length >= limitOf(one)! ? left : [];
}

const END_THEM =
  'First see whether those streams should have ended: one that nobody ends or cancels keeps its slot, and would in time fill any limit. If they are meant to last, raise';

function check(place: Place): Diagnosis | undefined {
  const { name, role, failures, stuckAfterMs } = place;
  const limited = place.cases.filter((one) => isHttp2(one) && limitOf(one) !== undefined);
  const streamsOn = limited.map((one) => streamsLeft(place, one));
  const waiting = streamsOn
    .flat()
    .filter(({ open, stay }) => open && stay.state === 'stream_queued' && stay.ms >= MIN_QUEUED_MS);
  const waited = limited.filter(({ http2 }) => (http2!.longestQueuedMs ?? 0) >= MIN_QUEUED_MS);
  const busy = limited.filter(seemsQueued);
  const full = limited.filter((one, index) => {
    const old = streamsOn[index]!.filter(({ exchange }) => one.asOf - exchange.startedAt >= stuckAfterMs);
    return bestOn(one, 'client').role !== 'client' && (limitOf(one) ?? 0) > 1 && old.length >= limitOf(one)!;
  });
  const [refused, died] = [failures.filter(wasTurnedAway), failures.filter(diedInQueue)];
  const cases = connectionsOf([...waiting, ...waited, ...busy, ...full, ...casesOf([...refused, ...died])]);
  if (cases.length === 0) return undefined;

  const own = new Set(cases);
  const holders = streamsOn
    .flat()
    .filter(({ connection, stay }) => own.has(connection) && stay.state !== 'stream_queued');
  const lasting = holders.filter(({ stay }) => stay.ms >= stuckAfterMs);
  const queued = sum(waited.map(({ http2, weight }) => http2!.queued! * weight));
  return {
    severity: waiting.some(({ stay }) => stay.ms >= stuckAfterMs) ? 'error' : 'warning',
    summary: [
      `${name} allows ${formatCount(limitOf(cases.at(-1)!) ?? 0, 'stream')} at once on a connection (SETTINGS_MAX_CONCURRENT_STREAMS), and ${client(cases)} reached that on ${count(cases)}.`,
      waited.length > 0 &&
        `${formatCount(Math.round(queued), 'stream')} queued for a slot, for up to ${formatDuration(greatest(waited.map(({ http2 }) => http2!.longestQueuedMs!)))}.`,
      waiting.length > 0 &&
        `The queue has held ${count(waiting, 'stream')}${routes(waiting)} for ${upTo(waiting.map(({ stay }) => stay.ms))}.`,
      busy.length > 0 &&
        `Every slot was taken for ${upTo(busy.map(({ http2 }) => http2!.fullMs!))}, and each again as it came free, so requests probably queued in the client, where ${role === 'server' ? 'the server' : 'an observer'} cannot see them.`,
      full.length > 0 &&
        `Every slot ${full.some(({ open }) => open) ? 'has been' : 'was'} taken for ${formatDuration(stuckAfterMs)} or more, which leaves any further request waiting in the client.`,
      holders.length > 0 &&
        `The slots ${holders.some(({ open }) => open) ? 'are' : 'were'} held by ${count(holders, 'stream')}${routes(holders)}${lasting.length > 0 ? `, unfinished for ${upTo(lasting.map(({ stay }) => stay.ms))}` : ''}.`,
      refused.length > 0 &&
        `The server refused ${countFailures(refused, 'stream')}${routes(refused)} past that limit, with REFUSED_STREAM.`,
      retryNote(refused),
      died.length > 0 && `${countFailures(died, 'stream')}${routes(died)} failed in the queue, unsent.`,
      asOfNote([...waiting, ...full]),
    ],
    fix:
      `${lasting.length > 0 ? END_THEM : 'Raise'} the server's limit (settings.maxConcurrentStreams in Node, grpc.max_concurrent_streams, http2_max_concurrent_streams in nginx, maxConcurrentStreams in Tomcat), ` +
      'or spread the requests over more connections, with long-lived streams on one of their own.' +
      (refused.some(({ recovered }) => !recovered)
        ? " Have the client wait for the server's settings, or send refused streams again."
        : ''),
    cases,
    sharesCases: true,
    explains: (failure) => wasTurnedAway(failure) || diedInQueue(failure),
  };
}

export const streamLimit: Rule = {
  needs: [{ http2: { queued: 'present' } }, { unfinished: true }],
  knowsBest: 'client',
  ofStreams: true,
  check,
};
