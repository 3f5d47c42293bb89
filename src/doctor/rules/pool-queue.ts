import { finishedAt } from '../../lifecycle/index.js';
import { formatCount, formatDuration, formatNumber } from '../../model/format.js';
import type { ExchangeRecord } from '../../model/records.js';
import { whoSet, type SetBy } from '../../model/set-by.js';
import { beganAt } from '../../model/time-spent.js';
import { STATES } from '../../model/waiting.js';
import type { Case } from '../../store/index.js';
import { DEADLINE_NEED, ranOut } from '../deadlines.js';
import { casesOf, type Failure } from '../failures.js';
import { greatest, groupBy, median, sum, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped } from '../stacks.js';
import { blindMs } from '../stalls.js';
import { asOfNote, count, countFailures, listDistinct, requestSites, routes, upTo } from '../words.js';

const MIN_DELAYED = 3;
/** The wait from which `Need.queued` selects a connection. */
const LONG_WAIT_MS = 250;
/** A server that takes this long is part of the trouble. */
const SLOW_SERVER_MS = 1000;
/** The newest connections whose requests are read. */
const MAX_READ = 200;

const WAS_QUEUED = { queued: true } as const;
const POOL_SIZES = ['agent.maxSockets', 'agent.maxTotalSockets', 'connections', 'upstreamMaxConnections'];

/** The tightest limit on the pool's connections. */
function sizeOf(one: Case): { setting: string; limit: number; named: string } | undefined {
  const settings = one.pooledBy?.settings ?? {};
  const [name] = POOL_SIZES.filter((each) => Number(settings[each]) > 0).sort(
    (a, b) => Number(settings[a]) - Number(settings[b]),
  );
  if (name === undefined) return undefined;
  const [setting, limit] = [
    name === 'connections' ? "undici's connections" : asTyped(name, one),
    Number(settings[name]),
  ];
  const where = typeof settings.callSite === 'string' && settings.setBy === 'program' ? ` at ${settings.callSite}` : '';
  const origin = whoSet({ setBy: settings.setBy as SetBy | undefined }) + where;
  return { setting, limit, named: `${setting} is ${formatNumber(limit)}${origin}` };
}

/** How long it had its connection. */
const heldMs = (one: Case, exchange: ExchangeRecord): number =>
  (finishedAt(one, exchange) ?? one.asOf) - beganAt(exchange) - (exchange.queuedMs ?? 0);

interface Delays {
  served: Case[];
  times: { exchange: ExchangeRecord; waitedMs: number; heldMs: number }[];
  total: number;
}

/**
 * The requests that queued, and got a connection in the end. A wait that is small beside the request's own time is no
 * loss.
 */
function delays({ all, details }: Place, failed: readonly Failure[]): Delays | undefined {
  const served = all.filter(({ kind, ending }) => kind!.meets(WAS_QUEUED) && ending?.state !== 'queued');
  const read = served.slice(-MAX_READ).map((one) => ({ one, ...details.queued(one) }));
  const waits = read.flatMap(({ one, exchanges }) =>
    exchanges.map((exchange) => ({ one, exchange, waitedMs: exchange.queuedMs!, heldMs: heldMs(one, exchange) })),
  );
  const lost = new Set(failed.map(({ one, exchange }) => `${one.id} ${exchange?.number}`));
  const times = waits.filter(({ one, exchange }) => !lost.has(`${one.id} ${exchange.number}`));
  const total =
    ((sum(read.map((each) => each.count)) - waits.length + times.length) * tally(served)) / Math.max(1, read.length);
  const matters = ({ one, exchange, waitedMs, heldMs: ownMs }: (typeof times)[number]): boolean =>
    waitedMs - blindMs(details, one, beganAt(exchange), waitedMs) >= Math.max(LONG_WAIT_MS, ownMs / 2);
  return times.filter(matters).length >= MIN_DELAYED ? { served, times, total: Math.round(total) } : undefined;
}

/** The connections of a pool that has requests queued, and has given none of them a connection for a while. */
function standstill({ all, unclaimed, stuckAfterMs }: Place): { busy: Case[]; queued: number; ms: number } | undefined {
  const pools = groupBy(
    all.filter(({ open, pooledBy }) => open && pooledBy?.queued),
    ({ pooledBy }) => pooledBy,
  );
  return pools.flatMap((busy) => {
    const { pooledBy, asOf } = busy[0];
    const movedAt = greatest([
      pooledBy!.queuedSince ?? asOf,
      ...busy.map((one) => one.exchange?.startedAt ?? one.openedAt),
    ]);
    // A rule that has found why those connections are held has found the cause of the queue too.
    const explained = !busy.some((one) => unclaimed.includes(one));
    return asOf - movedAt < stuckAfterMs || explained ? [] : { busy, queued: pooledBy!.queued, ms: asOf - movedAt };
  })[0];
}

