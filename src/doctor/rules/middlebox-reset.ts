import { isLost, REACTION_MS } from '../../lifecycle/index.js';
import { formatDuration, formatTime } from '../../model/format.js';
import { describeOddReset } from '../../model/tcp.js';
import { otherSide, type Side } from '../../model/terms.js';
import { endingAt, type Case } from '../../store/index.js';
import { tellerAt } from '../failures.js';
import { groupBy, least, tally } from '../measure.js';
import { bothRecords, routesHit } from '../network.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { clientSetting } from '../stacks.js';
import { agree, client, count } from '../words.js';

/** Resets that cost nothing are a finding only as a pattern: home routers send a few. */
const MIN_HARMLESS = 3;
const MIN_HARMLESS_SHARE = 0.1;
/** No more than this may be TLS's last alert. */
const GOODBYE_BYTES = 100;

/** The record that has judged the reset by its packets, unless the other saw it sent. */
const judgeOf = (one: Case): Case | undefined =>
  bothRecords(one).find((record) => record.ending?.cause === 'middlebox_reset' && tellerAt(record) === 'own');

/** The record to which the reset came. */
const victimOf = (one: Case): Case =>
  judgeOf(one) ?? bothRecords(one).find(({ ending, role }) => ending?.how === 'rst' && ending.by !== role)!;

const nameOn = ({ transport, ending }: Case): Side => transport?.tcp?.oddReset?.as ?? (ending!.by as Side);

/** How long the connection had rested, if the reset ended that rest or met the first bytes after it. */
function restMs({ ending, lastIdleMs, lastStatus, transport }: Case): number {
  const { state, waitedMs, silenceMs } = ending!;
  if ((silenceMs ?? 0) >= REACTION_MS) return silenceMs!;
  if (state === 'upgraded') return transport?.tcp?.oddReset?.quietMs ?? 0;
  return lastStatus === null && (waitedMs ?? 0) < REACTION_MS ? (lastIdleMs ?? 0) : 0;
}

const followedRest = (one: Case): boolean => restMs(victimOf(one)) >= REACTION_MS;

/** Where requests cannot be seen, a reset soon after the last byte may be a client's way to leave, so a TTL is not enough. */
function wasInUse(one: Case): boolean {
  const { ending, transport } = victimOf(one);
  const { state, silenceMs, inferred } = ending!;
  if (bothRecords(one).some(({ exchange }) => exchange && isLost(exchange.outcome))) return true;
  if ((transport?.tcp?.oddReset?.unackedBytes ?? 0) > GOODBYE_BYTES) return true;
  if (state === 'idle_keep_alive' || state === 'awaiting_first_byte') return false;
  return state !== 'upgraded' || (!inferred && (silenceMs ?? 0) < REACTION_MS);
}

function proof({ details }: Place, one: Case): string[] {
  const judge = judgeOf(one);
  if (!judge) return [details.explainClose(one)];
  const odd = judge.transport?.tcp?.oddReset;
  const { far, requests } = judge;
  return [
    odd ? `The reset came in the ${odd.as}'s name, but ${describeOddReset(odd)}.` : '',
    far && far.gaps === 0 && far.requests < requests ? `By the other record, the server never saw the request.` : '',
  ];
}

function describe(place: Place, reset: readonly Case[]): Diagnosis {
  const latest = reset.at(-1)!;
  const victim = victimOf(latest);
  const sure = reset.some((one) => one.far || !victimOf(one).ending!.inferred);
  const idle = followedRest(latest) && formatDuration(least(reset.map((one) => restMs(victimOf(one)))));
  const named = nameOn(victim);
  const confirm = sure ? '' : ` Capture at the ${named} too, and import both files, to be sure that it sent none.`;
  const { state } = victim.ending!;
  const trigger =
    state === 'tls_handshake'
      ? "the TLS handshake, such as the server's name"
      : `what the ${otherSide(named)} had just sent`;
  return {
    severity: reset.some(wasInUse) ? 'error' : 'warning',
    summary: [
      `Something between ${client(reset)} and ${place.name} ${sure ? '' : 'probably '}reset ${count(reset)}${routesHit(reset.filter(wasInUse))}${idle ? ` that had been silent for ${idle}${agree(reset, '', ' or more')}` : ''}.`,
      ...proof(place, latest),
    ],
    fix: idle
      ? `A NAT, a firewall or a load balancer on the way forgets idle connections. Send TCP keep-alive probes more often than every ${idle}, set ${clientSetting('idleTimeout', latest)} well below that, or raise that device's idle timeout.${confirm}`
      : `Read the log of each firewall, intrusion prevention system and load balancer on the way, around ${formatTime(endingAt(victim)!)}, and look for a rule that matches ${trigger}.${confirm}`,
    cases: reset,
    explains: ({ last }) => last,
  };
}

function check(place: Place): Diagnosis[] {
  const forged = place.cases.filter((one) => judgeOf(one) || tellerAt(one) === 'between');
  const enough = Math.max(MIN_HARMLESS, tally(place.all) * MIN_HARMLESS_SHARE);
  return groupBy(forged, followedRest)
    .filter((alike) => alike.some(wasInUse) || tally(alike) >= enough)
    .map((alike) => describe(place, alike));
}

export const middleboxReset: Rule = {
  needs: [{ cause: ['middlebox_reset'] }, { how: ['rst'] }],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
