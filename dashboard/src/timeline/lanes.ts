// A connection as the rows of its timeline, worked out without a browser. Times count from its opening.
import type { JoinedExchange, JoinedTimeline } from '../../../src/model/api.js';
import { nameHost, partiesOf, stretchesAt, type Hop, type HopEnd } from '../../../src/model/chain.js';
import {
  eventsOf,
  holdOf,
  holdsOf,
  isWork,
  lifeOf,
  segmentsOf,
  sharedHolds,
  unsentPhase,
  type Hold,
  type Life,
  type Phase,
  type Segment,
} from '../../../src/model/phases.js';
import type { EventType, Role } from '../../../src/model/terms.js';
import type { Connection, Exchange, TimelineEvent } from '../../../src/model/views.js';
import type { Span } from './span.js';

/** What one end recorded. */
export interface Strand {
  role: Role;
  segments: Segment[];
  holds: Hold[];
  events: TimelineEvent[];
}

/** The connection that carried a request of a join. */
export interface Carrier extends Pick<JoinedExchange, 'direction' | 'openedMs' | 'closedMs'> {
  id: string;
  /** Whom it is with. */
  party: string;
  /** 1 for a request that is joined to one of this connection's, 2 for one made for that, and so on. */
  depth: number;
  /** Undefined where the timeline has more joined connections than it gives in full. */
  connection: Connection | undefined;
}

/** `far` is the same request as the socket's other end saw it. */
type OfRequest = { exchange: Exchange; far?: Strand & HopEnd; omitted?: number };

type Subject =
  | { kind: 'start' | 'end' | 'signal' }
  | ({ kind: 'exchange' } & OfRequest)
  | ({ kind: 'joined'; carrier: Carrier } & OfRequest)
  | { kind: 'skipped'; first: number; last: number };

/** Its `key` names it in the address, so that must not change as the connection grows. */
export type Lane = { key: string } & Span & Strand & Subject;

/** Where a connection's record stops, and in what state. */
type Horizon = Omit<Life, 'openedMs'>;

export const strandsOf = (lane: Lane): Strand[] => ('far' in lane && lane.far ? [lane, lane.far] : [lane]);

