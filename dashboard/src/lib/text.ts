import { CAUSES } from '../../../src/model/causes.js';
import { formatEnds, formatNumber, formatRequest, printable } from '../../../src/model/format.js';
import { roughly } from '../../../src/model/groups.js';
import type { CloseCause, WaitingState } from '../../../src/model/terms.js';
import type { Connection } from '../../../src/model/views.js';
import { STATES } from '../../../src/model/waiting.js';

const pad = (value: number, digits = 2): string => String(value).padStart(digits, '0');

/** In the reader's zone, with the date unless it is today. */
export function clockTime(time: string | number, now = new Date()): string {
  const date = new Date(time);
  const clock = `${pad(date.getHours())}:${pad(date.getMinutes())}:${pad(date.getSeconds())}`;
  if (date.toDateString() === now.toDateString()) return clock;
  return `${date.getFullYear()}-${pad(date.getMonth() + 1)}-${pad(date.getDate())} ${clock}`;
}

/** A sentence gives its times in UTC, and the page in the reader's zone. */
export const withLocalTimes = (text: string): string =>
  text.replace(/\b\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z/g, (time) => clockTime(time));

/** With a tilde where it is scaled up from a sample. */
export const figure = (count: number, estimated: boolean): string =>
  estimated && count > 0 ? `~${formatNumber(roughly(count))}` : formatNumber(count);

/** A CSS length from a fraction. */
export const percent = (fraction: number): string => `${(fraction * 100).toFixed(3)}%`;

export const requestLine = (request: { method: string | null; path: string | null }): string =>
  printable(formatRequest(request, 'unreadable request'));

export const endsText = (connection: Connection): string => printable(formatEnds(connection));

export const explanationOf = ({ close, waiting }: Connection): string =>
  close?.explanation ?? waiting?.explanation ?? 'It is open. What it waits for is not known.';

// A newer recorder may have written a cause or a state that this page does not know.
export const causeLabel = (cause: CloseCause): string => CAUSES[cause]?.label ?? cause;
export const isRoutineCause = (cause: CloseCause): boolean => CAUSES[cause]?.routine ?? false;
export const stateLabel = (state: WaitingState | null): string =>
  state === null ? 'state unknown' : (STATES[state]?.label ?? state);
