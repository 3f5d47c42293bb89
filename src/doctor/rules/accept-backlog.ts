import { lostSegments } from '../../lifecycle/index.js';
import { formatCount, formatNumber } from '../../model/format.js';
import { stuckSide } from '../../model/network.js';
import { type AcceptQueue, type TcpEnd } from '../../model/tcp.js';
import { SIDES, type Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { sum, tally } from '../measure.js';
import { bothRecords, captureToo, fullest, isSeenAt, lossyEnd, segmentsFrom, total } from '../network.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asOfNote, count, howLongWaited, share, upTo } from '../words.js';

const MIN_DROPPED = 3;
/** How many times likelier than other packets a SYN must be to get lost. */
const MIN_EXCESS = 5;
/** A connection that filled the queue was made no longer than this before. */
const FILLED_WITHIN_MS = 30_000;
/** The newest drops for which such a connection is looked for. */
const MAX_WITNESSED = 20;

const FIX =
  'Have the server accept sooner: add workers, or find what keeps them from accept(). To ride out bursts, raise the backlog ' +
  'that it gives to listen(), and net.core.somaxconn, which caps it.';

const synsOf = (one: Case, side: Side): TcpEnd => fullest(one, side, ({ synRetries }) => synRetries);

const wasLateIn = (one: Case): boolean => !!lossyEnd(one, 'client').earlyResends;

/** A full queue drops a SYN unanswered. If it fills during the handshake, it drops the client's ACK and first bytes. */
function wasTurnedAway(one: Case): boolean {
  // A snapshot cannot tell which connections were let in meanwhile.
  if (one.source === 'kernel' || synsOf(one, 'client').icmp || bothRecords(one).some(stuckSide)) return false;
  return wasLateIn(one) || (!!synsOf(one, 'client').synRetries && !synsOf(one, 'server').synRetries);
}

const waitedMs = (one: Case): number =>
  (synsOf(one, 'client').synWaitMs ?? 0) + (wasLateIn(one) ? (lossyEnd(one, 'client').lossMs ?? 0) : 0);

/**
 * Whether another connection had been let in just before a drop, and was still open. In an outage, or behind a
 * firewall, none is.
 */
function othersPassed(others: readonly Case[], dropped: readonly Case[]): boolean {
  const made = others.filter((one) => (one.ending?.state ?? one.stay?.state) !== 'connecting');
  return dropped
    .slice(-MAX_WITNESSED)
    .some(({ openedAt }) =>
      made.some((one) => one.openedAt <= openedAt && openedAt - one.openedAt < FILLED_WITHIN_MS && one.asOf > openedAt),
    );
}

function describeDrops({ name, all, cases }: Place): Diagnosis | undefined {
  const dropped = cases.filter(wasTurnedAway);
  const anySyn = dropped.some((one) => SIDES.some((side) => synsOf(one, side).synRetries));
  if (tally(dropped) < MIN_DROPPED || !anySyn) return undefined;
  const others = all.filter((one) => !wasTurnedAway(one));
  const lost = (side: Side): number =>
    total(all, (one) => (side === 'client' && wasLateIn(one) ? 0 : lostSegments(lossyEnd(one, side))));
  // Half a loss is added, since seeing none among few packets proves little.
  const lossShare = (sum(SIDES.map(lost)) + 0.5) / Math.max(1, sum(SIDES.map((side) => segmentsFrom(all, side))));
  if (tally(dropped) < MIN_EXCESS * lossShare * tally(all) || !othersPassed(others, dropped)) return undefined;

  const arrived = dropped.some((one) => isSeenAt(one, 'server'));
  const never = dropped.filter(({ ending }) => ending?.cause === 'connect_failed');
  return {
    severity: 'warning',
    summary: [
      `${share(dropped, all)} to ${name} waited ${upTo(dropped.map(waitedMs))} to be let in, and had to repeat their handshake, while other packets passed.`,
      arrived
        ? 'Their packets reached its host and were dropped there, so its accept queue was probably full.'
        : 'Its accept queue was probably full, which makes it drop a SYN without an answer.',
      never.length > 0 && `${formatNumber(tally(never))} never got in.`,
    ],
    fix:
      `${FIX} On the server, "nstat -az TcpExtListenOverflows" counts these drops; if that stays at 0, look for a firewall's rate limit, or a full connection-tracking table.` +
      captureToo(dropped, 'server', 'see whether the SYNs arrive'),
    cases: dropped,
    sharesCases: true,
    explains: ({ cause }) => cause === 'connect_failed',
  };
}

const queueOf = (one: Case): AcceptQueue | undefined => one.transport?.tcp?.acceptQueue;

/** The kernel's own word. Linux lets one more wait than the backlog says, and drops from then on. */
function describeQueue({ name, cases }: Place): Diagnosis | undefined {
  const waiting = cases.filter((one) => queueOf(one) && queueOf(one)!.waiting > queueOf(one)!.limit);
  if (waiting.length === 0) return undefined;
  const { waiting: length, limit, drops } = queueOf(waiting.at(-1)!)!;
  return {
    severity: 'error',
    summary: [
      `The accept queue of ${name} is full: ${formatCount(length, 'connection waits', 'connections wait')} to be accepted, and its backlog is ${formatNumber(limit)}.`,
      'Each further SYN is dropped, and its client waits 1 s or more to try again.',
      !!drops && `It has dropped ${formatCount(drops, 'packet')} so far.`,
      asOfNote(waiting),
    ],
    fix: FIX,
    cases: waiting,
  };
}

/** The queue has room yet, but nothing takes from it. */
function describeStanding({ name, cases, stuckAfterMs }: Place): Diagnosis | undefined {
  const left = cases.filter(({ stay }) => stay?.state === 'unaccepted' && stay.ms >= stuckAfterMs);
  if (left.length === 0) return undefined;
  return {
    severity: 'error',
    summary: [
      `${name} has left ${count(left)} in its accept queue for ${howLongWaited(left)}.`,
      'The kernel has completed the handshake, so to a client this looks like a slow answer.',
      asOfNote(left),
    ],
    fix: 'Find what keeps the server from accept(): workers that are all busy or blocked, a cap on its connections, or no descriptor free.',
    cases: left,
  };
}

export const acceptBacklog: Rule = {
  needs: [
    { tcp: 'synRetries' },
    { tcp: 'earlyResends' },
    { tcp: 'acceptQueue' },
    { state: ['unaccepted'], waitedMs: { atLeast: 'stuck' } },
  ],
  anyProtocol: true,
  check: (place) => describeQueue(place) ?? describeStanding(place) ?? describeDrops(place),
};
