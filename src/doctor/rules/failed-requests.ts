// The failures that no other rule has explained. This one knows no cause: it says what the records show, what the failures
// share that healthy requests lack, and where to look next.
import { formatEndpoint, formatNumber, formatTime, uncapitalize } from '../../model/format.js';
import { GRPC_DEADLINE } from '../../model/grpc.js';
import { otherSide, type Side } from '../../model/terms.js';
import { casesOf, FAILURE_NEEDS, tallyFailures, wasLostToPing, type Failure } from '../failures.js';
import { groupBy } from '../measure.js';
import { retryNote } from '../retries.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped } from '../stacks.js';
import { healthyAround, sharedStall, sharedTraits } from '../traits.js';
import { wasHungUpOn, wasUnderstood } from '../turned-away.js';
import { countFailures, list, listDistinct, requestSites, routes } from '../words.js';

/** A place gets a finding for each way in which its requests fail. The rarest ways share the last. */
const MAX_SHAPES = 5;

/** A server that dies closes some sockets and resets others. */
const family = (cause: string | undefined): string | undefined =>
  cause?.replace(/^(client|server)_(closed|reset|aborted)$/, '$1');

function shapeOf({ cause, facts, recovered, exchange }: Failure): string {
  // Both ends time a gRPC deadline, and which fires first is chance, so they make one shape.
  if (facts.setting === GRPC_DEADLINE) return GRPC_DEADLINE;
  const code = family(cause) === cause ? facts.code : undefined;
  const status = exchange?.outcome === 'answered' && exchange.status;
  const reset = facts.reset && `${facts.reset.by} ${facts.reset.code}`;
  return [family(cause), facts.callSite, facts.setting, code, reset, status, recovered].join();
}

function fateOf({ exchange, cause }: Failure): string {
  if (exchange?.outcome === 'refused' && exchange.abortedAt !== null)
    return exchange.facts?.reset || exchange.facts?.goaway ? 'was refused, unprocessed' : 'was never sent';
  if (exchange?.outcome === 'answered' && exchange.grpc) return 'got a gRPC status that the application had not chosen';
  if (exchange?.outcome === 'answered') return `got a ${exchange.status} that the application had not chosen`;
  if (exchange?.outcome === 'cut') return 'had the response cut off';
  const neverSent = exchange
    ? exchange.outcome === 'refused'
    : cause === 'connect_failed' || cause === 'tls_handshake_failed';
  return neverSent ? 'got no connection' : 'got no response';
}

function headline({ name, requests }: Place, failed: readonly Failure[]): string {
  const total = tallyFailures(failed);
  const fates = groupBy(failed, fateOf);
  const how =
    fates.length === 1
      ? `${total === 1 ? 'it' : 'each'} ${fateOf(failed[0]!)}`
      : list(fates.map((alike) => `${tallyFailures(alike)} ${fateOf(alike[0])}`));
  const counted = failed.every(({ exchange }) => exchange) && requests > total;
  const share = counted ? `, of ${formatNumber(requests)} in all` : '';
  return `${countFailures(failed)}${routes(failed)} to ${name} failed${share}: ${how}.`;
}

function mechanism({ details, role }: Place, failed: readonly Failure[]): string {
  const { one, exchange, cause, facts } = failed.at(-1)!;
  if (cause === 'application_closed' && facts.callSite && role !== 'observer' && !facts.setting && !facts.code) {
    return `The ${role}'s own code destroyed ${tallyFailures(failed) === 1 ? 'its socket' : 'their sockets'}, at ${facts.callSite}.`;
  }
  const story = exchange ? details.explain(one, exchange) : details.explainClose(one);
  return `${failed.length === 1 ? 'In detail' : 'The latest'}: ${uncapitalize(story)}`;
}

const RECORD_THERE = '"conntrace run" for Node, or else a capture and "conntrace import"';

const SHOWS_FORGER = 'A firewall can send such a reset too, which a record of both ends will show.';

