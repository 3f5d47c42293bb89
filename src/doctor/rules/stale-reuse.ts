import { formatDuration } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { greatest, least, PROMPT_MS, tally } from '../measure.js';
import { stuckEnd, tcpEndOf, wasDroppedIdle } from '../network.js';
import { withoutStops } from '../restarts.js';
import {
  idleAtClose,
  idleAtCrossing,
  longestGoodIdle,
  lostAtAnyAge,
  outlivedClientTimer,
  retried,
  sentAgain,
  withoutBrowsers,
} from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { clientSetting } from '../stacks.js';
import { client, count, upTo } from '../words.js';

/** No FIN came: the next request met a reset, or silence until TCP gave up. */
const wasForgotten = ({ ending }: Case): boolean =>
  ending!.cause !== 'keep_alive_timeout' &&
  ending!.state !== 'idle_keep_alive' &&
  (ending!.how === 'rst' || ending!.cause === 'network_error');

/** A FIN that left this long before the request, and had not arrived, was lost on the way. */
const LOST_FIN_MS = 1000;

/** The server's own record has it closing as the request came, or for a reason other than idleness. */
function serverClosedIt(one: Case): boolean {
  const server = endIn(one, 'server');
  if (server?.ending?.by !== 'server') return false;
  const idleMs = server.ending.cause === 'keep_alive_timeout' ? server.ending.waitedMs! : Infinity;
  // The two clocks need not agree, so each end's idle time is compared.
  return server === one || idleMs > idleAtCrossing(one)! - LOST_FIN_MS;
}

const fixFor = (one: Case, failsMs: number): string =>
  `Set ${clientSetting('idleTimeout', one)} well below ${formatDuration(failsMs)}, or send TCP keep-alive probes more often than that.`;

/** The packets show it outright, whatever they carry, and before either end has given up. */
function describeSilence(place: Place): Diagnosis | undefined {
  const dropped = place.cases.filter((one) => tcpEndOf(one, 'client').stuck && wasDroppedIdle(place, one));
  if (dropped.length === 0) return undefined;
  const stuck = dropped.map((one) => stuckEnd(one, 'client').stuck!);
  const failsMs = least(stuck.map(({ quietMs }) => quietMs!));
  return {
    severity: 'error',
    summary: [
      `${client(dropped)} lost ${count(dropped, 'request')} to ${place.name} by reusing a connection that had been idle for ${formatDuration(failsMs)} or more.`,
      `It sent the bytes again for ${upTo(stuck.map(({ ms }) => ms))} and nothing came back, while a new connection worked.`,
      'A NAT or firewall on the way probably forgets idle connections.',
    ],
    fix: fixFor(dropped[0]!, failsMs),
    cases: dropped,
  };
}

function describeCrossings(place: Place): Diagnosis | undefined {
  const { name, all, cases } = place;
  const goodIdleMs = longestGoodIdle(place);
  const forgotten = withoutBrowsers(place, cases).filter(
    (one) =>
      (idleAtCrossing(one) ?? 0) >= Math.max(PROMPT_MS, goodIdleMs(one) * 0.95) &&
      wasForgotten(one) &&
      !serverClosedIt(one) &&
      !outlivedClientTimer(one, goodIdleMs(one)),
  );
  const suspects = withoutStops(place, forgotten);
  if (suspects.length === 0 || lostAtAnyAge(place, suspects)) return undefined;
  // Where the server is seen to close idle connections at about that age, the reset is its own, and this is a race.
  const serverCloses = all.flatMap((one) => idleAtClose(one, 'server') ?? []).slice(-100);
  const stale = suspects.filter((one) => !serverCloses.some((ms) => Math.abs(idleAtCrossing(one)! - ms) < ms * 0.1));
  // A server's own close also resets if it finds a request unread. FINs that got through after about this idle time, or
  // less, point to that.
  const longestMs = greatest(stale.map((one) => idleAtCrossing(one)!));
  const told = all.filter(
    (one) =>
      one.ending?.how === 'fin' && (idleAtClose(one, 'server') ?? idleAtCrossing(one) ?? Infinity) <= longestMs * 1.1,
  );
  if (stale.length === 0 || tally(told) > tally(stale)) return undefined;

  const failsMs = least(stale.map((one) => idleAtCrossing(one)!));
  const worksMs = greatest(stale.map(goodIdleMs));
  const again = retried(place, stale);

  return {
    severity: tally(stale) > tally(again) ? 'error' : 'warning',
    summary: [
      `${client(stale)} lost ${count(stale, 'request')} to ${name} by reusing a connection that had been idle for ${formatDuration(failsMs)} or more.`,
      worksMs >= PROMPT_MS && `Reuse worked after up to ${formatDuration(worksMs)}.`,
      'No FIN had come, so a NAT or firewall on the way probably forgets idle connections.',
      sentAgain(again),
    ],
    fix: fixFor(stale[0]!, failsMs),
    cases: stale,
    explains: ({ last }) => last,
  };
}

export const staleReuse: Rule = {
  needs: [{ facts: { requestCrossed: 'present' } }, { tcp: 'stuck' }],
  knowsBest: 'client',
  anyProtocol: true,
  check: (place) => [describeSilence(place), describeCrossings(place)].flatMap((found) => found ?? []),
};
