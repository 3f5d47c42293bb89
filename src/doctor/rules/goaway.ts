import { goawayOf, isGraceful, REACTION_MS, wasLostToGoaway } from '../../lifecycle/index.js';
import { formatDuration, formatNumber } from '../../model/format.js';
import { describePings, errorMeaning, nameGoaway, type Goaway } from '../../model/http2.js';
import { isJoinedLate } from '../../model/joined-late.js';
import { otherSide } from '../../model/terms.js';
import { endingAt, type Case } from '../../store/index.js';
import { casesOf, tallyFailures, tellerAt, type Failure } from '../failures.js';
import { greatest, groupBy, least, median } from '../measure.js';
import { retryNote } from '../retries.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { agree, client, count, countFailures, list, listDistinct, routes } from '../words.js';

const wasRefused = ({ exchange }: Failure): boolean => exchange?.outcome === 'refused' && !!exchange.facts?.goaway;

function isCost(failure: Failure): boolean {
  const { one, exchange } = failure;
  if (!goawayOf(one) || !exchange || exchange.streamId === null) return false;
  return wasRefused(failure) || wasLostToGoaway(one, exchange);
}

const isAboutPings = ({ code, debug }: Goaway): boolean => code === 'ENHANCE_YOUR_CALM' && /ping/i.test(debug ?? '');

function cost(failed: readonly Failure[]): string {
  if (failed.length === 0) return 'It cost no request.';
  const [refused, cut] = [failed.filter(wasRefused), failed.filter((failure) => !wasRefused(failure))];
  const parts = [
    cut.length > 0 && `${countFailures(cut, 'stream')} in flight${routes(cut)}`,
    refused.length > 0 && `${countFailures(refused, 'stream')}${routes(refused)} that it refused unprocessed`,
  ].filter((part) => part !== false);
  const ids =
    casesOf(failed).length === 1 ? failed.map(({ exchange }) => exchange!.streamId!).sort((a, b) => a - b) : [];
  const which =
    ids.length === 0 ? '' : `: ${tallyFailures(failed) === 1 ? 'stream' : 'streams'} ${list(ids.map(String))}`;
  return `That cost ${parts.join(', and ')}${which}.`;
}

/** What the connections had in common as they were told to go. */
function trigger(cases: readonly Case[], failed: readonly Failure[]): string | undefined {
  if (cases.length < 2 || cases.some(isJoinedLate)) return undefined;
  const taken = cases.map((one) => one.requests - (goawayOf(one)!.refused ?? 0));
  if (least(taken) > 1 && least(taken) === greatest(taken) && failed.some(wasRefused))
    return `Each had taken exactly ${formatNumber(taken[0]!)} requests, so that is probably the server's cap.`;
  const ages = cases.map((one) => (endingAt(one) ?? one.asOf) - one.openedAt);
  const opened = cases.map(({ openedAt }) => openedAt);
  const apart = greatest(opened) - least(opened) > median(ages) / 2;
  // gRPC varies its maximum age by a tenth either way.
  const alike = least(ages) >= REACTION_MS / 2 && greatest(ages) <= least(ages) * 1.25;
  return apart && alike
    ? `Each was about ${formatDuration(median(ages))} old, which suggests a maximum age.`
    : undefined;
}

const FIXES: Partial<Record<string, string>> = {
  ENHANCE_YOUR_CALM:
    'Find which of its limits was passed: on pings, on resets, on the size of headers or on memory (in Node, maxSessionMemory, maxSessionRejectedStreams and streamResetBurst). Slow the other end, or raise that limit.',
  COMPRESSION_ERROR:
    "Compare the size of the headers with the receiver's limit, since some stacks answer a block that is too large in this way. Otherwise look for a proxy that alters the frames.",
  INADEQUATE_SECURITY: 'Use TLS 1.2 or later at both ends, with an ECDHE and AEAD cipher.',
  HTTP_1_1_REQUIRED: 'Have the client use HTTP/1.1 for this server.',
  SETTINGS_TIMEOUT:
    'Find out why the other end was not reading: a stalled process, or a network that lost its packets.',
};

