import { connectError } from '../../model/codes/index.js';
import { formatDuration } from '../../model/format.js';
import { whoSet } from '../../model/set-by.js';
import { endingAt, type Case } from '../../store/index.js';
import { DEADLINE_NEED, ranOut } from '../deadlines.js';
import { casesOf, type Failure } from '../failures.js';
import { tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped } from '../stacks.js';
import { blindMs } from '../stalls.js';
import { asOfNote, count, countFailures, listDistinct, requestSites, routes, upTo } from '../words.js';

/** One lookup may take this long where nothing has it cached. Several should not. */
const SLOW_MS = 250;
const MIN_SLOW = 3;
/** One that takes this long has lost a packet, or waited behind other work. */
const VERY_SLOW_MS = 1000;

/** So far, for one that has not ended. */
const lookupMs = ({ transport, stay }: Case): number =>
  transport?.lookupMs ?? (stay?.state === 'resolving' ? stay.ms : 0);

/** A timer ended it, and the lookup had used most of its time. A name that is unknown is `connect_failing`'s. */
function ranOutInLookup(failure: Failure): boolean {
  const { one, last, facts } = failure;
  if (ranOut(failure)?.stage === 'lookupMs') return true;
  if (!last || !facts.setting || (one.exchange?.number ?? 1) > 1) return false;
  // A timer of silence starts again once the lookup is over.
  const wholeCall = one.ending!.cause === 'connect_failed' || one.ending!.cause === 'request_timeout';
  return one.ending!.state === 'resolving' || (wholeCall && lookupMs(one) > (endingAt(one)! - one.openedAt) / 2);
}

function fix(slow: readonly Case[]): string {
  const reuse = 'Keep connections alive, so that fewer need a lookup.';
  const pool =
    "dns.lookup waits for one of libuv's 4 threads, which files, zlib and crypto also use: raise UV_THREADPOOL_SIZE";
  if (slow[0]!.inProxy) return `Check the resolvers and the search list in /etc/resolv.conf. ${reuse}`;
  if (slow.every(({ transport }) => transport?.ownLookup))
    return `Find out what the program's own lookup function waits for, and cache its answers. Note that ${pool}, or use dns.resolve. ${reuse}`;
  return `Check the resolvers and the search list in /etc/resolv.conf. If those answer quickly, note that ${pool}, or give the client a lookup function that caches, or that uses dns.resolve. ${reuse}`;
}

function check({ role, cases, failures, details, stuckAfterMs }: Place): Diagnosis | undefined {
  if (role !== 'client') return undefined;
  const failed = failures.filter(ranOutInLookup);
  const lost = new Set(casesOf(failed));
  const tookAtLeast = (ms: number) => (one: Case) =>
    lookupMs(one) >= ms && lookupMs(one) - blindMs(details, one, one.openedAt, lookupMs(one)) >= ms;
  const slow = cases
    .filter((one) => !lost.has(one) && !connectError(one.ending?.facts.code))
    .filter(tookAtLeast(SLOW_MS));
  const isPattern = tally(slow) >= MIN_SLOW || slow.some(tookAtLeast(VERY_SLOW_MS));
  if (failed.length === 0 && !isPattern) return undefined;

  const all = [...slow, ...lost];
  const names = listDistinct(all.map(({ transport, server }) => transport?.host ?? server.address));
  const pending = slow.filter(({ open, stay }) => open && stay?.state === 'resolving');
  const over = slow.filter((one) => !pending.includes(one));
  const limits = listDistinct(failed.map(({ one, facts }) => asTyped(facts.setting!, one) + whoSet(facts)));
  const unsent = failed.every(({ one }) => one.ending!.state === 'resolving');
  const sites = requestSites(all);
  return {
    severity: failed.length > 0 || pending.some((one) => lookupMs(one) >= stuckAfterMs) ? 'error' : 'warning',
    summary: [
      failed.length > 0 &&
        `${countFailures(failed)}${routes(failed)} timed out (${limits}) after ${upTo([...lost].map(lookupMs))} in the DNS lookup of ${names}${unsent ? ', before any SYN was sent' : ''}.`,
      over.length > 0 &&
        `The lookup of ${names} took ${upTo(over.map(lookupMs))} for ${count(over, failed.length > 0 ? 'other connection' : 'connection')}.`,
      pending.length > 0 &&
        `The lookup of ${names} has kept ${count(pending)} waiting for ${formatDuration(lookupMs(pending[0]!))}.`,
      "None of that time is the server's.",
      sites && `The calls are made at ${sites}.`,
      asOfNote(pending),
    ],
    fix: fix(all),
    cases: all,
    sharesCases: true,
    moments: all.flatMap(({ openedAt, stay, asOf }) => (stay?.state === 'resolving' ? [openedAt, asOf] : openedAt)),
    explains: ranOutInLookup,
  };
}

export const slowLookup: Rule = {
  needs: [{ transport: { lookupMs: { atLeast: SLOW_MS } } }, { state: ['resolving'] }, DEADLINE_NEED],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
