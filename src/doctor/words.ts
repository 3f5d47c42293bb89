// The parts that findings are made of.
import { hasFailed } from '../lifecycle/index.js';
import { explainAsOf } from '../model/describe.js';
import { capitalize, formatCount, formatDuration, formatEndpoint, formatNumber } from '../model/format.js';
import { asRoute } from '../model/groups.js';
import { grpcStatusName } from '../model/grpc.js';
import { isJoinedLate } from '../model/joined-late.js';
import type { ExchangeRecord } from '../model/records.js';
import { formatAtLeast } from '../model/socket-words.js';
import { isAssumed } from '../model/sites.js';
import type { Case, Details } from '../store/index.js';
import { endIn } from './ends.js';
import { casesOf, tallyFailures, type Failure } from './failures.js';
import { byClient, greatest, groupBy, isEstimate, least, tally } from './measure.js';

const MAX_NAMED = 3;
const MAX_WIRE_TEXT = 80;
const MAX_FOLLOWED = 200;

/** Among several services, a port says little without the name of the one that has it. */
export function nameOfPlace(all: readonly Case[], details: Details): string {
  const newest = all.at(-1)!;
  const { role, server, pooledBy } = newest;
  const served = details.hasSeveralServices ? all.flatMap((one) => endIn(one, 'server') ?? []).at(-1) : undefined;
  if (role === 'client') {
    const origin = pooledBy?.origin ?? formatEndpoint(server);
    return `the upstream ${served ? `${served.service} (${origin})` : origin}`;
  }
  const where = role === 'server' && server.port !== null ? `:${server.port}` : formatEndpoint(server);
  return `the ${served ? `${served.service} ` : ''}server on ${where}`;
}

/** "14 connections", or "about 14,200 connections" where that is scaled up from the newest. */
export function count(cases: readonly Case[], noun = 'connection', plural?: string): string {
  if (!isEstimate(cases)) return formatCount(tally(cases), noun, plural);
  return `about ${formatCount(Number(tally(cases).toPrecision(3)), noun, plural)}`;
}

/** "8 requests". */
export function countFailures(failures: readonly Failure[], noun = 'request'): string {
  const total = tallyFailures(failures);
  return isEstimate(casesOf(failures))
    ? `about ${formatCount(Number(total.toPrecision(3)), noun)}`
    : formatCount(total, noun);
}

/** What these failures cost the incoming requests for which they were made. */
export function knockOn(failures: readonly Failure[], details: Details): string | undefined {
  const served = failures
    .slice(-MAX_FOLLOWED)
    .flatMap(({ one, exchange }) => (exchange && details.served(one, exchange)?.exchange) ?? []);
  const harmed = served.filter(hasFailed);
  if (harmed.length === 0) return undefined;
  const ends = listDistinct(
    harmed.map(({ outcome, status, facts }) => {
      if (outcome !== 'answered') return facts?.reset ? 'a reset stream' : 'a broken connection';
      return facts?.grpcStatus ? grpcStatusName(facts.grpcStatus) : `a ${status}`;
    }),
  );
  const which =
    harmed.length < served.length
      ? 'Some of the incoming requests'
      : `The incoming ${served.length === 1 ? 'request' : 'requests'}`;
  return `${which} behind that${routes(harmed.map((exchange) => ({ exchange })))} got ${ends}.`;
}

/** The word that agrees with that many. */
export const agree = (cases: readonly Case[], one: string, many: string): string => (tally(cases) === 1 ? one : many);

/** "40 of 50 connections (80%)". */
export function share(part: readonly Case[], whole: readonly Case[], noun = 'connection'): string {
  const percent = Math.round((100 * tally(part)) / tally(whole));
  return `${isEstimate(part) ? 'about ' : ''}${formatNumber(tally(part))} of ${count(whole, noun)} (${percent || '<1'}%)`;
}

/** "a", "a and b", "a, b, c and 4 more". */
export function list(items: readonly string[]): string {
  const named = items.slice(0, MAX_NAMED);
  if (items.length > MAX_NAMED) named.push(`${formatNumber(items.length - MAX_NAMED)} more`);
  return named.length < 2 ? named.join('') : `${named.slice(0, -1).join(', ')} and ${named.at(-1)}`;
}

