import { uncapitalize } from '../../model/format.js';
import { isJoinedLate } from '../../model/joined-late.js';
import { isRaw } from '../../model/protocols.js';
import type { Case } from '../../store/index.js';
import { greatest, groupBy, least, tally } from '../measure.js';
import { withoutBrowsers } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { IDLE_SESSION, isAtRest, isHttp2 } from '../streams.js';
import { asOfNote, client, count, howLongWaited, openedAt, upTo } from '../words.js';

/** One HTTP/2 session carries many calls at once, so nobody needs several. Other clients are often made one per purpose. */
const MIN_SESSIONS = 5;
const MIN_SOCKETS = 10;
/** From outside, one address may be many programs. */
const MIN_SESSIONS_OF_ADDRESS = 20;
/** A new connection's first work is over this long after it opened. */
const SETTLE_MS = 1000;

/**
 * In a snapshot, a leak is more sockets than pools usually have, each with no more segments than a login and a query or
 * two take.
 */
const MIN_IN_SNAPSHOT = 50;
const ONE_USE_SEGMENTS = 20;
/** The parts into which the time over which they fell silent is cut, to tell a trickle from a few bursts. */
const PERIODS = 50;

const SHARE_SESSION = 'Share one session, or one gRPC client, among the calls; or close each when its call is done.';
const SHARE_ONE = 'Share one client or pool among the calls, or close each client when its call is done.';

/** Pings are no use of a session. */
const quietMs = (one: Case): number => (isHttp2(one) ? one.stay!.ms : one.stay!.silenceMs);
const quietSince = (one: Case): number => one.asOf - quietMs(one);

/** Open, or open until its process ended. */
const wasKept = (one: Case): boolean => isAtRest(one) && (one.open || one.ending!.cause === 'process_exited');

/** A client that has had answers and then spoke last is waiting for one, as in a blocking read of a queue. */
const isWaiting = ({ transport, bytesToClient }: Case): boolean =>
  transport?.spokeLast === 'client' && bytesToClient > 0;

/** A pool opens a connection only while its others are busy, and goes back to them later. A leak does neither. */
function leakedAmong(siblings: readonly Case[], stuckAfterMs: number): Case[] {
  const newest = siblings.at(-1)!.openedAt;
  if (siblings.some((one) => one.maxIdleMs !== null && quietSince(one) > newest + SETTLE_MS)) return [];
  const idle = siblings.filter((one) => quietMs(one) >= stuckAfterMs && !one.stay!.deadline && !isWaiting(one));
  const firstFree = least(idle.map(quietSince));
  const passedOver = idle.filter((one) => quietSince(one) <= newest);
  const needless = siblings.filter((one) => one.openedAt >= firstFree);
  const enough = (isHttp2(siblings[0]!) ? MIN_SESSIONS : MIN_SOCKETS) - 1;
  return tally(passedOver) >= enough && tally(needless) >= enough ? idle : [];
}

function describe(name: string, leaked: readonly Case[]): Diagnosis {
  const [sample] = leaked as [Case];
  const what = count(leaked, isHttp2(sample) ? 'HTTP/2 session' : `${sample.protocol} connection`);
  const lifeMs = greatest(leaked.map((one) => one.openedAt)) - sample.openedAt;
  return {
    severity: 'warning',
    summary: [
      `${client(leaked)} ${sample.open ? 'has' : 'had'} ${what} open to ${name}, all opened${openedAt(sample) || ' in one place'}.`,
      `They were idle for ${upTo(leaked.map(quietMs))} and never reused: new ones were opened over ${upTo([lifeMs])} while the earlier ones lay unused.`,
      'Probably each call makes a client of its own, and nothing closes it.',
      asOfNote(leaked),
    ],
    fix: isHttp2(sample) ? SHARE_SESSION : SHARE_ONE,
    cases: leaked,
  };
}

/**
 * A snapshot has no openings to go by, nor have the connections that were joined late.
 * What is left of a leak is many sockets that fell silent one after another, each
 * after the same little use. A pool that was filled ahead fell silent at once, and one in use has worn some of them.
 */
