import { tlsRefusal, type TlsRefusal } from '../../model/codes/index.js';
import type { Severity } from '../../model/views.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { groupBy, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { PERSISTENT, severityAmongStrangers } from '../turned-away.js';
import { client, count, listDistinct, requestSites } from '../words.js';

const failed = ({ ending }: Case): boolean => ending?.cause === 'tls_handshake_failed';

/** The error of the end that refused says more than the alert that the other end got. */
function refusalOf(one: Case): TlsRefusal | undefined {
  const heard = [one, one.far].flatMap((end) => (end && failed(end) && tlsRefusal(end.ending!.facts, end.role)) || []);
  const best = heard.find(({ byAlert }) => !byAlert) ?? heard[0];
  // A client that got no TLS back is for the rule tls_on_plain_port to judge.
  return best?.notTls && best.by === 'client' ? undefined : best;
}

const meaningOf = (one: Case): string | undefined => refusalOf(one)?.meaning;

/** An observer without keys sees no requests inside TLS. */
const isServed = (one: Case): boolean => !failed(one) && (one.requests > 0 || one.tls?.handshakeMs !== undefined);

/** Where a certificate was refused for its name. A client checks what it dialled, unless it was given another name. */
const dialled = ({ ending, transport, server }: Case): string | undefined =>
  ending?.facts.code === 'ERR_TLS_CERT_ALTNAME_INVALID' ? (transport?.host ?? server.address ?? undefined) : undefined;

function describe(place: Place, alike: readonly Case[], severity: Severity): Diagnosis {
  const { meaning, fix, by } = refusalOf(alike.at(-1)!)!;
  const signs = listDistinct(alike.map((one) => refusalOf(one)!.sign));
  const sites = requestSites(alike);
  const names = listDistinct(alike.map(({ tls, far }) => tls?.sni ?? far?.tls?.sni));
  const hosts = listDistinct(alike.map(dialled));
  return {
    severity,
    summary: [
      `The TLS handshake failed on ${count(alike)} from ${client(alike)} to ${place.name}${sites && `, made at ${sites}`}.`,
      `The ${by} refused it: ${meaning} (${signs}).`,
      names ? `The client asked for ${names}.` : hosts && `The client asked for ${hosts}, unless it set another name.`,
    ],
    fix,
    cases: alike,
  };
}

/** Node refuses a certificate without an alert, and TLS 1.3 hides the alert of those who send one. */
function abandoned({ name, all }: Place, unexplained: readonly Case[]): Diagnosis[] {
  const left = unexplained.filter(
    (one) => failed(one) && !endIn(one, 'client') && one.ending!.by !== 'server' && !one.ending!.facts.setting,
  );
  if (tally(left) < PERSISTENT || all.some(isServed)) return [];
  return [
    {
      severity: 'warning',
      summary: [
        `${client(left)} left ${count(left)} to ${name} during the TLS handshake, and none was served.`,
        "Clients do that when they refuse the server's certificate, and so do some health checks.",
      ],
      fix: 'The client\'s own error has the reason: read its log, or record it too. "openssl s_client -verify_return_error -connect HOST:PORT" checks the chain and the dates.',
      cases: left,
    },
  ];
}

function check(place: Place): Diagnosis[] {
  const refused = place.cases.filter(refusalOf);
  const told = groupBy(refused, meaningOf).flatMap((alike) => {
    const severity = severityAmongStrangers(alike, place, refused, meaningOf, isServed);
    return severity ? describe(place, alike, severity) : [];
  });
  return [
    ...told,
    ...abandoned(
      place,
      place.cases.filter((one) => !refusalOf(one)),
    ),
  ];
}

export const tlsRejected: Rule = {
  needs: [{ cause: ['tls_handshake_failed'] }],
  knowsBest: 'client',
  anyProtocol: true,
  check,
};
