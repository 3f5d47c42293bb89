import { formatCount, printable } from '../../../src/model/format.js';
import type { Timeline, TimelineEvent } from '../../../src/model/views.js';
import { explanationOf, route } from '../lib/text.js';

/** Events in aligned columns. */
export function logLines(events: readonly TimelineEvent[]): string[] {
  const offsets = events.map(({ offsetMs }) => `${offsetMs.toFixed(3)} ms`);
  const numbers = events.map(({ exchange }) => (exchange === undefined ? '' : `#${exchange}`));
  const widest = (texts: string[]): number => texts.reduce((most, { length }) => Math.max(most, length), 0);
  const [offsetWidth, numberWidth] = [widest(offsets), widest(numbers)];
  return events.map(({ type, summary }, index) =>
    [
      offsets[index]!.padStart(offsetWidth),
      numbers[index]!.padEnd(numberWidth),
      type.padEnd(10),
      printable(summary),
    ].join(' '),
  );
}

/** The whole connection as text, for a ticket or a chat. */
export function logOf(timeline: Timeline): string {
  const { id, service, protocol, openedAt, requests, exchanges, gaps } = timeline;
  const shown = exchanges.length < requests ? `, ${exchanges.length} of them below` : '';
  return [
    printable(explanationOf(timeline)),
    printable(`${id}  ${service}  ${protocol}  ${route(timeline)}`),
    `Opened ${openedAt}; ${formatCount(requests, 'request')}${shown}${gaps > 0 ? `; ${formatCount(gaps, 'record')} dropped` : ''}`,
    '',
    ...logLines(timeline.events),
    '',
  ].join('\n');
}
