import { endingAt, type Case } from '../../store/evidence/cases.js';
import { occasions, PROMPT_MS, tally } from '../measure.js';
import { idleAtClose, idleAtCrossing, retried } from '../reuse.js';
import type { Place, Rule } from '../rule.js';
import { count, listDistinct, routeOf } from '../words.js';

const PLAIN_CLOSES = new Set(['application_closed', 'server_closed', 'server_reset', 'server_aborted']);
const MIN_OCCASIONS = 3;

/** The server closed it straight after a complete response that had promised keep-alive. */
function brokePromise(one: Case): boolean {
  const { ending, exchange, requests } = one;
  if (ending?.by !== 'server' || !PLAIN_CLOSES.has(ending.cause) || requests === 0) return false;
  if (ending.facts.requestCrossed) return idleAtCrossing(one)! < PROMPT_MS;
  return idleAtClose(one, 'server')! < PROMPT_MS && !exchange?.refusal;
}

/** A server that stops also closes without notice, but all its connections at once, whatever each last carried. */
function isHabit(closed: readonly Case[], { all }: Place): boolean {
  if (closed.some(({ ending }) => ending!.cause === 'application_closed')) return true;
  const moments = closed.map((one) => endingAt(one)!);
  const first = Math.min(...moments.slice(0, 100));
  const servedOn = all.filter(({ openedAt, lastStatus, requests }) => {
    return openedAt > first && openedAt < first + 2 * PROMPT_MS && (lastStatus !== null || requests > 1);
  });
  const young = closed.filter(({ requests }) => requests <= 2);
  if (young.some(({ ending }) => ending!.facts.requestCrossed) && young.length > closed.length / 2) return true;
  return closed.length >= MIN_OCCASIONS && (servedOn.length > 0 || occasions(moments, PROMPT_MS) >= MIN_OCCASIONS);
}

export const unannouncedClose: Rule = (place) => {
  const { name, cases, details } = place;
  const closed = cases.filter(brokePromise);
  if (closed.length === 0 || !isHabit(closed, place)) return undefined;
  const crossed = closed.filter(({ ending }) => ending!.facts.requestCrossed);
  const promised = (one: Case): string | undefined =>
    routeOf(one.lastStatus === null ? details.exchange(one, one.requests - 1) : one.exchange);
  const after = listDistinct(closed.map(promised));
  const sites = listDistinct(closed.map(({ ending }) => ending!.facts.callSite));
  return {
    severity: tally(crossed) > tally(retried(place, crossed)) ? 'error' : 'warning',
    summary: [
      `${name} closed ${count(closed)} straight after a response that had promised keep-alive${after && ` (${after})`}.`,
      sites && `The application did that at ${sites}.`,
      crossed.length > 0
        ? `${count(crossed, 'request')} sent next got no answer.`
        : 'A client that sends its next request at once will lose it.',
    ],
    fix: `Send "Connection: close" with a response after which the connection will close, or stop closing the socket${sites && ` at ${sites}`}.`,
    cases: closed,
  };
};
