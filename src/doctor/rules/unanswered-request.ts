import { formatDuration, formatTimeout } from '../../model/format.js';
import { seesDelivery } from '../../model/network.js';
import { whoSet } from '../../model/set-by.js';
import type { Case } from '../../store/index.js';
import { databaseLead } from '../databases.js';
import { bestOn } from '../ends.js';
import { greatest, groupBy } from '../measure.js';
import { precedents, shapeOf } from '../precedents.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped, serverSetting } from '../stacks.js';
import { isHttp2 } from '../streams.js';
import { silenceMs } from '../transfer.js';
import { agree, asOfNote, count, requestSites, routes, sentences, upTo } from '../words.js';

const UNANSWERED = new Set<string | null | undefined>(['in_handler', 'awaiting_response']);
/** The newest connections whose events are read. */
const MAX_READ = 100;

/** How long its client has waited, or did wait, for a response that has not begun. */
function waitedMs({ role, stay, ending, exchange, gaps }: Case): number {
  if (!stay || gaps > 0) return -1;
  if (ending) {
    const answered = exchange?.status && ending.by === 'client';
    return UNANSWERED.has(ending.state) && !answered ? (ending.waitedMs ?? -1) : -1;
  }
  const bodyIgnored = role === 'server' && stay.state === 'reading_body' && stay.on === 'application';
  return UNANSWERED.has(stay.state) || (bodyIgnored && !exchange?.status) ? stay.ms : -1;
}

function whatEndsIt(waiting: readonly Case[]): string {
  const them = agree(waiting, 'it', 'them');
  if (waiting[0]!.role === 'observer') return `No timer is known to end ${them}.`;
  const untimed = waiting.filter(({ stay }) => !stay!.deadline);
  if (untimed.length > 0)
    return `No timer will end ${untimed.length === waiting.length ? them : count(untimed, 'request')}.`;
  const { timer, timeoutMs, setBy } = waiting[0]!.stay!.deadline!;
  const leftMs = greatest(waiting.map(({ stay, asOf }) => stay!.deadline!.at - asOf));
  return `At the latest, ${asTyped(timer, waiting[0]!)} (${formatTimeout(timeoutMs)}${whoSet({ setting: timer, setBy })}) ends ${them} in ${formatDuration(leftMs)}.`;
}

/** What the client should do about its own patience, which it may have seen to. */
function clientAdvice({ details }: Place, hung: readonly Case[]): string {
  if (hung[0]!.inProxy) return 'Lower --upstream-timeout to give up sooner.';
  // Undici's own limit is minutes long, and nobody's choice.
  const hasDeadline = ({ ending, stay }: Case): boolean =>
    ending ? ending.cause.endsWith('_timeout') : !!stay!.deadline && stay!.deadline.timer !== 'headersTimeout';
  const fired = (one: Case): boolean =>
    !one.ending?.cause.endsWith('_timeout') &&
    details.events(one, 'timeout').some(({ at }) => at >= (one.exchange?.startedAt ?? Infinity));
  const ignored = hung.slice(-MAX_READ).filter(fired);
  const untimed = ignored.length > 0 ? ignored : hung.filter((one) => !hasDeadline(one));
  if (untimed.length === 0) return 'A shorter timeout would only give up sooner.';
  const sites = requestSites(untimed);
  const request = `the request${sites && ` at ${sites}`}`;
  if (untimed.every(({ exchange }) => exchange?.grpc)) return `Give the call${sites && ` at ${sites}`} a deadline.`;
  return ignored.length > 0
    ? `The timeout of ${request} has fired, which by itself closes nothing: call request.destroy() in its 'timeout' listener.`
    : `Give ${request} a deadline, such as signal: AbortSignal.timeout(ms).`;
}

const HANDLER_FAULTS =
  'a path through the handler that never responds, such as error middleware that neither answers nor calls next, or a call that never returns';

const CAPTURE_THERE = 'A capture at the server shows whether the request arrives, and whether a response leaves.';

function fix(place: Place, hung: readonly Case[]): string {
  const [sample] = hung as [Case];
  if (sample.role === 'client') {
    const lost = sample.far || seesDelivery(sample) ? '' : ` ${CAPTURE_THERE}`;
    return `Find out on the upstream why it does not answer. ${clientAdvice(place, hung)}${lost}`;
  }
  if (sample.role === 'observer')
    return `Check the server's log, since a response that is lost on the way looks the same from here. If it sent none, look for ${HANDLER_FAULTS}. ${CAPTURE_THERE}`;
  const backstop =
    !isHttp2(sample) && hung.some(({ stay, ending }) => !(stay!.deadline ?? ending?.cause.endsWith('_timeout')));
  const exited = hung.every(({ ending }) => ending?.cause === 'process_exited');
  return sentences([
    `Look for ${HANDLER_FAULTS}.`,
    backstop && `Set ${serverSetting('handlerTimeout', sample)} as a backstop.`,
    exited && 'If the handler is only slow, drain before the process exits.',
  ]);
}

