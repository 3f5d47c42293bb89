// Which records are the two ends of one socket. A client's port is the lead, but ports are used again, clocks differ, and
// NAT rewrites addresses. A wrong pair would tell a wrong story with confidence, so one in doubt is not made.
import { isLoopback, type Endpoint, type Role, type Source } from '../model/terms.js';
import { CLOCK_SLACK_MS, MAX_SKEW_MS } from './thresholds.js';

/** One record of a socket. */
export interface Sighting {
  role: Role;
  source: Source;
  /** It was recorded as a plain socket, so it has no requests whatever it carried. */
  raw?: boolean;
  host: string;
  client: Endpoint;
  server: Endpoint;
  openedAt: number;
  closedAt: number | null;
  requests: number;
  bytesToServer: number;
  /** Its method and path, without the query, which each end redacts by its own settings. */
  firstRequest: string | null;
  /** The sequence number of its SYN, in a capture that shows it. */
  synSequence: number | null;
}

/** The pairs among sightings that share a client's port. Each member is the other's best match, with none as good. */
export function pairUp<T extends Sighting>(sightings: readonly T[]): [T, T][] {
  const choices = new Map(sightings.map((one) => [one, bestMatch(one, sightings)]));
  return sightings.flatMap((one, index): [T, T][] => {
    const other = choices.get(one);
    return other && choices.get(other) === one && sightings.indexOf(other) > index ? [[one, other]] : [];
  });
}

function bestMatch<T extends Sighting>(one: T, sightings: readonly T[]): T | undefined {
  let [best, highest]: [T | undefined, number] = [undefined, 0];
  for (const other of sightings) {
    const score = other === one ? 0 : likeness(one, other);
    if (score > highest) [best, highest] = [other, score];
    else if (score === highest) best = undefined;
  }
  return best;
}

/** 0 for two that cannot be one socket. Each sign outweighs all that follow it. */
function likeness(a: Sighting, b: Sighting): number {
  if (!couldBeOne(a, b)) return 0;
  const signs = [
    a.role !== 'observer' && b.role !== 'observer',
    isSame(a.client, b.client) && isSame(a.server, b.server),
    shareClock(a, b) && coexisted(a, b),
    sameCourse(a, b),
    a.firstRequest !== null && a.firstRequest === b.firstRequest,
    a.bytesToServer === b.bytesToServer,
  ];
  return signs.reduce((score, sign) => score * 2 + Number(sign), 1);
}

function couldBeOne(a: Sighting, b: Sighting): boolean {
  // A snapshot does not know when a socket opened. Where it has both ends, it gives them the same time.
  if (a.source === 'kernel' || b.source === 'kernel') {
    if (a.source !== b.source || a.openedAt !== b.openedAt) return false;
  }
  // A tap's record spans two sockets.
  if (a.source === 'tap' || b.source === 'tap' || Math.abs(a.openedAt - b.openedAt) > MAX_SKEW_MS) return false;
  if (a.role === b.role && !(a.role === 'observer' && samePackets(a, b))) return false;
  if (isLoopback(a.client) && hasHost(a) && hasHost(b) && a.host !== b.host) return false;
  if (contradict(a, b)) return false;
  const [client, server] = [isSame(a.client, b.client), isSame(a.server, b.server)];
  if (client && server) return true;
  // NAT rewrites one end's address, so the two must also have the same first request.
  const sameStart = a.firstRequest !== null && a.firstRequest === b.firstRequest;
  return sameStart && (client || (server && sameCourse(a, b)));
}

/** Without a SYN to go by, only the time tells two captures of one socket from one capture of two. */
const samePackets = (a: Sighting, b: Sighting): boolean =>
  a.synSequence !== null && a.synSequence === b.synSequence ? true : coexisted(a, b);

function contradict(a: Sighting, b: Sighting): boolean {
  if (a.raw || b.raw) return false;
  // A capture may have begun late, or show only ciphertext.
  if (
    [a, b].some(({ source, synSequence, requests }) => source === 'capture' && (synSequence === null || requests === 0))
  )
    return false;
  if (a.firstRequest !== null && b.firstRequest !== null && a.firstRequest !== b.firstRequest) return true;
  const [client, server] = a.role === 'client' ? [a, b] : [b, a];
  // A client may send what the server never reads, but a server reads nothing that was not sent.
  return client.role === 'client' && client.closedAt !== null && server.requests > client.requests;
}

const coexisted = (a: Sighting, b: Sighting): boolean =>
  Math.max(a.openedAt, b.openedAt) <= Math.min(a.closedAt ?? Infinity, b.closedAt ?? Infinity) + CLOCK_SLACK_MS;

function sameCourse(a: Sighting, b: Sighting): boolean {
  if (a.closedAt === null || b.closedAt === null || a.requests !== b.requests) return false;
  const [first, second] = [a.closedAt - a.openedAt, b.closedAt - b.openedAt];
  return Math.abs(first - second) <= 50 + first * 0.01;
}

/** A capture's host is where it was imported, not where it was taken. */
const hasHost = ({ source }: Sighting): boolean => source !== 'capture';
const shareClock = (a: Sighting, b: Sighting): boolean => hasHost(a) && hasHost(b) && a.host === b.host;

const isSame = (a: Endpoint, b: Endpoint): boolean => a.address === b.address && a.port === b.port;
