// A request's time as the stretches that a timeline draws, and each end's words for them. Times are those of `offsets`.
import { roundToMicros } from './format.js';
import { stillStuck } from './network.js';
import type { Tcp } from './tcp.js';
import type { EventType, Role, WaitingState } from './terms.js';
import type { Connection, Exchange, Timeline, TimelineEvent, Waiting } from './views.js';

export type Phase =
  | 'queue'
  | 'lookup'
  | 'connect'
  | 'tls'
  | 'unsent'
  | 'head'
  | 'body'
  | 'handler'
  | 'write'
  | 'idle'
  | 'upgraded'
  | 'closing'
  | 'unknown';

export interface Stretch {
  fromMs: number;
  toMs: number;
  /** It has not ended yet. */
  open?: boolean;
}

export interface Segment extends Stretch {
  phase: Phase;
}

/** Something that held a request up, in whatever phase it was. */
export interface Hold extends Stretch {
  kind: 'stall' | 'window' | 'network';
  summary: string;
}

/** The connection that carried a request, on the same axis. */
export interface Life {
  openedMs: number;
  /** Where its record stops. */
  endMs: number;
  open: boolean;
  /** The connection's last state. Null for all its requests but the last. */
  state: WaitingState | null;
}

/** In the order in which they pass. */
export const PHASES: Record<Phase, { about: string; atClient?: string }> = {
  queue: { about: 'Waiting for one of the pool’s connections, or for a free stream' },
  lookup: { about: 'Looking the name up' },
  connect: { about: 'TCP’s handshake' },
  tls: { about: 'The TLS handshake' },
  unsent: { about: 'In the client, before it was sent' },
  head: { about: 'The request’s head, from its first byte', atClient: 'send' },
  body: { about: 'The request’s body', atClient: 'upload' },
  handler: { about: 'Waiting for the response’s head', atClient: 'wait' },
  write: { about: 'The response’s body', atClient: 'receive' },
  idle: { about: 'Waiting for a request' },
  upgraded: { about: 'Carrying another protocol' },
  closing: { about: 'Waiting for the close to finish' },
  unknown: { about: 'No record of this time' },
};

export const HOLD_NAMES: Record<Hold['kind'], string> = {
  stall: 'event loop stalled',
  window: 'window shut',
  network: 'held up in TCP',
};

export const phaseName = (phase: Phase, role: Role): string => (role === 'client' && PHASES[phase].atClient) || phase;

const EVENTS_AT_CLIENT: Partial<Record<EventType, string>> = {
  accept: 'open',
  parse: 'request',
  commit: 'response',
  endRequest: 'end',
};

/** An event's `type` is a server's word for it. */
export const eventName = (type: EventType, role: Role): string => (role === 'client' && EVENTS_AT_CLIENT[type]) || type;

/** Both ends' events, in order. A stream's keep-alive decision is left out: it never ends its connection. */
export const eventsOf = ({ events, farEvents, protocol }: Timeline): TimelineEvent[] =>
  [...events, ...farEvents]
    .filter(({ keepAlive }) => !keepAlive || protocol !== 'http/2')
    .sort((a, b) => a.offsetMs - b.offsetMs);

/** A process does not see its packets, but a capture of the same socket does. */
export const tcpOfEitherEnd = ({ transport, otherEnd }: Timeline): Tcp | undefined =>
  transport?.tcp ?? otherEnd?.transport?.tcp;

const RESTING: readonly Phase[] = ['idle', 'upgraded', 'closing', 'unknown'];
export const isWork = ({ phase }: Segment): boolean => !RESTING.includes(phase);

/** Requests that take longer are seldom meant to. */
const HUNG_MS = 5000;
const MEANT_TO_LAST: readonly WaitingState[] = [
  'awaiting_first_byte',
  'idle_keep_alive',
  'streaming',
  'reading_body',
  'upgraded',
  'connected',
  'lingering',
  'unknown',
];

export const isHung = (waiting: Pick<Waiting, 'state' | 'waitedMs'> | null): boolean =>
  waiting !== null && waiting.waitedMs >= HUNG_MS && !MEANT_TO_LAST.includes(waiting.state);

/** An open connection that waits too long, or whose bytes do not get through. */
export const isStuck = ({ waiting, transport }: Connection): boolean =>
  isHung(waiting) || [transport?.tcp?.client, transport?.tcp?.server].some(stillStuck);

/** From its caller's making it to its end, or until it was read. */
export const tookMs = ({ spent }: Exchange): number =>
  roundToMicros(Object.values({ ...spent }).reduce((total, ms) => total + ms, 0));

export function lifeOf(connection: Connection, { number }: Exchange, openedMs = 0): Life {
  const { close, waiting, requests, durationMs } = connection;
  const state = number === requests ? ((close ?? waiting)?.state ?? null) : null;
  return { openedMs, endMs: roundToMicros(openedMs + durationMs), open: !close, state };
}

const UNSENT: Partial<Record<WaitingState, Phase>> = {
  queued: 'queue',
  resolving: 'lookup',
  connecting: 'connect',
  tls_handshake: 'tls',
  stream_queued: 'queue',
};

/** The phase of a connection, or of its request, that has sent nothing yet. */
export const unsentPhase = (state: WaitingState | null): Phase | undefined => (state ? UNSENT[state] : undefined);

