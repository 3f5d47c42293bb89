import { formatBytes } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { greatest } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, asOfNote, count, waited } from '../words.js';

const unreadOn = ({ transport }: Case): number => transport?.kernel?.unreadBytes ?? 0;

function check({ role, name, cases, stuckAfterMs }: Place): Diagnosis | undefined {
  // A client's idle socket often holds what it has no use for yet, such as TLS's session tickets.
  if (role !== 'server') return undefined;
  const left = cases.filter(({ stay }) => stay?.state === 'unread' && stay.ms >= stuckAfterMs);
  if (left.length === 0) return undefined;
  const most = formatBytes(greatest(left.map(unreadOn)));
  return {
    severity: 'warning',
    summary: [
      `${name} has left input unread on ${count(left)} for ${waited(left)}: ${agree(left, most, `up to ${most} each`)}.`,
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
