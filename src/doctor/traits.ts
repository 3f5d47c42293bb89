// What failed requests share, and healthy ones lack. Each trait is a fact about the records, stated with its comparison;
// what it means is left to the reader.
import { formatBytes, formatCount, formatDuration, formatNumber, formatTime } from '../model/format.js';
import { isJoinedLate } from '../model/joined-late.js';
import type { ExchangeRecord } from '../model/records.js';
import { plainSite } from '../model/sites.js';
import { endOfStall, loopOf, stallPhrase } from '../model/stall.js';
import { beganAt } from '../model/time-spent.js';
import type { Case, Details, EndStall } from '../store/index.js';
import type { Failure } from './failures.js';
import { greatest, groupBy, least, median, occasions, PROMPT_MS } from './measure.js';
import type { Place } from './rule.js';
import { longestOf, stallsAround } from './stalls.js';
import { methodAndRoute } from './words.js';

/** Fewer failures share much by chance, and fewer healthy requests lack much by chance. */
const MIN_FAILURES = 3;
const MIN_HEALTHY = 3;
const MAX_CASES = 100;
const MAX_HEALTHY = 2000;
/** Failures this close together are one event. */
const MOMENT_MS = 250;

/** A request, failed or not. */
interface Sample {
  one: Case;
  exchange: ExchangeRecord | undefined;
  /** When it was over. */
  at: number;
  /** How long its connection had been idle before it. */
  idleMs?: number;
}

/** Answered requests from across the place's life, and from the very connections that failed. */
export function healthyAround({ all, failures, details }: Place): Sample[] {
  const spread = <T>(items: readonly T[]): T[] =>
    items.filter((_, index) => index % Math.ceil(items.length / MAX_CASES) === 0);
  const cases = [
    ...new Set([...spread(all.filter(({ requests }) => requests > 0)), ...spread(failures).map(({ one }) => one)]),
  ];
  return cases.flatMap((one) => {
    const newestFirst = details.healthy(one, Math.ceil(MAX_HEALTHY / cases.length));
    return newestFirst.map((exchange, index) => {
      const before = newestFirst[index + 1];
      const idleMs = before?.number === exchange.number - 1 ? exchange.startedAt - before.endedAt! : undefined;
      return { one, exchange, at: exchange.endedAt!, idleMs };
    });
  });
}

export interface Traits {
  sentences: string[];
  /** A value that parts the failed from the healthy, as a limit would: "about 1.5 s on a connection's age". */
  limit: string | undefined;
}

export function sharedTraits(failures: readonly Failure[], healthy: readonly Sample[]): Traits {
  if (failures.length < MIN_FAILURES) return { sentences: [], limit: undefined };
  const failed = failures.map(({ one, exchange, at, last }) => ({
    one,
    exchange,
    at,
    idleMs: (last && one.lastIdleMs) || undefined,
  }));
  // What one event cuts off together was often begun together, too.
  const together =
    occasions(
      failed.map(({ at }) => at),
      PROMPT_MS / 10,
    ) < MIN_FAILURES;
  const measured = (together ? SIZES : [...SIZES, ...TIMES]).flatMap(
    (measure) => sharedMeasure(measure, failed, healthy) ?? [],
  );
  // Measures go together: a large body also takes long. One value for all says more than a line between them.
  const constants = measured.filter(({ isConstant }) => isConstant);
  const told = constants.length > 0 ? constants : measured.slice(0, 1);
  const sentences = [
    ...LABELS.map((label) => sharedLabel(label, failed, healthy)),
    ...told.map(({ sentence }) => sentence),
    moment(failed, healthy),
  ];
  const limits = told.flatMap(({ limit }) => limit ?? []);
  return { sentences: sentences.filter((each) => each !== undefined), limit: limits.join(', or of ') || undefined };
}

