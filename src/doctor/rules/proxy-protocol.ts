import { tlsRefusal } from '../../model/codes/index.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { byClient, tally } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import {
  HUNG_UP,
  isRefusal,
  misspeaking,
  PERSISTENT,
  severityAmongStrangers,
  wasHungUpOn,
  wasUnderstood,
} from '../turned-away.js';
import { client, count } from '../words.js';

const SENDS = 'send-proxy in HAProxy, proxy_protocol on in nginx, proxy protocol v2 on an AWS target group';
const ACCEPTS = 'listen ... proxy_protocol in nginx, accept-proxy in HAProxy';
const MAKE_THEM_AGREE = `Turn the header off at the load balancer (${SENDS}), or have the listener read it (${ACCEPTS}).`;
const NODE_CANNOT = "Node's servers and conntrace's connector do not read it.";

/** How a TLS server answers bytes that are no record. Any other alert shows that it has read the ClientHello. */
const GARBLED = /alert (?:unexpected_message|record_overflow|decode_error)$/;

const versionOf = (one: Case): number | undefined => (one.transport?.proxy ?? one.far?.transport?.proxy)?.version;
const isNamed = (one: Case): boolean => misspeaking(one)?.clientSpoke === 'proxy';

/** The header came with what follows it, so the refusal may have been of either. */
function wasRefused(one: Case): boolean {
  const { ending, requests, lastStatus } = one;
  if (!ending) return false;
  if (ending.cause === 'tls_on_plain_port' || misspeaking(one)?.serverSpoke === 'http') return true;
  if (ending.cause === 'tls_handshake_failed' && GARBLED.test(ending.facts.detail ?? '')) return !one.tls?.version;
  const closed = ending.by === 'server' || !ending.cause.startsWith('client_');
  return wasHungUpOn(one) || (requests === 1 && isRefusal(lastStatus) && closed && !one.tls);
}

/**
 * Its first bytes were neither TLS nor HTTP/1. OpenSSL names plain HTTP in its error, and says nothing of other bytes.
 */
function beganInNeither(one: Case): boolean {
  const { ending } = endIn(one, 'server') ?? {};
  if (ending?.cause !== 'tls_handshake_failed' || endIn(one, 'client') || misspeaking(one)) return false;
  return tlsRefusal(ending.facts, 'server')?.notTls === true;
}

function unexpected(place: Place): Diagnosis[] {
  const { all, cases, name, role } = place;
  const named = cases.filter(isNamed);
  const senders = new Set(named.map((one) => one.client.address));
  const understood = all.filter(wasUnderstood);
  const read = new Set(understood.map(versionOf));
  const likely = cases.filter((one) => {
    if (isNamed(one)) return false;
    const version = versionOf(one);
    if (version === undefined) return senders.has(one.client.address) && beganInNeither(one);
    return !read.has(version) && (wasRefused(one) || beganInNeither(one));
  });
  // One refusal may well be the request's own, unless the listener is seen to do without headers.
  if (named.length === 0 && (likely.length === 0 || (tally(likely) < PERSISTENT && !read.has(undefined)))) return [];
  const refused = [...named, ...likely];
  const lost = place.failures.some(({ one }) => isNamed(one));
  const misspoken = [...likely, ...cases.filter(misspeaking)];
  const wayOf = (one: Case): unknown => misspeaking(one)?.clientSpoke ?? 'proxy';
  const severity = severityAmongStrangers(refused, place, misspoken, wayOf, wasUnderstood) ?? (lost && 'warning');
  if (!severity) return [];

  const versions = [1, 2].filter((version) => refused.some((one) => versionOf(one) === version));
  const which = versions.length > 0 ? ` (${versions.map((version) => `v${version}`).join(' and ')})` : '';
  const other = [1, 2].find((version) => read.has(version) && !versions.includes(version));
  return [
    {
      severity,
      summary: [
        `${client(refused)} began ${count(refused)} with a PROXY protocol header${which}, which ${name} ${named.length > 0 ? '' : 'probably '}does not expect.`,
        named.length > 0
          ? 'The server took the header for the first message and refused it, so the requests are not at fault.'
          : 'The server refused each at once, and served none that had such a header.',
        other !== undefined && versions.length > 0 && `It does read v${other}.`,
      ],
      fix: role === 'server' ? `${MAKE_THEM_AGREE} ${NODE_CANNOT}` : MAKE_THEM_AGREE,
      cases: refused,
      explains: () => true,
    },
  ];
}

/** A TLS listener in Node, whose first bytes no one saw. */
function unseen({ all, cases, name }: Place, explained: ReadonlySet<Case>): Diagnosis[] {
  const served = new Set(all.filter(wasUnderstood).map((one) => one.client.address));
  const strange = cases.filter((one) => !explained.has(one) && beganInNeither(one) && !served.has(one.client.address));
  const steady = byClient(strange).flatMap((own) => (tally(own) >= PERSISTENT ? own : []));
  // A load balancer brings most of a listener's connections, and a scanner few.
  if (steady.length === 0 || tally(steady) * 2 < tally(all)) return [];
  return [
    {
      severity: 'error',
      summary: [
        `${client(steady)} began ${count(steady)} to ${name} with bytes that are neither TLS nor HTTP/1, and completed no handshake.`,
        'If that is a load balancer, it probably sends a PROXY protocol header first. A client of another protocol looks the same here.',
      ],
      fix: `${MAKE_THEM_AGREE} ${NODE_CANNOT} A capture of the port shows the bytes.`,
      cases: steady,
    },
  ];
}

function missing({ all, cases, name }: Place): Diagnosis[] {
  const bare = cases.filter((one) => versionOf(one) === undefined && !misspeaking(one) && wasHungUpOn(one));
  const understood = all.filter(wasUnderstood);
  if (bare.length === 0 || understood.some((one) => versionOf(one) === undefined)) return [];
  const closed = `${name} closed ${count(bare)} from ${client(bare)} at their first bytes, without a byte of its own.`;
  const fix = `Have the client's load balancer send the header (${SENDS}), or give direct clients a listener without it. nginx logs "broken header" for each.`;
  if (understood.length > 0) {
    const reason = 'It probably expects a PROXY protocol header: these had none, and all that it served had one.';
    return [{ severity: 'error', summary: [closed, reason], fix, cases: bare }];
  }
  if (tally(bare) < PERSISTENT || tally(bare) < tally(all.filter(({ bytesToServer }) => bytesToServer > 0))) return [];
  const others = bare.some(({ ending }) => ending!.cause === 'tls_handshake_failed')
    ? 'a port forwarder with nothing behind it, and a filter on the server name'
    : 'a port for TLS or for another protocol, a port forwarder with nothing behind it, and a server that fails on every request';
  return [
    {
      severity: 'error',
      summary: [closed, `It served none. A listener that expects a PROXY protocol header does that. So do ${others}.`],
      fix: `Send one request with the header, by "curl --haproxy-protocol". If that is answered: ${fix.replace('Have', 'have')} If not, record the server.`,
      cases: bare,
    },
  ];
}

function check(place: Place): Diagnosis[] {
  const found = unexpected(place);
  return [...found, ...unseen(place, new Set(found.flatMap(({ cases }) => cases))), ...missing(place)];
}

export const proxyProtocol: Rule = {
  needs: [{ facts: { clientSpoke: 'present' } }, { transport: { proxy: 'present' } }, HUNG_UP],
  check,
};
