// The failed requests among the cases. One fault often fails several records: both ends of a socket, and the request that
// a proxy or a service was serving. Those are linked, so that one finding accounts for them all, where the fault began.
import {
  finishedAt,
  isLost,
  lostUnseen,
  PROMPT_MS,
  REACTION_MS,
  STACK_ERROR_CAUSES,
  tellerOf,
  TURNED_AWAY,
} from '../lifecycle/index.js';
import type { Teller } from '../model/both-ends.js';
import type { Facts } from '../model/facts.js';
import type { ExchangeRecord } from '../model/records.js';
import type { CloseCause } from '../model/terms.js';
import { endingAt, type Case, type Details, type Need } from '../store/index.js';
import { retriesOn, type Retry } from './retries.js';

export interface Failure {
  one: Case;
  /** Undefined where the request never got as far as this record. */
  exchange: ExchangeRecord | undefined;
  at: number;
  /** It ended with its connection, which then gives the cause and the facts. */
  last: boolean;
  cause: CloseCause | undefined;
  facts: Facts;
  /** Our proxy sent it again, with success, or its client is a browser or gRPC's, which does so unasked. */
  recovered: boolean;
  /** For a refused stream after which a request like it was answered. */
  retry?: Retry;
  /** The failure at which the fault began, which may be this one. */
  root: Failure;
}

/** Every connection on which a request may have failed. */
export const FAILURE_NEEDS: readonly Need[] = [
  { unfinished: true },
  { cause: TURNED_AWAY },
  { cause: ['tls_handshake_failed'], role: ['client'] },
  { cause: STACK_ERROR_CAUSES },
  { facts: { requestCrossed: 'present' } },
  { facts: { mismatch: 'present' } },
  { event: { type: 'error', facts: { status: { atLeast: 500 } } } },
];

export interface Span {
  since?: number;
  until?: number;
}

export interface Casualties {
  failures: Failure[];
  /** A case for each request that its first caller gave up by choice. */
  cancelled: Case[];
}

/** `elsewhere` tells whether a record that was not read is counted by others of its kind. */
export function findFailures(cases: readonly Case[], details: Details, span: Span, elsewhere: boolean): Casualties {
  const { since = -Infinity, until = Infinity } = span;
  const byCase = new Map<string, Failure[]>();
  const cancelled: Case[] = [];
  for (const one of cases.filter(meetsAny(FAILURE_NEEDS))) {
    const doubtful = details.inDoubt(one).filter((exchange) => isWithin(finishedAt(one, exchange), since, until));
    const own = failuresOn(one, doubtful, details).filter(({ at }) => isWithin(at, since, until));
    byCase.set(one.id, own);
    const isFirstCaller = (exchange: ExchangeRecord): boolean =>
      !isCountedByFar(one) && details.served(one, exchange)?.exchange?.outcome !== 'cancelled';
    for (const exchange of doubtful)
      if (exchange.outcome === 'cancelled' && isFirstCaller(exchange)) cancelled.push(one);
  }

  const all = [...byCase.values()].flat();
  const causes = new Map(all.map((failure) => [failure, causeOf(failure, byCase, details)]));
  const failures = all.filter((failure) => {
    const passed = new Set([failure]);
    for (let next = causes.get(failure); next && !passed.has(next as Failure); next = causes.get(next)) {
      if (next === 'unread') return !elsewhere;
      passed.add((failure.root = next));
    }
    return true;
  });
  // Failures that each follow from the other have no root among them, so each is its own.
  for (const failure of failures) if (failure.root.root !== failure.root) failure.root = failure;
  return { failures: failures.sort((a, b) => a.at - b.at), cancelled };
}

/** Whose record knows best how it ended. */
export const tellerAt = (one: Case): Teller => (one.far ? tellerOf(one, one.far, one.far.asOf) : 'own');

/** A test of whether either end of a case meets one of these needs. There are far fewer kinds than cases. */
export function meetsAny(needs: readonly Need[]): (one: Case) => boolean {
  const known = new Map<Case['kind'], boolean>([[undefined, false]]);
  const holds = (kind: Case['kind']): boolean => {
    if (!known.has(kind))
      known.set(
        kind,
        needs.some((need) => kind!.meets(need)),
      );
    return known.get(kind)!;
  };
  return ({ kind, far }) => holds(kind) || (!!far && holds(far.kind));
}

const isWithin = (at: number | undefined, since: number, until: number): boolean =>
  at !== undefined && at >= since && at <= until;

/**
 * Whether its other end's record is the one to count. Of two captures it is always the same, so that their failures
 * stay in one finding.
 */
export function isCountedByFar({ far, role, service, id }: Case): boolean {
  if (!far?.kind) return false;
  if (far.role !== role) return far.role === 'client' || role === 'observer';
  return far.service === service ? far.id < id : far.service < service;
}

