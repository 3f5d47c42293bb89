// Reads the ring's larger records. protocol.ts lists their fields.
import { connectionId } from '../../model/ids.js';
import type { ConnectionRecord, ExchangeRecord, WaitRecord } from '../../model/records.js';
import type { SetBy } from '../../model/set-by.js';
import { ROLES, SOURCES, WAITED_ON, WAITING_STATES, type WaitedOn, type WaitingState } from '../../model/terms.js';
import { NONE, ParseFlag } from '../protocol.js';
import type { RingReader } from '../ring.js';
import { scrubHost, scrubSite, scrubText } from './scrub.js';

export const orNull = (value: number): number | null => (value === NONE ? null : value);

/** Call sites and their scrubbed forms. A program has few, and gives them over and over. */
const sites = new Map<string, string>();
const MAX_SITES = 1000;

function readSite(ring: RingReader): string | null {
  const site = ring.string();
  if (!site) return null;
  if (sites.size === MAX_SITES) sites.clear();
  if (!sites.has(site)) sites.set(site, scrubSite(site));
  return sites.get(site)!;
}

export function readOpen(ring: RingReader, tag: string, number: number, service: string): ConnectionRecord {
  const openedAt = ring.number();
  const source = SOURCES[ring.integer()]!;
  const role = ROLES[ring.integer()]!;
  const listener = orNull(ring.integer());
  const pool = orNull(ring.integer());
  const clientPort = orNull(ring.integer());
  const serverPort = orNull(ring.integer());
  const sampled = ring.integer() === 1;
  const requests = ring.integer();
  const gaps = ring.integer();
  return {
    id: ring.string() || connectionId(tag, number),
    source,
    role,
    service,
    protocol: ring.string(),
    client: { address: scrubHost(ring.string()) || null, port: clientPort },
    server: { address: scrubHost(ring.string()) || null, port: serverPort },
    listener,
    pool,
    tls: null,
    transport: null,
    http2: null,
    websocket: null,
    peer: null,
    callSite: readSite(ring),
    sampled,
    openedAt,
    requests,
    bytesToServer: 0,
    bytesToClient: 0,
    lastByteAt: null,
    lastStatus: null,
    lastIdleMs: null,
    maxIdleMs: null,
    gaps,
    wait: null,
    ending: null,
    closedAt: null,
    seenUntil: source === 'capture' ? openedAt : null,
  };
}

/** Its `path` is still the target as it was on the wire. */
export function readParse(ring: RingReader, number: number, at: number): ExchangeRecord {
  const startedAt = ring.number();
  const requestLength = orNull(ring.number());
  const flags = ring.integer();
  const streamId = flags & ParseFlag.isStream ? ring.number() : null;
  const calledAt = flags & ParseFlag.wasCalledEarlier ? ring.number() : null;
  const queuedMs = calledAt === null ? null : orNull(ring.number());
  const method = ring.string() || null;
  const path = ring.string() || null;
  const version = ring.string() || null;
  return {
    number,
    streamId,
    method,
    path,
    route: null,
    version,
    grpc: (flags & ParseFlag.isGrpc) !== 0,
    status: null,
    calledAt,
    queuedMs,
    startedAt,
    parsedAt: method === null ? null : at,
    bodyEndedAt: null,
    committedAt: null,
    endedAt: null,
    decidedAt: null,
    refusal: null,
    outcome: 'pending',
    abortedAt: null,
    wait: null,
    facts: null,
    requestBytes: 0,
    responseBytes: 0,
    requestLength,
    responseLength: null,
    trace: flags & ParseFlag.hasParent ? { relation: 'parent', traceId: ring.string(), spanId: ring.string() } : null,
    causedBy: flags & ParseFlag.hasCause ? { exchange: ring.integer(), connection: ring.string() } : null,
    callSite: flags & ParseFlag.hasCallSite ? readSite(ring) : null,
    sampled: (flags & ParseFlag.sampled) !== 0,
    nested: (flags & ParseFlag.nested) !== 0,
    incomplete: false,
    host: flags & ParseFlag.hasSpanFields ? scrubHost(ring.string()) || null : null,
    userAgent: flags & ParseFlag.hasSpanFields ? scrubText(ring.string()) || null : null,
  };
}

/** `on` is undefined where the source left it to the state. */
export interface ToldWait {
  state: WaitingState;
  on: WaitedOn | undefined;
  deadline: WaitRecord['deadline'];
}

export function readWait(ring: RingReader): ToldWait {
  const state = WAITING_STATES[ring.integer()]!;
  const on = ring.integer();
  const timeoutMs = ring.number();
  const dueAt = ring.number();
  const deadline: ToldWait['deadline'] = dueAt === NONE ? null : { timer: ring.string(), timeoutMs, at: dueAt };
  const setBy = deadline && ring.string();
  if (setBy) deadline.setBy = setBy as SetBy;
  return { state, on: on === NONE ? undefined : WAITED_ON[on], deadline };
}
