// What the overview's charts draw, worked out without a browser.
import type {
  CauseCount,
  FailureCount,
  FailureKind,
  IdleCount,
  Overview,
  ProcessMark,
} from '../../../src/model/api.js';
import type { Params } from '../lib/href.js';
import { causeLabel, isRoutineCause } from '../lib/text.js';
import { CAUSE_ORDER, causeLook, failureLook, type Look } from './looks.js';

export type Range = NonNullable<Overview['range']>;

/** The address of the list that shows a figure's connections. */
export type ListOf = (filter: Params) => string;

/** One layer of a stacked chart. */
export interface Band extends Look {
  label: string;
  steps: number[];
}

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

/** Bottom first. Trouble lies on the axis, where a thin band can still be read. */
export function closeBands(closes: readonly CauseCount[]): Band[] {
  const place = ({ cause }: CauseCount): number => CAUSE_ORDER.indexOf(cause) + (isRoutineCause(cause) ? 1000 : 0);
  return closes
    .toSorted((a, b) => place(a) - place(b))
    .map(({ cause, steps }) => ({ label: causeLabel(cause), ...causeLook(cause), steps }));
}

const FAILURE_LABELS: Partial<Record<FailureKind, string>> = {
  unanswered: 'no response',
  cut: 'response cut short',
  refused: 'never processed',
  grpc: 'gRPC error',
};

export const failureLabel = (kind: FailureKind): string => FAILURE_LABELS[kind] ?? `status ${kind}`;

export const failureBands = (failures: readonly FailureCount[]): Band[] =>
  failures
    .toSorted((a, b) => b.kind.localeCompare(a.kind))
    .map(({ kind, steps }) => ({ label: failureLabel(kind), ...failureLook(kind), steps }));

/** The filters that list the requests of one kind of failure. */
export const failureFilter = (kind: FailureKind): Params =>
  kind === 'grpc' ? { outcome: 'answered', status: 200 } : /^\d/.test(kind) ? { status: kind } : { outcome: kind };

/** The starts and exits within one step. */
export interface Flag {
  step: number;
  marks: ProcessMark[];
}

export function flagsOf(marks: readonly ProcessMark[], { from, stepMs }: Range): Flag[] {
  const steps = new Map<number, ProcessMark[]>();
  for (const mark of marks) {
    const step = Math.floor((Date.parse(mark.at) - Date.parse(from)) / stepMs);
    steps.set(step, [...(steps.get(step) ?? []), mark]);
  }
  return Array.from(steps, ([step, within]) => ({ step, marks: within }));
}

/** "orders restarted". One caption serves the flags within `reach` steps of each other, so that none overlap. */
export function captionsOf(flags: readonly Flag[], reach: number): { step: number; text: string }[] {
  const middle = (group: Flag[]): number => (group[0]!.step + group.at(-1)!.step) / 2;
  const groups: Flag[][] = [];
  for (const flag of flags) {
    if (groups.length > 0 && flag.step - middle(groups.at(-1)!) < reach) groups.at(-1)!.push(flag);
    else groups.push([flag]);
  }
  return groups.map((group) => ({ step: middle(group), text: captionOf(group.flatMap(({ marks }) => marks)) }));
}

function captionOf(marks: readonly ProcessMark[]): string {
  const exits = marks.filter(({ event }) => event === 'exit');
  const cameBack = exits.filter((exit) =>
    marks.slice(marks.indexOf(exit)).some(({ event, service }) => event === 'start' && service === exit.service),
  );
  const gone = exits.filter((exit) => !cameBack.includes(exit));
  // The worst news wins the room.
  const [some, verb] =
    gone.length > 0 ? [gone, 'exited'] : exits.length > 0 ? [exits, 'restarted'] : [marks, 'started'];
  const services = new Set(some.map(({ service }) => service));
  return `${services.size === 1 ? some[0]!.service : `${services.size} services`} ${verb}`;
}

/** The height of each band's top in each step. */
export function stack(bands: readonly Band[]): number[][] {
  const tops: number[][] = [];
  for (const band of bands) tops.push(band.steps.map((count, step) => count + (tops.at(-1)?.[step] ?? 0)));
  return tops;
}

/** When a step begins, and when the next one does. */
export function stepEdges({ from, stepMs }: Range, step: number): [string, string] {
  const edge = (at: number): string => new Date(Date.parse(from) + at * stepMs).toISOString();
  return [edge(step), edge(step + 1)];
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