const leftQueue = ({ cause }: Failure): boolean => cause === 'left_queue';
const lostToQueue = (failure: Failure): boolean => leftQueue(failure) || ranOut(failure)?.stage === 'queueMs';

function describeLosses(name: string, failed: readonly Failure[]): string {
  const late = failed.flatMap((failure) => (leftQueue(failure) ? [] : ranOut(failure)!));
  const waited = upTo([
    ...failed.filter(leftQueue).map(({ one }) => one.ending!.waitedMs ?? 0),
    ...late.map(({ spent }) => spent.queueMs),
  ]);
  const limits = listDistinct(
    failed.map(({ one, facts }) => facts.setting && asTyped(facts.setting, one) + whoSet(facts)),
  );
  const [who, queue] = [countFailures(failed) + routes(failed), `the queue for a connection to ${name}`];
  if (late.length === 0) return `${who} failed in ${queue}, unsent after ${waited}${limits && ` (${limits})`}.`;
  const some =
    failed.length === 1
      ? 'It'
      : late.length === failed.length
        ? 'They'
        : `${countFailures(failed.filter((each) => !leftQueue(each)))} among them`;
  const left = upTo(late.map(({ spent, totalMs }) => totalMs - spent.queueMs));
  return `${who} failed after ${waited} in ${queue} (${limits}). ${some} got out of it, but with only ${left} left.`;
}

function fix(sample: Case, typicalMs: number | undefined): string {
  const raise = `Raise ${sizeOf(sample)?.setting ?? "the pool's limit on connections"} if the server can take more at once`;
  const limit = sample.inProxy ? '' : ', or have the program make fewer calls at a time';
  const slow = typicalMs === undefined || typicalMs >= SLOW_SERVER_MS;
  return [
    `${raise}${limit}.`,
    slow &&
      'Also find out why each request keeps its connection so long: a slow server or an endless stream fills any pool.',
    sample.pooledBy?.kind === 'http.Agent' &&
      "A request's timeout option does not run while it is queued; signal: AbortSignal.timeout(ms) does.",
  ]
    .filter(Boolean)
    .join(' ');
}

function check(place: Place): Diagnosis | undefined {
  const { role, name, all, failures } = place;
  if (role !== 'client') return undefined;
  const failed = failures.filter(lostToQueue);
  const gaveUp = all.filter(
    ({ ending, exchange }) =>
      ending?.cause === 'left_queue' && exchange?.outcome === 'cancelled' && (ending.waitedMs ?? 0) >= LONG_WAIT_MS,
  );
  const [delayed, stuck] = [delays(place, failed), standstill(place)];
  if (failed.length === 0 && !delayed && !stuck && tally(gaveUp) < MIN_DELAYED) return undefined;

  const cases = [...new Set([...(delayed?.served ?? []), ...(stuck?.busy ?? []), ...gaveUp, ...casesOf(failed)])];
  const sample = cases.findLast(sizeOf) ?? cases[0]!;
  const size = sizeOf(sample);
  const typicalMs = delayed && median(delayed.times.map((each) => each.heldMs));
  const doing = listDistinct(stuck?.busy.map(({ stay }) => stay && STATES[stay.state].label) ?? []);
  const sites = requestSites(cases);
  return {
    severity: failed.length > 0 || stuck ? 'error' : 'warning',
    summary: [
      failed.length > 0 && describeLosses(name, failed),
      delayed &&
        `${formatCount(delayed.total, failed.length > 0 ? 'other request' : 'request')}${routes(delayed.times)} waited ${upTo(delayed.times.map((each) => each.waitedMs))} in the queue for a connection to ${name}, against about ${formatDuration(typicalMs!)} that the server then took.`,
      gaveUp.length > 0 &&
        `The callers of ${count(gaveUp, 'request')} to ${name} cancelled after ${upTo(gaveUp.map(({ ending }) => ending!.waitedMs!))} in the queue.`,
      stuck &&
        `The queue for ${name} holds ${formatCount(stuck.queued, 'request')}, and has not moved for ${formatDuration(stuck.ms)}: its pool has ${count(stuck.busy)}, all busy (${doing}).`,
      size && `The pool's limit: ${size.named}.`,
      sites && `The calls are made at ${sites}.`,
      stuck && asOfNote(stuck.busy),
    ],
    fix: fix(sample, typicalMs),
    cases,
    sharesCases: true,
    moments: [
      ...(delayed?.times.map(({ exchange }) => exchange.startedAt) ?? []),
      ...[...gaveUp, ...(stuck?.busy ?? [])].map(({ asOf }) => asOf),
      ...failed.map(({ at }) => at),
    ],
    explains: lostToQueue,
  };
}

export const poolQueue: Rule = {
  needs: [WAS_QUEUED, DEADLINE_NEED, { cause: ['left_queue'] }, { poolQueue: { atLeast: 1 } }],
  knowsBest: 'client',
  check,
};
