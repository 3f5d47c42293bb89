import { LEAVING_CAUSES } from '../../lifecycle/index.js';
import { isRoutine } from '../../model/causes.js';
import { exitPhrase } from '../../model/exit.js';
import { formatDuration, formatTime, formatTimeout } from '../../model/format.js';
import { overduePhrase, stallPhrase, type StallKind } from '../../model/stall.js';
import type { Case, EndStall } from '../../store/index.js';
import { casesOf, FAILURE_NEEDS, wasLostToPing } from '../failures.js';
import { groupBy, sum } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { blameOf, LONG_STALL_MS, longestOf, type Blame, type Harm } from '../stalls.js';
import { agree, count, countFailures, listDistinct, routes } from '../words.js';

/** One slow handler that held up nothing else may be a first request's lazy loading. This many are a habit. */
const MIN_RECURRENCES = 3;

const STALLED = { event: { type: 'stall' } } as const;

const MOVE_IT = 'Move that work to a worker thread, or break it up so that the loop turns.';

const FIXES: Record<StallKind, string> = {
  blocked: `Find the synchronous work with "node --cpu-prof". ${MOVE_IT}`,
  computing: `"node --cpu-prof" will show what it computes. ${MOVE_IT}`,
  waiting: 'Find the synchronous call, such as execSync, readFileSync or Atomics.wait, and use its asynchronous form.',
  debugger: 'None, if it stood at a breakpoint. Otherwise find the synchronous call, and use its asynchronous form.',
  starved:
    "Give the process more CPU: check its container's CPU limit (nr_throttled in cpu.stat), and the machine's load.",
  paused:
    'Find what stopped the process at that time: a signal, a snapshot or migration, a CPU limit, swapping, or a disk that hung.',
};

const AFTERWARDS: Partial<Record<Harm, string>> = {
  unseen_close:
    'Failing that, let the loop turn before the next request, or retry an idempotent one that fails on a reused connection. No idle timeout can help, since no timer fires during a stall.',
  died: 'A blocked process answers no health check, and cannot run its handler for SIGTERM.',
};

/** One stall is in the records of many connections. */
const distinct = (stalls: readonly EndStall[]): EndStall[] =>
  groupBy(stalls, ({ process, at }) => `${process} ${at}`).map(longestOf);

function headline(all: readonly EndStall[], tense = 'was'): string[] {
  const stalls = distinct(all);
  const worst = longestOf(stalls);
  const loop = `The event loop of ${worst.service}, the ${worst.role === 'observer' ? 'tap' : worst.role},`;
  const when = `from ${formatTime(worst.at)}`;
  if (stalls.length === 1) return [`${loop} ${tense} ${stallPhrase(worst)}, ${when}.`];
  const handlers = new Set(stalls.flatMap(({ request }) => request?.name ?? []));
  return [
    `${loop} stalled ${stalls.length} times, for ${formatDuration(sum(stalls.map(({ ms }) => ms)))} in all.`,
    `At the worst it ${tense} ${stallPhrase(worst)}, ${when}.`,
    handlers.size > (worst.request ? 1 : 0)
      ? `The handlers at those times were probably those of ${listDistinct(stalls.map(({ request }) => request?.name))}.`
      : '',
  ];
}

function fixFor({ kind, request }: EndStall): string {
  return `${request && kind !== 'debugger' ? `Start at the handler of ${request.name}. ` : ''}${FIXES[kind]}`;
}

function harmDone({ name }: Place, blames: readonly Blame[]): string {
  const failures = blames.map(({ failure }) => failure);
  const { harm, stall, failure } = blames.at(-1)!;
  const { facts, one } = failure;
  const lost = `${countFailures(failures)}${routes(failures)} to ${name}`;
  const overdue = overduePhrase(stall);
  const limit = facts.setting && facts.limit ? ` (${facts.setting} is ${formatTimeout(facts.limit)})` : '';
  switch (harm) {
    case 'unseen_close':
      return (
        `The server's close of an idle connection ${one.far ? '' : 'probably '}lay unread meanwhile, so the client reused it, and lost ${lost}.` +
        (overdue ? ` Its own timer ${overdue}.` : '')
      );
    case 'late_timer':
      return (
        `${overdue ? `Its timer ${overdue}` : `A timeout${limit} ran out meanwhile`}. Timers run before input is read, so it fired ` +
        `although ${stall.role === 'client' ? 'the answer' : 'the request'} ${one.far ? 'had probably' : 'may have'} come. That cost ${lost}.`
      );
    case 'peer_gave_up':
      return `The ${stall.role === 'client' ? 'server' : 'client'} gave up waiting for ${!limit && wasLostToPing(failure) ? 'the answer to its ping' : `it${limit}`}, which cost ${lost}.`;
    case 'died':
      return `It had not come out of that when the process ${facts.exit ? exitPhrase(facts.exit) : 'died'}, which cost ${lost}.`;
  }
}

