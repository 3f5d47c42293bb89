import { isJoinedLate } from '../../model/joined-late.js';
import type { ExchangeRecord } from '../../model/records.js';
import type { CloseCause } from '../../model/terms.js';
import { endingAt, type Case } from '../../store/index.js';
import { agreed } from '../ends.js';
import { groupBy, least, occasions, PROMPT_MS, tally } from '../measure.js';
import { precedents, responseKey } from '../precedents.js';
import { idleAtClose, idleAtCrossing, retried, sentAgain } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { count, listDistinct, methodAndRoute } from '../words.js';

const PLAIN_CLOSES: readonly CloseCause[] = ['application_closed', 'server_closed', 'server_reset', 'server_aborted'];
const MIN_OCCASIONS = 3;

/** The server closed it straight after a complete response that had promised keep-alive. */
function brokePromise(one: Case): boolean {
  const { ending, exchange, requests } = one;
  if (ending?.by !== 'server' || !PLAIN_CLOSES.includes(ending.cause) || requests === 0) return false;
  // An application that ends its sockets as it shuts down has no habit to mend.
  if ((one.acceptedBy?.closingSince ?? Infinity) <= endingAt(one)! + PROMPT_MS) return false;
  if (ending.facts.requestCrossed) return (idleAtCrossing(one) ?? Infinity) < PROMPT_MS;
  return (idleAtClose(one, 'server') ?? Infinity) < PROMPT_MS && !exchange?.refusal;
}

/** How it looks from outside when the second request is quicker than the close. So does a crash on that request. */
const lostSecondRequest = ({ ending, requests, lastIdleMs }: Case): boolean =>
  requests === 2 &&
  ending?.cause === 'server_aborted' &&
  ending.state === 'awaiting_response' &&
  (lastIdleMs ?? 0) < PROMPT_MS &&
  (ending.waitedMs ?? 0) < PROMPT_MS;

const lostRequest = (one: Case): boolean => one.ending!.facts.requestCrossed ?? lostSecondRequest(one);

/** The response after which it was closed. */
const promised = ({ details }: Place, one: Case): ExchangeRecord | undefined =>
  one.lastStatus === null ? details.exchange(one, one.requests - 1) : one.exchange;

/**
 * From outside, the closes that their response can account for. Where connections have lived on after the same response,
 * something else closed these: a restart, or a handler that dropped the next request.
 */
function byResponse(place: Place, closed: Case[]): Case[] {
  if (closed.length === 0 || place.role === 'server') return closed;
  const answers = ({ requests, lastStatus }: Case): number => requests - Number(lastStatus === null);
  const survived = precedents(place).filter(({ one, exchange }) => exchange.number < answers(one));
  const harmless = new Set(survived.map(({ exchange }) => responseKey(exchange)));
  return groupBy(closed, (one) => responseKey(promised(place, one))).flatMap((alike) => {
    if (harmless.has(responseKey(promised(place, alike[0])))) return [];
    // A path that is seen once has had no chance to show itself harmless.
    return alike.length > 1 || answers(alike[0]) === 1 ? alike : [];
  });
}

/** A server that stops also closes without notice, but all its connections at once, whatever each has carried. */
function isHabit(closed: readonly Case[], { all }: Place): boolean {
  if (closed.some(({ ending }) => ending!.cause === 'application_closed')) return true;
  const moments = closed.map((one) => endingAt(one)!);
  if (occasions(moments, PROMPT_MS) >= MIN_OCCASIONS) return true;
  const young = closed.filter((one) => one.requests <= 2 && !isJoinedLate(one));
  if (young.length <= closed.length / 2) return false;
  const first = least(moments);
  const servedOn = all.some(
    ({ openedAt, requests }) => requests > 0 && openedAt > first && openedAt < first + 2 * PROMPT_MS,
  );
  return young.some(lostRequest) || (servedOn && closed.length >= MIN_OCCASIONS);
}

function check(place: Place): Diagnosis | undefined {
  const { name, all, cases } = place;
  const neverReused = all.every(({ maxIdleMs }) => maxIdleMs === null);
  const closed = byResponse(
    place,
    cases.filter(agreed('server', (one) => brokePromise(one) || (neverReused && lostSecondRequest(one)))),
  );
  if (closed.length === 0 || !isHabit(closed, place)) return undefined;

  const lost = closed.filter(lostRequest);
  const again = retried(place, lost);
  const after = listDistinct(closed.map((one) => methodAndRoute(promised(place, one))));
  const next = listDistinct(closed.map(({ exchange }) => methodAndRoute(exchange)));
  // Only a close that was seen on an idle connection is sure to have followed the response, and not the next request.
  const sure = closed.some(({ ending }) => ending!.state === 'idle_keep_alive');
  const sites = listDistinct(closed.map(({ ending }) => ending!.facts.callSite));
  return {
    severity: tally(lost) > tally(again) ? 'error' : 'warning',
    summary: [
      `${name} ${sure ? '' : 'probably '}closed ${count(closed)} straight after a response that had promised keep-alive${after && ` (${after})`}.`,
      sites && `The application did that at ${sites}.`,
      lost.length > 0
        ? `${count(lost, 'request')} sent next got no answer.`
        : 'A client that sends its next request at once will lose it.',
      sentAgain(again),
      !sure &&
        `From here, a handler that drops the connection on that next request${next && ` (${next})`} would look the same.`,
    ],
    fix: `Send "Connection: close" with a response after which the connection will close, or stop closing the socket${sites && ` at ${sites}`}.`,
    cases: closed,
    explains: ({ last }) => last,
  };
}

export const unannouncedClose: Rule = {
  needs: [
    { cause: PLAIN_CLOSES, waitedMs: { below: PROMPT_MS } },
    { cause: PLAIN_CLOSES, facts: { requestCrossed: 'present' } },
  ],
  check,
};