function failuresOn(one: Case, doubtful: readonly ExchangeRecord[], details: Details): Failure[] {
  const { ending } = one;
  const retries = retriesOn(one, doubtful, details);
  const failure = (exchange: ExchangeRecord | undefined, at: number, last: boolean, own?: Facts): Failure => {
    const facts = { ...(last && ending?.facts), ...exchange?.facts, ...own };
    const sentAgain = one.inProxy && !!exchange && (details.served(one, exchange)?.exchange?.status ?? 502) < 502;
    const retry = exchange && retries.get(exchange);
    const recovered =
      !exchange?.status && (sentAgain || retry === 'likely' || !!(facts.requestCrossed && facts.browser));
    const made = { one, exchange, at, last, cause: last ? ending?.cause : undefined, facts, recovered, retry };
    return Object.assign(made, { root: made as Failure });
  };
  const found = doubtful.flatMap((exchange) => {
    const isLast =
      !!ending &&
      exchange.abortedAt === null &&
      (exchange.endedAt === null || (exchange.streamId === null && exchange.number === one.requests));
    if (isLost(exchange.outcome)) return failure(exchange, finishedAt(one, exchange)!, isLast);
    const stackError = details.stackError(one, exchange);
    // Our proxy's own answer does not close the connection, so that close has a cause of its own.
    return stackError
      ? failure(
          exchange,
          (exchange.grpc ? exchange.endedAt : null) ?? exchange.committedAt!,
          isLast && !stackError.status,
          stackError,
        )
      : [];
  });
  return found.some(({ last }) => last) || !lostUnseen(one, one.exchange)
    ? found
    : [...found, failure(undefined, endingAt(one)!, true)];
}

/** `unread`: it followed from a failure that is not among the cases. */
type Cause = Failure | 'unread' | undefined;

function causeOf(failure: Failure, byCase: ReadonlyMap<string, Failure[]>, details: Details): Cause {
  const { one, exchange, facts } = failure;
  const at = (id: string, test: (other: Failure) => boolean): Cause =>
    byCase.has(id) ? byCase.get(id)!.find(test) : 'unread';

  const twin = one.far && byCase.get(one.far.id)?.find((other) => isSameRequest(failure, other));
  if (twin && tells(twin, failure)) return twin;
  if (one.role === 'client') {
    // It was cut off with the incoming request that it served.
    const served = (failure.cause === 'process_exited' || facts.connection) && exchange?.causedBy;
    if (!served || !isLost(details.served(one, exchange)?.exchange?.outcome ?? 'pending')) return undefined;
    return at(served.connection, (front) => front.exchange?.number === served.exchange);
  }
  if (facts.connection) return at(facts.connection, ({ last }) => last);
  const clientLeft = exchange?.facts?.reset ? exchange.facts.reset.by === 'client' : one.ending?.by === 'client';
  if (!exchange || one.role !== 'server' || failure.cause === 'process_exited' || clientLeft) return undefined;
  const upstream = details
    .upstreamInDoubt(one, exchange)
    .find(
      (leg) =>
        isLost(leg.exchange.outcome) && Math.abs(failure.at - finishedAt(leg.connection, leg.exchange)!) <= PROMPT_MS,
    );
  return upstream && at(upstream.connection.id, (other) => other.exchange?.number === upstream.exchange.number);
}

function isSameRequest(a: Failure, b: Failure): boolean {
  if (!a.exchange || !b.exchange) return a.last && b.last;
  return a.exchange.streamId === null
    ? a.exchange.number === b.exchange.number
    : a.exchange.streamId === b.exchange.streamId;
}

/** Of two records of one request, whether `a` is the one to go by. */
function tells(a: Failure, b: Failure): boolean {
  // The end that reset a stream knows where and why, whatever became of the connection.
  const resetBy = (a.exchange?.facts?.reset ?? b.exchange?.facts?.reset)?.by;
  if (a.one.role !== b.one.role && (resetBy === a.one.role || resetBy === b.one.role)) return resetBy === a.one.role;
  if (tellerAt(b.one) === 'far') return true;
  if (tellerAt(a.one) === 'far') return false;
  return isCountedByFar(b.one);
}

/** Keeps account of which failures a finding has explained. */
export class Ledger {
  readonly #byCase = new Map<Case, Failure[]>();
  readonly #byRoot = new Map<Failure, Failure[]>();
  readonly #settled = new Set<Failure>();

  constructor(failures: readonly Failure[]) {
    for (const failure of failures) {
      if (!this.#byCase.get(failure.one)?.push(failure)) this.#byCase.set(failure.one, [failure]);
      if (!this.#byRoot.get(failure.root)?.push(failure)) this.#byRoot.set(failure.root, [failure]);
    }
  }

  /** The unexplained failures that began on these connections, oldest first. */
  open(cases: readonly Case[]): Failure[] {
    return this.#on(cases)
      .filter((failure) => failure.root === failure)
      .sort((a, b) => a.at - b.at);
  }

  /** Takes as explained those of these connections that pass the test, with all that is linked to them. Gives their roots. */
  settle(cases: readonly Case[], test: (failure: Failure) => boolean): Failure[] {
    const bothEnds = cases.flatMap((one) => (one.far ? [one, one.far] : one));
    const roots = new Set(this.#on(bothEnds).flatMap((failure) => (test(failure) ? failure.root : [])));
    for (const root of roots) this.#settled.add(root);
    return [...roots];
  }

  /** Every record of the faults that began at these. */
  linkedTo(roots: readonly Failure[]): Failure[] {
    return roots.flatMap((root) => this.#byRoot.get(root) ?? []);
  }

  #on(cases: readonly Case[]): Failure[] {
    return cases.flatMap((one) => this.#byCase.get(one) ?? []).filter(({ root }) => !this.#settled.has(root));
  }
}

/** gRPC's clients cancel their calls one by one before they close a connection whose ping has gone unanswered. */
export const wasLostToPing = ({ one, at }: Failure): boolean =>
  one.ending?.cause === 'ping_timeout' && endingAt(one)! - at <= REACTION_MS;

/** How many requests these failures stand for. */
export const tallyFailures = (failures: readonly Failure[]): number =>
  Math.round(failures.reduce((total, { one }) => total + one.weight, 0));

export const casesOf = (failures: readonly Failure[]): Case[] => [...new Set(failures.map(({ one }) => one))];
