// What HTTP/2's two ways of giving up mean: RST_STREAM for a stream's outcome, and GOAWAY for a connection's cause.
import type { Facts } from '../model/facts.js';
import { formatDuration } from '../model/format.js';
import { GRPC_DEADLINE } from '../model/grpc.js';
import type { Goaway, StreamReset } from '../model/http2.js';
import type { Outcome, Side } from '../model/terms.js';
import { inferred, seen, type Reason } from './reason.js';
import { PATIENCE_MS, PING_OVERDUE_MS } from './thresholds.js';

/** The codes with which clients drop a response that they no longer want. curl long used STREAM_CLOSED. */
const CHOICES = new Set(['CANCEL', 'NO_ERROR', 'STREAM_CLOSED']);

export interface StreamMoment {
  readonly ageMs: number;
  readonly responseBegun: boolean;
  readonly pushed: boolean;
  /** Its caller is known to have given it up, whatever code its stack then sent. */
  readonly chosen?: boolean;
  /** For how long the end that reset it had waited for a ping's answer. */
  readonly pingWaitedMs?: number;
  /** What was left of a gRPC call's deadline as it was sent. */
  readonly deadlineMs: number | undefined;
}

export interface StreamEnd {
  readonly outcome: Exclude<Outcome, 'pending' | 'answered'>;
  readonly facts: Facts;
}

/** The two ends do not start counting at quite the same moment. */
const isPast = (deadlineMs: number, ageMs: number): boolean => ageMs >= deadlineMs - Math.min(250, 10 + deadlineMs / 5);

/**
 * For a stream whose response had not ended. `known` has its source's other facts: a `setting` there names a timer that
 * fired.
 */
export function resetEnd(reset: StreamReset, moment: StreamMoment, known: Facts = {}): StreamEnd {
  const { ageMs, responseBegun, pushed, deadlineMs, pingWaitedMs = 0 } = moment;
  const lost = responseBegun ? 'cut' : 'unanswered';
  const facts = { ...known, reset };
  // Nobody had asked for it.
  if (pushed && reset.by === 'client') return { outcome: 'cancelled', facts };
  if (reset.code === 'REFUSED_STREAM' && !responseBegun) return { outcome: 'refused', facts };
  if (!(moment.chosen || CHOICES.has(reset.code)) || known.setting) return { outcome: lost, facts };
  if (deadlineMs !== undefined && isPast(deadlineMs, ageMs)) {
    return { outcome: lost, facts: { ...facts, setting: GRPC_DEADLINE, limit: deadlineMs } };
  }
  // gRPC's clients cancel their calls one by one before they close a connection that has gone silent.
  if (pingWaitedMs >= PING_OVERDUE_MS)
    return {
      outcome: lost,
      facts: { ...facts, detail: `its ping had gone unanswered for ${formatDuration(pingWaitedMs)}` },
    };
  const chosen = reset.by === 'client' && (responseBegun || ageMs < PATIENCE_MS);
  return { outcome: chosen ? 'cancelled' : lost, facts };
}

/** A GOAWAY speaks only of the streams that the other end began. The client's have odd ids. */
export const isPastGoaway = (streamId: number, { by, lastStream = Infinity }: Goaway): boolean =>
  streamId > lastStream && streamId % 2 === Number(by === 'server');

export const goawayEnd = (goaway: Goaway): StreamEnd => ({
  outcome: goaway.by === 'server' ? 'refused' : 'cancelled',
  facts: { goaway },
});

export const isGraceful = ({ code }: Goaway): boolean => code === 'NO_ERROR';

/** nghttp2 by default lets a client reset 1,000 streams at once, and 33 a second after that. Then it sends a GOAWAY. */
export class ResetAllowance {
  exceeded = false;
  #left = 1000;
  #second: number | undefined;

  spend(now: number): void {
    const second = Math.floor(now / 1000);
    this.#left = Math.min(1000, this.#left + 33 * (second - (this.#second ?? second))) - 1;
    this.#second = second;
    // nghttp2's seconds and ours do not begin together, so one second's refill is left as a margin.
    this.exceeded ||= this.#left < 33;
  }
}

export interface Http2Moment {
  /** The first that either end sent. Every later one answers it, or follows it up. */
  readonly goaway: Goaway | undefined;
  readonly openStreams: number;
  /** For how long the end that hung up had waited for a ping's answer, and heard nothing else either. */
  readonly pingWaitedMs: number | undefined;
}

/** Why a connection ends, at its first FIN or RST, unless a GOAWAY with an error has said so already. */
export function http2Left(by: Side, how: 'fin' | 'rst', { goaway, openStreams, pingWaitedMs }: Http2Moment): Reason {
  if (pingWaitedMs !== undefined && pingWaitedMs >= PING_OVERDUE_MS)
    return inferred('ping_timeout', { tookMs: pingWaitedMs });
  // A graceful GOAWAY lets the streams finish, so it is no reason for the other end, or for a client, to drop them.
  if (goaway && (openStreams === 0 || (by === 'server' && goaway.by === 'server'))) return seen(`${goaway.by}_goaway`);
  if (openStreams > 0) return seen(`${by}_aborted`);
  return seen(how === 'rst' ? `${by}_reset` : `${by}_closed`);
}
