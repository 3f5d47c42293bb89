// Times as people type them, and as logs print them. They are UTC unless they name a zone.
import { UsageError } from './errors.js';
import { formatTime } from './format.js';
import { DAY_MS, readDuration, refuse } from './values.js';

const EXPECTED = 'a time such as 2026-03-01T12:00:00Z, 08:00 or yesterday, or a duration ago such as 15m';
const MONTHS = 'january february march april may june july august september october november december'.split(' ');

const WEEKDAY = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? /;
/** In a query string, a plus that was not escaped arrives as a space. */
const ZONE = String.raw`(?: ?(?:z|utc|gmt))?(?:(?: ?([+-])| (?=\d\d:\d\d$))(\d\d?)(?::?([0-5]\d))?)?`;
const CLOCK = new RegExp(
  String.raw`(?:^|(?<=\d)[t:_]|,? (?:at )?)(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?|(?= ?[ap]m))(?: ?([ap])m)?` +
    String.raw`${ZONE}(?= |$)`,
);
const DATES = [
  /^(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)$/,
  /^(?<year>20\d\d)(?<month>\d\d)(?<day>\d\d)$/,
  /^(?<day>\d\d?)[-/ ](?<month>[a-z]{3,})(?:[-/ ](?<year>\d{4}))?$/,
  /^(?<month>[a-z]{3,}) (?<day>\d\d?)(?:,? (?<year>\d{4}))?$/,
];

interface Moment {
  at: number;
  /** A date alone stands for its start, and a clock time alone is on some day. */
  has: 'date' | 'clock' | 'date and clock' | 'instant';
}

function readMoment(given: string, now: number): Moment | undefined {
  const text = given
    .trim()
    .toLowerCase()
    .replace(/\s+/g, ' ')
    .replace(/^\[(.*)]$/, '$1');
  const onCalendar = readCalendar(text.replace(WEEKDAY, ''), now);
  if (onCalendar) return onCalendar;
  const at = text === 'now' ? now : (readUnixTime(text, now) ?? readAgo(text, now));
  return at === undefined ? undefined : { at, has: 'instant' };
}

function readAgo(text: string, now: number): number | undefined {
  const span = text
    .replace(/^(?:now ?)?- ?(?=\d.*[a-z])/, '')
    .replace(/^(?:last|past) (\d)?/, (_, digit = '1') => digit as string)
    .replace(/ ago$/, '');
  const ms = readDuration(span);
  // Further back than this, a Date cannot go.
  return ms === undefined || ms > 8e15 ? undefined : now - ms;
}

/** In seconds, or in the milliseconds of JavaScript, the microseconds of Jaeger or the nanoseconds of OTLP. */
function readUnixTime(text: string, now: number): number | undefined {
  const [, mark, number, digits] = /^(@?)((\d{10}(?:\d{3}){0,3})(?:\.\d+)?)$/.exec(text) ?? [];
  if (digits === undefined) return undefined;
  const at = Number(number) * 10 ** (13 - digits.length);
  // Ten digits could also be a duration of 12 to 115 days in milliseconds. Whole days, or a date far ahead, suggest
  // that.
  const isDuration = digits.length === 10 && (Number(number) % DAY_MS === 0 || at > now + 365 * DAY_MS);
  return isDuration && !mark ? undefined : at;
}

function readCalendar(text: string, now: number): Moment | undefined {
  const clock = CLOCK.exec(text);
  if (!clock) {
    const at = readDate(text.replace(/ ?(?:z|utc|gmt)$/, ''), now);
    return at === undefined ? undefined : { at, has: 'date' };
  }
  const [, hour, minute = 0, second = 0, fraction = '', half, sign, zoneHour = 0, zoneMinute = 0] = clock;
  if (Number(hour) > (half ? 12 : 24) || Number(minute) > 59 || Number(second) > 60 || Number(zoneHour) > 23) {
    return undefined;
  }
  const hours = half ? (Number(hour) % 12) + (half === 'p' ? 12 : 0) : Number(hour);
  const sinceMidnight = ((hours * 60 + Number(minute)) * 60 + Number(second)) * 1000;
  const ms = Number(fraction.padEnd(3, '0').slice(0, 3));
  const offset = (sign === '-' ? -1 : 1) * (Number(zoneHour) * 60 + Number(zoneMinute)) * 60_000;
  const date = text.replace(CLOCK, '').trim();
  const day = sinceMidnight > DAY_MS ? undefined : readDate(date || 'today', now + offset);
  return day === undefined
    ? undefined
    : { at: day + sinceMidnight + ms - offset, has: date ? 'date and clock' : 'clock' };
}

/** The start of that day. Without a year, the latest such day. */
function readDate(text: string, now: number): number | undefined {
  const daysOn = ['yesterday', 'today', 'tomorrow'].indexOf(text) - 1;
  if (daysOn >= -1) return (Math.floor(now / DAY_MS) + daysOn) * DAY_MS;
  const { year, month, day } = DATES.map((form) => form.exec(text)).find(Boolean)?.groups ?? {};
  if (month === undefined) return undefined;
  const monthIndex = /\d/.test(month) ? Number(month) - 1 : MONTHS.findIndex((each) => each.startsWith(month));
  const dayIn = (number: number): number => new Date(0).setUTCFullYear(number, monthIndex, Number(day));
  const thisYear = new Date(now).getUTCFullYear();
  const at = dayIn(year ? Number(year) : thisYear - Number(dayIn(thisYear) > now));
  // A Date takes 30 February as a day in March.
  return new Date(at).getUTCMonth() === monthIndex ? at : undefined;
}

function parseMoment(text: string, name: string, now: number): Moment {
  const moment = readMoment(text, now);
  if (moment) return moment;
  if (/^\s*\d\d?[-/.]\d\d?[-/.]\d{2,4}\b/.test(text)) refuse(name, EXPECTED, text, 'Put the year first.');
  const namesZone = /:\d\d.* (?![ap]m|utc|gmt)[a-z]{2,5}\b/i.test(text);
  return refuse(name, EXPECTED, text, namesZone ? 'Give a zone as its offset, such as +01:00.' : '');
}

/** A clock time that is still to come today means yesterday's. */
const startOf = ({ at, has }: Moment, now: number): number => (has === 'clock' && at > now ? at - DAY_MS : at);

/** Epoch milliseconds. */
export const parseTime = (text: string, name: string, now: number): number =>
  startOf(parseMoment(text, name, now), now);

/** The two ends of a span, each as its text and its name. The end is read in the light of the start. */
export function parseSpan(start: [string, string], end: [string, string], now: number): [number, number] {
  const [first, last] = [parseMoment(...start, now), parseMoment(...end, now)];
  const from = startOf(first, now);
  let to = last.at;
  if (last.has === 'date' && from >= to && from < to + DAY_MS) to += DAY_MS - 1;
  if (last.has === 'clock' && first.has.includes('clock')) {
    const next = to + Math.ceil((from - to) / DAY_MS) * DAY_MS;
    // 23:00 to 01:00 passes midnight, but 09:00 to 08:00 is a mistake.
    const passesMidnight = Math.floor(next / DAY_MS) > Math.floor(from / DAY_MS);
    to = passesMidnight && next - from > DAY_MS * 0.75 ? next - DAY_MS : next;
  }
  if (from <= to) return [from, to];
  throw new UsageError(
    `${start[1]} must not be later than ${end[1]}, but they are ${formatTime(from)} and ${formatTime(to)}. Swap them?`,
  );
}