/** That the failures came during a stall at either end, or as it ended. One failure is enough, since stalls are rare. */
export function sharedStall(
  details: Details,
  failures: readonly Failure[],
  healthy: readonly Sample[],
): string | false {
  const stallAt = ({ one, at }: Pick<Sample, 'one' | 'at'>): EndStall | undefined =>
    stallsAround(details, one).find((stall) => at >= stall.at && at <= endOfStall(stall) + MOMENT_MS);
  const stalls = failures.flatMap((failure) => stallAt(failure) ?? []);
  if (stalls.length < failures.length * 0.8) return false;
  // Where the loop is always late, that sets nothing apart.
  if (healthy.length >= MIN_HEALTHY && healthy.filter(stallAt).length > healthy.length / 2) return false;
  const who = failures.length === 1 ? 'It' : stalls.length === failures.length ? 'All' : 'Nearly all';
  const worst = longestOf(stalls);
  const times = new Set(stalls.map(({ at }) => at)).size;
  const which = times === 1 ? 'a stall, or just after it:' : `one of ${times} stalls, or just after it. At the worst,`;
  return `${who} failed during ${which} ${loopOf(worst.role)} was ${stallPhrase(worst)}, from ${formatTime(worst.at)}.`;
}

const ofHealthy = (healthy: readonly unknown[]): string => `${formatCount(healthy.length, 'healthy request')} compared`;

interface Label {
  of: (sample: Sample) => string | null | undefined;
  /** Reads on from "all". */
  phrase: (value: string) => string;
}

const LABELS: Label[] = [
  { of: ({ exchange }) => methodAndRoute(exchange), phrase: (route) => `were ${route}` },
  { of: ({ exchange }) => exchange?.method, phrase: (method) => `were ${method} requests` },
  {
    of: ({ exchange }) => exchange?.callSite && plainSite(exchange.callSite),
    phrase: (site) => `were made at ${site}`,
  },
  { of: ({ one }) => (one.role === 'client' ? null : one.client.address), phrase: (address) => `came from ${address}` },
  { of: ({ one }) => (one.role === 'client' ? one.server.address : null), phrase: (address) => `went to ${address}` },
  { of: ({ one }) => one.tls?.version, phrase: (version) => `used ${version}` },
  { of: ({ exchange }) => exchange?.version, phrase: (version) => `spoke HTTP/${version}` },
];

function sharedLabel({ of, phrase }: Label, failed: readonly Sample[], healthy: readonly Sample[]): string | undefined {
  const [alike] = groupBy(failed, of);
  const value = of(alike![0]);
  if (!value || alike!.length < failed.length * 0.9 || healthy.length < MIN_HEALTHY) return undefined;
  const same = healthy.filter((sample) => of(sample) === value).length;
  // The chance that so many failures, falling anywhere, would all have it.
  if (((same + 1) / (healthy.length + 1)) ** alike!.length > 0.02 || same > healthy.length * 0.7) return undefined;
  const all = alike!.length === failed.length ? 'All' : 'Nearly all';
  return `${all} ${phrase(value)}, against ${same === 0 ? 'none' : formatNumber(same)} of the ${ofHealthy(healthy)}.`;
}

interface Measure {
  of(sample: Sample): number | undefined;
  /** Below this it is nothing to remark on. */
  floor: number;
  /** How far apart values may lie and still be one. */
  tolerance(value: number): number;
  format(value: number): string;
  /** Reads on from "each". */
  phrase(amount: string): string;
  /** What a limit on it would be called. */
  subject: string;
}

const time = { floor: PROMPT_MS / 5, tolerance: (ms: number) => 10 + ms * 0.05, format: formatDuration };
const size = { floor: 1024, tolerance: (bytes: number) => bytes * 0.02, format: formatBytes };

const durationOf = ({ exchange, at }: Sample): number | undefined => exchange && at - beganAt(exchange);

const TIMES: Measure[] = [
  { ...time, of: durationOf, phrase: (ms) => `failed after ${ms}`, subject: "a request's time" },
  {
    ...time,
    // On a connection's first request, this is only the duration again.
    of: ({ one, at }) => (one.requests > 1 && !isJoinedLate(one) ? at - one.openedAt : undefined),
    floor: PROMPT_MS * 2,
    phrase: (ms) => `failed when its connection had been open for ${ms}`,
    subject: "a connection's age",
  },
  {
    ...time,
    of: ({ idleMs }) => idleMs,
    floor: PROMPT_MS,
    phrase: (ms) => `was sent on a connection that had been idle for ${ms}`,
    subject: 'idle time',
  },
];

