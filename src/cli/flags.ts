// The flags that several commands share, and what they mean.
import { Option, type Command, type OptionValues } from 'commander';
import { UsageError } from '../model/errors.js';
import type { Filter } from '../model/filter.js';
import { parseFilter, takesList, type FilterText } from '../model/parse-filter.js';
import { isNoLimit, parseChoice, readInteger, refuse } from '../model/values.js';
import { cautionsAbout, takeCautions } from '../recorder/cautions.js';
import {
  flagOf,
  RECORDER_OPTIONS,
  resolveOption,
  resolveOptions,
  variableOf,
  type RecorderOptions,
  type RecorderSettings,
} from '../recorder/options.js';
import { note } from './terminal.js';

type RecorderOption = keyof RecorderOptions;

const FILTER_FLAGS: { [K in keyof FilterText]: [argument: string, help: string] } = {
  cause: ['causes', 'closed for one of these causes, such as keep_alive_timeout,client_reset'],
  by: ['side', 'closed first by the client, the server, or unknown'],
  role: ['role', 'the end that we were: server, client or observer'],
  source: ['source', 'recorded by connector, node, tap, capture or kernel'],
  state: ['states', 'open, closed, or a waiting state such as in_handler'],
  service: ['name', 'recorded under this service name'],
  port: ['port', 'with this port at either end'],
  client: ['address', 'from this address, with or without a port'],
  server: ['host', 'to this host or address, with or without a port'],
  protocol: ['protocols', 'speaking one of these, such as http/1.1,websocket'],
  route: ['route', 'with a request for this route, such as /users/:id'],
  path: ['text', 'with a request whose path contains this'],
  status: ['status', 'with a response of this status, such as 502, 5xx or 400,413'],
  site: ['file:line', 'opened, or with a request made, at this line of code'],
  since: ['time', 'open at or after this: 2026-03-01T12:00Z, 08:00 (UTC), yesterday, or a duration ago such as 15m'],
  until: ['time', 'open at or before this'],
};

function recorderFlag(option: RecorderOption): Option {
  const { argument, help, fallback } = RECORDER_OPTIONS[option];
  const more = [argument && fallback && `default: ${fallback}`, `env: ${variableOf(option)}`].filter(Boolean);
  const flag = new Option(flagOf(option) + (argument ? ` <${argument}>` : ''), `${help} (${more.join(', ')})`);
  return argument === 'pattern' ? joining(flag, '\n') : flag;
}

export const addDbFlag = (command: Command): Command => command.addOption(recorderFlag('db'));

export const dbFrom = (options: OptionValues): string => resolveOption('db', options.db, process.env, flagOf);

/** The flag as it was given, for a command that the user may paste. */
export const dbFlagFor = (db: string | undefined): string =>
  db === undefined ? '' : ` --db ${/^[\w./:@+-]+$/.test(db) ? db : `'${db.replaceAll("'", "'\\''")}'`}`;

/** `--db` is among them. */
export function addRecorderFlags(command: Command, except: readonly RecorderOption[] = []): Command {
  for (const option of Object.keys(RECORDER_OPTIONS) as RecorderOption[]) {
    if (!except.includes(option)) command.addOption(recorderFlag(option).helpGroup('Recording:'));
  }
  return command;
}

export function settingsFrom(options: OptionValues): RecorderSettings {
  const given = pick(options, RECORDER_OPTIONS);
  const settings = resolveOptions(given, process.env, flagOf);
  for (const caution of cautionsAbout(given, process.env, flagOf)) note(`conntrace: ${caution}`);
  return settings;
}

/** For a program that records as these flags say. */
export function environmentFrom(options: OptionValues): NodeJS.ProcessEnv {
  const env = { ...process.env };
  for (const option of Object.keys(RECORDER_OPTIONS)) {
    if (options[option] !== undefined) env[variableOf(option)] = String(options[option]);
  }
  // This process serves the dashboard, so that it outlasts the program's restarts.
  delete env.CONNTRACE_DASHBOARD;
  // This process has already shown the cautions about these settings.
  takeCautions(env);
  return env;
}

export function addFilterFlags(command: Command, only?: readonly (keyof Filter)[]): Command {
  for (const [name, [argument, help]] of Object.entries(FILTER_FLAGS)) {
    if (!only || only.includes(name as keyof Filter)) {
      const option = new Option(`${flagOf(name)} <${argument}>`, help).helpGroup('Filters:');
      command.addOption(takesList(name) ? repeatable(option) : option);
    }
  }
  return command;
}

/** Its value is then a list of all that it was given. */
const repeatable = (option: Option): Option =>
  option.argParser((text, earlier?: string[]) => [...(earlier ?? []), text]);

/** Its value is then all that it was given, with `separator` between. */
export const joining = (option: Option, separator: string): Option =>
  option.argParser((text, earlier?: string) => (earlier === undefined ? text : earlier + separator + text));

/** `--json`, and `--format json` as the commands with more formats spell it. Either sets the option `json`. */
export function addJsonFlags(command: Command): Command {
  return command
    .option('--json', 'print JSON')
    .option('--format <format>', 'text or json (default: text)')
    .hook('preAction', () => {
      const { format } = command.opts();
      if (/^(csv|jsonl|ndjson)$/i.test(String(format))) {
        refuse('--format', 'text or json', format, `"conntrace export --format ${String(format)}" writes that.`);
      }
      if (formatFrom(command.opts(), ['text', 'json']) === 'json') command.setOptionValue('json', true);
    });
}

/** The first of `formats` is the default. */
export function formatFrom<T extends string>({ format, json }: OptionValues, formats: readonly T[]): T {
  const chosen = parseChoice(format ?? (json ? 'json' : formats[0]), '--format', formats);
  if (json && chosen !== 'json') throw new UsageError(`--json cannot be used with --format ${chosen}`);
  return chosen;
}

export const filterFrom = (options: OptionValues): Filter => parseFilter(pick(options, FILTER_FLAGS), flagOf);

/** The value of `--limit`, where -1 is no limit. */
export function limitFrom({ limit }: OptionValues, fallback: number): number {
  if (limit === undefined) return fallback;
  const text = String(limit);
  if (isNoLimit(text) || /^all$/i.test(text.trim())) return Infinity;
  const count = readInteger(text);
  return count >= 1 && Number.isSafeInteger(count)
    ? count
    : refuse('--limit', 'a whole number from 1, or -1 for all', text);
}

const pick = (options: OptionValues, names: object): OptionValues =>
  Object.fromEntries(Object.entries(options).filter(([name]) => name in names));
