import { formatCount } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { bestOn, endIn } from '../ends.js';
import { greatest, groupBy, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { blamedSetting, serverSetting } from '../stacks.js';
import { count } from '../words.js';

const isCapped = (one: Case): boolean => bestOn(one, 'server').ending?.cause === 'max_keep_alive_requests';

/** From outside, a cap shows as "Connection: close" on the same request of connection after connection. */
function sameCount(cases: readonly Case[]): Case[] {
  const closed = cases.filter(
    // An error is a reason of its own to close.
    (one) => !endIn(one, 'server') && one.ending?.cause === 'response_connection_close' && (one.lastStatus ?? 0) < 400,
  );
  const [alike] = groupBy(closed, ({ requests }) => requests);
  const enough = alike && alike.length >= (alike[0].requests >= 10 ? 2 : 3) && alike.length > closed.length * 0.8;
  return enough ? alike : [];
}

function check({ name, all, cases }: Place): Diagnosis | undefined {
  // A cap of one is no keep-alive at all, which is no_reuse.
  const reused = cases.filter(({ requests, ending }) => requests > 1 && !ending?.facts.joinedLate);
  const suspects = reused.some(isCapped) ? reused.filter(isCapped) : sameCount(reused);
  // A cap that was only deduced is none if a connection has gone past it.
  const most = greatest(all.map(({ requests }) => requests));
  const capped = suspects.filter((one) => endIn(one, 'server') ?? one.requests >= most);
  if (tally(capped) < 2) return undefined;
  const sample = capped.at(-1)!;
  const { setting, limit = sample.requests } = blamedSetting(capped.map((one) => bestOn(one, 'server'))) ?? {};
  return {
    severity: 'info',
    summary: [
      `${name} closes a connection after ${formatCount(limit, 'request')}${setting ? ` (${setting})` : ', probably for a cap on requests'}.`,
      `${count(capped)} ended that way.`,
    ],
    fix: `If the reconnects cost too much, as they can with TLS, raise ${setting ?? serverSetting('requestCap', sample)}.`,
    cases: capped,
  };
}

export const requestCap: Rule = {
  needs: [{ cause: ['max_keep_alive_requests', 'response_connection_close'] }],
  check,
};