function costRequests(place: Place): Diagnosis[] {
  const blames = place.failures.flatMap((failure) => blameOf(place.details, failure) ?? []);
  return groupBy(blames, ({ stall }) => `${stall.service} ${stall.role}`).map((own) => {
    const failures = new Set(own.map(({ failure }) => failure));
    const harms = groupBy(own, ({ harm }) => harm);
    const stalls = own.map(({ stall }) => stall);
    return {
      severity: 'warning',
      summary: [...headline(stalls), ...harms.map((alike) => harmDone(place, alike))],
      fix: [fixFor(longestOf(stalls)), ...harms.flatMap(([{ harm }]) => AFTERWARDS[harm] ?? [])].join(' '),
      cases: casesOf([...failures]),
      explains: (failure) => failures.has(failure),
    };
  });
}

/** For a stall that goes on. It explains the connections that wait in that process, and those that wait on it. */
function goesOn({ role, name, cases, details, stuckAfterMs }: Place): Diagnosis[] {
  const stallOf = (one: Case): EndStall | undefined =>
    details.stalls.ongoing(one).find(({ at, ms }) => ms >= LONG_STALL_MS && at < one.asOf);
  const waiting = cases.filter(
    (one) => one.open && one.seenUntil === null && (role === 'server' || one.stay?.state !== 'idle_keep_alive'),
  );
  const held = waiting.filter((one) => stallOf(one));
  if (held.length === 0) return [];
  const stalls = held.map((one) => stallOf(one)!);
  const worst = longestOf(stalls);
  const hangs = worst.ms >= stuckAfterMs && held.some(({ stay }) => stay?.state !== 'idle_keep_alive');
  return [
    {
      severity: worst.kind === 'debugger' ? 'info' : hangs ? 'error' : 'warning',
      summary: [
        ...headline(stalls, 'has been'),
        `Until it turns, nothing is read and no timer fires: ${count(held)} to ${name} ${agree(held, 'waits', 'wait')} for that.`,
      ],
      fix: fixFor(worst),
      cases: held,
    },
  ];
}

const wasLeft = ({ ending }: Case): boolean =>
  ending?.by === 'client' && ending.state !== 'idle_keep_alive' && LEAVING_CAUSES.includes(ending.cause);

/** For stalls that delayed requests and failed none. Only a server's count, since a client's harm only itself. */
function heldUp({ role, name, all, unclaimed, cases, failures, details, stuckAfterMs }: Place): Diagnosis[] {
  if (role === 'client') return [];
  const failed = new Set(casesOf(failures));
  // A stall that has cost requests has its finding already, where its clients were recorded too.
  const free = new Set(unclaimed);
  const told = new Set(
    all.flatMap((one) =>
      free.has(one) || !one.kind?.meets(STALLED) ? [] : details.stalls.on(one).map(({ at }) => at),
    ),
  );
  const notable = (one: Case): EndStall[] =>
    details.stalls
      .on(one)
      .filter(({ at, ms, startUp, kind }) => ms >= LONG_STALL_MS && at < one.asOf && !startUp && kind !== 'debugger')
      .filter(({ at }) => !told.has(at));
  // One that is in other trouble is left to the rule for that.
  const isSound = (one: Case): boolean =>
    !failed.has(one) &&
    (one.open ? !one.stalled && (one.stay?.ms ?? 0) < stuckAfterMs : isRoutine(one) || wasLeft(one));
  const wasBusy = (one: Case): boolean => details.events(one, 'stall').some(({ exchange }) => exchange !== null);
  const held = cases.filter(
    (one) => one.kind?.meets(STALLED) && isSound(one) && notable(one).length > 0 && wasBusy(one),
  );
  const stalls = held.flatMap(notable);
  const left = held.filter((one) => wasLeft(one) && one.ending!.facts.stall);
  const heldOthers = stalls.length > distinct(stalls).length;
  const harmless = !heldOthers && left.length === 0 && distinct(stalls).length < MIN_RECURRENCES;
  // One that did no harm is worth a word only where there is a handler to name.
  if (harmless && !stalls.some(({ request }) => request)) return [];
  return [
    {
      severity: harmless ? 'info' : 'warning',
      summary: [
        ...headline(stalls),
        `That held up ${harmless ? 'no more than one request at a time' : `requests on ${count(held)}`} to ${name}.`,
        left.length > 0 && `${count(left, 'client')} had left by the time that it turned again.`,
      ],
      fix: fixFor(longestOf(stalls)),
      cases: held,
      moments: stalls.flatMap(({ at, ms }) => [at, at + ms]),
    },
  ];
}

function check(place: Place): Diagnosis[] {
  const costly = costRequests(place);
  const taken = new Set(costly.flatMap(({ cases }) => cases));
  const rest = { ...place, cases: place.cases.filter((one) => !taken.has(one)) };
  const ongoing = goesOn(rest);
  return costly.length + ongoing.length > 0 ? [...costly, ...ongoing] : heldUp(rest);
}

export const eventLoopBlocked: Rule = {
  needs: [STALLED, { open: [true] }, ...FAILURE_NEEDS],
  knowsBest: 'client',
  check,
};
