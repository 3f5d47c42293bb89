// Where a request's time went, from its caller's making it to its end.
import { formatDuration, formatEndpoint, roundToMicros } from './format.js';
import type { ConnectionRecord, ExchangeRecord } from './records.js';
import type { WaitingState } from './terms.js';
import { describeAttempt } from './transport.js';

/** The parts add up to the request's duration. */
export interface TimeSpent {
  /** Waiting for one of its pool's connections. */
  queueMs: number;
  lookupMs: number;
  /** All the addresses that were tried. */
  connectMs: number;
  tlsMs: number;
  /** The rest of the time before its head left, such as a client that was slow to dial, or a caller slow to end it. */
  clientMs: number;
  /** Only for a stream that waited for the server's limit to allow it. */
  slotMs?: number;
  /** From the request's last byte to the response's head. */
  serverMs: number;
  /** The request's head and body, and the response's body. */
  transferMs: number;
}

const PHRASES: Record<keyof TimeSpent, string> = {
  queueMs: "in its pool's queue",
  lookupMs: 'on the name lookup',
  connectMs: 'connecting',
  tlsMs: 'on TLS',
  clientMs: 'in the client before it was sent',
  slotMs: "queued behind the server's limit on streams",
  serverMs: 'waiting for the server',
  transferMs: 'on the transfer',
};

/** A part that is smaller than this share of the whole is not worth a mention. */
const LEAST_SHARE = 0.02;
const SETTING_UP: readonly (WaitingState | null | undefined)[] = ['resolving', 'connecting', 'tls_handshake'];

/** When its caller made it, as far as that is known. */
export const beganAt = ({ calledAt, startedAt }: ExchangeRecord): number => calledAt ?? startedAt;

/** When the lookup, the connect and the TLS handshake ended. Infinity for the one that never did. */
function setUp({ openedAt, transport, tls, wait, ending }: ConnectionRecord): [number, number, number] {
  const reached = SETTING_UP.indexOf(ending?.state ?? wait?.state);
  const failedMs = (transport?.attempts ?? []).reduce((total, { tookMs }) => total + tookMs, 0);
  const lookedUp = openedAt + (transport?.lookupMs ?? (reached === 0 ? Infinity : 0));
  const connected = reached === 1 ? Infinity : lookedUp + failedMs + (transport?.connectMs ?? 0);
  return [lookedUp, connected, reached === 2 ? Infinity : connected + (tls?.handshakeMs ?? 0)];
}

export function timeSpent(connection: ConnectionRecord, exchange: ExchangeRecord, durationMs: number): TimeSpent {
  let at = beganAt(exchange);
  const end = at + durationMs;
  const until = (time: number): number => {
    const from = at;
    at = Math.min(end, Math.max(at, time));
    return roundToMicros(at - from);
  };
  const { startedAt, parsedAt, bodyEndedAt, committedAt, queuedMs, wait } = exchange;
  const [lookedUp, connected, secured] = connection.role === 'client' ? setUp(connection) : [0, 0, 0];
  const answeredAt = committedAt ?? Infinity;
  const sending = bodyEndedAt === null && (wait?.state === 'reading_body' || wait?.state === 'write_blocked');
  const sentAt = Math.min(answeredAt, sending ? Infinity : (bodyEndedAt ?? parsedAt ?? answeredAt));
  const queueMs = until(connection.ending?.state === 'queued' ? end : at + (queuedMs ?? 0));
  const undialledMs = until(connection.role === 'client' ? connection.openedAt : 0);
  const before = {
    queueMs,
    lookupMs: until(lookedUp),
    connectMs: until(connected),
    tlsMs: until(secured),
    clientMs: roundToMicros(undialledMs + until(connection.ending?.state === 'resolving' ? end : startedAt)),
  };
  const slotMs = until(wait?.state === 'stream_queued' ? end : startedAt + (exchange.facts?.slotMs ?? 0));
  const requestMs = until(sentAt);
  return {
    ...before,
    ...(slotMs > 0 && { slotMs }),
    serverMs: until(answeredAt),
    transferMs: roundToMicros(requestMs + until(end)),
  };
}

/** "3.6 s in its pool's queue and 401 ms waiting for the server", in the order in which they passed. */
export function describeTimeSpent(spent: TimeSpent): string[] {
  const parts = Object.keys(PHRASES) as (keyof TimeSpent)[];
  const totalMs = parts.reduce((total, part) => total + (spent[part] ?? 0), 0);
  return parts
    .filter((part) => (spent[part] ?? 0) > totalMs * LEAST_SHARE)
    .map((part) => `${formatDuration(spent[part]!)} ${PHRASES[part]}`);
}

/** A step before a request was sent, at the time when it ended. It follows from the records, and is not stored. */
export interface Step {
  type: 'queue' | 'lookup' | 'attempt';
  at: number;
  summary: string;
  facts: { tookMs: number; code?: string; detail?: string };
}

export function queueStep({ calledAt, queuedMs }: ExchangeRecord): Step[] {
  if (!calledAt || !queuedMs) return [];
  const summary = `waited ${formatDuration(queuedMs)} in the pool's queue`;
  return [{ type: 'queue', at: calledAt + queuedMs, summary, facts: { tookMs: queuedMs } }];
}

export function dialSteps({ openedAt, transport, server, ending }: ConnectionRecord): Step[] {
  const { host = 'its name', lookupMs, attempts = [] } = transport ?? {};
  const steps: Step[] = [];
  let at = openedAt + (lookupMs ?? 0);
  if (lookupMs !== undefined) {
    const result = ending?.state === 'resolving' ? 'was not resolved after' : 'was resolved in';
    steps.push({
      type: 'lookup',
      at,
      summary: `${host} ${result} ${formatDuration(lookupMs)}`,
      facts: { tookMs: lookupMs },
    });
  }
  for (const attempt of attempts) {
    const { address, code, tookMs } = attempt;
    const facts = { tookMs, code, detail: formatEndpoint({ address, port: server.port }) };
    steps.push({ type: 'attempt', at: (at += tookMs), summary: describeAttempt(attempt), facts });
  }
  return steps;
}
