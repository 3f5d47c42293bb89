import { isForgotten } from '../../lifecycle/index.js';
import { isRaw } from '../../model/protocols.js';
import type { Case } from '../../store/index.js';
import { agreed } from '../ends.js';
import { greatest } from '../measure.js';
import { withoutStops } from '../restarts.js';
import { idleAtClose } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { serverSetting } from '../stacks.js';
import { agree, asOfNote, count, howLongWaited, upTo } from '../words.js';

/**
 * An observer cannot see a timer, so it waits this many times as long: by default 5 minutes, more than common servers
 * do.
 */
const OBSERVER_PATIENCE = 10;

const HOUR_MS = 3_600_000;

const isUnused = ({ stay }: Case): boolean => stay?.state === 'awaiting_first_byte';
const isIdle = ({ stay }: Case): boolean => stay?.state === 'idle_keep_alive';

/** A close after less than this is no sign of an idle timer. */
const MIN_TIMER_MS = 1000;
const TIMER_CAUSES = new Set(['application_closed', 'socket_timeout', 'server_reset', 'connection_timeout']);

/** One that the application holds back, or is not reading, is not the client's to end. */
const isUntimed = (one: Case): boolean =>
  one.open && (isIdle(one) || isUnused(one)) && !one.stay!.deadline && one.stay!.on !== 'application';

/**
 * Whether the server has closed connections in the same state after at least as long, by a timer that we cannot see.
 */
function closesItsLike(place: Place): (one: Case) => boolean {
  const closes = place.all.filter(
    ({ ending }) => ending?.by === 'server' && TIMER_CAUSES.has(ending.cause) && (ending.waitedMs ?? 0) >= MIN_TIMER_MS,
  );
  const timed = withoutStops(place, closes);
  const longestMs = (like: (one: Case) => boolean): number =>
    greatest(timed.filter(like).map(({ ending }) => ending!.waitedMs!));
  const [idleMs, unusedMs] = [longestMs(isIdle), longestMs(isUnused)];
  return (one) => one.stay!.ms <= (isIdle(one) ? idleMs : unusedMs) * 1.1;
}

/** A snapshot knows no timer of the program's, only that nothing has moved and that the kernel probes nothing. */
function forgotten({ name, cases, stuckAfterMs }: Place): Diagnosis | undefined {
  const kept = cases.filter(
    ({ source, stay, transport, far }) =>
      source === 'kernel' &&
      stay?.state === 'connected' &&
      // A peer in the same snapshot is known to be there.
      !far &&
      isForgotten(stay.silenceMs, transport?.tcpKeepAlive, stuckAfterMs),
  );
  if (kept.length === 0) return undefined;
  return {
    severity: 'warning',
    summary: [
      `${name} has ${count(kept)} that ${agree(kept, 'has', 'have')} been silent for ${howLongWaited(kept)}, with no TCP keep-alive.`,
      'So it probably has no idle timeout, and the connection of a peer that vanishes without a FIN stays for ever.',
      asOfNote(kept),
    ],
    fix: 'Give the server an idle timeout, above that of any load balancer in front, or have it set SO_KEEPALIVE.',
    cases: kept,
  };
}

function untimed(place: Place): Diagnosis | undefined {
  const { role, name, all, cases, stuckAfterMs } = place;
  const observed = role === 'observer';
  if (observed && all.some((one) => one.ending?.cause === 'keep_alive_timeout' && idleAtClose(one, 'server'))) {
    return undefined;
  }
  const patienceMs = stuckAfterMs * (observed ? OBSERVER_PATIENCE : 1);
  const willClose = closesItsLike(place);
  const kept = cases.filter(agreed('server', isUntimed)).filter((one) => one.stay!.ms >= patienceMs && !willClose(one));
  if (kept.length === 0) return undefined;

  const settings = [
    kept.some(isIdle) && serverSetting('idleTimeout', kept[0]!),
    kept.some(isUnused) && serverSetting('firstByteTimeout', kept[0]!),
  ].filter((setting) => setting !== false);
  const cleared = settings.every((setting) => Number(kept[0]!.acceptedBy?.settings[setting]) > 0);
  return {
    severity: 'warning',
    summary: [
      `${name} has kept ${count(kept, 'idle connection')} for ${upTo(kept.map(({ stay }) => stay!.ms))}.`,
      observed
        ? 'It has not been seen to close one, so it probably has no idle timeout.'
        : `No timer will end ${agree(kept, 'it', 'them')}: ${settings.join(' and ')} ${settings.length > 1 ? 'are' : 'is'} ${cleared ? 'set, but not running' : 'off'}.`,
      'The connection of a peer that vanishes without a FIN stays for ever.',
      asOfNote(kept),
    ],
    fix: cleared
      ? 'Look for code that clears the timer of these sockets, such as socket.setTimeout(0), or that set it only after they had gone idle.'
      : `Set ${settings.join(' and ')}, to a time above the idle timeout of any load balancer in front.`,
    cases: kept,
  };
}

const httpOf = (place: Place): Place => ({ ...place, cases: place.cases.filter((one) => !isRaw(one)) });

export const noIdleTimeout: Rule = {
  needs: [
    { state: ['idle_keep_alive', 'awaiting_first_byte'], open: [true], waitedMs: { atLeast: 'stuck' } },
    { state: ['connected'], source: ['kernel'], waitedMs: { atLeast: 'stuck' } },
    { state: ['connected'], source: ['kernel'], waitedMs: { atLeast: HOUR_MS } },
  ],
  anyProtocol: true,
  check: (place) => (place.role === 'client' ? [] : [untimed(httpOf(place)) ?? [], forgotten(place) ?? []].flat()),
};
