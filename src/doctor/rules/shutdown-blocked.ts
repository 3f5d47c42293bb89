import { formatDuration } from '../../model/format.js';
import type { WaitingState } from '../../model/terms.js';
import { STATES } from '../../model/waiting.js';
import type { Case } from '../../store/index.js';
import { greatest, groupBy, PROMPT_MS } from '../measure.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { asTyped, serverStack } from '../stacks.js';
import { isHttp2 } from '../streams.js';
import { SMALL_BODY_BYTES } from '../transfer.js';
import { asOfNote, count, list, routes } from '../words.js';

/** How long its server's close() has waited for it. */
function heldMs({ acceptedBy, asOf }: Case): number {
  if (!acceptedBy?.closingSince) return -1;
  return Math.min(asOf, acceptedBy.closedAt ?? asOf) - acceptedBy.closingSince;
}

const wasKilled = ({ ending }: Case): boolean => ending?.cause === 'process_exited';

/** It worked on a response to the end and then closed, which is what draining is for. A stream that pauses is not at work. */
function wasDrained({ open, exchange, asOf, transport, lastStatus }: Case): boolean {
  if (open || exchange?.outcome !== 'answered' || lastStatus === 101 || transport?.longestSilenceMs) return false;
  return asOf - exchange.endedAt! < PROMPT_MS && exchange.responseBytes > SMALL_BODY_BYTES;
}

/** A grace period is in place: it has ended this one, or will. */
const hasGrace = ({ stay, ending }: Case): boolean =>
  ending
    ? ending.cause === 'server_shutdown' && ending.state !== 'idle_keep_alive'
    : stay?.deadline?.timer === 'drainTimeout';

function fate(alike: readonly Case[]): string {
  const [first] = alike as [Case];
  if (!first.open) return wasKilled(first) ? 'cut when the process ended' : 'since closed';
  const deadline = first.stay?.deadline;
  if (!deadline) return 'which no timer will end';
  const leftMs = greatest(alike.map(({ stay, asOf }) => stay!.deadline!.at - asOf));
  return `which ${deadline.timer} ${leftMs > 0 ? `will end within ${formatDuration(leftMs)}` : 'should have ended'}`;
}

/** Where a state's label does not read well after "3 connections". */
const PHRASES: Partial<Record<WaitingState, string>> = {
  awaiting_first_byte: 'with no request yet',
  tls_handshake: 'in a TLS handshake',
  reading_head: 'reading a head',
  reading_body: 'reading a body',
  in_handler: 'in a handler',
  write_blocked: 'with writes blocked',
  swallowing: 'with a request body unread',
};

function describe(alike: readonly Case[]): string {
  const state = alike[0]!.stay?.state;
  return `${count(alike)} ${state ? (PHRASES[state] ?? STATES[state].label) : 'open'}${routes(alike)}, ${fate(alike)}`;
}

const FIXES: Record<string, string> = {
  node:
    'After server.close(), end event streams and WebSockets yourself, call server.closeIdleConnections() as responses ' +
    'finish, and call server.closeAllConnections() after a grace period.',
  http2:
    "Keep the server's sessions from its 'session' event. After server.close(), call close() on each, which sends a GOAWAY, and destroy() after a grace period.",
  grpc: 'End long-lived calls as the shutdown begins, and follow tryShutdown() with forceShutdown() after a grace period.',
  connector: 'End event streams and WebSockets when you call close(), and set drainTimeout to cut what is left.',
  proxy: 'Set --drain-timeout to cut what is left, or stop the long-lived clients first.',
};

function stackOf(one: Case): string {
  if (one.inProxy) return 'proxy';
  if (!isHttp2(one) || one.source !== 'node') return serverStack(one);
  return one.exchange?.grpc ? 'grpc' : 'http2';
}

function check({ role, name, cases, stuckAfterMs }: Place): Diagnosis | undefined {
  const held = cases.filter((one) => heldMs(one) >= stuckAfterMs && !wasDrained(one));
  if (held.length === 0 || role !== 'server') return undefined;
  const open = held.filter((one) => one.open);
  const shown = open.length > 0 ? open : held;
  const waited = formatDuration(greatest(shown.map(heldMs)));
  const alike = groupBy(shown, (one) => [one.stay?.state, one.stay?.deadline?.timer, wasKilled(one)].join());
  const hangs = shown.some((one) => one.stay?.state === 'in_handler' && (one.open || wasKilled(one)));
  const sample = shown[0]!;
  return {
    severity: hangs ? 'error' : 'warning',
    summary: [
      open.length > 0
        ? `${name} began to shut down ${waited} ago, and close() still waits on ${list(alike.map(describe))}.`
        : `When ${name} shut down, close() waited ${waited} on ${list(alike.map(describe))}.`,
      asOfNote(shown),
    ],
    fix: shown.every(hasGrace)
      ? `End event streams and WebSockets as the shutdown begins, or shorten ${serverStack(sample) === 'node' ? 'the grace period' : asTyped('drainTimeout', sample)}.`
      : FIXES[stackOf(sample)]!,
    cases: held,
  };
}

export const shutdownBlocked: Rule = {
  needs: [{ heldShutdownMs: { atLeast: 'stuck' } }],
  check,
};