function nextStep({ role }: Place, failed: readonly Failure[], limit: string | undefined): string {
  const { one, cause, facts, at, exchange, last } = failed.at(-1)!;
  const when = formatTime(at);
  // The server's stack made the answer, and the connection's close had no part in it.
  const ownAnswer = role === 'server' && !last && exchange?.outcome === 'answered' && facts.status !== undefined;
  if (cause === 'tls_handshake_failed') {
    return `Try the handshake by itself, with "openssl s_client -connect ${formatEndpoint(one.server)}", and compare it with this client's TLS options.`;
  }
  if (facts.setting) {
    return `Find out why these requests reach ${asTyped(facts.setting, one)}, and change that limit only if they are meant to.`;
  }
  if (wasLostToPing(failed.at(-1)!)) {
    return `Find out whether the other end was stalled or gone at ${when}, or the network had dropped the connection. Raise the ping's timeout only if neither was so.`;
  }
  if (facts.callSite)
    return `Start at ${facts.callSite}: find out why it ${cause === 'handler_error' || ownAnswer ? 'throws' : 'runs'} for these requests.`;
  const closer = facts.reset
    ? facts.reset.by
    : one.ending?.by === 'unknown' || !one.ending
      ? role === 'observer'
        ? 'server'
        : otherSide(role)
      : one.ending.by;
  const heard = (side: Side): boolean => role === side || one.far?.role === side;
  if (ownAnswer || (heard(closer) && !facts.gaveUp)) {
    const sites = requestSites(casesOf(failed));
    return `Read the log of ${one.service} around ${when}${sites && `, and the code at ${sites}`}.`;
  }
  const forger = one.ending?.how === 'rst' && !facts.reset ? ` ${SHOWS_FORGER}` : '';
  const lead = limit
    ? `Look for a limit of ${limit} in the ${closer}, or in a proxy or load balancer on its side. Failing that, read`
    : `The ${closer}, or a proxy on its side, ended these, and this recording cannot say why. Read`;
  return `${lead} its log around ${when}, or record there too: ${RECORD_THERE}.${forger}`;
}

/** Advice for hang-ups at the first bytes that are too few for the rule proxy_protocol to name. */
function firstBytesTest({ all }: Place, failed: readonly Failure[]): string {
  const isBare = ({ one }: Failure): boolean => wasHungUpOn(one) && !one.transport?.proxy && !one.tls;
  if (!failed.every(isBare) || all.some(wasUnderstood)) return '';
  return 'The server closed at the first bytes and served no one, as a port does that expects TLS or a PROXY protocol header: try https://, and "curl --haproxy-protocol". ';
}

function describe(
  place: Place,
  failed: readonly Failure[],
  healthy: ReturnType<typeof healthyAround>,
  mixed: boolean,
): Diagnosis {
  const { one, recovered, facts } = failed.at(-1)!;
  const own = new Set(failed);
  const traits = sharedTraits(failed, healthy);
  const port = one.server.port === null ? '' : ` --port ${one.server.port}`;
  const again = facts.browser
    ? 'A browser sends such a request again by itself.'
    : 'The proxy sent each again, with success.';
  const harmless = failed.every((failure) => failure.recovered);
  return {
    severity: harmless ? (facts.browser ? 'info' : 'warning') : 'error',
    summary: [
      headline(place, failed),
      mixed && `They failed in several ways (${listDistinct(failed.map(({ cause }) => cause))}).`,
      mechanism(place, failed),
      retryNote(failed) ?? (harmless && recovered && again),
      sharedStall(place.details, failed, healthy),
      ...traits.sentences,
    ],
    fix: `${firstBytesTest(place, failed)}${nextStep(place, failed, traits.limit)} ${failed.some(({ exchange }) => exchange) ? `"conntrace requests --failed${port}"` : `"conntrace list --cause ${one.ending!.cause}${port}"`} has each.`,
    cases: casesOf(failed),
    explains: (failure) => own.has(failure),
  };
}

function check(place: Place): Diagnosis[] {
  if (place.failures.length === 0) return [];
  const healthy = healthyAround(place);
  const shapes: Failure[][] = groupBy(place.failures, shapeOf);
  const rest =
    shapes.length > MAX_SHAPES
      ? shapes
          .splice(MAX_SHAPES - 1)
          .flat()
          .sort((a, b) => a.at - b.at)
      : [];
  const diagnoses = shapes.map((failed) => describe(place, failed, healthy, false));
  return rest.length === 0 ? diagnoses : [...diagnoses, describe(place, rest, healthy, true)];
}

export const failedRequests: Rule = { needs: FAILURE_NEEDS, anyProtocol: true, check };
