// An inspection in the terminal.
import { formatCount, formatEndpoint, formatNumber } from '../../model/format.js';
import type { InspectedProcess, Inspection, SocketGroup } from '../../model/snapshot.js';
import { lineWidth, print, printParagraph, styled, wrap, type Style } from '../terminal.js';

/** For one process. A crawler has a group for each of thousands of peers. */
const MAX_GROUPS = 30;
const MAX_SHARERS = 5;
const STATE_WIDTH = 'ESTABLISHED'.length;
/** Narrower than this, a sentence is left to the terminal to break. */
const LEAST_ROOM = 30;

const STYLES: Record<SocketGroup['standing'], Style | undefined> = { stuck: 'red', waiting: 'yellow', fine: undefined };

const placeOf = ({ role, server }: SocketGroup): string =>
  `${role === 'server' ? 'on' : 'to'} ${formatEndpoint(server)}`;

function sharing({ sharedWith }: SocketGroup): string {
  if (sharedWith.length === 0) return '';
  const more = sharedWith.length > MAX_SHARERS ? ' and others' : '';
  return ` Also held by process ${sharedWith.slice(0, MAX_SHARERS).join(', ')}${more}.`;
}

function printGroup(group: SocketGroup, countWidth: number): void {
  const head = `    ${formatNumber(group.count).padStart(countWidth)} ${group.state.padEnd(STATE_WIDTH)}  `;
  const room = lineWidth() - head.length;
  const style = STYLES[group.standing];
  for (const [index, line] of wrap(group.explanation + sharing(group), room < LEAST_ROOM ? Infinity : room).entries()) {
    print(index === 0 ? styled(style, head) : ' '.repeat(head.length), line);
  }
}

/** Those that are held up, and then the largest, in their given order. */
function chosen(groups: readonly SocketGroup[]): SocketGroup[] {
  const weight = ({ standing, state }: SocketGroup): number => (standing === 'fine' ? Number(state === 'LISTEN') : 2);
  const kept = new Set(groups.toSorted((a, b) => weight(b) - weight(a) || b.count - a.count).slice(0, MAX_GROUPS));
  return groups.filter((group) => kept.has(group));
}

export const socketsIn = (groups: readonly SocketGroup[]): number => groups.reduce((sum, { count }) => sum + count, 0);

function printProcess({ pid, name, descriptors, warnings, groups }: InspectedProcess): void {
  const limit = descriptors?.limit ? ` of ${formatNumber(descriptors.limit)}` : '';
  const about = descriptors ? `  process ${pid}, ${formatNumber(descriptors.used)}${limit} descriptors` : '';
  print(styled('bold', name), styled('dim', about));
  for (const warning of warnings) printParagraph(warning, 2, 'red');
  if (groups.length === 0) print('  No TCP socket.');
  const shown = chosen(groups);
  const countWidth = Math.max(...shown.map(({ count }) => formatNumber(count).length));
  for (const [index, group] of shown.entries()) {
    if (index === 0 || placeOf(group) !== placeOf(shown[index - 1]!)) print('  ', styled('cyan', placeOf(group)));
    printGroup(group, countWidth);
  }
  if (shown.length < groups.length) {
    const rest = `${formatCount(socketsIn(groups) - socketsIn(shown), 'more socket')} in ${formatCount(groups.length - shown.length, 'group')}`;
    print(styled('dim', `  And ${rest}: "conntrace inspect --json" has all.`));
  }
  print();
}

export function printSockets({ processes, ports, notes }: Omit<Inspection, 'findings'>): void {
  processes.forEach(printProcess);
  for (const { explanation } of ports) printParagraph(explanation, 0, 'red');
  for (const note of notes) printParagraph(note, 0, 'yellow');
  if (ports.length + notes.length > 0) print();
}
