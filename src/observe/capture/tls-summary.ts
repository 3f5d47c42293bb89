import { DECRYPTIONS, type Decryption } from '../../model/decryption.js';
import { formatCount, formatNumber } from '../../model/format.js';

/** How many TLS connections were decrypted, and why the others were not. `hasKeys`: any at all were given. */
export function tlsSummaryOf(counts: ReadonlyMap<Decryption, number>, hasKeys: boolean): string[] {
  const total = [...counts.values()].reduce((sum, count) => sum + count, 0);
  if (total === 0) return [];
  const all = formatCount(total, 'TLS connection');
  if (!hasKeys) return ['', `The requests in ${all} are encrypted. To read them, give a key log with --keylog FILE.`];

  const rows = [...counts].filter(([result]) => result !== 'decrypted').sort(([, a], [, b]) => b - a);
  const width = formatNumber(total).length;
  return [
    '',
    `Decrypted ${formatNumber(counts.get('decrypted') ?? 0)} of ${all}.`,
    ...rows.map(([result, count]) => `  ${formatNumber(count).padStart(width)}  ${DECRYPTIONS[result]}`),
  ];
}