/** `chain` unfolds one request: its other end joins its row, and all that was made for it follows. */
export function lanesOf(timeline: JoinedTimeline, chain: readonly Hop[] = []): Lane[] {
  const { exchanges, moreExchanges, durationMs, requests, close, waiting, role } = timeline;
  const horizon = { endMs: durationMs, open: !close, state: (close ?? waiting)?.state ?? null };
  const multiplexed = timeline.protocol === 'http/2';
  const all = eventsOf(timeline);
  const events = groupBy(all, ({ exchange }) => exchange ?? 0);
  const [shared, ownShared] = [sharedHolds(all), sharedHolds(timeline.events)];
  const joins = groupBy(timeline.joinedExchanges, ({ of }) => of);
  const finale = multiplexed ? lastIdle(timeline) : finalSegment(timeline, horizon);
  const lanes: Lane[] = [];
  const strand = (segments: Segment[], happened: TimelineEvent[]): Strand => ({
    role,
    segments,
    holds: [],
    events: happened,
  });

  /** What follows exchange `number`, which ended at `fromMs`, up to the next exchange or the end. */
  function pause(phase: Phase, number: number, fromMs: number, next: Exchange | undefined): Segment[] {
    const known = (next?.number ?? requests + 1) === number + 1;
    if (!next && moreExchanges.after) return [];
    const toMs = next?.offsets.start ?? finale?.fromMs ?? durationMs;
    const open = horizon.open && !next && !finale;
    return toMs > fromMs || (open && toMs === fromMs) ? [{ phase: known ? phase : 'unknown', fromMs, toMs, open }] : [];
  }

  function skipped(first: number, last: number): void {
    const atMs = lanes.at(-1)?.toMs ?? 0;
    if (last >= first) lanes.push(lane(`${first}-${last}`, { kind: 'skipped', first, last }, atMs, strand([], [])));
  }

  const isSignal = ({ type }: TimelineEvent): boolean => SIGNALS.has(type) || (multiplexed && type === 'ping');
  const firstMs = exchanges[0]?.offsets.start ?? 0;
  const own = (events.get(0) ?? []).filter((event) => !isSignal(event));
  const signals = (events.get(0) ?? [])
    .filter((event) => isSignal(event) && (!moreExchanges.before || event.offsetMs >= firstMs))
    .reverse();

  /** Adds a row for each event of the whole connection that came before `ms`. A run of pings or probes shares one. */
  function signalsBefore(ms: number): void {
    while (signals.length > 0 && signals.at(-1)!.offsetMs < ms) {
      const run = [signals.pop()!];
      const { type, offsetMs } = run[0]!;
      while (signals.length > 0 && signals.at(-1)!.offsetMs < ms && isRepeat(run[0]!, signals.at(-1)!)) {
        run.push(signals.pop()!);
      }
      const holds = run.flatMap((event) => holdOf(event) ?? []);
      const key = [type, run[0]!.episode?.kind, run[0]!.episode?.side ?? run[0]!.facts?.goaway?.by, offsetMs];
      lanes.push(
        lane(key.filter((part) => part !== undefined).join('-'), { kind: 'signal' }, offsetMs, {
          ...strand([], run),
          holds,
        }),
      );
    }
  }

  const isEarly = ({ type, offsetMs }: TimelineEvent): boolean => type in SETUP || offsetMs < firstMs;
  if (!moreExchanges.before) {
    const early = own.filter(isEarly);
    const setup = setUp(early);
    const last = requests === 0 || (requests === 1 && !exchanges[0]?.status) ? horizon.state : null;
    const phase =
      unsentPhase(last) ?? (requests === 0 && (last === 'upgraded' || last === 'connected') ? 'upgraded' : 'idle');
    const rest = pause(phase, 0, setup.at(-1)?.toMs ?? 0, exchanges[0]);
    lanes.push(lane('start', { kind: 'start' }, 0, strand([...setup, ...rest], early)));
    skipped(1, exchanges[0] ? exchanges[0].number - 1 : moreExchanges.after ? 0 : requests);
  }

  for (const [index, exchange] of exchanges.entries()) {
    const { number, offsets } = exchange;
    const next = exchanges[index + 1];
    const [hop, ...onward] = chain[0]?.near.exchange.number === number ? chain : [];
    const far = hop?.far ? strandAt(hop.far, timeline) : undefined;
    const happened = (events.get(number) ?? []).filter((event) => !(far && event.far));
    const segments = segmentsOf(exchange, lifeOf(timeline, exchange));
    const here = happened.filter((event) => !event.far);
    const holds = holdsOf(exchange, segments, here, far ? ownShared : shared);
    if (!multiplexed && offsets.endRequest !== null && !segments.at(-1)?.open) {
      segments.push(...pause(phaseAfter(exchange, happened), number, segments.at(-1)!.toMs, next));
    }
    signalsBefore(offsets.start);
    const subject = {
      kind: 'exchange',
      exchange,
      far,
      omitted: hop?.far?.connection.role === 'server' ? hop.omitted : 0,
    } as const;
    lanes.push(lane(String(number), subject, offsets.start, { ...strand(segments, happened), holds }));
    const unfolded = onward.map((each) => hopLane(each, number, timeline));
    // A run of requests that were made for one caller shows it once.
    const isNews = ({ direction }: JoinedExchange): boolean =>
      direction === 'upstream' || !!hop || !haveOneCause(exchange, exchanges[index - 1]);
    const joined = (joins.get(number) ?? []).filter(isNews).map((each) => joinedLane(each, timeline));
    lanes.push(...unfolded, ...joined.filter(({ key }) => !unfolded.some((each) => each.key === key)));
    if (next || !moreExchanges.after) skipped(number + 1, next ? next.number - 1 : requests);
  }

  if (!moreExchanges.after) {
    signalsBefore(Infinity);
    const late = own.filter((event) => !isEarly(event));
    lanes.push(lane('end', { kind: 'end' }, durationMs, strand(finale ? [finale] : [], late)));
  }
  return lanes;
}

const haveOneCause = ({ causedBy: a }: Exchange, other: Exchange | undefined): boolean =>
  a?.connection === other?.causedBy?.connection && a?.exchange === other?.causedBy?.exchange;

/** What happens to a connection as a whole, in the middle of its life. */
const SIGNALS = new Set<EventType>(['goaway', 'settings', 'stall', 'tcp']);

const isRepeat = (first: TimelineEvent, next: TimelineEvent): boolean =>
  next.summary === first.summary && !holdOf(next);

/** The events of an opening, each with the phase that it ends. */
const SETUP: Partial<Record<EventType, Phase | null>> = {
  accept: null,
  lookup: 'lookup',
  attempt: 'connect',
  connect: 'connect',
  tls: 'tls',
};

function setUp(events: readonly TimelineEvent[]): Segment[] {
  const segments: Segment[] = [];
  for (const { type, offsetMs: toMs } of events) {
    const [phase, fromMs] = [SETUP[type], segments.at(-1)?.toMs ?? 0];
    if (phase && toMs > fromMs) segments.push({ phase, fromMs, toMs });
  }
  return segments;
}

