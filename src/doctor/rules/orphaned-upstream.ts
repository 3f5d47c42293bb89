import { endingAt, type Case } from '../../store/index.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { isHttp2 } from '../streams.js';
import { agree, asOfNote, count, listDistinct, methodAndRoute, requestSites, routes, upTo } from '../words.js';

/** How long its exchange has gone on since the client that it was made for left. */
function outlivedMs({ details }: Place, one: Case): number {
  const { exchange, stay } = one;
  // Our proxy cancels as soon as it is sure that its client has left.
  if (!exchange?.causedBy || one.inProxy || stay?.state === 'idle_keep_alive') return -1;
  const upgraded = exchange.status === 101;
  if (exchange.endedAt !== null && !upgraded) return -1;
  const served = details.served(one);
  // Work that goes on after a complete response was meant to.
  if (!served?.exchange || (served.exchange.endedAt !== null && served.exchange.status !== 101)) return -1;
  // One that was cancelled can linger half-closed, which is the upstream's doing.
  const until = one.ending?.by === 'client' ? endingAt(one)! : one.asOf;
  return until - (served.exchange.abortedAt ?? served.connection.closedAt ?? endingAt(served.connection) ?? Infinity);
}

function howToCancel(one: Case): string {
  if (one.pooledBy?.kind === 'undici') return "give it an AbortSignal, and abort that in res.on('close').";
  if (one.exchange?.grpc)
    return "pass the incoming call as its parent option, or call cancel() on it in the incoming call's 'cancelled' event.";
  return isHttp2(one)
    ? "call close(NGHTTP2_CANCEL) on its stream in the incoming one's 'close' event."
    : "destroy it in res.on('close'), or use stream.pipeline() in place of pipe().";
}

function check(place: Place): Diagnosis | undefined {
  const { role, name, cases, details, stuckAfterMs } = place;
  if (role !== 'client') return undefined;
  const orphans = cases.filter((one) => outlivedMs(place, one) >= stuckAfterMs);
  if (orphans.length === 0) return undefined;
  const open = orphans.filter((one) => one.open);
  const incoming = listDistinct(orphans.map((one) => methodAndRoute(details.served(one)?.exchange)));
  const left = orphans.some((one) => {
    const { connection, exchange } = details.served(one)!;
    return (exchange?.facts?.reset ?? connection.ending)?.by === 'client';
  });
  const noun = orphans.every(isHttp2) ? 'stream' : 'connection';
  const sites = requestSites(orphans);
  return {
    severity: 'warning',
    summary: [
      `${count(orphans, `outgoing ${noun}`)} to ${name}${routes(orphans)} outlived the incoming request that ${agree(orphans, 'it', 'they')} served${incoming && ` (${incoming})`} by ${upTo(orphans.map((one) => outlivedMs(place, one)))}: ${left ? 'the client left' : 'the server ended that'}, and the upstream request was not cancelled.`,
      open.length > 0 && `${count(open, noun)} ${agree(open, 'is', 'are')} still open.`,
      asOfNote(orphans),
    ],
    fix:
      `Cancel the request${sites && ` made at ${sites}`} when ${left ? 'the client leaves' : 'the incoming one ends'}: ` +
      howToCancel(orphans[0]!),
    cases: orphans,
  };
}

export const orphanedUpstream: Rule = {
  needs: [
    { role: ['client'], lifeMs: { atLeast: 'stuck' }, unfinished: true },
    { role: ['client'], lifeMs: { atLeast: 'stuck' }, lastStatus: [101] },
  ],
  check,
};
