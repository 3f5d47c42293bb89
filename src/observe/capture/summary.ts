// What an import says when it is over.
import { CAUSES } from '../../model/causes.js';
import { formatCount, formatDuration, formatNumber, formatTime } from '../../model/format.js';
import { FLOW_LIMITS } from './flow-table.js';
import type { Tally } from './tally.js';
import { tlsSummaryOf } from './tls-summary.js';

/** The totals, then a line for each cause, the commonest first. */
export function summaryOf(tally: Tally): string[] {
  const { connections, requests, packets, start, end } = tally;
  if (packets === 0) return ['The capture holds no packets. Check the interface and the filter that it was made with.'];
  const span = `${formatCount(packets, 'packet')} (${formatDuration(end - start)} from ${formatTime(start)})`;
  if (connections === 0) {
    const reason = tally.tcpPackets === 0 ? 'none is TCP' : 'none opens a connection, carries data or shows who closed';
    return [`Found no connection in ${span}: ${reason}.`];
  }

  const rows = [...tally.causes]
    .sort(([, a], [, b]) => b - a)
    .map(([cause, count]) => ({ count, name: cause as string, label: CAUSES[cause].label }));
  const open = tally.stillOpen + tally.evicted;
  if (open > 0) rows.push({ count: open, name: 'open', label: 'still open when the capture ended' });
  const countWidth = formatNumber(connections).length;
  const nameWidth = Math.max(...rows.map(({ name }) => name.length));
  return [
    `Imported ${formatCount(connections, 'connection')} and ${formatCount(requests, 'request')} from ${span}.`,
    '',
    ...rows.map(
      ({ count, name, label }) => `  ${formatNumber(count).padStart(countWidth)}  ${name.padEnd(nameWidth)}  ${label}`,
    ),
    ...tlsSummaryOf(tally.decryptions, !!tally.keys?.size),
  ];
}

/** What the capture could not show, and how to make one that does. */
export function warningsOf({ shortPackets, withGaps, unknownLinkTypes, evicted }: Tally): string[] {
  const warnings = Array.from(
    unknownLinkTypes,
    ([linkType, count]) =>
      `Skipped ${formatCount(count, 'packet')} of link type ${linkType}, which is not read. Capture with: tcpdump -i any`,
  );
  if (shortPackets > 0) {
    warnings.push(
      `The snap length cut ${formatCount(shortPackets, 'packet')} short, so requests may be missing. ` +
        'Capture whole packets with: tcpdump -s 0',
    );
  } else if (withGaps > 0) {
    warnings.push(
      `The capture missed bytes of ${formatCount(withGaps, 'connection')}; timelines mark each gap. ` +
        'Capture both directions, and if tcpdump reports dropped packets, give it a larger buffer: -B 65536',
    );
  }
  if (evicted > 0) {
    warnings.push(
      `More than ${formatNumber(FLOW_LIMITS.openFlows)} connections were open at once. ` +
        `The ${formatNumber(evicted)} that had been silent longest are shown as open as of then.`,
    );
  }
  return warnings;
}