const SIZES: Measure[] = [
  {
    ...size,
    of: ({ exchange }) => exchange && (exchange.requestLength ?? exchange.requestBytes),
    phrase: (bytes) => `had a body of ${bytes}`,
    subject: "a request's body",
  },
  {
    ...size,
    of: ({ exchange }) => exchange?.responseBytes,
    floor: 1,
    phrase: (bytes) => `was cut when its response had reached ${bytes}`,
    subject: "a response's size",
  },
  {
    of: ({ exchange }) => exchange?.number,
    floor: 2,
    tolerance: () => 0,
    format: formatNumber,
    phrase: (number) => `was request ${number} on its connection`,
    subject: "a connection's requests",
  },
];

interface SharedMeasure {
  sentence: string;
  isConstant: boolean;
  limit: string | undefined;
}

/** One value for all, beyond which nothing healthy went; or else a line that parts the failed from the healthy. */
function sharedMeasure(
  measure: Measure,
  failed: readonly Sample[],
  healthy: readonly Sample[],
): SharedMeasure | undefined {
  const values = failed.flatMap((sample) => measure.of(sample) ?? []);
  const middle = median(values);
  if (values.length < failed.length * 0.9 || !(middle >= measure.floor)) return undefined;
  const tolerance = measure.tolerance(middle);
  const near = values.filter((value) => Math.abs(value - middle) <= tolerance);
  const others = healthy.flatMap((sample) => measure.of(sample) ?? []);
  const most = greatest(others);
  const isConstant = near.length >= Math.max(MIN_FAILURES, values.length * 0.8);
  const contrast =
    most === 0
      ? `the ${ofHealthy(others)} had none`
      : `none of the ${ofHealthy(others)} went past ${measure.format(most)}`;

  if (isConstant && others.filter((value) => value > middle + tolerance).length <= others.length / 50) {
    // Where healthy requests have the same value, it sets nothing apart.
    if (others.length >= MIN_HEALTHY && median(others) >= middle - tolerance) return undefined;
    const each = near.length === values.length ? 'Each' : 'Nearly each';
    const amount = `${greatest(near) === least(near) ? '' : 'about '}${measure.format(middle)}`;
    const sentence = `${each} ${measure.phrase(amount)}${others.length >= MIN_HEALTHY ? `; ${contrast}` : ''}.`;
    return { sentence, isConstant, limit: `${amount} on ${measure.subject}` };
  }
  const lowest = least(values);
  if (others.length < MIN_HEALTHY || lowest < measure.floor || lowest <= most + measure.tolerance(most))
    return undefined;
  const sentence = `Each ${measure.phrase(`${measure.format(lowest)} or more`)}; ${contrast}.`;
  // Whatever fails takes some time, so a line between two durations suggests no limit.
  const limit = measure.of === durationOf ? undefined : `under ${measure.format(lowest)} on ${measure.subject}`;
  return { sentence, isConstant: false, limit };
}

function moment(failed: readonly Sample[], healthy: readonly Sample[]): string | undefined {
  const [first, last] = [least(failed.map(({ at }) => at)), greatest(failed.map(({ at }) => at))];
  const [before, after] = [healthy.some(({ at }) => at < first), healthy.some(({ at }) => at > last)];
  if (last - first <= MOMENT_MS && (before || after)) {
    return `All failed within ${formatDuration(last - first)}, at ${formatTime(first)}${after ? ', and later requests were answered' : ''}.`;
  }
  if (healthy.length < MIN_HEALTHY || healthy.some(({ at }) => at > first && at < last)) return undefined;
  const outage = `None of the ${ofHealthy(healthy)} falls in the ${formatDuration(last - first)} from ${formatTime(first)} in which these failed`;
  return `${outage}${after ? ', and later ones were answered' : ', or after it'}.`;
}
