// The flag of the commands that end with the doctor's findings. It does without the doctor, which is slow to load.
import { Option, type OptionValues } from 'commander';
import { DEFAULT_STUCK_AFTER_MS } from '../lifecycle/index.js';
import { formatTimeout } from '../model/format.js';
import { parseDuration, refuse } from '../model/values.js';

export const stuckOption = (): Option =>
  new Option(
    '--stuck-after <duration>',
    `how long something must linger to count as stuck (default: ${formatTimeout(DEFAULT_STUCK_AFTER_MS)})`,
  );

export function stuckAfterFrom({ stuckAfter }: OptionValues): number {
  if (stuckAfter === undefined) return DEFAULT_STUCK_AFTER_MS;
  const ms = parseDuration(stuckAfter, '--stuck-after');
  return ms > 0 ? ms : refuse('--stuck-after', 'a duration above 0, such as 5s', stuckAfter);
}
