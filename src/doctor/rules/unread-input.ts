import { formatBytes } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { greatest } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, asOfNote, count, howLongWaited } from '../words.js';

/** A client's idle socket often holds a little that it has no use for yet, such as TLS's session tickets. */
const MORE_THAN_TICKETS = 32 * 1024;

const unreadOn = ({ transport }: Case): number => transport?.kernel?.unreadBytes ?? 0;

function check({ role, name, cases, stuckAfterMs }: Place): Diagnosis | undefined {
  if (role === 'observer') return undefined;
  const least = role === 'client' ? MORE_THAN_TICKETS : 0;
  const left = cases.filter(
    (one) => one.stay?.state === 'unread' && one.stay.ms >= stuckAfterMs && unreadOn(one) >= least,
  );
  if (left.length === 0) return undefined;
  const most = formatBytes(greatest(left.map(unreadOn)));
  const amount = `on ${count(left)} for ${howLongWaited(left)}: ${agree(left, most, `up to ${most} each`)}`;
  if (role === 'client') {
    return {
      severity: 'warning',
      summary: [`The app (${left[0]!.service}) has left input from ${name} unread ${amount}.`, asOfNote(left)],
      fix: 'Have the client read each response to its end, or close it: until then no pool can use that connection again. If it is a stream or a subscription, find what blocks its consumer.',
      cases: left,
    };
  }
  return {
    severity: 'warning',
    summary: [
      `${name} has left input unread ${amount}.`,
      `It has accepted ${agree(left, 'it', 'them')}, so probably its workers are all busy or blocked, or it has stopped reading.`,
      asOfNote(left),
    ],
    fix: 'See what its threads wait for, before a restart hides it: jstack for Java, py-spy dump for Python, "conntrace attach" for Node.',
    cases: left,
  };
}

export const unreadInput: Rule = {
  needs: [{ state: ['unread'], waitedMs: { atLeast: 'stuck' } }],
  anyProtocol: true,
  check,
};
