// What an import says when it is over.
import { CAUSES } from '../../model/causes.js';
import { formatCount, formatDuration, formatNumber, formatTime } from '../../model/format.js';
import { SIDES } from '../../model/terms.js';
import { FLOW_LIMITS } from './flow-table.js';
import type { Tally } from './tally.js';
import { tlsSummaryOf } from './tls-summary.js';

export const NO_PACKETS = 'The capture holds no packets. Check the interface and the filter that it was made with.';
const MAX_KINDS = 8;
const ONE_WAY = { client: 'their statuses are unknown', server: 'their requests have only a status' };

/** The totals, then a line for each cause, the commonest first. */
export function summaryOf(tally: Tally, files = 1): string[] {
  const { connections, requests, packets, start, end } = tally;
  if (packets === 0) return [NO_PACKETS];
  const when = isUntimed(tally) ? 'no timestamps' : `${formatDuration(end - start)} from ${formatTime(start)}`;
  const span = `${formatCount(packets, 'packet')}${files > 1 ? ` in ${formatNumber(files)} files` : ''} (${when})`;
  if (connections === 0) return [`Found no connection in ${span}: ${whyNone(tally)}.`, ...skippedLines(tally)];

  const rows = [...tally.causes]
    .sort(([, a], [, b]) => b - a)
    .map(([cause, count]) => ({ count, name: cause as string, label: CAUSES[cause].label }));
  const open = tally.stillOpen + tally.evicted;
  if (open > 0) rows.push({ count: open, name: 'open', label: 'still open when the capture ended' });
  if (tally.interrupted > 0) {
    rows.push({ count: tally.interrupted, name: 'open', label: 'last seen before a break in the capture' });
  }
  const countWidth = formatNumber(connections).length;
  const nameWidth = Math.max(...rows.map(({ name }) => name.length));
  return [
    `Imported ${formatCount(connections, 'connection')} and ${formatCount(requests, 'request')} from ${span}.`,
    '',
    ...rows.map(
      ({ count, name, label }) => `  ${formatNumber(count).padStart(countWidth)}  ${name.padEnd(nameWidth)}  ${label}`,
    ),
    ...tlsSummaryOf(tally.decryptions, !!tally.keys?.size),
    ...skippedLines(tally),
  ];
}

const isUntimed = ({ packets, end }: Tally): boolean => packets > 0 && end === 0;
const hidingTcp = ({ skipped }: Tally): boolean => [...skipped.values()].some(({ mayHideTcp }) => mayHideTcp);

function whyNone(tally: Tally): string {
  if (tally.tcpPackets > 0) return 'none opens a connection, carries data or shows who closed';
  return hidingTcp(tally) ? 'no TCP could be read in them' : 'none is TCP';
}

/** A line for each kind: first those that may hide TCP, then the commonest. */
function skippedLines({ skipped }: Tally): string[] {
  const kinds = [...skipped.values()].sort((a, b) => +b.mayHideTcp - +a.mayHideTcp || b.packets - a.packets);
  if (kinds.length === 0) return [];
  const sum = (some: typeof kinds): number => some.reduce((total, { packets }) => total + packets, 0);
  const rows = kinds.slice(0, MAX_KINDS).map(({ packets, name, mayHideTcp }) => ({
    packets,
    name: mayHideTcp ? `${name}: may hold TCP` : name,
  }));
  const rest = kinds.slice(MAX_KINDS);
  if (rest.length > 0) rows.push({ packets: sum(rest), name: `of ${formatCount(rest.length, 'other kind')}` });
  const width = formatNumber(sum(kinds)).length;
  return [
    '',
    `Passed over ${formatCount(sum(kinds), 'packet')}.`,
    ...rows.map(({ packets, name }) => `  ${formatNumber(packets).padStart(width)}  ${name}`),
  ];
}

/** What the capture could not show, and how to make one that does. */
export function warningsOf(tally: Tally): string[] {
  const { shortPackets, withGaps, evicted, oneWay } = tally;
  const warnings = timeWarnings(tally);
  for (const side of SIDES) {
    if (oneWay[side] === 0) continue;
    warnings.push(
      `The capture has only the ${side}'s packets of ${formatCount(oneWay[side], 'connection')}, so ${ONE_WAY[side]}. ` +
        'Filter by "port" or "host" without "src" or "dst", and capture where both directions pass.',
    );
  }
  if (shortPackets > 0) {
    warnings.push(
      `The snap length cut ${formatCount(shortPackets, 'packet')} short, so requests may be missing. ` +
        'Capture whole packets with: tcpdump -s 0',
    );
  } else if (withGaps > 0) {
    warnings.push(
      `The capture missed bytes of ${formatCount(withGaps, 'connection')}; timelines mark each gap. ` +
        'If tcpdump reports dropped packets, give it a larger buffer: -B 65536',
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

function timeWarnings(tally: Tally): string[] {
  if (isUntimed(tally)) {
    return ['The capture has no timestamps. Every duration shows as zero, and no timeout can be recognised.'];
  }
  if (!tally.rewinds) return [];
  const { count, packet, byMs } = tally.rewinds;
  const more = count > 1 ? `, and at ${formatCount(count - 1, 'later place')}` : '';
  return [
    `Time runs backwards by ${formatDuration(byMs)} at packet ${formatNumber(packet)}${more}. ` +
      'A connection that spans such a break may show as two. ' +
      'If files were joined, name them instead, in any order: conntrace import FILE...',
  ];
}
