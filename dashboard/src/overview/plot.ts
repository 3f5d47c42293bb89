// The stacked bars, in uPlot's terms.
import uPlot from 'uplot';
import { formatNumber } from '../../../src/model/format.js';
import { TILE, type Look } from './looks.js';
import { stack, type Band } from './series.js';

/** Left and right of the bars. Fixed, so that two charts' bars lie under each other. */
export const AXIS_PX = 56;
export const MARGIN_PX = 20;

export interface PlotEvents {
  hover(step: number | null): void;
  /** A drag across the bars, in epoch milliseconds. */
  select(fromMs: number, toMs: number): void;
}

const TIME_LABELS = [
  [86_400, '{MMM} {D}', null, null, null, null, null, null, 1],
  [60, '{HH}:{mm}', '\n{MMM} {D}', null, '\n{MMM} {D}', null, null, null, 1],
  [1, '{HH}:{mm}:{ss}', null, null, null, null, null, null, 1],
  [0.001, '{HH}:{mm}:{ss}.{fff}', null, null, null, null, null, null, 1],
];
const WHOLE_STEPS = Array.from({ length: 10 }, (_, power) => [1, 2, 5].map((digit) => digit * 10 ** power)).flat();

const themed = (name: string): string => getComputedStyle(document.documentElement).getPropertyValue(name);

/** Bars sit in the middle of their step. The tallest series comes first, and lower ones are painted over it. */
export function plotData(bands: Band[], fromMs: number, stepMs: number): uPlot.AlignedData {
  const middles = bands[0]!.steps.map((_, step) => (fromMs + (step + 0.5) * stepMs) / 1000);
  return [middles, ...stack(bands).reverse()];
}

export function plotOptions(
  bands: Band[],
  stepMs: number,
  [width, height]: [number, number],
  events: PlotEvents,
): uPlot.Options {
  const halfStep = stepMs / 2000;
  const axis = { stroke: () => themed('--muted'), font: `11px ${themed('--sans')}`, ticks: { show: false } };
  const bars = uPlot.paths.bars!({ size: [0.82, 48] });
  return {
    width,
    height,
    // The flags of starts and exits stand above the bars.
    padding: [28, MARGIN_PX, 0, 0],
    legend: { show: false },
    cursor: { x: false, y: false, points: { show: false }, drag: { setScale: false, dist: 6 } },
    scales: {
      x: { range: ({ data: [middles] }) => [middles[0]! - halfStep, middles[middles.length - 1]! + halfStep] },
      y: { range: (_plot, _min, max) => [0, Math.max(1, max) * 1.05] },
    },
    axes: [
      { ...axis, grid: { show: false }, values: TIME_LABELS, space: 110, size: 36 },
      {
        ...axis,
        grid: { stroke: () => themed('--line'), width: 1 },
        incrs: WHOLE_STEPS,
        values: (_plot, splits) => splits.map(formatNumber),
        size: AXIS_PX,
      },
    ],
    series: [
      {},
      ...bands.toReversed().map((band) => ({
        paths: bars,
        width: 0,
        points: { show: false },
        fill: ({ ctx }: uPlot) => paint(ctx, band),
      })),
    ],
    hooks: {
      setCursor: [({ cursor }) => events.hover(cursor.idx ?? null)],
      setSelect: [
        (plot) => {
          const { left, width: dragged } = plot.select;
          if (dragged > 0) events.select(plot.posToVal(left, 'x') * 1000, plot.posToVal(left + dragged, 'x') * 1000);
        },
      ],
    },
  };
}

function paint(target: CanvasRenderingContext2D, { colour, pattern }: Look): CanvasPattern {
  const size = Math.round(TILE * devicePixelRatio);
  const tile = Object.assign(document.createElement('canvas'), { width: size, height: size });
  const context = tile.getContext('2d')!;
  context.scale(size / TILE, size / TILE);
  context.fillStyle = themed(colour);
  context.fillRect(0, 0, TILE, TILE);
  context.strokeStyle = themed('--hatch');
  context.stroke(new Path2D(pattern));
  return target.createPattern(tile, 'repeat')!;
}
