import { asSpoken, isWeb, SPOKEN, type Spoken } from '../../model/spoken.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { commonest, groupBy } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { HUNG_UP, isRefusal, misspeaking, severityAmongStrangers, wasHungUpOn, wasUnderstood } from '../turned-away.js';
import { client, count, requestSites } from '../words.js';

/** Servers that may hang up on an HTTP request without a word. */
const USUAL_PORTS = new Map<number | null, Spoken>([
  [443, 'tls'],
  [5432, 'postgres'],
  [6379, 'redis'],
  [8009, 'ajp'],
  [8443, 'tls'],
]);

/** Where the port is right, and the client or the server can be made to fit it. */
const REMEDIES: Partial<Record<`${Spoken} to ${Spoken}`, string>> = {
  'http to tls': "Change http:// to https:// in the client's URL, or point it at a port that serves plain HTTP.",
  'http/2 to tls': 'Turn TLS on in the client (https://, or credentials in gRPC), or use a port without it.',
  'http to http/2':
    'Have the client speak HTTP/2 from the start (curl --http2-prior-knowledge, grpc_pass in nginx, "proto h2" in HAProxy), or use a port that serves HTTP/1.',
  'http/2 to http':
    'Turn on HTTP/2 without TLS (h2c) at the server, or have the client speak HTTP/1.1. gRPC needs HTTP/2 at every hop.',
  'http/2 to other':
    'The server probably speaks only HTTP/1, or wants TLS. Turn HTTP/2 on there, or correct the scheme or the port in the client. gRPC needs HTTP/2 at every hop.',
  'other to http/2':
    'The client probably speaks HTTP/1 or TLS, or a load balancer sends a PROXY protocol header first: a capture of the port shows which. This port takes only HTTP/2 with prior knowledge.',
  'http to ajp': "Point the client at the server's HTTP connector, or have it speak AJP (ajp:// in httpd's ProxyPass).",
  'ajp to http': "Point the front end at the server's AJP connector, or change its ajp:// to http://.",
};

function fix(clientSpoke: Spoken, serverSpoke: Spoken, cases: readonly Case[]): string {
  const sites = requestSites(cases);
  const remedy =
    REMEDIES[`${clientSpoke} to ${serverSpoke}`] ??
    `Correct the client's host or port${isWeb(clientSpoke) ? ' in its URL' : ''}. If those are right, look at what forwards the port: a load balancer, a container's port mapping or a Service's targetPort.`;
  return sites ? `${remedy} The client's call is at ${sites}.` : remedy;
}

const pairOf = (one: Case): string => `${misspeaking(one)!.clientSpoke} ${misspeaking(one)!.serverSpoke}`;
const isPlainHttp = (one: Case): boolean => one.protocol.startsWith('http/1') && !one.tls;
const servesPlainHttp = ({ all }: Place): boolean => all.some((one) => isPlainHttp(one) && wasUnderstood(one));

function isTold(one: Case, place: Place): boolean {
  const { clientSpoke, serverSpoke } = misspeaking(one) ?? {};
  if (!clientSpoke || !serverSpoke || clientSpoke === 'proxy') return false;
  // A TLS server's own error is for tls_rejected, and a 400 after a PROXY header may be the answer to that.
  if (endIn(one, 'server')?.ending?.cause === 'tls_handshake_failed' && serverSpoke === 'tls') return false;
  if (one.transport?.proxy && serverSpoke === 'http' && !place.all.some(isServedBehindProxy)) return false;
  // A front end that serves plain HTTP has only passed on its upstream's page about TLS.
  return !(serverSpoke === 'tls' && servesPlainHttp(place));
}

const isServedBehindProxy = (one: Case): boolean => !!one.transport?.proxy && wasUnderstood(one);

function told(place: Place): Diagnosis[] {
  const refused = place.cases.filter((one) => isTold(one, place));
  return groupBy(refused, pairOf).flatMap((alike) => {
    const lost = place.failures.some(({ one }) => misspeaking(one) && pairOf(one) === pairOf(alike[0]));
    const severity = severityAmongStrangers(alike, place, refused, pairOf, wasUnderstood) ?? (lost && 'warning');
    if (!severity) return [];
    const { clientSpoke, serverSpoke } = misspeaking(alike[0]) as Record<'clientSpoke' | 'serverSpoke', Spoken>;
    const probably = alike.every(({ ending }) => ending?.inferred && ending.facts.clientSpoke) ? 'probably ' : '';
    return {
      severity,
      summary: [
        `On ${count(alike)}, ${client(alike)} spoke ${SPOKEN[clientSpoke]}, but ${place.name} ${probably}speaks ${SPOKEN[serverSpoke]}.`,
      ],
      fix: fix(clientSpoke, serverSpoke, alike),
      cases: alike,
      explains: () => true,
    };
  });
}

/** What an observer has seen this server take from other clients. */
function spokenBy(one: Case): Spoken | undefined {
  if (one.role !== 'observer' || one.bytesToClient === 0 || misspeaking(one) || isRefusal(one.lastStatus))
    return undefined;
  return one.tls?.version ? 'tls' : asSpoken(one.protocol.replace(/^ajp\/.*/, 'ajp'));
}

function suspected(place: Place): Diagnosis[] {
  const cases = place.cases.filter(
    (one) => isPlainHttp(one) && one.ending?.cause !== 'tls_handshake_failed' && !misspeaking(one) && wasHungUpOn(one),
  );
  if (cases.length === 0 || servesPlainHttp(place)) return [];
  const { port } = cases[0]!.server;
  const shown = commonest(place.all.map(spokenBy));
  const serverSpoke = shown ?? USUAL_PORTS.get(port);
  if (!serverSpoke) return [];
  const evidence = shown ? 'its other connections do' : `servers on port ${port} usually do`;
  return [
    {
      severity: 'error',
      summary: [
        `On ${count(cases)}, ${client(cases)} sent plain HTTP, and ${place.name} closed at once without a byte.`,
        `It probably speaks ${SPOKEN[serverSpoke]}, as ${evidence}.`,
      ],
      fix: fix('http', serverSpoke, cases),
      cases,
    },
  ];
}

export const wrongProtocol: Rule = {
  needs: [{ facts: { clientSpoke: 'present' } }, HUNG_UP],
  knowsBest: 'client',
  anyProtocol: true,
  check: (place) => [...told(place), ...suspected(place)],
};