/** What the other record of its connection has that this one lacks, or the other way round. */
function lostOnTheWay(one: Case): 'request' | 'response' | undefined {
  const { far, exchange, role } = one;
  if (!far || !exchange || far.role === 'client' || role === 'server' || far.gaps > 0) return undefined;
  if (far.ending?.facts.joinedLate || exchange.streamId !== null) return undefined;
  if (far.requests < exchange.number) return 'request';
  const { number, committedAt, startedAt } = far.exchange ?? {};
  // An answer that came only after the client's patience had run out is the handler's doing after all.
  return number === exchange.number && committedAt && committedAt - startedAt! < waitedMs(one) / 2
    ? 'response'
    : undefined;
}

function describeLoss({ name }: Place, lost: readonly Case[]): Diagnosis {
  const them = agree(lost, 'it', 'them');
  return {
    severity: 'error',
    summary: [
      `${count(lost, 'request')}${routes(lost)} to ${name} went unanswered for ${upTo(lost.map(waitedMs))}.`,
      lostOnTheWay(lost[0]!) === 'request'
        ? `The record from the server's side has no sign of ${them}.`
        : `The record from the server's side shows that it answered ${them}, so the response was lost on the way.`,
    ],
    fix: 'Look at what lies between the two, and at whether the process at the receiving end was stalled. If small messages pass and large ones do not, suspect the MTU.',
    cases: lost,
  };
}

/** A response of a set length that has stopped part way. `length_mismatch` has taken those whose length may be wrong. */
const hasStopped = ({ role, open, ending, stay, exchange }: Case, stuckAfterMs: number): boolean =>
  role !== 'server' &&
  open &&
  !ending &&
  stay?.state === 'streaming' &&
  stay.on === 'server' &&
  stay.silenceMs >= stuckAfterMs &&
  (exchange?.responseBytes ?? 0) > 0 &&
  exchange!.responseLength !== null;

function describeStop({ name }: Place, stopped: readonly Case[]): Diagnosis {
  return {
    severity: 'error',
    summary: [
      `${count(stopped, 'response')}${routes(stopped)} from ${name} stopped part way, and nothing more has come for ${upTo(stopped.map(silenceMs))}.`,
      asOfNote(stopped),
    ],
    fix: 'Find out on the server whether it has sent the rest. If so, the network loses it, which a capture there will show; if not, find what its handler waits for.',
    cases: stopped,
  };
}

/** Leaves out the routes that have been answered after as long a wait: those are slow, or are long polls. */
function withoutSlowRoutes(place: Place, waiting: Case[]): Case[] {
  if (waiting.length === 0) return waiting;
  const byRoute = groupBy(precedents(place), ({ exchange }) => shapeOf(exchange));
  const slowest = new Map(
    byRoute.map((alike) => [
      shapeOf(alike[0].exchange),
      greatest(alike.map(({ exchange }) => exchange.committedAt! - (exchange.bodyEndedAt ?? exchange.startedAt))),
    ]),
  );
  return waiting.filter((one) => (slowest.get(shapeOf(one.exchange)) ?? -Infinity) < waitedMs(one));
}

function check(place: Place): Diagnosis[] {
  const { cases, details, stuckAfterMs } = place;
  // Where the handler only waits for its upstream, the finding is the upstream's.
  const isHung = (one: Case): boolean =>
    waitedMs(one) >= stuckAfterMs && !details.waitsOnUpstream(bestOn(one, 'server'), stuckAfterMs);
  const stopped = cases.filter((one) => hasStopped(one, stuckAfterMs));
  const hangs = groupBy(cases.filter(isHung), lostOnTheWay).flatMap((alike) =>
    lostOnTheWay(alike[0]) ? describeLoss(place, alike) : (describeHang(place, withoutSlowRoutes(place, alike)) ?? []),
  );
  return stopped.length > 0 ? [...hangs, describeStop(place, stopped)] : hangs;
}

function describeHang(place: Place, hung: Case[]): Diagnosis | undefined {
  const { name } = place;
  if (hung.length === 0) return undefined;
  const waiting = hung.filter(({ open, ending }) => open && !ending);
  const ended = hung.filter(({ open, ending }) => !open || ending);
  const lead = waiting[0]?.role === 'server' ? databaseLead(place, waiting.at(-1)!) : undefined;
  const requests = (some: Case[]): string =>
    `${count(some, 'request')}${routes(some)} unanswered for ${upTo(some.map(waitedMs))}`;
  return {
    severity: 'error',
    summary: [
      waiting.length > 0 && `${name} has left ${requests(waiting)}. ${whatEndsIt(waiting)}`,
      ended.length > 0 && `${waiting.length > 0 ? 'Earlier it' : name} left ${requests(ended)}, until ${endOf(ended)}.`,
      hung.some(({ exchange }) => exchange?.grpc) && 'A streaming call that has had nothing to send looks the same.',
      lead?.fact,
      asOfNote(waiting),
    ],
    fix: sentences([lead?.step, fix(place, hung)]),
    cases: hung,
  };
}

function endOf(ended: readonly Case[]): string {
  if (ended.every(({ ending }) => ending?.cause === 'process_exited')) return 'the process ended';
  return ended.every(({ ending }) => ending?.by === 'client') ? 'the client gave up' : 'the connection closed';
}

export const unansweredRequest: Rule = {
  needs: [
    { state: ['in_handler', 'awaiting_response', 'reading_body'], waitedMs: { atLeast: 'stuck' } },
    { state: ['streaming'], open: [true], silenceMs: { atLeast: 'stuck' } },
  ],
  check,
};
