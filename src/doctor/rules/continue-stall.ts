import { formatCount, formatDuration } from '../../model/format.js';
import { DETAIL_EXCHANGES } from '../../store/index.js';
import { bestOn } from '../ends.js';
import { median, PROMPT_MS, sum, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { serverStack } from '../stacks.js';
import { client, listDistinct, methodAndRoute } from '../words.js';

const ANSWER: Record<string, string> = {
  connector: "Set continueResponseTiming to 'immediately', or read the body sooner",
  node: "Call res.writeContinue() in the server's 'checkContinue' listener, or remove that listener",
  other: 'Have the server answer "100 Continue"',
};

/** The newest connections whose events are read. */
const MAX_READ = 500;

function check({ name, cases, details }: Place): Diagnosis | undefined {
  // Our proxy leaves the 100 to its upstream, and the finding is the upstream's.
  const candidates = cases.filter(({ inProxy, role }) => !(inProxy && role === 'server'));
  const stalls = candidates.slice(-MAX_READ).flatMap((one) => {
    // The server may have sent a 100 that the client did not wait for.
    const sent = details.events(bestOn(one, 'server'), 'continue').filter(({ facts }) => facts.sent);
    const invited = new Set(sent.map(({ exchange }) => exchange));
    return details
      .events(one, 'continue')
      .filter(
        ({ facts, exchange }) => facts.sent === false && (facts.tookMs ?? 0) >= PROMPT_MS && !invited.has(exchange),
      )
      .map(({ facts, exchange }) => ({ one, exchange, ms: facts.tookMs! }));
  });
  if (stalls.length === 0) return undefined;

  const partial = tally(candidates) > MAX_READ || stalls.some(({ one }) => one.requests > DETAIL_EXCHANGES);
  const stalled = tally(candidates) > MAX_READ ? candidates : [...new Set(stalls.map(({ one }) => one))];
  const times = stalls.map(({ ms }) => ms);
  const paths = listDistinct(
    stalls.slice(-MAX_READ).map(({ one, exchange }) => methodAndRoute(details.exchange(one, exchange!))),
  );
  const atLeast = partial ? 'at least ' : '';
  return {
    severity: 'warning',
    summary: [
      `${name} did not answer "Expect: 100-continue" on ${atLeast}${formatCount(stalls.length, 'request')}${paths && ` (${paths})`}.`,
      `${stalled[0]!.inProxy ? "the proxy's client" : client(stalled)} waited ${formatDuration(median(times))} before it sent the body anyway` +
        (stalls.length > 1 ? `, and lost ${atLeast}${formatDuration(sum(times))} in all.` : '.'),
    ],
    fix: `${ANSWER[serverStack(stalled[0]!)] ?? ANSWER.other}; or have the client leave the header out (curl -H "Expect:").`,
    cases: stalled,
  };
}

export const continueStall: Rule = {
  needs: [{ event: { type: 'continue', facts: { sent: [false] } } }],
  check,
};
