import { formatBytes } from '../../model/format.js';
import type { Case } from '../../store/index.js';
import { agreed, endIn } from '../ends.js';
import { greatest } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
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

/** The connector goes on discarding after its FIN, so it has counted all that the client sent. */
const lingers = (one: Case): boolean => serverStack(one) === 'connector';

function wasRefused({ details }: Place, one: Case): boolean {
  const { ending, exchange } = one;
  // A client that closes first has read the answer, and one that was told to wait has sent nothing to lose it by.
  if (!ending || ending.by === 'client' || ending.cause === 'expectation_refused') return false;
  // Our proxy passes on its upstream's refusal. The finding is the upstream's, unless only the proxy's own limit closed.
  const isProxyFront = one.inProxy && one.role === 'server';
  if (isProxyFront && (ending.cause !== 'max_swallow_size' || details.upstreamLeftUnread(one))) return false;
  if (statusOf(one) < 300 || statusOf(one) === 408) return false;
  if (ending.cause === 'max_swallow_size') return true;
  if (lingers(one) && one.bytesToServer < MIN_UNREAD_BYTES) return false;
  if (!ending.facts.unreadBytes && !(isMidUpload(one) && exchange!.requestBytes > 0)) return false;
  return (unreadBytes(one) ?? exchange!.requestBytes) >= MIN_UNREAD_BYTES;
}

/** Our own client has the status only because it did see it. A body that was all discarded causes no reset. */
function gotThrough(one: Case): boolean {
  const client = endIn(one, 'client');
  if (client) return client.lastStatus === statusOf(one);
  return lingers(one) && one.bytesToServer >= (unreadBytes(one) ?? Infinity);
}

/** Advice to use "Expect: 100-continue", or to answer it where the client sends it already. */
function byExpecting({ details }: Place, one: Case): string {
  const expected = details.events(one, 'continue').find(({ exchange }) => exchange === one.exchange?.number);
  if (!expected) return 'have the client send "Expect: 100-continue" so that it is refused before it uploads';
  const node = serverStack(one) === 'node' ? " (in a 'checkContinue' listener)" : '';
  return `answer the client's "Expect: 100-continue" with the refusal${node}, before it uploads`;
}

const DRAIN: Record<string, string> = {
  connector:
    'Raise maxSwallowSize above the largest upload and keep the connection (no "Connection: close", no such status in dropOnStatus)',
  proxy: 'Raise --max-swallow-size above the largest upload',
  node: "Read the body to its end before closing (req.resume(), then answer on 'end')",
  other: 'Have the server read the body before it closes (maxSwallowSize in Tomcat, lingering_close in nginx)',
};

function check(place: Place): Diagnosis | undefined {
  const { name, cases } = place;
  const refused = cases.filter(agreed('server', (one) => wasRefused(place, one)));
  if (refused.length === 0) return undefined;
  const statuses = listDistinct(refused.map((one) => String(statusOf(one))));
  const unread = greatest(refused.map((one) => unreadBytes(one) ?? 0));
  const rest = unread > 0 ? `${agree(refused, '', 'up to ')}${formatBytes(unread)}` : 'the rest';
  const lucky = refused.every(gotThrough);
  const sample = refused[0]!;
  const stack = sample.inProxy && sample.role === 'server' ? 'proxy' : serverStack(sample);
  return {
    severity: lucky ? 'warning' : 'error',
    summary: [
      `${name} answered ${count(refused, 'upload')}${routes(refused)} with ${statuses}, and closed with ${rest} of the body unread.`,
      lucky
        ? `The ${statuses} probably got through this time, but a slower client can get a reset and never see it.`
        : `Such a close resets the connection, so a client that was still sending probably never saw the ${statuses}.`,
    ],
    fix: `${DRAIN[stack] ?? DRAIN.other}, or ${byExpecting(place, sample)}.`,
    cases: refused,
    explains: ({ last }) => last,
  };
}

export const uploadRefused: Rule = {
  needs: [
    { cause: ['max_swallow_size'] },
    { facts: { unreadBytes: 'present' } },
    { by: ['server', 'unknown'], lastStatus: { atLeast: 300 } },
  ],
  check,
};
