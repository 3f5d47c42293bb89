// What the rules about reusing a connection have in common.
import { poolIdleLimit } from '../model/idle-limit.js';
import { isJoinedLate } from '../model/joined-late.js';
import type { Side } from '../model/terms.js';
import type { Case } from '../store/index.js';
import { endIn } from './ends.js';
import { clientKey, greatest, groupBy, least, PROMPT_MS, tally } from './measure.js';
import type { Place } from './rule.js';
import { count } from './words.js';

/** No pool's idle timeout is this short, and a busy client can take this long to get round to a close. */
const DISCARD_MS = 300;

/** How long it had been idle when `side` closed it. Undefined if that is not how it ended, or the time was not all seen. */
export function idleAtClose(one: Case, side: Side): number | undefined {
  const { ending, requests } = one;
  if (ending?.by !== side || ending.state !== 'idle_keep_alive') return undefined;
  return ending.facts.stall || (requests === 0 && isJoinedLate(one)) ? undefined : (ending.waitedMs ?? undefined);
}

/** How long it had been idle before a request that met its close. Undefined if none did. */
export function idleAtCrossing({ ending, lastIdleMs }: Case): number | undefined {
  if (!ending?.facts.requestCrossed) return undefined;
  return (ending.state === 'idle_keep_alive' ? ending.waitedMs : lastIdleMs) ?? undefined;
}

/** The server's side ended it at once, in place of an answer to a request that was not its first. */
export const lostOnReuse = ({ ending, lastIdleMs, lastStatus }: Case): boolean =>
  ending?.by === 'server' &&
  ending.state === 'awaiting_response' &&
  lastIdleMs !== null &&
  lastStatus === null &&
  (ending.facts.requestCrossed === true || (ending.waitedMs ?? 0) < PROMPT_MS);

/** Whether as many requests were lost in the same way after far shorter idle times, so that idleness is not the cause. */
export function lostAtAnyAge({ unclaimed }: Place, suspects: readonly Case[]): boolean {
  const shortMs = Math.max(PROMPT_MS, least(suspects.map((one) => idleAtCrossing(one)!)) / 2);
  const manners = new Set(suspects.map(({ ending }) => ending!.how));
  const early = unclaimed.filter(
    (one) => lostOnReuse(one) && one.lastIdleMs! < shortMs && manners.has(one.ending!.how),
  );
  return tally(early) >= tally(suspects);
}

/** The idle timeout that its client is known to have set. */
export function clientIdleLimitMs(one: Case): number | undefined {
  return poolIdleLimit(endIn(one, 'client')?.pooledBy?.settings ?? {})?.ms ?? undefined;
}

/**
 * Its client reused it after its own timer should have closed it, as a blocked event loop makes it do. No lower setting
 * would have helped. A Keep-Alive hint can lengthen undici's timer, which shows in reuses that have worked.
 */
export function outlivedClientTimer(one: Case, goodIdleMs: number): boolean {
  const [client, limitMs] = [endIn(one, 'client'), clientIdleLimitMs(one)];
  if (!client || limitMs === undefined) return false;
  const dueMs = limitMs * 1.1 + PROMPT_MS;
  return (client.lastIdleMs ?? 0) > dueMs && !(client.pooledBy!.kind === 'undici' && goodIdleMs > dueMs);
}

/** The client closed it as soon as it had its response, though the server would have kept it. */
export function wasDiscarded(one: Case): boolean {
  const cause = one.ending?.cause;
  if (cause === 'pool_full') return true;
  const plain = cause === 'client_closed' || cause === 'client_reset' || cause === 'application_closed';
  return plain && one.requests > 0 && (idleAtClose(one, 'client') ?? Infinity) < DISCARD_MS;
}

/** Whether most of these leave a port in TIME_WAIT. A reset does not, and neither does a Unix socket. */
export const leaveTimeWait = (cases: readonly Case[]): boolean =>
  cases.filter(({ ending, server }) => ending?.how !== 'rst' && server.port !== null).length > cases.length / 2;

/** Gives the longest idle time after which a case's client has had an answer. */
export function longestGoodIdle({ all }: Place): (one: Case) => number {
  const longest = groupBy(all, clientKey).map(
    (own) => [clientKey(own[0]), greatest(own.map(({ maxIdleMs }) => maxIdleMs ?? 0))] as const,
  );
  const byClient = new Map(longest);
  return (one) => byClient.get(clientKey(one))!;
}

/**
 * Leaves out browsers, which retry a request that meets a close, keep few connections, and have no setting to change.
 * Only a connection that closed after a request says whether it was a browser's, so the others go by their address.
 */
export function withoutBrowsers({ all }: Place, cases: readonly Case[]): Case[] {
  const addresses = new Set(all.filter(({ ending }) => ending?.facts.browser).map(clientKey));
  return cases.filter(
    (one) => !(one.ending && one.requests > 0 ? one.ending.facts.browser : addresses.has(clientKey(one))),
  );
}

/** Those whose request our own proxy sent again, so that its client noticed nothing. */
export const retried = ({ details }: Place, cases: readonly Case[]): Case[] =>
  cases.filter((one) => one.inProxy && (details.served(one)?.exchange?.status ?? 502) < 502);

export const sentAgain = (again: readonly Case[]): string | false =>
  again.length > 0 && `The proxy sent ${count(again, 'request')} again, with success.`;
