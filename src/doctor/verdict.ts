// What the terminal and Markdown both say around the findings.
import { formatCount, formatNumber } from '../model/format.js';
import type { Report } from './diagnose.js';

export const moreThan = (examples: readonly string[], count: number): string =>
  count > examples.length ? ` and ${formatNumber(count - examples.length)} more` : '';

/** What was found and what was checked, in a sentence or two. */
export function verdict({ findings, checked: { connections, requests, rules, skipped } }: Report): string {
  if (connections === 0) return 'There is no connection to check.';
  const counts = (['error', 'warning'] as const).flatMap((severity) => {
    const { length } = findings.filter((finding) => finding.severity === severity);
    return length === 0 ? [] : formatCount(length, severity);
  });
  const scope = `${formatCount(connections, 'connection')} and ${formatCount(requests, 'request')}`;
  const found = counts.length === 0 ? 'No problem found' : `Found ${counts.join(' and ')}`;
  const leftOut = `${formatCount(skipped, 'older connection')} to further servers went unchecked: narrow the time with --until.`;
  return `${found} in ${scope}, checked against ${rules.length} rules.${skipped > 0 ? ` ${leftOut}` : ''}`;
}
