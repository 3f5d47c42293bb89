import { connectError } from '../../model/codes/index.js';
import { formatDuration, formatEndpoint, formatTime, formatTimeout } from '../../model/format.js';
import { whoSet } from '../../model/set-by.js';
import type { IcmpKind } from '../../model/tcp.js';
import { ATTEMPT_TIMER, describeAttempt, type Attempt } from '../../model/transport.js';
import type { Case } from '../../store/index.js';
import { ranOut } from '../deadlines.js';
import { casesOf, type Failure } from '../failures.js';
import { firstAbove, greatest, groupBy, sum, tally } from '../measure.js';
import { tcpEndOf } from '../network.js';
import { whatListened } from '../own-listeners.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped } from '../stacks.js';
import { asOfNote, count, countFailures, howLongWaited, listDistinct, requestSites, routes, upTo } from '../words.js';

const MIN_DELAYED = 3;
/** A healthy server may take this long to answer a SYN. */
const HARDLY_BEGUN_MS = 50;
/** Long enough for a SYN and its first repeat to have gone unanswered. */
const IGNORED_MS = 2000;

const attemptsOf = ({ transport }: Case): readonly Attempt[] => transport?.attempts ?? [];
const cutShort = (one: Case): Attempt[] => attemptsOf(one).filter(({ limit }) => limit !== undefined);

/** By the ICMP error that the SYN drew, and its sender. */
const ICMP_FIXES: Partial<Record<IcmpKind, (from: string) => string>> = {
  prohibited: (from) => `A firewall at ${from} rejects these connections. Allow this client and port in its rules.`,
  port_unreachable: (from) =>
    `A firewall at ${from} probably rejects these connections, since a closed TCP port answers with a reset. Allow this client and port in its rules. In Kubernetes, a Service with no ready endpoint answers so too.`,
  unreachable: (from) =>
    `Check that the server's host is up and still has that address, that ${from} has a route to it, and that no firewall there rejects the connection.`,
  ttl_exceeded: (from) => `Look for a routing loop at ${from}, which "traceroute" to the server shows.`,
};

function icmpFix(one: Case): string | undefined {
  const { icmp } = tcpEndOf(one, 'client');
  return icmp && ICMP_FIXES[icmp.kind]?.(icmp.from);
}

/** Failures of one kind have one fix. */
const kindOf = ({ one, facts }: Failure): string =>
  [facts.code, facts.setting, cutShort(one).length > 0, icmpFix(one)].join();

/** How long the connections that did reach this address took to. */
const connectTimes = ({ all }: Place, { address }: Attempt): number[] =>
  all.flatMap(({ server, transport }) => (server.address === address ? (transport?.connectMs ?? []) : []));

function cutShortFix(place: Place, attempt: Attempt): string {
  const reached = connectTimes(place, attempt);
  const known = reached.length > 0 ? ` Other connections reached it, in ${upTo(reached)}.` : '';
  return (
    `Node never goes back to an address that it has given up, and ${attempt.address} may only have been slow.${known} ` +
    `Raise ${ATTEMPT_TIMER} above the slowest handshake (a lost SYN costs 1 s), as an option of the client or with ` +
    `net.setDefaultAutoSelectFamilyAttemptTimeout(). If it fails then too, look for what drops packets to that address.`
  );
}

/** A server that took connections before or afterwards was at the right address. */
function otherTimes({ all }: Place, failed: readonly Failure[]): string | undefined {
  const made = all.filter((one) => one.client.port !== null && one.bytesToClient > 0).map(({ openedAt }) => openedAt);
  const [first, last] = [failed[0]!.at, failed.at(-1)!.at];
  const next = firstAbove(made, first);
  if (next < last) return 'Other connections to it succeeded meanwhile.';
  if (next < Infinity) return `It took a connection ${formatDuration(next - last)} later.`;
  return made.length > 0 ? 'It had taken connections before.' : undefined;
}