/** An exchange's own time. One that is pending runs to the end of `life`, unless its end may have been dropped. */
export function segmentsOf(exchange: Exchange, life: Life): Segment[] {
  const { offsets, spent, incomplete, outcome, streamId, lastWait } = exchange;
  const { called, start, parse, bodyEnd, commit, endRequest, abort } = offsets;
  const state = streamId === null ? (life.state ?? lastWait?.state ?? null) : (lastWait?.state ?? null);
  const unfinished = outcome === 'pending' || outcome === 'answered';
  const endMs = abort ?? (unfinished ? life.endMs : roundToMicros(called + tookMs(exchange)));
  const open = life.open && unfinished && abort === null;

  const segments: Segment[] = [];
  let atMs = called;
  function reach(phase: Phase, ms: number, unended = false): void {
    const toMs = Math.max(atMs, roundToMicros(ms));
    segments.push({ phase, fromMs: atMs, toMs, ...(unended && { open: true }) });
    atMs = toMs;
  }
  function spend(phase: Phase, ms: number): void {
    // Offsets are rounded one by one, so a microsecond or two between them is no phase.
    if (ms > 0.002) reach(phase, atMs + ms);
  }

  spend('queue', spent.queueMs);
  if (spent.lookupMs + spent.connectMs + spent.tlsMs > 0) spend('unsent', life.openedMs - atMs);
  spend('lookup', spent.lookupMs);
  spend('connect', spent.connectMs);
  spend('tls', spent.tlsMs);
  const unsent = commit === null ? unsentPhase(state) : undefined;
  if (unsent) {
    if (segments.at(-1)?.phase === unsent) atMs = segments.pop()!.fromMs;
    reach(unsent, endMs, open);
    return segments;
  }
  spend('unsent', start - atMs);

  if (parse !== null) reach('head', parse);
  spend('queue', spent.slotMs ?? 0);
  if (bodyEnd !== null && bodyEnd <= (commit ?? Infinity)) reach('body', bodyEnd);
  if (commit !== null) reach(parse === null ? 'head' : 'handler', commit);
  if (endRequest !== null) {
    reach(commit === null && incomplete ? 'unknown' : 'write', endRequest);
    // The answer came first, and the rest of the request's body after it.
    if (bodyEnd !== null && bodyEnd > endRequest) reach('body', bodyEnd);
    else if (state === 'swallowing') reach('body', life.endMs, life.open);
  } else if (incomplete && state === null && abort === null) reach('unknown', atMs);
  else if (commit !== null) reach(state === 'upgraded' ? 'upgraded' : 'write', endMs, open);
  else reach(bodyEnd === null && SENDING.includes(state) ? 'body' : 'handler', endMs, open);
  return segments;
}

const WINDOWS: readonly (WaitingState | null)[] = ['window_shut', 'connection_window_shut'];
const SENDING: readonly (WaitingState | null)[] = ['reading_body', 'write_blocked', ...WINDOWS];

/** The stretch that an event tells of, where it cost time. */
export function holdOf({ type, at, offsetMs, summary, facts = {}, episode }: TimelineEvent): Hold | undefined {
  const { stall, tookMs: ms = 0 } = facts;
  if (type === 'flowStall') return { kind: 'window', fromMs: roundToMicros(offsetMs - ms), toMs: offsetMs, summary };
  if (type === 'stall' && stall) {
    // A stall that began before the connection did has its event at the opening, so its start is moved back.
    const fromMs = roundToMicros(offsetMs + Math.min(0, stall.at - Date.parse(at)));
    return { kind: 'stall', fromMs, toMs: roundToMicros(fromMs + stall.ms), summary };
  }
  if (!episode || ms === 0 || episode.kind === 'keep_alive' || episode.kind === 'icmp') return undefined;
  const kind = episode.kind === 'zero_window' ? 'window' : 'network';
  return { kind, fromMs: offsetMs, toMs: roundToMicros(offsetMs + ms), summary };
}

/** The part of each hold that falls within the work of these segments. */
function holdsDuring(holds: readonly Hold[], segments: readonly Segment[]): Hold[] {
  const [first, last] = [segments.find(isWork), segments.findLast(isWork)];
  if (!first || !last) return [];
  return holds
    .filter(({ fromMs, toMs }) => fromMs < last.toMs && toMs > first.fromMs)
    .map((hold) => ({ ...hold, fromMs: Math.max(hold.fromMs, first.fromMs), toMs: Math.min(hold.toMs, last.toMs) }));
}

/** What holds up every request in flight, whichever the event names. */
export const sharedHolds = (events: readonly TimelineEvent[]): Hold[] =>
  distinct(events.flatMap((event) => (event.exchange === undefined || event.far ? (holdOf(event) ?? []) : [])));

/** `events` are the exchange's own. A stall among them is drawn whole, since a request can lie unread through one. */
export function holdsOf(
  exchange: Exchange,
  segments: readonly Segment[],
  events: readonly TimelineEvent[],
  shared: readonly Hold[],
): Hold[] {
  const holds = [...events.flatMap((event) => holdOf(event) ?? []), ...holdsDuring(shared, segments)];
  const { lastWait, offsets } = exchange;
  const last = segments.at(-1);
  if (last && lastWait && WINDOWS.includes(lastWait.state)) {
    const fromMs = roundToMicros(offsets.called + tookMs(exchange) - lastWait.waitedMs);
    const whose = lastWait.state === 'window_shut' ? 'its flow-control window' : "the connection's flow-control window";
    holds.push({ kind: 'window', fromMs, toMs: last.toMs, open: last.open, summary: `${whose} is shut` });
  }
  return holds;
}

/** A stall has an event in each request that it held up, and is drawn once. */
const distinct = (holds: Hold[]): Hold[] => [
  ...new Map(holds.map((hold) => [`${hold.summary} ${Math.round(hold.toMs)}`, hold])).values(),
];