function leakedInSnapshot(siblings: readonly Case[], stuckAfterMs: number): Case[] {
  const uses = siblings.map(({ transport }) => transport!.kernel?.segmentsSent ?? transport!.segmentsBefore ?? 0);
  if (least(uses) === 0 || greatest(uses) > Math.min(ONE_USE_SEGMENTS, 2 * least(uses))) return [];
  const idle = siblings.filter(({ stay }) => stay!.silenceMs >= stuckAfterMs);
  const moments = idle.map(quietSince);
  const spanMs = greatest(moments) - least(moments);
  const periods = new Set(moments.map((moment) => Math.floor((moment / spanMs) * PERIODS)));
  return tally(idle) >= MIN_IN_SNAPSHOT && spanMs >= stuckAfterMs && periods.size >= MIN_SOCKETS ? idle : [];
}

const describeSnapshot = (name: string, leaked: readonly Case[]): Diagnosis => ({
  severity: 'warning',
  summary: [
    `${client(leaked)} has ${count(leaked)} open to ${name} that have been silent for ${howLongWaited(leaked)}.`,
    'Each was used only briefly, and they fell silent one after another.',
    'Probably each call makes a client of its own, and nothing closes it; the kernel cannot rule out a pool of that size.',
    asOfNote(leaked),
  ],
  fix: SHARE_ONE,
  cases: leaked,
});

/** A server or an observer has only the address to go by. Separate clients come and go, and a leak's sessions end together. */
function leakedFromOutside(place: Place): Diagnosis[] {
  const sessions = place.unclaimed.filter(
    (one) => isHttp2(one) && one.far?.role !== 'client' && !one.transport?.proxy && !isJoinedLate(one),
  );
  return groupBy(withoutBrowsers(place, sessions), (one) => one.client.address).flatMap((siblings): Diagnosis | [] => {
    const lastAt = greatest(siblings.map(({ asOf }) => asOf));
    if (siblings.some(({ open, asOf }) => !open && asOf < lastAt - SETTLE_MS)) return [];
    const resting = siblings.filter((one) => isAtRest(one) && one.requests > 0 && one.gaps === 0);
    const leaked = resting.length > 0 ? leakedAmong(resting, place.stuckAfterMs) : [];
    if (tally(leaked) < MIN_SESSIONS_OF_ADDRESS) return [];
    return {
      severity: 'info',
      summary: [
        `${client(leaked)} ${leaked[0]!.open ? 'has' : 'had'} ${count(leaked, 'HTTP/2 session')} open to ${place.name}.`,
        `They were idle for ${upTo(leaked.map(quietMs))} and never reused, and new ones were opened while the earlier ones lay unused.`,
        'If that address is one program, each call probably makes a client of its own, and nothing closes it.',
        asOfNote(leaked),
      ],
      fix: `None, if many clients share that address. Otherwise ${uncapitalize(SHARE_SESSION)}`,
      cases: leaked,
    };
  });
}

function check(place: Place): Diagnosis[] {
  const { role, name, cases, stuckAfterMs } = place;
  if (role !== 'client') return cases.some(isHttp2) ? leakedFromOutside(place) : [];
  const kept = cases.filter((one) => (isRaw(one) || (isHttp2(one) && !one.pooledBy)) && one.gaps === 0 && wasKept(one));
  return groupBy(kept, (one) => [one.process, one.callSite, one.protocol, isJoinedLate(one)].join()).flatMap(
    (siblings) => {
      const [find, tell] =
        siblings[0].source === 'kernel' || isJoinedLate(siblings[0])
          ? [leakedInSnapshot, describeSnapshot]
          : [leakedAmong, describe];
      const leaked = find(siblings, stuckAfterMs);
      return leaked.length > 0 ? tell(name, leaked) : [];
    },
  );
}

export const connectionLeak: Rule = {
  needs: [
    { state: ['connected'] },
    IDLE_SESSION,
    { protocol: ['http/2'], state: ['idle_keep_alive'], waitedMs: { atLeast: 'stuck' } },
  ],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
