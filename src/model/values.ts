// Values as people type them, in flags, variables and query strings. `name` is what an error calls the value.
import { UsageError } from './errors.js';
import { nearest, plainly } from './nearest.js';
import { echo } from './secrets.js';

export const DAY_MS = 86_400_000;

const unit = (value: number, names: string): [string, number][] => names.split(' ').map((name) => [name, value]);

const DURATION_UNITS = new Map([
  ...unit(1, 'ms msec msecs millis millisecond milliseconds'),
  ...unit(1000, 's sec secs second seconds'),
  ...unit(60_000, 'm min mins minute minutes'),
  ...unit(3_600_000, 'h hr hrs hour hours'),
  ...unit(DAY_MS, 'd day days'),
  ...unit(7 * DAY_MS, 'w wk wks week weeks'),
  ...unit(30 * DAY_MS, 'mo month months'),
  ...unit(365 * DAY_MS, 'y yr year years'),
]);

const SIZE_UNITS = new Map([
  ['', 1],
  ...unit(1, 'b byte bytes'),
  ...['kilo', 'mega', 'giga', 'tera'].flatMap((prefix, index) => {
    const short = prefix[0]!;
    return unit(1024 ** (index + 1), `${short} ${short}b ${short}i ${short}ib ${prefix}byte ${prefix}bytes`);
  }),
]);

const NUMBER = String.raw`(\d+(?:\.\d+)?|\.\d+)`;
const BARE = new RegExp(`^${NUMBER}$`);
const AMOUNT = new RegExp(String.raw`^${NUMBER}\s*([a-z]*)$`);
const DURATION_PART = new RegExp(String.raw`${NUMBER}\s*([a-z]+)(?:,?\s*(?:and )?(?=[\d.])|$)`, 'gy');
const MAX_SUGGESTIONS = 4;

export function refuse(name: string, expected: string, given: unknown, advice = ''): never {
  const shown = echo(String(given));
  throw new UsageError(
    `${name} must be ${expected}, not ${typeof given === 'string' ? `"${shown}"` : shown}${advice && `. ${advice}`}`,
  );
}

export const isNoLimit = (text: string): boolean => /^(-1|none|never|unlimited|forever)$/i.test(text.trim());

/** The value of a number that has no unit. */
export const bareNumber = (text: string): number | undefined => (BARE.test(text.trim()) ? Number(text) : undefined);

/** `10,000` and `10_000` as `10000`. */
const ungrouped = (text: string): string =>
  text.trim().replace(/^[1-9]\d{0,2}(?:[,_]\d{3})+(?=$|\s*b)/i, (digits) => digits.replace(/\D/g, ''));

/** Rounds to a whole number, but never down to 0, which often means no limit. */
function whole(value: number): number | undefined {
  const rounded = value > 0 ? Math.max(1, Math.round(value)) : value;
  return Number.isSafeInteger(rounded) ? rounded : undefined;
}

/** Milliseconds from `1500`, `1h30m`, `30 days`, `an hour` or `PT30S`. */
export function readDuration(given: string): number | undefined {
  const bare = bareNumber(given);
  if (bare !== undefined) return whole(bare);
  // In ISO 8601, an M before the T is months.
  const fromIso = (_: string, date: string, time = ''): string => date.replace('m', 'mo') + time;
  const text = given
    .trim()
    .toLowerCase()
    .replace(/^an? /, '1')
    .replace(/^p([\d.ymwd]*)(?:t([\d.hms]+))?$/, fromIso);
  let [ms, read, larger] = [0, 0, Infinity];
  for (const [part, amount, name] of text.matchAll(DURATION_PART)) {
    const scale = DURATION_UNITS.get(name!);
    if (!scale || scale >= larger) return undefined;
    [ms, read, larger] = [ms + Number(amount) * scale, read + part.length, scale];
  }
  return read > 0 && read === text.length ? whole(ms) : undefined;
}

/** Milliseconds, or -1 for no limit. */
export const parseDuration = (text: string, name: string): number =>
  isNoLimit(text) ? -1 : (readDuration(text) ?? refuse(name, 'a duration such as 500ms, 1.5s or 1h30m', text));

/** Says how a number without a unit is read, where it is so small that seconds were probably meant. */
export function missingUnit(text: string, name: string): string | undefined {
  const number = bareNumber(text);
  if (!number || number >= 1000) return undefined;
  return `${name} ${number} is read as ${whole(number)} ms. For seconds, write ${number}s.`;
}

/** Bytes, or -1 for no limit. */
export function parseSize(text: string, name: string): number {
  if (isNoLimit(text)) return -1;
  const [, amount, suffix = ''] = AMOUNT.exec(ungrouped(text).toLowerCase()) ?? [];
  const bytes = whole(Number(amount) * (SIZE_UNITS.get(suffix) ?? NaN));
  return bytes ?? refuse(name, 'a size such as 8192, 8KB or 1GB', text);
}

