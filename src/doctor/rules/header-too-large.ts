import { formatCount } from '../../model/format.js';
import { isJoinedLate } from '../../model/joined-late.js';
import type { Case } from '../../store/index.js';
import { bestOn } from '../ends.js';
import { isHttp2 } from '../streams.js';
import { greatest } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped, blamedSetting, serverSetting } from '../stacks.js';
import { client, count, listDistinct, probably, wireText } from '../words.js';

const wasRefused = ({ role, ending, lastStatus }: Case): boolean =>
  ending !== null && (ending.cause === 'header_too_large' || (role === 'client' && lastStatus === 431));

/** On an outgoing connection, a limit of our own is a limit on the response. */
const isOurLimit = ({ role, ending, lastStatus }: Case): boolean =>
  role === 'client' && (ending!.facts.status ?? 0) < 400 && lastStatus !== 431;

/** Known only of a connection's sole request. */
const headBytes = (one: Case): number =>
  one.requests === 1 && one.exchange && !isJoinedLate(one) ? one.bytesToServer - one.exchange.requestBytes : NaN;

const UNSEEN = 'Such a request never reaches the application, or its log.';

const faultOf = (tooMany: boolean): string => (tooMany ? 'had too many headers' : 'was too large');

const aboutLimit = (
  setting: string | undefined,
  limit: number | undefined,
  tooMany: boolean,
  headers: string,
): Diagnosis['summary'] => [
  limit !== undefined && `The limit, ${setting}, is ${formatCount(limit, tooMany ? 'header' : 'byte')}.`,
  !tooMany && headers && `The largest header was ${headers}.`,
];

const fixOf = (tooMany: boolean, headers: string, unnamed: string, toRaise: string): string =>
  `${tooMany ? 'Send fewer headers' : `Shrink ${headers ? `the ${headers} header` : unnamed}`}, or raise ${toRaise}.`;

function onConnections({ name, all, cases }: Place): Diagnosis | undefined {
  const accepted = all.filter((one) => (one.lastStatus ?? 400) < 400 && one.exchange?.requestBytes === 0);
  const acceptedBytes = greatest(accepted.map(headBytes).filter(Number.isFinite));
  // The server knows whether a 431 was its application's choice. A 400 was not for size if a larger head has passed.
  const refused = cases
    .filter((one) => wasRefused(one) && (isOurLimit(one) || wasRefused(bestOn(one, 'server'))))
    .filter((one) => !(one.ending!.inferred && headBytes(one) <= acceptedBytes));
  const sample = refused.at(-1);
  if (!sample) return undefined;

  const { setting, limit } = blamedSetting(refused) ?? {};
  const tooMany = /count/i.test(setting ?? '');
  const statuses = listDistinct(refused.map((one) => (one.ending!.facts.status ?? one.lastStatus)?.toString()));
  const headers = listDistinct(refused.map(({ ending }) => wireText(ending!.facts.header ?? '')));
  const ofResponse = isOurLimit(sample);
  const what = ofResponse
    ? `${client(refused)} refused ${count(refused, 'response')} from ${name}`
    : `${name} refused ${count(refused, 'request')} from ${client(refused)}${statuses && ` with ${statuses}`}`;
  const toRaise = setting ?? (ofResponse ? "the client's maxHeaderSize" : serverSetting('headSize', sample));
  const unnamed = ofResponse ? "the response's headers" : 'the headers or the URL';
  return {
    severity: 'error',
    summary: [
      `${what}, ${probably(refused)}because the head ${faultOf(tooMany)}.`,
      ...aboutLimit(setting, limit, tooMany, headers),
      !ofResponse && UNSEEN,
    ],
    fix: fixOf(tooMany, headers, unnamed, toRaise),
    cases: refused,
  };
}

const HEAD_LIMITS = ['maxHttpHeaderSize', 'maxHeaderCount'];
/** The newest connections whose events are read. */
const MAX_READ = 500;

/** In HTTP/2 the connector refuses only the stream whose head is too large, and keeps the connection. */
function onStreams({ name, cases, details }: Place): Diagnosis | undefined {
  const refusals = cases
    .filter((one) => one.source === 'connector' && isHttp2(one))
    .slice(-MAX_READ)
    .flatMap((one) => details.events(one, 'error').map(({ facts }) => ({ one, ...facts })))
    .filter(({ setting }) => HEAD_LIMITS.includes(setting ?? ''));
  const sample = refusals.at(-1);
  if (!sample) return undefined;

  const alike = refusals.filter(({ setting }) => setting === sample.setting);
  const refused = [...new Set(alike.map(({ one }) => one))];
  const headers = listDistinct(alike.map(({ header }) => wireText(header ?? '')));
  const tooMany = sample.setting === 'maxHeaderCount';
  const setting = asTyped(sample.setting!, sample.one);
  return {
    severity: 'error',
    summary: [
      `${name} refused ${formatCount(alike.length, 'request')} from ${client(refused)} with ${listDistinct(alike.map(({ status }) => String(status)))}, because the head ${faultOf(tooMany)}.`,
      ...aboutLimit(setting, sample.limit, tooMany, headers),
      UNSEEN,
    ],
    fix: fixOf(tooMany, headers, 'the headers or the URL', setting),
    cases: refused,
    sharesCases: true,
    explains: () => false,
  };
}

export const headerTooLarge: Rule = {
  needs: [
    { cause: ['header_too_large'] },
    { lastStatus: [431] },
    { event: { type: 'error', facts: { setting: HEAD_LIMITS } } },
  ],
  check: (place) => [onConnections(place), onStreams(place)].filter((each) => each !== undefined),
};
