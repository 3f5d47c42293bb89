import { plainAddress } from './addresses.js';
import { listOf, type Filter, type OneOrMore, type Sought, type StatusRange } from './filter.js';
import { parseSpan, parseTime } from './parse-time.js';
import {
  CLOSE_CAUSES,
  CLOSERS,
  OUTCOMES,
  ROLES,
  SOURCES,
  WAITING_STATES,
  type Endpoint,
  type Outcome,
} from './terms.js';
import { parseBoolean, parseChoice, parseDuration, parseInteger, refuse } from './values.js';

type Parser<T> = (texts: readonly string[], name: string, now: number) => T;

/** For a filter that has one value. */
const single =
  <T>(parse: (text: string, name: string, now: number) => T): Parser<T> =>
  (texts, name, now) =>
    parse(texts.at(-1)!, name, now);

/** For one that takes a list, which may also come in several parts. */
const anyOf =
  <T>(parse: (text: string, name: string) => T | T[], separator: RegExp = /[,|]/): Parser<T[]> =>
  (texts, name) =>
    texts.flatMap((text) => {
      const members = text.split(separator).filter((member) => member.trim() !== '');
      return (members.length > 0 ? members : [text]).flatMap((member) => parse(member, name));
    });

const anyChoice = <T extends string>(choices: readonly T[]): Parser<T[]> =>
  anyOf((text, name) => parseChoice(text, name, choices));

/** A path may hold a comma, but hardly one before a slash. */
const BETWEEN_PATHS = /,\s*(?=\/)/;

/** `api.internal`, `10.0.0.7:41234`, `::1`, `[::1]:8080`, `:8080`, `8080`, a URL, or a Unix socket's path. */
function parseEndpoint(given: string, name: string): Endpoint {
  const text = given.trim().replace(/^unix:(?:\/\/)?(?=\/)/, '');
  if (text.startsWith('/')) return { address: text, port: null };
  const authority = text
    .toLowerCase()
    .replace(/^[a-z][a-z\d+.-]*:\/\/(?:.*@)?([^/?#]*).*$/, '$1')
    .replace(/^\d+$/, ':$&')
    // As tcpdump prints it.
    .replace(/^(\d+\.\d+\.\d+\.\d+)\.(\d+)$/, '$1:$2');
  const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:]*))(?::(\d+))?$/.exec(authority) ?? [];
  const address = bracketed ?? plain ?? authority;
  const isIpv6 = URL.canParse(`http://[${address.replace(/%.*/, '')}]`);
  if (address === '' ? port === undefined : !isIpv6 && !/^[\p{L}\p{N}_.-]+$/u.test(address)) {
    refuse(name, 'an address or a host, with or without a port', given);
  }
  return {
    address: isIpv6 ? shortIpv6(address) : address || null,
    port: port === undefined ? null : parseInteger(port, name, 0, 65_535),
  };
}

function parseSought(given: string, name: string): Sought {
  const text = given.trim() || refuse(name, 'an address, a service, a path or an id', given);
  try {
    return { text, endpoint: parseEndpoint(text, name) };
  } catch {
    return { text };
  }
}

function shortIpv6(address: string): string {
  if (/[.%]/.test(address)) return plainAddress(address);
  return new URL(`http://[${address}]`).hostname.slice(1, -1);
}

const HTTP1 = ['http/0.9', 'http/1.0', 'http/1.1'];
const PROTOCOL_NAMES: [RegExp, string[]][] = [
  [/^http$/, [...HTTP1, 'http/2']],
  [/^(h|http[/ ]?)1(\.x)?$/, HTTP1],
  [/^(http[/ ]?)?1\.0$/, ['http/1.0']],
  [/^(http[/ ]?)?1\.1$/, ['http/1.1']],
  [/^(h|http[/ ]?)2(\.0)?$/, ['http/2']],
  [/^ajp(\/?1\.?3)?$/, ['ajp/1.3']],
  [/^(wss?|websockets)$/, ['websocket']],
];

/** Any name can follow an Upgrade, so none is refused. */
function parseProtocol(given: string, name: string): string[] {
  const text = given.trim().toLowerCase() || refuse(name, 'a protocol such as http/1.1', given);
  return PROTOCOL_NAMES.find(([spelling]) => spelling.test(text))?.[1] ?? [text];
}