export const readInteger = (text: string): number => (/^-?\d+$/.test(ungrouped(text)) ? Number(ungrouped(text)) : NaN);

export function parseInteger(text: string, name: string, min: number, max: number): number {
  const value = readInteger(text);
  return value >= min && value <= max ? value : refuse(name, `a whole number from ${min} to ${max}`, text);
}

/** Linux's greatest pid_max. */
const MAX_PID = 2 ** 22;

export const parsePid = (text: string, name: string): number => parseInteger(text, name, 1, MAX_PID);

export function parseBoolean(text: string, name: string): boolean {
  if (/^(1|true|yes|y|on)$/i.test(text.trim())) return true;
  if (/^(0|false|no|n|off)$/i.test(text.trim())) return false;
  return refuse(name, 'true or false', text);
}

/** Other names for a choice, wherever that choice is offered. */
const ALIASES = new Map([
  ['warn', 'warning'],
  ['warnings', 'warning'],
  ['err', 'error'],
  ['errors', 'error'],
  ['md', 'markdown'],
  ['txt', 'text'],
  ['table', 'text'],
  ['ndjson', 'jsonl'],
  ['jsonlines', 'jsonl'],
  ['true', 'on'],
  ['false', 'off'],
  ['pcap', 'capture'],
  ['idle', 'idle_keep_alive'],
]);

/** Case and punctuation do not count. */
export function parseChoice<T extends string>(text: string, name: string, choices: readonly T[]): T {
  const wanted = plainly(text);
  const chosen = choices.find((choice) => plainly(choice) === wanted || choice === ALIASES.get(wanted));
  if (chosen !== undefined) return chosen;
  const near = nearest(text, choices);
  const advice = near.length > 0 && near.length <= MAX_SUGGESTIONS ? `Did you mean ${near.join(' or ')}?` : '';
  return refuse(name, `one of ${choices.join(', ')}`, text, advice);
}

export function parsePattern(text: string, name: string): RegExp {
  try {
    return new RegExp(text);
  } catch {
    return refuse(name, 'a regular expression', text, /(^|[/*])\*/.test(text) ? 'Write .* for any text.' : '');
  }
}

export interface Address {
  host: string;
  port: number;
}

const DEFAULT_PORTS = new Map([
  ...unit(80, 'http ws'),
  ...unit(443, 'https wss'),
  ...unit(8009, 'ajp'),
  ...unit(6379, 'redis rediss'),
  ...unit(5432, 'postgres postgresql'),
  ...unit(3306, 'mysql'),
]);

function readAddress(text: string): Address | undefined {
  const match = /^(?:(?:\[([^\]@]+)\]|([^:/@\s]*)):)?(\d{1,5})$/.exec(text);
  if (!match || Number(match[3]) > 65_535) return undefined;
  return { host: match[1] ?? (match[2] === '*' ? '0.0.0.0' : match[2] || '127.0.0.1'), port: Number(match[3]) };
}

/** `[HOST:]PORT`, with an IPv6 host in brackets, or a URL's host and port. A bare port means loopback. */
export function parseAddress(given: string, name: string): Address {
  let text = given.trim();
  if (text.includes('://') && URL.canParse(text) && !hasStrayUserinfo(new URL(text))) {
    const { protocol, hostname, port } = new URL(text);
    text = `${hostname}:${port || DEFAULT_PORTS.get(protocol.slice(0, -1))}`;
  }
  return readAddress(text) ?? refuse(name, '[HOST:]PORT, such as 8080 or 127.0.0.1:8080', given);
}

/** In `http://me:12/3@host` the user has become the host, since the password's slash is not escaped. */
const hasStrayUserinfo = ({ pathname, search, hash }: URL): boolean => /[^/]@/.test(pathname + search + hash);

/**
 * A URL, or `[HOST:]PORT` for plain HTTP, or for HTTPS on port 443. A URL whose credentials leave its host in doubt is
 * refused.
 */
export function readUrl(given: string): URL | undefined {
  const text = given.trim();
  const [authority = '', path = ''] = text.includes('://') ? [] : text.split(/(?=\/)(.*)/s);
  const address = readAddress(authority);
  const host = address?.host.includes(':') ? `[${address.host}]` : address?.host;
  const full = address ? `${address.port === 443 ? 'https' : 'http'}://${host}:${address.port}${path}` : text;
  const url = full.includes(':/') && URL.canParse(full) ? new URL(full) : undefined;
  return url?.hostname && !hasStrayUserinfo(url) ? url : undefined;
}

export function parseHttpUrl(text: string, name: string, example: string): URL {
  const url = readUrl(text);
  return url && /^https?:$/.test(url.protocol) ? url : refuse(name, `a URL such as ${example}`, text);
}

export const kebabCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
