import { formatDuration } from './format.js';
import type { Finding } from './views.js';

/** `clock` writes a time as its reader expects it. */
export function explainStopped(
  { quietMs, restarted }: NonNullable<Finding['stopped']>,
  clock: (at: string) => string,
): string {
  const restart = restarted ? ` ${restarted.service} started anew at ${clock(restarted.at)}.` : '';
  return `Not seen in the ${formatDuration(quietMs)} of traffic since.${restart}`;
}

/** Those that still happen come first. */
export const currentFirst = (findings: readonly Finding[]): Finding[] =>
  findings.toSorted((a, b) => Number(!!a.stopped) - Number(!!b.stopped));