/** `/users/:id`, with or without a method, an origin, a query or its first slash. */
function parseRoute(given: string, name: string): string {
  const text = given.trim() || refuse(name, 'a route such as /users/:id', given);
  const route = text.replace(/^[A-Z]+ +/, '').replace(/^https?:\/\/[^/]*\/?|\?[^/]*=.*/gi, '');
  return /^[/*]/.test(route) ? route : `/${route}`;
}

/** `502`, `5xx`, `50x`, `500-504` or `>=400`. */
function parseStatus(given: string, name: string): StatusRange {
  const text = given.replace(/\s/g, '').replace(/^(\d{3})\+$|^>=(\d{3})$/, '$1$2-999');
  const [, first, last = first] = /^([1-9](?:\d\d|\dx|xx))(?:(?:-|\.\.)([1-9](?:\d\d|\dx|xx)))?$/i.exec(text) ?? [];
  const [from, to] = [Number(first?.replace(/x/gi, '0')), Number(last?.replace(/x/gi, '9'))];
  return from <= to ? { from, to } : refuse(name, 'a status such as 502, 5xx or 500-504', given);
}

export const parseOutcomes = (texts: OneOrMore<string>, name: string): Outcome[] =>
  anyChoice(OUTCOMES)(listOf(texts), name, 0);

const LISTS = {
  cause: anyChoice(CLOSE_CAUSES),
  by: anyChoice(CLOSERS),
  role: anyChoice(ROLES),
  source: anyChoice(SOURCES),
  state: anyChoice(['open', 'closed', ...WAITING_STATES] as const),
  // Only the store can tell whether a comma is part of a name.
  service: (texts: readonly string[]) => texts.join(),
  port: anyOf((text, name) => parseInteger(text.replace(/^\s*:/, ''), name, 0, 65_535)),
  client: anyOf(parseEndpoint),
  server: anyOf(parseEndpoint),
  protocol: anyOf(parseProtocol),
  route: anyOf(parseRoute, BETWEEN_PATHS),
  path: anyOf((text) => text, BETWEEN_PATHS),
  status: anyOf(parseStatus),
  site: anyOf((text) => text.trim(), /\n/),
};

const PARSERS: { [K in keyof Required<Filter>]: Parser<Filter[K]> } = {
  ...LISTS,
  since: single(parseTime),
  until: single(parseTime),
  closedBefore: single(parseTime),
  idleMs: single((text, name) => {
    const [from, to, ...rest] = text.split('..');
    if (to === undefined || rest.length > 0) refuse(name, 'a range such as 4s..6s', text);
    // A bare number keeps its fraction, since the histogram's bins do not end on whole milliseconds.
    const ms = (end: string): number => (/^\d+\.\d+$/.test(end) ? Number(end) : parseDuration(end, name));
    const range = { from: ms(from!), to: ms(to) };
    return range.from <= range.to ? range : refuse(name, 'a range with the shorter time first', text);
  }),
  reused: single(parseBoolean),
  search: single((text) => text.trim().toLowerCase()),
  find: single(parseSought),
  paired: single(parseBoolean),
};

/** Whether each of several values counts, when the filter is given more than once. */
export const takesList = (name: string): boolean => Object.hasOwn(LISTS, name);

export type FilterText = { [K in keyof Filter]?: K extends keyof typeof LISTS ? string | readonly string[] : string };

/** Each value of a list nests its SQL one level deeper, and SQLite limits that depth. */
const MAX_MEMBERS = 100;

/** Reads filters as typed in flags or a query string. `spell` gives a filter's name for an error message. */
export function parseFilter(given: FilterText, spell: (name: string) => string, now = Date.now()): Filter {
  const filter: Record<string, unknown> = {};
  for (const [key, parse] of Object.entries(PARSERS)) {
    const texts = given[key as keyof Filter];
    if (texts === undefined) continue;
    const value = (filter[key] = parse([texts].flat(), spell(key), now));
    if (Array.isArray(value) && value.length > MAX_MEMBERS) {
      refuse(spell(key), `a list of at most ${MAX_MEMBERS}`, value.length);
    }
  }
  for (const key of ['until', 'closedBefore'] as const) {
    const [start, end] = [given.since, given[key]];
    if (start === undefined || end === undefined) continue;
    [filter.since, filter[key]] = parseSpan([start, spell('since')], [end, spell(key)], now);
  }
  return filter;
}
