// What gRPC's headers mean, by its "gRPC over HTTP2" and "HTTP to gRPC Status Code Mapping".
import type { Facts } from '../model/facts.js';
import { GRPC_DEADLINE, grpcCallOf, grpcCode } from '../model/grpc.js';
import type { ConnectionRecord, ExchangeRecord } from '../model/records.js';
import { DEADLINE_SLACK_MS, REACTION_MS } from './thresholds.js';

/** gRPC-Web is not gRPC: its status comes inside the body. */
export const isGrpc = (contentType: string | undefined): boolean =>
  contentType !== undefined && /^application\/grpc(?:$|[+;])/i.test(contentType);

const UNIT_MS: Record<string, number> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };

export function grpcTimeoutMs(header: string | undefined): number | undefined {
  const [, amount, unit] = /^(\d{1,8})([HMSmun])$/.exec(header ?? '') ?? [];
  return unit === undefined ? undefined : Math.ceil(Number(amount) * UNIT_MS[unit]!);
}

const BY_HTTP_STATUS = new Map<number | undefined, number>([
  [400, grpcCode('INTERNAL')],
  [401, grpcCode('UNAUTHENTICATED')],
  [403, grpcCode('PERMISSION_DENIED')],
  [404, grpcCode('UNIMPLEMENTED')],
  ...[429, 502, 503, 504].map((status) => [status, grpcCode('UNAVAILABLE')] as const),
]);

/** For a call whose response has ended. Undefined where it succeeded, so that a healthy call has no facts. */
export function grpcFailure(header: string | undefined, httpStatus: number | undefined): Facts | undefined {
  if (header !== undefined && /^\d{1,3}$/.test(header)) {
    return Number(header) === 0 ? undefined : { grpcStatus: Number(header) };
  }
  const grpcStatus = BY_HTTP_STATUS.get(httpStatus) ?? grpcCode('UNKNOWN');
  return { grpcStatus, detail: 'the response had no grpc-status, so that is what its caller makes of it' };
}

/** Both ends time a call. If the server's timer is first, its stack answers DEADLINE_EXCEEDED, and no reset is needed. */
export function deadlineMet({ grpcStatus }: Facts, ageMs: number, deadlineMs: number | undefined): Facts | undefined {
  if (grpcStatus !== grpcCode('DEADLINE_EXCEEDED') || deadlineMs === undefined) return undefined;
  return ageMs >= deadlineMs - DEADLINE_SLACK_MS ? { setting: GRPC_DEADLINE, limit: deadlineMs } : undefined;
}

const BY_RESET_CODE = new Map<string | undefined, number>([
  ['REFUSED_STREAM', grpcCode('UNAVAILABLE')],
  ['CANCEL', grpcCode('CANCELLED')],
  ['ENHANCE_YOUR_CALM', grpcCode('RESOURCE_EXHAUSTED')],
  ['INADEQUATE_SECURITY', grpcCode('PERMISSION_DENIED')],
]);

/** The status that a call ended with, or else the one that gRPC gives its caller for such an end. */
export function grpcStatusOf(call: ExchangeRecord): number | undefined {
  const { outcome, facts } = call;
  if (outcome === 'pending' || outcome === 'answered') return grpcCallOf(call)?.status ?? undefined;
  if (facts?.setting === GRPC_DEADLINE) return grpcCode('DEADLINE_EXCEEDED');
  if (outcome === 'cancelled') return grpcCode('CANCELLED');
  return facts?.reset ? (BY_RESET_CODE.get(facts.reset.code) ?? grpcCode('INTERNAL')) : grpcCode('UNAVAILABLE');
}

/** A gRPC server that drops a connection answers the calls on it with UNAVAILABLE, which no application chose. */
export function wasSweptAway({ ending, closedAt }: ConnectionRecord, { facts, endedAt }: ExchangeRecord): boolean {
  if (facts?.grpcStatus !== grpcCode('UNAVAILABLE') || ending?.facts.goaway?.by !== 'server') return false;
  // Not after a graceful GOAWAY, where the application's own last answer is just as promptly followed by the close.
  return ending.cause === 'goaway_error' && (ending.shutAt ?? closedAt ?? Infinity) - endedAt! <= REACTION_MS;
}
