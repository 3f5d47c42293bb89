import { LASTING_MS } from '../../lifecycle/index.js';
import type { Case } from '../../store/index.js';
import { bestOn } from '../ends.js';
import { groupBy, tally } from '../measure.js';
import { withoutBrowsers } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, asOfNote, client, count, howLongWaited, routes } from '../words.js';

/** Where the kernel gives no times, this many sockets in CLOSE_WAIT at both of a snapshot's looks are a leak. */
const MIN_UNTIMED = 10;

/** A half-closed connection that still carries a response is at work, and one that a timer will end is no leak. */
const isLeaked = ({ open, stay, ending, gaps }: Case, stuckAfterMs: number): boolean =>
  open &&
  gaps === 0 &&
  stay?.state === 'half_closed' &&
  stay.deadline === null &&
  ending !== null &&
  ending.by !== 'unknown' &&
  Math.min(stay.ms, stay.silenceMs) >= stuckAfterMs;

/** The kernel gave no time for its CLOSE_WAIT, but it was there at both looks, and shows no sign of work. */
function mayBeLeaked({ stay, transport }: Case, stuckAfterMs: number): boolean {
  const { untimed, condition } = transport?.kernel ?? {};
  if (!untimed || condition !== 'peer_closed' || stay!.ms < LASTING_MS) return false;
  // From /proc, its silence is not known either.
  return stay!.silenceMs >= stuckAfterMs || stay!.silenceMs === stay!.ms;
}

const heldByServer = ({ ending }: Case): boolean => ending!.by === 'client';

function describe(held: readonly Case[], name: string): string {
  const age = howLongWaited(held);
  return heldByServer(held[0]!)
    ? `${name} has held ${count(held)}${routes(held)} in CLOSE_WAIT for ${age}: ${client(held)} sent FIN, and the server has not closed its end.`
    : `${client(held)} has held ${count(held)} in CLOSE_WAIT for ${age}: ${name} sent FIN, and the client has not closed its end.`;
}

const serverFix = ({ source }: Case): string =>
  "Have the server close its socket when the client's side ends: look for a handler that never finishes, or" +
  (source === 'kernel'
    ? ' a path that skips close(), as after an error or a fork.'
    : ", in Node, an upgraded or allowHalfOpen socket that nobody ends on 'end'.");
const CLIENT_FIX =
  "Have the client close every response and socket that it is done with, and evict idle connections from its pool before the server's idle timeout.";

function check(place: Place): Diagnosis | undefined {
  const { name, cases, stuckAfterMs } = place;
  const timed = cases.filter(
    // The side that seems to hold it may have closed, never have had the FIN, or have a timer running.
    (one) =>
      isLeaked(one, stuckAfterMs) && isLeaked(bestOn(one, heldByServer(one) ? 'server' : 'client'), stuckAfterMs),
  );
  const untimed = cases.filter((one) => !isLeaked(one, stuckAfterMs) && mayBeLeaked(one, stuckAfterMs));
  const piled = tally(untimed) >= MIN_UNTIMED;
  const held = piled ? [...timed, ...untimed] : timed;
  // Chromium leaves an idle socket half-closed until it next wants one.
  const leaked = [
    ...held.filter(heldByServer),
    ...withoutBrowsers(
      place,
      held.filter((one) => !heldByServer(one)),
    ),
  ];
  if (leaked.length === 0) return undefined;
  const sides = groupBy(leaked, heldByServer);
  return {
    severity: 'warning',
    summary: [
      ...sides.map((side) => describe(side, name)),
      `${agree(leaked, 'It', 'Each')} keeps a file descriptor in use.`,
      piled && timed.length === 0 && 'The kernel did not tell since when, but so many at once are probably a leak.',
      asOfNote(leaked),
    ],
    fix: sides.map(([one]) => (heldByServer(one) ? serverFix(one) : CLIENT_FIX)).join(' '),
    cases: leaked,
  };
}

export const closeWaitLeak: Rule = {
  needs: [
    { state: ['half_closed'], waitedMs: { atLeast: 'stuck' } },
    { state: ['half_closed'], source: ['kernel'] },
  ],
  anyProtocol: true,
  check,
};
