import { formatBytes } from '../../model/format.js';
import type { Case } from '../../store/evidence/cases.js';
import { greatest } from '../measure.js';
import type { Rule } from '../rule.js';
import { serverStack } from '../stacks.js';
import { isMidUpload } from '../transfer.js';
import { agree, count, listDistinct, routes } from '../words.js';

/** Less than this fits in the sockets' buffers: the client finishes writing, and goes on to read the answer. */
const MIN_UNREAD_BYTES = 65_536;

const statusOf = ({ ending, lastStatus }: Case): number => lastStatus ?? ending?.facts.status ?? 0;

function unreadBytes({ ending, exchange }: Case): number | undefined {
  const length = exchange?.requestLength ?? undefined;
  return ending!.facts.unreadBytes ?? (length === undefined ? undefined : length - exchange!.requestBytes);
}

function wasRefused(one: Case): boolean {
  const { ending, exchange } = one;
  // A client that closes first has read the answer, and one that was told to wait has sent nothing to lose it by.
  if (!ending || ending.by === 'client' || ending.cause === 'expectation_refused') return false;
  if (statusOf(one) < 300 || statusOf(one) === 408) return false;
  if (ending.cause === 'max_swallow_size') return true;
  if (!ending.facts.unreadBytes && !(isMidUpload(one) && exchange!.requestBytes > 0)) return false;
  return (unreadBytes(one) ?? exchange!.requestBytes) >= MIN_UNREAD_BYTES;
}

const DRAIN: Record<string, string> = {
  connector: 'Raise maxSwallowSize above the largest upload',
  node: "Read the body to its end before closing (req.resume(), then answer on 'end')",
  other: 'Have the server read the body before it closes (maxSwallowSize in Tomcat, lingering_close in nginx)',
};

export const uploadRefused: Rule = ({ role, name, cases }) => {
  const refused = cases.filter(wasRefused);
  if (refused.length === 0) return undefined;
  const statuses = listDistinct(refused.map((one) => String(statusOf(one))));
  const unread = greatest(refused.map((one) => unreadBytes(one) ?? 0));
  const rest = unread > 0 ? `${agree(refused, '', 'up to ')}${formatBytes(unread)}` : 'the rest';
  return {
    // Our own client's record has the status only because it did see it.
    severity: role === 'client' ? 'warning' : 'error',
    summary: [
      `${name} answered ${count(refused, 'upload')}${routes(refused)} with ${statuses}, and closed with ${rest} of the body unread.`,
      role === 'client'
        ? `The ${statuses} arrived this time, but the reset that follows such a close can overtake it.`
        : `Such a close resets the connection, so a client that was still sending probably never saw the ${statuses}.`,
    ],
    fix: `${DRAIN[serverStack(refused[0]!)] ?? DRAIN.other}, or have the client send "Expect: 100-continue" so that it is refused before it uploads.`,
    cases: refused,
  };
};
