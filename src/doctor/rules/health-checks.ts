import { formatDuration } from '../../model/format.js';
import { isJoinedLate } from '../../model/joined-late.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { byClient, gaps, groupBy, isRound, median, PROMPT_MS } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, client, count, list, methodAndRoute, routes } from '../words.js';

const MIN_CHECKS = 5;
const MAX_CHECK_MS = 5000;
const JITTER_MS = 50;
const MIN_PERIOD_MS = 40;
const MAX_PERIOD_MS = 300_000;
/** Several checkers behind one address interleave, each at the same period. */
const MAX_CHECKERS = 4;
const PROBE_ROUTE = /^(OPTIONS|HEAD) |health|ready|alive|live[nz]|ping|status/i;

const PROBE_METHODS = new Set<string | null | undefined>(['GET', 'HEAD', 'OPTIONS']);
/** A checker's interval is a multiple of this, and its checks start this much late at most. */
const [INTERVAL_STEP_MS, INTERVAL_LATE_MS] = [100, 5];

const isProbe = ({ exchange }: Case): boolean => PROBE_ROUTE.test(methodAndRoute(exchange) ?? '');

/** A connection that the client opened for nothing, or for one request that changes nothing. */
function couldBeCheck(one: Case): boolean {
  const { open, ending, requests, lastStatus, bytesToServer, openedAt, asOf, exchange } = one;
  if (open || !ending || isJoinedLate(one) || ending.facts.browser || asOf - openedAt > MAX_CHECK_MS) return false;
  if (requests === 0) return ending.by === 'client' && bytesToServer === 0;
  // A checker that leaves before the body's end does so at once.
  if (ending.state === 'streaming' && (ending.waitedMs ?? 0) >= PROMPT_MS) return false;
  // An application's own record shows that the call is one of its own.
  if (!PROBE_METHODS.has(exchange?.method) || (endIn(one, 'client') && !isProbe(one))) return false;
  return requests === 1 && lastStatus !== null && ending.cause !== 'keep_alive_timeout';
}

function periodOf(alike: readonly Case[]): number | undefined {
  const moments = alike.map(({ openedAt }) => openedAt);
  for (let checkers = 1; checkers <= MAX_CHECKERS && alike.length >= MIN_CHECKS * checkers; checkers++) {
    const times = gaps(moments, checkers);
    const period = median(times);
    // Sums of several chance gaps look regular too, so they get less room.
    const roomMs = checkers === 1 ? Math.min(period * 0.25, period * 0.05 + JITTER_MS) : period * 0.02;
    const regular = times.filter((ms) => Math.abs(ms - period) <= roomMs);
    if (period >= MIN_PERIOD_MS && period <= MAX_PERIOD_MS && regular.length >= times.length * 0.7) return period;
  }
  return undefined;
}

/** A loop of ordinary calls keeps time too, so a quick one must also look like a probe. */
function asChecks(alike: Case[]): { checks: Case[]; periodMs: number }[] {
  const periodMs = periodOf(alike);
  if (periodMs === undefined) return [];
  const [sample] = alike as [Case];
  const resets = alike.filter(({ ending }) => ending!.how === 'rst');
  // HAProxy resets the connections of its clients' calls too. Its checks keep their interval, from one's end to the next.
  const lifeMs = median(alike.map(({ openedAt, asOf }) => asOf - openedAt));
  const timed = [periodMs, periodMs - lifeMs].some((ms) => isRound(ms, INTERVAL_STEP_MS, INTERVAL_LATE_MS));
  const probing = sample.requests === 0 || isProbe(sample) || (timed && resets.length > alike.length / 2);
  return probing || periodMs >= 950 ? [{ checks: alike, periodMs }] : [];
}

function check({ role, name, cases, unclaimed }: Place): Diagnosis | undefined {
  if (role === 'client') return undefined;
  const series = groupBy(
    cases.filter(couldBeCheck),
    ({ requests, exchange }) => `${requests} ${methodAndRoute(exchange)}`,
  ).flatMap((alike) => {
    // A reset that beats the accept takes the client's address with it.
    const anonymous = alike.some((one) => one.client.address === null);
    return (anonymous ? [alike] : byClient(alike)).flatMap(asChecks);
  });
  if (series.length === 0) return undefined;

  const checks = series.flatMap((one) => one.checks);
  const known = new Set(checks);
  const resets = checks.filter(({ ending }) => ending!.how === 'rst');
  const aborts = unclaimed.filter((one) => one.ending?.cause === 'client_aborted' && !known.has(one));
  const failed = checks.filter(({ lastStatus }) => (lastStatus ?? 0) >= 500);
  const named = checks.filter((one) => one.client.address !== null);
  return {
    severity: 'info',
    summary: [
      `${client(named.length > 0 ? named : checks)} connects to ${name} every ${formatDuration(series[0]!.periodMs)}${checks.some(({ requests }) => requests > 0) ? routes(checks) : ' and sends nothing'}: ${count(checks)}${resets.length > 0 ? `, with ${count(resets, 'reset')}` : ''}.`,
      'These are probably health checks, and are harmless.',
      failed.length > 0 && `The server answered ${count(failed, 'check')} with an error, though.`,
      aborts.length > 0 &&
        `${count(aborts, 'real abort')}${routes(aborts)} ${agree(aborts, 'is', 'are')} not among them: ${list(aborts.map(({ id }) => id).reverse())}.`,
    ],
    fix: 'Leave these connections out of any alert on resets; they need no other change.',
    cases: checks,
  };
}

export const healthChecks: Rule = {
  needs: [{ requests: [0] }, { requests: [1] }, { requests: [1], how: ['rst'] }],
  check,
};
