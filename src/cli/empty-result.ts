// Why a query found nothing: which filter matched nothing, and what is near.
import type { OptionValues } from 'commander';
import { listOf, type Filter } from '../model/filter.js';
import { formatTime } from '../model/format.js';
import { asRoute } from '../model/groups.js';
import { nearest } from '../model/nearest.js';
import { echo } from '../model/secrets.js';
import { flagOf } from '../recorder/options.js';
import { isSampled, type Store } from '../store/index.js';
import { filterFrom } from './flags.js';
import { note, printParagraph } from './terminal.js';

const MAX_SHOWN = { near: 3, others: 8 };

export interface EmptyResult {
  /** The command's own flags. */
  options: OptionValues;
  /** It asked only about open connections. */
  onlyOpen?: boolean;
  /** Standard output is for data. */
  isData: boolean;
}

/** Says nothing where the filters do match, as when something else has narrowed the search. */
export function explainEmpty(store: Store, { options, onlyOpen = false, isData }: EmptyResult): void {
  const say = isData ? note : printParagraph;
  for (const line of reasonsFor(store, options, onlyOpen)) say(line);
}

export function reasonsFor(store: Store, options: OptionValues, onlyOpen: boolean): string[] {
  const filter = filterFrom(options);
  const names = Object.keys(filter) as (keyof Filter)[];
  if (names.length === 0) return [];
  if (!store.openingTimes()) return [`${store.file} holds no connection yet.`];
  const among: Filter = onlyOpen ? { state: ['open'] } : {};
  if (onlyOpen && !store.hasMatch(among)) return ['No connection is open. "conntrace list" gives the closed ones.'];
  const onlyClosed = filter.state?.every((state) => state === 'closed');
  const ofClose = names.find((name) => name === 'cause' || name === 'by' || (name === 'state' && onlyClosed));
  if (onlyOpen && ofClose) return [`${typed(options, ofClose)} is about closed connections. Try "conntrace list".`];

  const matches = (kept: (keyof Filter)[]): boolean | undefined =>
    store.hasMatch({ ...among, ...Object.fromEntries(kept.map((name) => [name, filter[name]])) });
  if (matches(names)) return [];
  const alone = names.map((name) => (names.length === 1 ? false : matches([name])));
  const reasons = names.flatMap((name, at) => {
    if (alone[at] !== false && (alone[at] || alone.includes(false))) return [];
    const subject =
      alone[at] === false ? `Nothing${onlyOpen ? ' that is open' : ''}` : 'None of the newest connections';
    const time = name === 'since' || name === 'until' ? `, which is ${formatTime(filter[name]!)}` : '';
    return `${subject} matches ${typed(options, name)}${time}. ${whatIsNear(store, name, options, among)}`.trim();
  });
  if (reasons.length > 0) return reasons;

  const spare = names.filter((name) => matches(names.filter((other) => other !== name)));
  const advice = spare.length > 0 ? ` Leave out ${spare.map((name) => typed(options, name)).join(' or ')}.` : '';
  return [`Each filter matches some connection, but none matches them all.${advice}`];
}

const textsOf = (options: OptionValues, name: string): readonly string[] => listOf<string>(options[name]);

const quoted = (text: string): string => (/^[\w/:.,@=+-]+$/.test(text) ? text : `'${text}'`);

const typed = (options: OptionValues, name: string): string =>
  `${flagOf(name)} ${quoted(textsOf(options, name).map(echo).join())}`;

function whatIsNear(store: Store, name: keyof Filter, options: OptionValues, among: Filter): string {
  if (!isSampled(name)) {
    const [first, last] = store.openingTimes() ?? [];
    return first === undefined ? '' : `The first opened at ${formatTime(first)}, and the last at ${formatTime(last!)}.`;
  }
  const texts = textsOf(options, name);
  if (name === 'route' && store.hasMatch({ ...among, path: texts })) {
    return `Did you mean --path ${quoted(echo(texts[0]!))}?`;
  }
  const sample = store.sample(name, among);
  const values = name === 'path' || name === 'route' ? [...new Set(sample.map(asRoute))] : sample;
  // Only words get a "Did you mean": one slip makes any number or address into another.
  const words = texts.filter((text) => /[a-z]{3}/i.test(text) && name !== 'protocol');
  const wanted = words.map((text) => text.replace(name === 'server' ? /^\w+:\/\// : /^https?:\/\/[^/]*/, ''));
  const near = [...new Set(wanted.flatMap((text) => nearest(text, name === 'path' ? asDeepAs(text, values) : values)))];
  if (near.length > 0) return `Did you mean ${near.slice(0, MAX_SHOWN.near).map(quoted).join(' or ')}?`;
  if (values.length === 0) return '';
  const more = values.length > MAX_SHOWN.others ? ' and more' : '';
  return `${name === 'service' ? 'The services are' : 'The newest have'} ${values.slice(0, MAX_SHOWN.others).map(quoted).join(', ')}${more}.`;
}

/** What was typed may be only the start of a path. */
function asDeepAs(text: string, paths: string[]): string[] {
  const depth = text.split('/').length;
  return text.startsWith('/') ? paths.map((path) => path.split('/', depth).join('/')) : paths;
}
