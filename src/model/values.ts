// Values as people type them, in flags, variables and query strings. `name` is what an error calls the value.
import { UsageError } from './errors.js';

const DURATION_UNITS = new Map([
  ['', 1],
  ['ms', 1],
  ['s', 1000],
  ['m', 60_000],
  ['min', 60_000],
  ['h', 3_600_000],
  ['d', 86_400_000],
]);

const SIZE_UNITS = new Map([
  ['', 1],
  ['b', 1],
  ...['k', 'm', 'g', 't'].flatMap((prefix, index) =>
    ['', 'b', 'ib'].map((suffix): [string, number] => [prefix + suffix, 1024 ** (index + 1)]),
  ),
]);

export function refuse(name: string, expected: string, given: unknown): never {
  throw new UsageError(`${name} must be ${expected}, not ${typeof given === 'string' ? `"${given}"` : String(given)}`);
}

function scaled(text: string, units: Map<string, number>): number | undefined {
  if (text.trim() === '-1') return -1;
  const match = /^(\d+(?:\.\d+)?|\.\d+) ?([a-z]*)$/.exec(text.trim().toLowerCase());
  const unit = match && units.get(match[2]!);
  const value = unit ? Math.round(Number(match[1]) * unit) : undefined;
  return Number.isSafeInteger(value) ? value : undefined;
}

/** Milliseconds, or -1 for no limit. */
export const parseDuration = (text: string, name: string): number =>
  scaled(text, DURATION_UNITS) ?? refuse(name, 'a duration such as 1500, 1.5s or 2m', text);

/** Bytes, or -1 for no limit. */
export const parseSize = (text: string, name: string): number =>
  scaled(text, SIZE_UNITS) ?? refuse(name, 'a size such as 8192, 8KB or 1GB', text);

export function parseInteger(text: string, name: string, min: number, max: number): number {
  const value = /^-?\d+$/.test(text.trim()) ? Number(text) : NaN;
  return value >= min && value <= max ? value : refuse(name, `a whole number from ${min} to ${max}`, text);
}

export function parseBoolean(text: string, name: string): boolean {
  if (/^(1|true|yes|on)$/i.test(text.trim())) return true;
  if (/^(0|false|no|off)$/i.test(text.trim())) return false;
  return refuse(name, 'true or false', text);
}

export function parseChoice<T extends string>(text: string, name: string, choices: readonly T[]): T {
  const wanted = text.trim().toLowerCase();
  return (
    choices.find((choice) => choice.toLowerCase() === wanted) ?? refuse(name, `one of ${choices.join(', ')}`, text)
  );
}

export function parsePattern(text: string, name: string): RegExp {
  try {
    return new RegExp(text);
  } catch {
    return refuse(name, 'a regular expression', text);
  }
}

/** Epoch milliseconds from an ISO 8601 time (UTC unless it names a zone), or from a duration before `now`. */
export function parseTime(text: string, name: string, now: number): number {
  const ago = scaled(text, DURATION_UNITS);
  if (ago !== undefined && ago >= 0) return now - ago;
  const iso = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i.exec(text.trim());
  const time = iso ? Date.parse(`${iso[1]}T${iso[2] ?? '00:00'}${iso[3]?.toUpperCase() ?? 'Z'}`) : NaN;
  // Date.parse takes 30 February as a day in March.
  const real = !Number.isNaN(time) && new Date(iso![1]!).toISOString().startsWith(iso![1]!);
  return real ? time : refuse(name, 'a time such as 2026-03-01T12:00:00Z, or a duration ago such as 15m', text);
}

export interface Address {
  host: string;
  port: number;
}

/** `[HOST:]PORT`, with an IPv6 host in brackets. A bare port means loopback. */
export function parseAddress(text: string, name: string): Address {
  const match = /^(?:(?:\[([^\]]+)\]|([^:/\s]*)):)?(\d{1,5})$/.exec(text.trim());
  if (!match || Number(match[3]) > 65_535) return refuse(name, '[HOST:]PORT, such as 8080 or 127.0.0.1:8080', text);
  return { host: match[1] ?? (match[2] || '127.0.0.1'), port: Number(match[3]) };
}

export const kebabCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
