import { clockTime } from '../lib/text.js';
import type { Scale } from './scale.js';

export interface Tick {
  x: number;
  label: string;
}

const LABEL_PX = 84;

/** An offset from the opening, with just the digits that tell it from one `stepMs` away. */
export function formatOffset(ms: number, stepMs: number): string {
  if (Math.abs(ms) < stepMs / 2) return '0';
  const [unit, unitMs] = Math.abs(ms) < 1000 ? ['ms', 1] : ['s', 1000];
  const digits = Math.max(0, Math.min(6, Math.ceil(-Math.log10(stepMs / unitMs) - 1e-9)));
  return `${(ms / unitMs).toFixed(digits)} ${unit}`;
}

/** To the millisecond, and in the reader's zone like every time on the page. */
export function exactTime(iso: string): string {
  const parts = new Intl.DateTimeFormat(undefined, { timeZoneName: 'short' }).formatToParts(new Date(iso));
  return `${clockTime(iso)}${iso.slice(-5, -1)} ${parts.find(({ type }) => type === 'timeZoneName')!.value}`;
}

function roundStep(leastMs: number): number {
  const power = 10 ** Math.floor(Math.log10(leastMs));
  return power * [1, 2, 5, 10].find((digit) => digit * power >= leastMs)!;
}

/** Round times within the unfolded pieces, far enough apart for their labels. */
export function ticksOf({ pieces, width }: Scale): Tick[] {
  const ticks: Tick[] = [];
  function add(x: number, label: string): void {
    if (x - (ticks.at(-1)?.x ?? -Infinity) >= LABEL_PX - 1 && x < width - LABEL_PX / 2) ticks.push({ x, label });
  }
  for (const { fromMs, toMs, left, width: own, folded } of pieces) {
    if (folded && left === 0) add(0, formatOffset(fromMs, 1));
    if (folded || own <= 0) continue;
    const pxAMs = own / (toMs - fromMs);
    const stepMs = roundStep(Math.max(0.001, LABEL_PX / pxAMs));
    const first = Math.ceil(fromMs / stepMs);
    // A piece too short to hold a round time is still worth a label.
    if (first * stepMs > toMs) add(left, formatOffset(fromMs, stepMs));
    for (let step = first; step * stepMs <= toMs; step++) {
      add(left + (step * stepMs - fromMs) * pxAMs, formatOffset(step * stepMs, stepMs));
    }
  }
  return ticks;
}
