import { closeCode } from '../../model/codes/index.js';
import { formatDuration } from '../../model/format.js';
import { otherSide, type Side } from '../../model/terms.js';
import { describeCode, firstClose, missedPong, type FirstClose, type MissedPong } from '../../model/websocket.js';
import type { Case } from '../../store/index.js';
import { bestOn, endIn } from '../ends.js';
import { greatest, groupBy, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, asOfNote, client, count, listDistinct, routes, upTo } from '../words.js';

/** An application may have many codes of its own, so those come last. */
const MAX_CODES = 10;
const FIRST_OWN_CODE = 3000;
/** So many clients that have never answered have not all lost their network. */
const NEVER_ANSWERED = 3;

/** Our proxy passes frames on, so its upstream's record tells the same. */
const isRelayed = (one: Case): boolean =>
  [one, one.far].some((end) => end?.kind && end.inProxy && end.role === 'server');

const closeOf = (one: Case): FirstClose | undefined => firstClose(one) ?? (one.far && firstClose(one.far));

function isNotable(one: Case): boolean {
  const close = closeOf(one);
  return !!close && closeCode(close.code, close.by).severity !== undefined;
}

function named(side: Side, { name }: Place, cases: readonly Case[]): string {
  if (side === 'server') return name;
  return cases[0]!.inProxy ? "the proxy's client" : client(cases);
}

function byCode(place: Place, alike: readonly Case[]): Diagnosis {
  const close = closeOf(alike[0]!)!;
  const { severity, fix } = closeCode(close.code, close.by);
  const closers = alike.map((one) => bestOn(one, close.by));
  const sites = listDistinct(closers.map(({ ending }) => ending?.facts.callSite));
  const probably = closers.every(({ ending }) => ending?.inferred) ? 'probably ' : '';
  const other = `${close.by === 'server' ? 'from' : 'to'} ${named(otherSide(close.by), place, alike)}`;
  const waits = closers.flatMap((one) => missedPong(one, one.asOf) ?? []).filter(({ pinger }) => pinger === close.by);
  return {
    severity: severity!,
    summary: [
      `${named(close.by, place, alike)} ${probably}closed ${count(alike, 'WebSocket')}${routes(alike)} ${other} with ${describeCode(close)}.`,
      sites && `It sent that at ${sites}.`,
      waits.length === alike.length &&
        `Its ping had had no pong for ${upTo(waits.map(({ waitedMs }) => waitedMs))}, which is probably why.`,
    ],
    fix,
    cases: alike,
  };
}

/**
 * A missed pong over which the pinger closed, or that is long overdue. An end that left soon after a ping has missed
 * nothing.
 */
function missedOn(one: Case, { stuckAfterMs }: Place): MissedPong | undefined {
  const missed = missedPong(one, one.asOf);
  if (!missed || missed.waitedMs >= stuckAfterMs) return missed;
  const { ending } = one;
  if (!ending || ending.cause === 'process_exited' || ending.cause === 'server_shutdown') return undefined;
  return (closeOf(one)?.by ?? ending.by) === otherSide(missed.pinger) ? undefined : missed;
}

function byMissedPong(place: Place, alike: readonly Case[]): Diagnosis {
  const { pinger } = missedOn(alike[0]!, place)!;
  const silent = otherSide(pinger);
  const waits = alike.map((one) => missedOn(one, place)!.waitedMs);
  const everAnswered = place.all.some(({ websocket }) => websocket?.[silent].lastPongMs !== undefined);
  const never = !everAnswered && tally(alike) >= NEVER_ANSWERED;
  const areUsers = silent === 'client' && !never && !alike.some((one) => endIn(one, 'client') && !one.inProxy);
  const open = alike.filter((one) => !one.ending);
  return {
    severity: areUsers ? 'info' : 'warning',
    summary: [
      `On ${count(alike, 'WebSocket')}${routes(alike)}, ${named(silent, place, alike)} left a ping from ${named(pinger, place, alike)} without a pong for ${upTo(waits)}.`,
      open.length === 0
        ? `${agree(alike, 'It', 'Each')} was then closed.`
        : `${tally(open)} ${agree(open, 'is', 'are')} still open.`,
      never && `No ping to the ${silent} was ever answered.`,
      areUsers && 'That is how a user who has lost the network, or whose device sleeps, is found out.',
      asOfNote(alike),
    ],
    fix:
      areUsers && open.length === 0
        ? 'Nothing needs changing, if clients connect again by themselves.'
        : areUsers
          ? 'Close a WebSocket whose pong is overdue (terminate() in ws), or it stays open until TCP gives up.'
          : `Find out whether the ${silent} was blocked, had stopped reading, or does not answer pings, and whether something between them dropped the connection. If it was only slow, have the ${pinger} wait longer than ${formatDuration(greatest(waits))}.`,
    cases: alike,
  };
}

function check(place: Place): Diagnosis[] {
  const cases = place.cases.filter((one) => !isRelayed(one));
  const codes = groupBy(cases.filter(isNotable), (one) => JSON.stringify(closeOf(one)));
  const isOwn = ([one]: Case[]): boolean => (closeOf(one!)!.code ?? 0) >= FIRST_OWN_CODE;
  const told = [...codes.filter((alike) => !isOwn(alike)), ...codes.filter(isOwn)].slice(0, MAX_CODES);
  const missed = cases.filter((one) => !isNotable(one) && missedOn(one, place));
  return [
    ...told.map((alike) => byCode(place, alike)),
    ...groupBy(missed, (one) => missedOn(one, place)!.pinger).map((alike) => byMissedPong(place, alike)),
  ];
}

export const websocketClosed: Rule = { needs: [{ closeCode: { atLeast: 1002 } }, { pongDue: [true] }], check };
