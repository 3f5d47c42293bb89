// What the overview's charts draw, worked out without a browser.
import type { CauseCount, IdleCount, Overview } from '../../../src/model/api.js';
import type { CloseCause } from '../../../src/model/terms.js';
import type { Params } from '../lib/href.js';
import { causeLabel, isRoutineCause } from '../lib/text.js';

/** The address of the list that shows a figure's connections. */
export type ListOf = (filter: Params) => string;

/** One colour of the stack: a cause, or the rarest causes of a kind together. */
export interface Band {
  label: string;
  causes: CloseCause[];
  trouble: boolean;
  /** The name of its colour in theme.css. */
  colour: string;
  steps: number[];
}

/** More shades of one hue than this cannot be told apart. */
const SHADES = { routine: 5, trouble: 3 };

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

/** Bottom first. Trouble lies on the axis, where a thin band can still be read. */
export function bandsOf(closes: readonly CauseCount[]): Band[] {
  return (['trouble', 'routine'] as const).flatMap((kind) => {
    const counts = closes.filter(({ cause }) => isRoutineCause(cause) === (kind === 'routine'));
    const last = SHADES[kind] - 1;
    const groups = [...counts.slice(0, last).map((count) => [count]), counts.slice(last)];
    return groups
      .filter((group) => group.length > 0)
      .map((group, index) => ({
        label: group.length === 1 ? causeLabel(group[0]!.cause) : `other ${kind}`,
        causes: group.map(({ cause }) => cause),
        trouble: kind === 'trouble',
        colour: `--${kind}-${index + 1}`,
        steps: group[0]!.steps.map((_, step) => sum(group.map(({ steps }) => steps[step]!))),
      }));
  });
}

/** The height of each band's top in each step. */
export function stack(bands: readonly Band[]): number[][] {
  const tops: number[][] = [];
  for (const band of bands) tops.push(band.steps.map((count, step) => count + (tops.at(-1)?.[step] ?? 0)));
  return tops;
}

/** The filters that list the closes of steps `first` to `last`. */
export function stepFilter(range: NonNullable<Overview['range']>, first: number, last = first): Params {
  const edge = (step: number): string => new Date(Date.parse(range.from) + step * range.stepMs).toISOString();
  return { state: 'closed', since: edge(first), closedBefore: edge(last + 1) };
}

export interface IdleAxis {
  /** Where a time lies, from 0 to 1, on a logarithmic axis. */
  at(ms: number): number;
  ticks: { ms: number; label: string }[];
}

const IDLE_TICKS = [
  { ms: 1, label: '1 ms' },
  { ms: 10, label: '10 ms' },
  { ms: 100, label: '100 ms' },
  { ms: 1000, label: '1 s' },
  { ms: 10_000, label: '10 s' },
  { ms: 60_000, label: '1 min' },
  { ms: 600_000, label: '10 min' },
  { ms: 3_600_000, label: '1 h' },
  { ms: 86_400_000, label: '1 d' },
];

/** From 1 ms to past the usual timeouts, and further if some connection idled longer. */
export function idleAxis(idle: readonly IdleCount[]): IdleAxis {
  const top = Math.max(200_000, ...idle.map(({ toMs }) => toMs));
  return {
    at: (ms) => Math.log(Math.max(1, ms)) / Math.log(top),
    ticks: IDLE_TICKS.filter(({ ms }) => ms <= top / 2),
  };
}