function describeFailures(place: Place, failed: readonly Failure[]): Diagnosis {
  const { one, facts, at } = failed.at(-1)!;
  const cases = casesOf(failed);
  const [cut] = cutShort(one);
  // A timer that ends the wait says only that nothing had answered.
  const known = connectError(facts.setting || !facts.code ? 'ETIMEDOUT' : facts.code);
  const limit = facts.limit === undefined ? '' : ` (${formatTimeout(facts.limit)}${whoSet(facts)})`;
  const why = facts.setting
    ? `nothing had answered when ${asTyped(facts.setting, one)}${limit || whoSet(facts)} ran out`
    : cut
      ? `${ATTEMPT_TIMER} cut an attempt short, and no other address worked (${facts.code})`
      : facts.code
        ? `${known?.meaning ?? 'the attempt failed'} (${facts.code})`
        : (facts.detail ?? 'the attempt failed');
  const tried = attemptsOf(one).map(describeAttempt).join(', and ');
  const listener = whatListened(place.details, one, at);
  const noun = failed.some(({ exchange }) => exchange) ? 'request' : 'attempt';
  const sites = requestSites(cases);
  const own = new Set(failed);
  return {
    severity: 'error',
    summary: [
      `${countFailures(failed, noun)}${routes(failed)} could not connect to ${place.name}: ${why}.`,
      tried && `${failed.length > 1 ? 'For the latest' : 'Of its addresses'}, ${tried}.`,
      listener?.finding ?? otherTimes(place, failed),
      sites && `The ${failed.length > 1 ? 'calls are' : 'call is'} made at ${sites}.`,
    ],
    fix:
      listener?.fix ??
      icmpFix(one) ??
      (cut && !facts.setting
        ? cutShortFix(place, cut)
        : (known?.fix ??
          `Check whether ${formatEndpoint(one.server)} could be reached from here at ${formatTime(at)}.`)),
    cases,
    explains: (failure) => own.has(failure),
  };
}

/** They connected, but only after Node had waited out another address. One that refuses at once costs nothing. */
function describeDetours({ name }: Place, late: readonly Case[]): Diagnosis {
  const dead = listDistinct(late.flatMap(cutShort).map(({ address }) => address));
  const lostMs = greatest(late.map((one) => sum(cutShort(one).map(({ tookMs }) => tookMs))));
  const last = late.at(-1)!;
  return {
    severity: 'warning',
    summary: [
      `${count(late)} to ${name} lost up to ${formatDuration(lostMs)} each on an address that did not answer.`,
      `For the latest, ${attemptsOf(last).map(describeAttempt).join(', and ')}, before ${last.server.address} connected.`,
    ],
    fix: `Make ${dead} reachable, or take it out of the name's DNS records. Until then, give the client the family that works, and keep its connections alive.`,
    cases: late,
    sharesCases: true,
    moments: late.map(({ openedAt }) => openedAt),
  };
}

function describeHanging({ name }: Place, hanging: readonly Case[]): Diagnosis {
  return {
    severity: 'error',
    summary: [
      `${name} has not answered ${count(hanging, 'attempt')} to connect for ${howLongWaited(hanging)}.`,
      asOfNote(hanging),
    ],
    fix: connectError('ETIMEDOUT')!.fix,
    cases: hanging,
  };
}

/** A deadline fell during the connect, which had been given too little of the time to show anything. */
function hadNoChance(failure: Failure): boolean {
  const time = ranOut(failure);
  if (!time) return false;
  return time.spent.connectMs < HARDLY_BEGUN_MS || time.stage !== 'connectMs';
}

const isConnecting = ({ open, stay }: Case, ms: number): boolean =>
  open && stay?.state === 'connecting' && stay.ms >= ms;

/** A client that gives up sends nothing, so a short capture has only this: several unanswered, and none answered since. */
function ignored({ cases, all }: Place): Case[] {
  // A scanner does not repeat its SYN.
  const tried = cases.filter(
    (one) => one.source === 'capture' && isConnecting(one, IGNORED_MS) && tcpEndOf(one, 'client').synRetries,
  );
  if (tally(tried) < MIN_DELAYED) return [];
  return all.some((one) => one.openedAt >= tried[0]!.openedAt && !isConnecting(one, 0)) ? [] : tried;
}

function check(place: Place): Diagnosis[] {
  const { cases, failures, stuckAfterMs } = place;
  const failed = failures.filter((failure) => failure.cause === 'connect_failed' && !hadNoChance(failure));
  // After a stall, Node's timer fires before it sees that the address has answered.
  const late = cases.filter(
    (one) =>
      one.transport?.connectMs !== undefined && cutShort(one).length > 0 && place.details.stalls.on(one).length === 0,
  );
  const hanging = [...new Set([...cases.filter((one) => isConnecting(one, stuckAfterMs)), ...ignored(place)])];
  return [
    ...groupBy(failed, kindOf).map((alike) => describeFailures(place, alike)),
    ...(tally(late) >= MIN_DELAYED ? [describeDetours(place, late)] : []),
    ...(hanging.length > 0 ? [describeHanging(place, hanging)] : []),
  ];
}

export const connectFailing: Rule = {
  needs: [{ cause: ['connect_failed'] }, { transport: { attempts: 'present' } }, { state: ['connecting'] }],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