function fix(goaway: Goaway, failed: readonly Failure[], sites: string): string {
  const { by, code } = goaway;
  if (isAboutPings(goaway)) {
    return (
      "Have the client ping less often (grpc.keepalive_time_ms), or the server allow that pace: gRPC's servers by default allow one ping in 5 minutes " +
      '(grpc.http2.min_ping_interval_without_data_ms, permitKeepAliveTime in Java, EnforcementPolicy in Go), and none without a call.'
    );
  }
  if (!isGraceful(goaway)) {
    if (sites)
      return `Start at ${sites}: find out why it ends the session with an error, and call close() where the streams should finish.`;
    return (
      FIXES[code] ??
      `Read the ${by}'s log for that moment: it will say what ${code === 'INTERNAL_ERROR' ? 'failed there' : `the ${otherSide(by)} sent`}.`
    );
  }
  return [
    !failed.every(wasRefused) &&
      'Have the server wait for its streams after the GOAWAY: lengthen its grace period (grpc.max_connection_age_grace_ms, worker_shutdown_timeout in nginx), and in Node call session.close(), not destroy().',
    failed.some((failure) => wasRefused(failure) && !failure.recovered) &&
      "Have the client send refused streams again on a new connection, which is safe for any method; gRPC's clients and browsers do.",
    failed.some(wasRefused) &&
      "A higher cap on a connection's requests or age (keepalive_requests in nginx, grpc.max_connection_age_ms) makes refusals rarer.",
  ]
    .filter(Boolean)
    .join(' ');
}

const RESET_FIX =
  'Find out why the client cancels so many streams, such as deadlines that are too short, or raise streamResetBurst and streamResetRate on the server.';

/** What its sender's record has, where the stack sent it by itself. */
const ownReason = (one: Case): string | undefined =>
  [one, one.far].find((end) => end?.ending?.cause === 'goaway_error' && end.ending.inferred)?.ending!.facts.detail;

function describe({ name }: Place, cases: readonly Case[], failed: readonly Failure[]): Diagnosis {
  const sample = cases.at(-1)!;
  const goaway = goawayOf(sample)!;
  const other = otherSide(goaway.by);
  const pings = sample.http2?.[other];
  const sites = listDistinct(cases.map(({ ending }) => ending?.facts.callSite));
  const meaning = !isGraceful(goaway) && errorMeaning(goaway.code);
  const byItself = ownReason(sample);
  const own = new Set(failed);
  return {
    severity: 'warning',
    summary: [
      `${goaway.by === 'server' ? name : client(cases)} sent ${nameGoaway(goaway)} on ${count(cases)}${goaway.by === 'client' ? ` to ${name}` : ''}${sites && `, at ${sites}`}.`,
      byItself ? `${byItself}.` : meaning && `That code says that ${meaning}.`,
      isAboutPings(goaway) &&
        !!pings?.pings &&
        `${agree(cases, 'On it', 'On the latest')}, ${describePings(other, pings, sample.http2!.partial)}.`,
      cost(failed),
      retryNote(failed),
      isGraceful(goaway) && trigger(cases, failed),
    ],
    fix: byItself?.includes('streamResetBurst') ? RESET_FIX : fix(goaway, failed, sites),
    cases,
    explains: (failure) => own.has(failure),
  };
}

/** Its other end is among the cases too, and has the failures. */
const isToldByFar = (one: Case): boolean => !!one.far?.kind && tellerAt(one) === 'far';

function check(place: Place): Diagnosis[] {
  const failed = place.failures.filter(isCost);
  // What a scanner or a client of another protocol draws is no finding.
  const errors = place.cases.filter(
    (one) =>
      one.ending?.cause === 'goaway_error' && (one.requests > 0 || one.http2?.client?.pings) && !isToldByFar(one),
  );
  const cases = [...new Set([...errors, ...casesOf(failed)])].filter(goawayOf).sort((a, b) => a.openedAt - b.openedAt);
  // The text may differ every time, by a stream's id or a count.
  const kindOf = (goaway: Goaway): string => [goaway.by, goaway.code, isAboutPings(goaway)].join();
  return groupBy(cases, (one) => kindOf(goawayOf(one)!)).map((alike) => {
    const own = new Set(alike);
    return describe(
      place,
      alike,
      failed.filter(({ one }) => own.has(one)),
    );
  });
}

export const goaway: Rule = { needs: [{ cause: ['goaway_error'] }, { unfinished: true }], ofStreams: true, check };
