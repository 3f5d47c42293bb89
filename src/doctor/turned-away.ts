// What the rules share that judge connections which failed at their very start.
import { REACTION_MS } from '../lifecycle/index.js';
import type { Facts } from '../model/facts.js';
import type { Severity } from '../model/views.js';
import type { Case, Need } from '../store/index.js';
import { endIn } from './ends.js';
import { byClient, groupBy, tally } from './measure.js';
import type { Place } from './rule.js';

/** A client that fails this often in one way keeps trying, and one that fails in this many ways is probing. */
export const PERSISTENT = 3;

/** The facts of an end that found the two speaking different protocols: the server's, unless the other end can name more. */
export function misspeaking(one: Case): Facts | undefined {
  if (!one.ending?.facts.clientSpoke && !one.far?.ending?.facts.clientSpoke) return undefined;
  const told = [endIn(one, 'server'), one, one.far].flatMap((end) =>
    end?.ending?.facts.clientSpoke ? end.ending.facts : [],
  );
  return told.find(({ clientSpoke, serverSpoke }) => clientSpoke !== 'other' && serverSpoke !== 'other') ?? told[0];
}

export const HUNG_UP: Need = { cause: ['server_aborted', 'server_reset', 'tls_handshake_failed'] };

/** The server met the client's first bytes by closing, at once and without a byte. Its own record would say why. */
export function wasHungUpOn(one: Case): boolean {
  const { ending, requests, lastStatus, bytesToServer, bytesToClient, tls } = one;
  if (!ending || ending.by !== 'server' || !HUNG_UP.cause!.includes(ending.cause) || endIn(one, 'server')) return false;
  const spokeOnce = ending.cause === 'tls_handshake_failed' || (requests === 1 && bytesToServer > 0);
  const unheard = bytesToClient === 0 && lastStatus === null && !tls?.version;
  return spokeOnce && unheard && !ending.facts.joinedLate && (ending.waitedMs ?? 0) < REACTION_MS;
}

/**
 * A recorded client meant its request. Of other clients, a server cannot tell: any open port gets strangers who try other
 * protocols and old versions. They are a small part of its traffic, or each tries many things. `alike` failed in one of
 * the ways that `wayOf` tells apart among `refused`.
 */
export function severityAmongStrangers(
  alike: readonly Case[],
  { all }: Place,
  refused: readonly Case[],
  wayOf: (one: Case) => unknown,
  isServed: (one: Case) => boolean,
): Severity | undefined {
  if (alike.some((one) => endIn(one, 'client'))) return 'error';
  const probers = byClient(refused).filter((own) => groupBy(own, wayOf).length >= PERSISTENT);
  const probing = new Set(probers.flat());
  const meant = alike.filter((one) => !probing.has(one));
  const keepsTrying = byClient(meant).some((own) => tally(own) >= PERSISTENT);
  if (!all.some(isServed)) return meant.length > 0 ? 'error' : 'warning';
  if (!keepsTrying) return undefined;
  return tally(meant) * 2 >= tally(all) ? 'error' : 'warning';
}

/** How a server refuses a first line that is no request. */
export const isRefusal = (status: number | null): boolean => status === 400 || status === 501 || status === 505;

/** The server understood its client: it answered a request in earnest, or went on with a TLS handshake. */
export const wasUnderstood = (one: Case): boolean =>
  !misspeaking(one) &&
  (one.requests > 1 || (one.lastStatus !== null && !isRefusal(one.lastStatus)) || one.tls?.version !== undefined);