function phaseAfter({ keepAlive, status, incomplete }: Exchange, events: TimelineEvent[]): Phase {
  if (status === 101 || events.some(({ type }) => type === 'upgrade')) return 'upgraded';
  if (keepAlive) return keepAlive.keep ? 'idle' : 'closing';
  return incomplete ? 'unknown' : 'closing';
}

/** An HTTP/2 connection's last idle time, which follows no stream in particular. */
function lastIdle({ close, waiting, durationMs, requests }: JoinedTimeline): Segment | undefined {
  const { state, waitedMs } = close ?? waiting ?? {};
  if (state !== 'idle_keep_alive' || !waitedMs || requests === 0) return undefined;
  return { phase: 'idle', fromMs: Math.max(0, durationMs - waitedMs), toMs: durationMs, open: !close };
}

/** A last wait that belongs to no exchange: for the rest of a head, or for the other half of a close. */
function finalSegment(
  { events, close, waiting, requests, exchanges }: JoinedTimeline,
  { endMs: toMs, open, state }: Horizon,
): Segment | undefined {
  const last = exchanges.at(-1);
  const halfMs = events.find(({ type }) => type === 'halfClose')?.offsetMs;
  const fromMs = Math.max(0, (halfMs ?? toMs) - ((close ?? waiting)?.waitedMs ?? 0));
  // A head that was answered, with a 408 for one, has become an exchange and is drawn as one.
  const inExchange = last?.number === requests && (last.offsets.endRequest === null || last.keepAlive?.keep !== true);
  if (state === 'reading_head' && !inExchange) return { phase: 'head', fromMs, toMs, open };
  return halfMs === undefined ? undefined : { phase: 'closing', fromMs: halfMs, toMs, open };
}

/** Another record's strand, without its pings, settings and keep-alive decisions, for which a row has no room. */
function strandAt(end: HopEnd, { close, asOf, durationMs }: JoinedTimeline): Strand & HopEnd {
  const events = end.events.filter(({ type, keepAlive }) => !keepAlive && type !== 'ping' && type !== 'settings');
  return { ...end, ...stretchesAt(end, close || asOf ? undefined : durationMs), role: end.connection.role, events };
}

function hopLane(hop: Hop, of: number, timeline: JoinedTimeline): Lane {
  const { near, far, depth, omitted } = hop;
  const { connection, exchange, openedMs } = near;
  const { id, close, durationMs } = connection;
  const closedMs = close && openedMs + durationMs;
  const carrier: Carrier = {
    id,
    connection,
    direction: 'upstream',
    depth,
    party: partiesOf(hop).to,
    openedMs,
    closedMs,
  };
  const subject = {
    kind: 'joined',
    exchange,
    carrier,
    far: far ? strandAt(far, timeline) : undefined,
    omitted,
  } as const;
  const { role, segments, holds, events } = strandAt(near, timeline);
  return lane(`${of}:${id}:${exchange.number}`, subject, exchange.offsets.start, { role, segments, holds, events });
}

function joinedLane(joined: JoinedExchange, timeline: JoinedTimeline): Lane {
  const { of, connection: id, direction, exchange, openedMs, closedMs, host, service } = joined;
  const connection = timeline.joined.find((each) => each.id === id);
  const life = connection
    ? lifeOf(connection, exchange, openedMs)
    : { openedMs, endMs: closedMs ?? timeline.durationMs, open: closedMs === null, state: null };
  const segments = segmentsOf(exchange, life);
  const carrier = { id, connection, direction, depth: 1, party: nameHost(service, host), openedMs, closedMs };
  const role = direction === 'upstream' ? 'client' : 'server';
  const strand: Strand = { role, segments, holds: holdsOf(exchange, segments, [], []), events: [] };
  return lane(`${of}:${id}:${exchange.number}`, { kind: 'joined', exchange, carrier }, exchange.offsets.start, strand);
}

function lane(key: string, subject: Subject, atMs: number, strand: Strand): Lane {
  const made = { key, fromMs: atMs, toMs: atMs, ...strand, ...subject };
  function reach(fromMs: number, toMs = fromMs): void {
    made.fromMs = Math.min(made.fromMs, fromMs);
    made.toMs = Math.max(made.toMs, toMs);
  }
  for (const { segments, holds, events } of strandsOf(made)) {
    for (const { fromMs, toMs } of [...segments, ...holds]) reach(fromMs, toMs);
    for (const { offsetMs } of events) reach(offsetMs);
  }
  return made;
}

/** From a lane's start to the end of its own work, without the idle time after it. */
export function workOf(lane: Lane): Span {
  const ends = strandsOf(lane).flatMap(({ segments }) => segments.findLast(isWork)?.toMs ?? []);
  return { fromMs: lane.fromMs, toMs: ends.length > 0 ? Math.max(...ends) : lane.toMs };
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => number): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key)!.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}
