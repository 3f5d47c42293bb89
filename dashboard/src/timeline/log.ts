import { formatCount, printable } from '../../../src/model/format.js';
import { eventName, eventsOf } from '../../../src/model/phases.js';
import type { Role } from '../../../src/model/terms.js';
import type { Request, Timeline, TimelineEvent } from '../../../src/model/views.js';
import { endsText, explanationOf, requestLine } from '../lib/text.js';

const LOG_LINES = 200;
const LEAD_LINES = 4;

/** The events that the page lists: from just before that request's first, or else the last ones. */
export function logWindow(events: readonly TimelineEvent[], request: number | undefined): TimelineEvent[] {
  const first = request === undefined ? -1 : events.findIndex(({ exchange }) => exchange === request);
  if (first < 0 || events.length <= LOG_LINES) return events.slice(-LOG_LINES);
  const from = Math.max(0, first - LEAD_LINES);
  return events.slice(from, from + LOG_LINES);
}

/** Events in aligned columns. */
export function logLines(events: readonly TimelineEvent[], role: Role): string[] {
  const offsets = events.map(({ offsetMs }) => `${offsetMs.toFixed(3)} ms`);
  const numbers = events.map(({ exchange }) => (exchange === undefined ? '' : `#${exchange}`));
  const widest = (texts: string[]): number => texts.reduce((most, { length }) => Math.max(most, length), 0);
  const [offsetWidth, numberWidth] = [widest(offsets), widest(numbers)];
  return events.map(({ type, summary }, index) =>
    [
      offsets[index]!.padStart(offsetWidth),
      numbers[index]!.padEnd(numberWidth),
      eventName(type, role).padEnd(11),
      printable(summary),
    ].join(' '),
  );
}

/** The whole connection as text, for a ticket or a chat. */
export function logOf(timeline: Timeline, focus?: Request | null): string {
  const { id, service, protocol, openedAt, requests, exchanges, gaps } = timeline;
  const shown = exchanges.length < requests ? `, ${exchanges.length} of them below` : '';
  return [
    ...(focus ? [`Request ${focus.number}, ${requestLine(focus)}: ${printable(focus.explanation)}`] : []),
    printable(explanationOf(timeline)),
    printable(`${id}  ${service}  ${protocol}  ${endsText(timeline)}`),
    timeline.lowerBounds
      ? 'From a snapshot, which knows neither its opening nor its requests'
      : `Opened ${openedAt}; ${formatCount(requests, 'request')}${shown}${gaps > 0 ? `; ${formatCount(gaps, 'record')} dropped` : ''}`,
    '',
    ...logLines(eventsOf(timeline), timeline.role),
    '',
  ].join('\n');
}
