import { plainAddress } from './addresses.js';
import type { Endpoint, Side } from './terms.js';

/** A measured time: "0.42 ms", "870 ms", "5.0 s", "40 s", "3 min 5 s", "2 h 10 min". */
export function formatDuration(ms: number): string {
  if (ms < 0.995) return `${Math.max(0, ms).toFixed(2)} ms`;
  if (ms < 9.95) return `${ms.toFixed(1)} ms`;
  if (ms < 999.5) return `${Math.round(ms)} ms`;
  if (ms < 9950) return `${(ms / 1000).toFixed(1)} s`;
  const seconds = Math.round(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 3600) return twoUnits(seconds, 60, 'min', 's');
  const minutes = Math.round(seconds / 60);
  if (minutes < 2880) return twoUnits(minutes, 60, 'h', 'min');
  return twoUnits(Math.round(minutes / 60), 24, 'd', 'h');
}

/** A configured time, exactly: "250 ms", "1.5 s", "300 s", "2 h". */
export function formatTimeout(ms: number): string {
  if (ms < 1000) return `${ms} ms`;
  return ms % 3_600_000 === 0 ? `${ms / 3_600_000} h` : `${ms / 1000} s`;
}

/** "1 byte", "8,192 bytes", "64 KB", "1.5 MB", in powers of 1024. */
export function formatBytes(bytes: number): string {
  if (bytes < 10_240) return formatCount(bytes, 'byte');
  const units = ['KB', 'MB', 'GB', 'TB'];
  const power = Math.min(units.length, Math.floor(Math.log2(bytes) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power - 1]}`;
}

export const formatNumber = (value: number): string => String(value).replace(/\B(?=(\d{3})+$)/g, ',');

export const formatCount = (count: number, noun: string, plural = `${noun}s`): string =>
  `${formatNumber(count)} ${count === 1 ? noun : plural}`;

/** Never 0% or 100% unless it is so. */
export function formatShare(part: number, whole: number): string {
  const percent = whole === 0 ? 0 : Math.round((part / whole) * 100);
  if (percent === 0 && part > 0) return '<1%';
  return percent === 100 && part < whole ? '>99%' : `${percent}%`;
}

export function formatEndpoint({ address, port }: Endpoint): string {
  if (port === null) return address ?? '?';
  return address?.includes(':') ? `[${address}]:${port}` : `${address ?? ''}:${port}`;
}

/** An IPv4 address in its own form, however it was stored. */
export const formatPlainEndpoint = ({ address, port }: Endpoint): string =>
  formatEndpoint({ address: address && plainAddress(address), port });

/** "10.0.0.7:41234 → 10.0.0.2:80". */
export const formatEnds = ({ client, server }: Record<Side, Endpoint>): string =>
  `${formatEndpoint(client)} → ${formatEndpoint(server)}`;

/** "GET /slow". `unreadable` stands for a request whose head could not be read. */
export const formatRequest = (
  { method, path }: { method: string | null; path: string | null },
  unreadable = '(unreadable)',
): string => (method === null ? unreadable : `${method} ${path ?? ''}`.trim());

/** As far as a Date reaches. Durations in a damaged import can add up to more, which must not fail a query. */
const MAX_TIME_MS = 8.64e15;

export const formatTime = (epochMs: number): string =>
  new Date(Math.max(-MAX_TIME_MS, Math.min(epochMs, MAX_TIME_MS))).toISOString();

/** Milliseconds to the microsecond, which is all that the store keeps. */
export const roundToMicros = (ms: number): number => Math.round(ms * 1000) / 1000;

/** Likewise, for a duration or an offset that cannot be negative. */
export const roundMs = (ms: number): number => Math.max(0, roundToMicros(ms));

export const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

/** For a sentence that goes on from another's colon. An acronym or a method keeps its capitals. */
export const uncapitalize = (text: string): string => text.replace(/^[A-Z](?![A-Z])/, (first) => first.toLowerCase());

/** Escapes what a terminal would obey or a reader could not see: controls, and marks that reorder text. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, (char) => {
    const code = char.codePointAt(0)!;
    return code < 256 ? `\\x${code.toString(16).padStart(2, '0')}` : `\\u{${code.toString(16)}}`;
  });
}

function twoUnits(small: number, perLarge: number, largeName: string, smallName: string): string {
  const large = `${Math.floor(small / perLarge)} ${largeName}`;
  return small % perLarge === 0 ? large : `${large} ${small % perLarge} ${smallName}`;
}
