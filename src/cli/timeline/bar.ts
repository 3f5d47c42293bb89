// One line of a timeline as characters.
import { endsOf, stretchesAt, type Hop } from '../../model/chain.js';
import { isLost } from '../../model/failed.js';
import {
  HOLD_NAMES,
  holdsOf,
  isWork,
  lifeOf,
  phaseName,
  segmentsOf,
  sharedHolds,
  type Hold,
  type Phase,
  type Segment,
  type Stretch,
} from '../../model/phases.js';
import type { Role } from '../../model/terms.js';
import type { Exchange, Timeline } from '../../model/views.js';

/** `transit`: the client waited, and the server did not have the request. `lost` is one cell, after the rest. */
type Stroke = Phase | Hold['kind'] | 'transit' | 'lost';

/** In the legend's order. */
const GLYPHS: Record<Stroke, string> = {
  queue: '░',
  lookup: 'l',
  connect: 'c',
  tls: 't',
  unsent: '╌',
  head: '▒',
  body: '▚',
  transit: '━',
  handler: '█',
  write: '▓',
  idle: '·',
  upgraded: '═',
  closing: '─',
  unknown: '?',
  stall: '!',
  window: '=',
  network: '~',
  lost: '×',
};

const NAMES: Partial<Record<Stroke, string>> = {
  ...HOLD_NAMES,
  tls: 'TLS',
  transit: 'on the way',
  lost: 'failed',
};

/** Later strokes lie over earlier ones. */
export type Bar = (Stretch & { stroke: Stroke })[];

const strokesOf = (segments: readonly Segment[], holds: readonly Hold[]): Bar => [
  ...segments.map((segment) => ({ ...segment, stroke: segment.phase })),
  ...holds.map((hold) => ({ ...hold, stroke: hold.kind })),
];

function barOf({ outcome }: Exchange, segments: readonly Segment[], holds: readonly Hold[]): Bar {
  const endMs = segments.findLast(isWork)?.toMs;
  return [
    ...strokesOf(segments, holds),
    ...(isLost(outcome) && endMs !== undefined ? [{ stroke: 'lost' as const, fromMs: endMs, toMs: endMs }] : []),
  ];
}

/** A bar for each exchange. Where they take turns, each runs on to the next. */
export function barsOf(timeline: Timeline): Bar[] {
  const { exchanges, events, farEvents, moreExchanges, durationMs } = timeline;
  const shared = sharedHolds([...events, ...farEvents]);
  const eventful = events.filter(({ facts }) => facts);
  return exchanges.map((exchange, index) => {
    const { number, offsets, keepAlive, streamId } = exchange;
    const segments = segmentsOf(exchange, lifeOf(timeline, exchange));
    const own = eventful.filter((event) => event.exchange === number);
    const holds = holdsOf(exchange, segments, own, shared);
    const toMs = exchanges[index + 1]?.offsets.start ?? (moreExchanges.after ? 0 : durationMs);
    const fromMs = segments.at(-1)!.toMs;
    if (streamId === null && offsets.endRequest !== null && toMs > fromMs) {
      segments.push({
        phase: exchange.status === 101 ? 'upgraded' : keepAlive?.keep ? 'idle' : 'closing',
        fromMs,
        toMs,
      });
    }
    return barOf(exchange, segments, holds);
  });
}

/** Both ends in one line: the client's record, and within its wait what the server did. */
export function barOfHop(hop: Hop): Bar {
  const [outer, inner] = endsOf(hop);
  const { segments, holds } = stretchesAt(outer!);
  if (inner?.connection.role !== 'server') return barOf(outer!.exchange, segments, holds);
  const there = stretchesAt(inner);
  const waited = barOf(outer!.exchange, segments, holds).map((each) =>
    each.stroke === 'handler' ? { ...each, stroke: 'transit' as const } : each,
  );
  const [own, held] = [waited.slice(0, segments.length), waited.slice(segments.length)];
  return [...own, ...strokesOf(there.segments.filter(isWork), there.holds), ...held];
}

/**
 * `log`: each span between two moments gets room by the logarithm of its length, so that a 60 s wait cannot hide a 2 ms
 * request. That would misstate bars that overlap. `linear` keeps their proportions, and shortens only the gaps.
 */
export type Scaling = 'log' | 'linear';

/** Of the time that bars cover. */
const LONGEST_GAP_SHARE = 0.05;

/** Maps a stroke's time to a column from 0 to `width`. */
function scaleOf(strokes: Bar, scaling: Scaling, width: number): (ms: number) => number {
  const changes = new Map<number, number>();
  for (const { fromMs, toMs } of strokes) {
    changes.set(fromMs, (changes.get(fromMs) ?? 0) + 1);
    changes.set(toMs, (changes.get(toMs) ?? 0) - 1);
  }
  const moments = [...changes.keys()].sort((a, b) => a - b);
  let depth = 0;
  const spans = moments.map((ms, index) => ({
    ms: (moments[index + 1] ?? ms) - ms,
    covered: (depth += changes.get(ms)!) > 0,
  }));
  const gapMs = spans.reduce((sum, { ms, covered }) => sum + (covered ? ms : 0), 0) * LONGEST_GAP_SHARE;
  const places = new Map<number, number>();
  let total = 0;
  for (const [index, { ms, covered }] of spans.entries()) {
    places.set(moments[index]!, total);
    total += scaling === 'log' ? Math.log2(1 + ms * 4) : covered ? ms : Math.min(ms, gapMs);
  }
  return (ms) => Math.round((places.get(ms)! / (total || 1)) * width);
}

/** Bars on one axis. A request's wait for its response is always there, however short. */
export function drawBars(bars: readonly Bar[], scaling: Scaling, width: number): string[] {
  const column = scaleOf(bars.flat(), scaling, width);
  return bars.map((bar) => {
    const cells = Array.from({ length: width }, () => ' ');
    const main = bar.find(({ stroke }) => stroke === 'handler') ?? bar[0];
    for (const { stroke, fromMs, toMs } of bar) cells.fill(GLYPHS[stroke], column(fromMs), column(toMs));
    const place = ({ fromMs }: Stretch): number => Math.min(width - 1, column(fromMs));
    if (main && column(main.toMs) === column(main.fromMs)) cells[place(main)] = GLYPHS[main.stroke];
    for (const each of bar) if (each.stroke === 'lost') cells[place(each)] = GLYPHS.lost;
    return cells.join('');
  });
}

/** An entry for each glyph in these lines. */
export const legendOf = (lines: readonly string[], role: Role): string[] =>
  (Object.keys(GLYPHS) as Stroke[])
    .filter((stroke) => lines.some((line) => line.includes(GLYPHS[stroke])))
    .map((stroke) => `${GLYPHS[stroke]} ${NAMES[stroke] ?? phaseName(stroke as Phase, role)}`);
