import { WINDOW_STALL_MS } from '../../lifecycle/index.js';
import { type TcpEnd } from '../../model/tcp.js';
import { otherSide, SIDES, type Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { greatest } from '../measure.js';
import { bothRecords, bytesFrom, fullest, missedOpening, nameOfSide, routesHit, tcpEndOf } from '../network.js';
import { withoutBrowsers } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { BACKPRESSURE_MS } from '../transfer.js';
import { agree, asOfNote, count, upTo } from '../words.js';

const longestOf = ({ longestZeroWindowMs = 0, stillShutMs = 0 }: TcpEnd): number =>
  Math.max(longestZeroWindowMs, stillShutMs);

const windowOf = (one: Case, reader: Side): TcpEnd =>
  fullest(one, reader, (end) => (end.zeroWindows || end.stillShutMs !== undefined ? longestOf(end) : undefined));

const shutMs = (one: Case, reader: Side): number => longestOf(windowOf(one, reader));

const isShut = (one: Case, reader: Side): boolean => windowOf(one, reader).stillShutMs !== undefined;

/** The writer gave up on a message, for the time that it could not send. */
const wasCut = (one: Case, reader: Side): boolean =>
  shutMs(one, reader) >= WINDOW_STALL_MS &&
  bothRecords(one).some(
    ({ ending, exchange }) =>
      ending?.by === otherSide(reader) &&
      (ending.cause === 'write_timeout' || (ending.state === 'write_blocked' && exchange?.outcome !== 'answered')),
  );

/** The stall began before the record did, and only the connection's close ended it. */
const neverMoved = (one: Case, reader: Side): boolean =>
  missedOpening(one) &&
  !one.open &&
  bytesFrom(one, otherSide(reader)) === 0 &&
  isShut(one, reader) &&
  !!tcpEndOf(one, otherSide(reader)).windowProbes &&
  shutMs(one, reader) >= WINDOW_STALL_MS;

function hasPaused({ stuckAfterMs }: Place, one: Case, reader: Side): boolean {
  // A snapshot of a busy server always catches a few readers in a pause, and cannot tell which are browsers.
  if (one.source === 'kernel') return shutMs(one, reader) >= stuckAfterMs;
  if (neverMoved(one, reader)) return true;
  // A client whose requests cannot be read may be a player, which reads in bursts by design.
  const mayBePlayer = reader === 'client' && one.requests === 0 && !isShut(one, reader);
  return shutMs(one, reader) >= (mayBePlayer ? stuckAfterMs : Math.min(BACKPRESSURE_MS, stuckAfterMs));
}

const FIXES: Record<Side, string> = {
  client:
    "Find out what keeps the client from reading: a blocked thread, a slow disk, or a slow consumer that it pipes to. If it is meant to be that slow, raise the server's send timeout (send_timeout in nginx).",
  server:
    'Find out what keeps the server from reading: a handler that waits on something else before it reads, a blocked thread, or a slow disk or upstream that it pipes to.',
};

function describe(place: Place, reader: Side): Diagnosis | undefined {
  // A browser stops reading when its user pauses a video or a download.
  const programs = reader === 'client' ? withoutBrowsers(place, place.cases) : place.cases;
  const slow = programs.filter((one) => wasCut(one, reader) || hasPaused(place, one, reader));
  if (slow.length === 0) return undefined;
  const writer = otherSide(reader);
  const cut = slow.filter((one) => wasCut(one, reader));
  const now = slow.filter((one) => one.open && isShut(one, reader));
  const times = slow.map((one) => shutMs(one, reader));
  const isCut = new Set(cut.flatMap(bothRecords));
  const hangs = now.some((one) => shutMs(one, reader) >= place.stuckAfterMs);
  return {
    severity: hangs ? 'error' : 'warning',
    summary: [
      `${nameOfSide(place, slow, reader)} ${now.length > 0 ? 'is not reading' : 'stopped reading'} what ${nameOfSide(place, slow, writer)} sends on ${count(slow)}${routesHit(slow)}.`,
      `Its TCP window ${now.length > 0 ? 'has been' : 'was'} shut${greatest(times) > 0 ? ` for ${upTo(times)}` : ''}, so the ${writer} could send no more. The network was not the limit.`,
      slow.every((one) => missedOpening(one) && bytesFrom(one, writer) === 0) &&
        'The stall began before the capture did, so it was longer than that.',
      cut.length > 0 &&
        `The ${writer} gave up on ${count(cut, reader === 'client' ? 'response' : 'upload')} and closed, probably at its ${reader === 'client' ? 'send timeout' : 'timeout'}, so ${agree(cut, 'it', 'each')} was cut short.`,
      asOfNote(now),
    ],
    fix: FIXES[reader],
    cases: slow,
    sharesCases: cut.length + now.length === 0,
    explains: ({ one, last }) => last && isCut.has(one),
  };
}

export const slowReader: Rule = {
  needs: [{ tcp: 'stillShutMs' }, { tcp: 'zeroWindows' }],
  anyProtocol: true,
  check: (place) => SIDES.flatMap((reader) => describe(place, reader) ?? []),
};
