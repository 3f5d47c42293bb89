// The time axis: linear, except that long stretches in which nothing happens are folded.
import { isWork } from '../../../src/model/phases.js';
import { strandsOf, type Lane } from './lanes.js';
import type { Span } from './span.js';

export interface Piece extends Span {
  /** Pixels. */
  left: number;
  width: number;
  folded: boolean;
}

export interface Scale extends Span {
  width: number;
  pieces: Piece[];
  /** Times outside the span stop at its edge. */
  x(ms: number): number;
  ms(x: number): number;
}

/** Between two neighbouring moments. It is busy if some exchange was under way. */
interface Gap extends Span {
  busy: boolean;
}

/** A slow handler is what the reader came to see, so it keeps its true proportion for longer, and folds wider. */
const FOLD = {
  idle: { leastMs: 2, timesTheRest: 1, weight: 1 },
  busy: { leastMs: 1000, timesTheRest: 8, weight: 3 },
};
const MAX_FOLDS = 32;
const PX_A_WEIGHT = 76;
const MAX_FOLDED_SHARE = 0.6;
/** Beside a fold, microseconds are not stretched to look like the main event. */
const MAX_PX_A_MS = 500;

const lengthOf = ({ fromMs, toMs }: Span): number => toMs - fromMs;
const total = (spans: Span[]): number => spans.reduce((sum, span) => sum + lengthOf(span), 0);
const ruleFor = ({ busy }: Gap): (typeof FOLD)['idle'] => (busy ? FOLD.busy : FOLD.idle);

export function scaleOf(lanes: readonly Lane[], span: Span, width: number, fold = true): Scale {
  const folds = fold ? chooseFolds(gapsIn(lanes, span), span) : [];
  const foldedMs = total(folds);
  const linearMs = Math.max(0, lengthOf(span) - foldedMs);
  const weight = folds.reduce((sum, gap) => sum + ruleFor(gap).weight, 0);
  const room = width - Math.min(width * MAX_FOLDED_SHARE, weight * PX_A_WEIGHT);
  const linearWidth = folds.length === 0 ? width : Math.min(room, linearMs * MAX_PX_A_MS);

  const pieces: Piece[] = [];
  function add(toMs: number, foldWidth?: number): void {
    const last = pieces.at(-1);
    const fromMs = last?.toMs ?? span.fromMs;
    if (toMs <= fromMs) return;
    const left = last ? last.left + last.width : 0;
    const folded = foldWidth !== undefined;
    pieces.push({ fromMs, toMs, left, folded, width: foldWidth ?? (linearWidth * (toMs - fromMs)) / (linearMs || 1) });
  }
  for (const gap of folds) {
    add(gap.fromMs);
    // What the unfolded pieces leave over goes to the longest folds.
    const spare = ((room - linearWidth) * lengthOf(gap)) / foldedMs;
    add(gap.toMs, ((width - room) * ruleFor(gap).weight) / weight + spare);
  }
  add(span.toMs);

  return {
    ...span,
    width,
    pieces,
    x(ms) {
      const piece = pieces.find(({ toMs }) => ms <= toMs);
      return piece ? piece.left + (Math.max(0, ms - piece.fromMs) / lengthOf(piece)) * piece.width : width;
    },
    ms(x) {
      const piece = pieces.find(({ left, width: own }) => x < left + own);
      return piece ? piece.fromMs + (Math.max(0, x - piece.left) / piece.width) * lengthOf(piece) : span.toMs;
    },
  };
}

function gapsIn(lanes: readonly Lane[], span: Span): Gap[] {
  const moments: { ms: number; work: number }[] = [];
  const note = (ms: number, work = 0): number =>
    moments.push({ ms: Math.max(span.fromMs, Math.min(span.toMs, ms)), work });
  note(span.fromMs);
  note(span.toMs);
  for (const lane of lanes) {
    if (lane.toMs < span.fromMs || lane.fromMs > span.toMs) continue;
    for (const { events, segments, holds } of strandsOf(lane)) {
      // Pings go on through a wait, which is still one wait.
      for (const { type, offsetMs } of events) if (type !== 'ping' && type !== 'pong') note(offsetMs);
      for (const stretch of [...segments, ...holds]) {
        const work = Number(!('phase' in stretch) || isWork(stretch));
        note(stretch.fromMs, work);
        note(stretch.toMs, -work);
      }
    }
  }
  moments.sort((a, b) => a.ms - b.ms);

  const gaps: Gap[] = [];
  let working = 0;
  for (const [index, { ms, work }] of moments.entries()) {
    working += work;
    const toMs = moments[index + 1]?.ms ?? ms;
    if (toMs > ms) gaps.push({ fromMs: ms, toMs, busy: working > 0 });
  }
  return gaps;
}

function chooseFolds(gaps: Gap[], span: Span): Gap[] {
  const long = gaps.filter((gap) => lengthOf(gap) >= ruleFor(gap).leastMs);
  // With nothing else in view, there is nothing to make room for.
  if (gaps.length === 1) return [];
  const restMs = lengthOf(span) - total(long);
  const folds = long.filter((gap) => lengthOf(gap) > restMs * ruleFor(gap).timesTheRest);
  if (folds.length <= MAX_FOLDS) return folds;
  // Too many to label. Folding some of a crowd of equals would mislead, so only those that stand out are.
  const crowdMs = folds.map(lengthOf).sort((a, b) => b - a)[MAX_FOLDS]!;
  return folds.filter((gap) => lengthOf(gap) > 4 * crowdMs);
}
