import { formatCount, formatNumber } from '../../model/format.js';
import { isJoinedLate } from '../../model/joined-late.js';
import { endingAt, type Case, type Details } from '../../store/index.js';
import { bestOn, endIn } from '../ends.js';
import { byClient, firstAbove, median, PROMPT_MS, quantile, sum } from '../measure.js';
import { idleAtClose, leaveTimeWait, wasDiscarded } from '../reuse.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { blamedSetting, clientSetting } from '../stacks.js';
import { client, count } from '../words.js';

const MIN_DISCARDED = 10;
const MIN_REOPENED = 5;
const AT_ONCE_MS = 15;
/** A connection that carried more has paid for itself: its client has finished, not overflowed. */
const MAX_REQUESTS_OF_A_SPARE = 3;

/** A client's own record says whether its pool was full, or the application closed it, or keep-alive is off. */
function wasSpare(one: Case): boolean {
  const own = endIn(one, 'client');
  return own ? own.ending?.cause === 'pool_full' && own.ending.facts.setting !== 'agent.keepAlive' : wasDiscarded(one);
}

interface Swing {
  /** Open connections after a run of discards, and after the run of opens that followed. */
  low: number;
  high: number;
}

function swings(own: readonly Case[], from: number): Swing[] {
  const steps = own
    .flatMap((one) => [
      { at: one.openedAt, by: 1, discard: false },
      { at: endingAt(one) ?? Infinity, by: -1, discard: wasDiscarded(one) },
    ])
    .sort((a, b) => a.at - b.at);
  const found: Swing[] = [];
  let open = 0;
  let last: 'discard' | 'reopen' | undefined;
  for (const { at, by, discard } of steps) {
    open += by;
    if (by < 0) last = discard && at >= from ? 'discard' : undefined;
    else if (last === 'reopen') found.at(-1)!.high = open;
    else if (last === 'discard') {
      found.push({ low: open - 1, high: open });
      last = 'reopen';
    }
  }
  return found;
}

/** A pool opens no connection while it has an idle one, so one that lay idle then is another client's at that address. */
function onePool(cases: readonly Case[], details: Details): Case[] {
  const opens = cases.map(({ openedAt }) => openedAt);
  const wasPassedOver = ({ from, to }: { from: number; to: number }): boolean =>
    firstAbove(opens, from + PROMPT_MS / 2) < to - PROMPT_MS / 2;
  return cases.filter((one) => {
    const spans = (one.maxIdleMs ?? 0) >= PROMPT_MS ? details.idleSpans(one) : [];
    if (!wasDiscarded(one)) spans.push({ from: one.exchange?.endedAt ?? one.asOf, to: endingAt(one) ?? one.asOf });
    return one.requests > 0 && !isJoinedLate(one) && one.ending?.state !== 'queued' && !spans.some(wasPassedOver);
  });
}

function overflow(
  cases: readonly Case[],
  details: Details,
): { discarded: Case[]; keeps: number; needs: number } | undefined {
  if (cases.filter(wasSpare).length < MIN_DISCARDED) return undefined;
  const own = onePool(cases, details);
  const discarded = own.filter(wasSpare);
  if (discarded.length < MIN_DISCARDED) return undefined;
  const cycles = swings(own, discarded[0]!.openedAt);
  if (sum(cycles.map(({ low, high }) => high - low)) < MIN_REOPENED) return undefined;
  const lows = cycles.map(({ low }) => low);
  const highs = cycles.map(({ high }) => high);
  const full = discarded.filter(({ ending }) => ending!.cause === 'pool_full');
  const keeps = blamedSetting(full)?.limit ?? quantile(lows, 0.1);
  const needs = quantile(highs, 0.9);
  // An agent that drops sockets with room to spare has a reason of its own.
  const { settings } = bestOn(discarded[0]!, 'client').pooledBy ?? {};
  if (needs <= (blamedSetting(full)?.limit ?? Number(settings?.['agent.maxFreeSockets']))) return undefined;
  if (full.length >= MIN_DISCARDED) return { discarded: full, keeps, needs };

  const spare = median(discarded.map(({ requests }) => requests)) <= MAX_REQUESTS_OF_A_SPARE;
  const reused = own.filter(({ requests }) => requests > 1);
  // A pool drops a spare at once. Over a slow network that shows late, but whole bursts still go together.
  const prompt = median(discarded.map((one) => idleAtClose(one, 'client') ?? 0)) <= AT_ONCE_MS;
  const inBursts = median(cycles.map(({ low, high }) => high - low)) >= 3;
  const keepsSome = keeps >= 1 && reused.length >= keeps && needs - keeps >= 2;
  return spare && keepsSome && (prompt || inBursts) ? { discarded, keeps, needs } : undefined;
}

function check({ name, unclaimed, details }: Place): Diagnosis | undefined {
  const found = byClient(unclaimed).flatMap((own) => overflow(own, details) ?? []);
  if (found.length === 0) return undefined;
  const { keeps, needs } = found[0]!;
  const discarded = found.flatMap((one) => one.discarded);
  const { setting } = blamedSetting(discarded) ?? {};
  return {
    severity: 'warning',
    summary: [
      `${client(discarded)} ${setting ? 'keeps' : 'probably keeps only about'} ${formatCount(keeps, 'idle connection')} to ${name}${setting ? ` (${setting})` : ''}, but needs about ${formatNumber(needs)} at once.`,
      `It closed ${count(discarded)} straight after a response and then opened new ones${leaveTimeWait(discarded) ? '; each leaves a port in TIME_WAIT' : ''}.`,
    ],
    fix: `Raise ${setting ?? clientSetting('idleConnections', discarded[0]!)} to ${formatNumber(needs)} or more.`,
    cases: discarded,
  };
}

export const poolTooSmall: Rule = {
  needs: [
    { cause: ['pool_full'] },
    { cause: ['client_closed', 'client_reset', 'application_closed'], state: ['idle_keep_alive'] },
  ],
  knowsBest: 'client',
  check,
};