/** The distinct values, commonest first. */
export const listDistinct = (values: readonly (string | null | undefined)[]): string =>
  list(groupBy(values.filter(Boolean), (value) => value).map(([value]) => value!));

/**
 * Names their clients in the singular, to take the same verbs as "the server": "the client at 10.0.0.7 (and 2 more)".
 */
export function client(cases: readonly Case[]): string {
  const [[first], ...others] = byClient(cases) as [[Case], ...unknown[]];
  const own = endIn(first, 'client');
  if (own && (own === first || cases.every(({ far }) => far?.service === own.service))) {
    return own.inProxy ? 'the proxy' : `the app (${own.service})`;
  }
  const name = first.client.address === null ? 'the client' : `the client at ${first.client.address}`;
  return others.length === 0 ? name : `${name} (and ${formatNumber(others.length)} more)`;
}

export const wireText = (text: string): string =>
  text.length > MAX_WIRE_TEXT ? `${text.slice(0, MAX_WIRE_TEXT).toWellFormed()}...` : text;

/** "GET /users/:id". */
export function methodAndRoute(exchange: ExchangeRecord | undefined): string | undefined {
  if (!exchange?.method) return undefined;
  return wireText(`${exchange.method} ${exchange.route ?? exchange.path?.split('?')[0] ?? ''}`.trim());
}

/** " (GET /a and GET /b)", or nothing. */
export function routes(cases: readonly Pick<Case, 'exchange'>[]): string {
  const each = cases.map(({ exchange }) => methodAndRoute(exchange));
  // A few paths are worth having as they are. Of many, the route says more.
  const named = listDistinct(new Set(each).size > MAX_NAMED ? each.map((one) => one && asRoute(one)) : each);
  return named && ` (${named})`;
}

/** Where the application made these requests. A session may have been opened far from its streams. */
export const requestSites = (cases: readonly Case[]): string =>
  listSites(cases.map(({ exchange, callSite }) => exchange?.callSite ?? (exchange?.streamId ? undefined : callSite)));

/** A line that was read from a stack beats those that were assumed. */
export function listSites(sites: readonly (string | null | undefined)[]): string {
  const read = sites.filter((site) => site && !isAssumed(site));
  return listDistinct(read.length > 0 ? read : sites);
}

/** " by pg at db.js:12", or as much of it as is known. */
export const openedAt = ({ transport, callSite }: Case): string =>
  `${transport?.package ? ` by ${transport.package}` : ''}${callSite ? ` at ${callSite}` : ''}`;

/** "40 s" for one, "up to 40 s" for several. */
export const upTo = (times: readonly number[]): string =>
  `${times.length > 1 ? 'up to ' : ''}${formatDuration(greatest(times))}`;

/** How long they have waited, as `upTo` says it. A snapshot knows only the least that each can have, as does a late start. */
export function howLongWaited(cases: readonly Case[]): string {
  const times = cases.map(({ stay }) => stay!.ms);
  return cases.some((one) => one.source === 'kernel' || isJoinedLate(one))
    ? formatAtLeast(least(times), greatest(times))
    : upTo(times);
}

/** "probably " unless some close was seen for what it was. */
export const probably = (cases: readonly Case[]): string =>
  cases.every(({ ending }) => ending?.inferred) ? 'probably ' : '';

/** For findings about open connections that are not live, or were not watched from their start. */
export function asOfNote(cases: readonly Case[]): string | undefined {
  const late =
    cases.some(isJoinedLate) && 'For a connection that is older than the recording, the true time may be longer.';
  return sentences([late, endNote(cases)]) || undefined;
}

function endNote(cases: readonly Case[]): string | undefined {
  const open = cases.filter((one) => one.open);
  if (open.length === 0 || open.some(({ seenUntil }) => seenUntil === null)) return undefined;
  return explainAsOf(open.reduce((a, b) => (b.seenUntil! > a.seenUntil! ? b : a)));
}

export const sentences = (parts: readonly (string | false | undefined)[]): string =>
  parts
    .filter((part) => typeof part === 'string' && part !== '')
    .map((part) => capitalize(part as string))
    .join(' ');
