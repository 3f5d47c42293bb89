import { homedir } from 'node:os';
import { fileURLToPath } from 'node:url';
import { UsageError } from '../model/errors.js';
import {
  bareNumber,
  kebabCase,
  parseAddress,
  parseBoolean,
  parseDuration,
  parseHttpUrl,
  parseSize,
  refuse,
  type Address,
} from '../model/values.js';
import { wallClock } from '../runtime/clock.js';
import { parsePathPattern } from './path-pattern.js';

export interface RecorderOptions {
  /** The SQLite file. Default: `conntrace.db`. */
  db?: string;
  /** An OTLP collector's base URL. Without it or `OTEL_EXPORTER_OTLP_ENDPOINT`, nothing is exported. */
  otlp?: string;
  /** Default: `OTEL_SERVICE_NAME`, else the name in the program's package.json, else its file name. */
  service?: string;
  /** Serves the dashboard on `[HOST:]PORT`. */
  dashboard?: string | number;
  /** Serves Prometheus metrics on `[HOST:]PORT`. */
  prometheus?: string | number;
  /** Bytes, or text such as `500MB`; -1 is no limit. Default: 1 GiB. */
  maxSize?: number | string;
  /** Text such as `12h`, or milliseconds from 1000; -1 is no limit. Default: 7 days. */
  maxAge?: number | string;
  /** Makes requests without a `traceparent` children of their connection's span. */
  nestSpans?: boolean;
  /** Names a connection's span after its close: `connection: keep_alive_timeout`. */
  causeInName?: boolean;
  /** A connection that is stuck for this long gets a span. Milliseconds or text; -1 is never. Default: 10 s. */
  longWait?: number | string;
  /** An event loop that is this late has stalled. Milliseconds or text; -1 is never. Default: 200 ms. */
  stallAfter?: number | string;
  /** Keeps query values, which are otherwise redacted. */
  keepQuery?: boolean;
  /** What this matches in a path is redacted. */
  redactPath?: RegExp | string | readonly string[];
  /** Exchanges whose path matches are counted but not kept. */
  ignorePath?: RegExp | string | readonly string[];
  /** Adds `traceparent` to a traced application's outgoing requests. */
  propagate?: boolean;
}

export interface RecorderSettings {
  db: string;
  otlp?: string;
  service?: string;
  dashboard?: Address;
  prometheus?: Address;
  maxSize: number;
  maxAge: number;
  /** What was stored before this moment is never too old. */
  agesFrom?: number;
  nestSpans: boolean;
  causeInName: boolean;
  longWait: number;
  stallAfter: number;
  keepQuery: boolean;
  redactPath?: RegExp;
  ignorePath?: RegExp;
  propagate: boolean;
}

interface Definition<T> {
  /** The flag's argument in help; a switch has none. */
  argument?: string;
  help: string;
  /** The default, as it would be typed. */
  fallback?: string;
  parse(text: string, name: string): T;
}

/** Below this, SQLite's own pages and its log leave no room for records. */
const MIN_SIZE = 1024 * 1024;

/** Below this, the pulse and the worker's looks are too coarse to say what happened. */
const MIN_STALL_MS = 100;

const DEFAULT_AGE = '7d';

/** Nobody means `30` as milliseconds, and `6M` may be months. A wrong guess would delete the recording. */
export function isDoubtfulAge(text: string): boolean {
  const bare = bareNumber(text);
  return bare === undefined ? /^\d+ ?M$/.test(text.trim()) : bare > 0 && bare < 1000;
}

/** The one definition behind `maxAge`, `--max-age` and `CONNTRACE_MAX_AGE`. */
export const RECORDER_OPTIONS: { [K in keyof Required<RecorderOptions>]: Definition<RecorderSettings[K]> } = {
  db: { argument: 'file', help: 'the SQLite file', fallback: 'conntrace.db', parse: parseFile },
  otlp: { argument: 'url', help: 'export spans and metrics to this OTLP collector', parse: parseUrl },
  service: { argument: 'name', help: 'the service name to record', parse: parseText },
  dashboard: { argument: '[host:]port', help: 'serve the dashboard here', parse: parseAddress },
  prometheus: { argument: '[host:]port', help: 'serve Prometheus metrics here', parse: parseAddress },
  maxSize: {
    argument: 'size',
    help: 'keep the file within this size',
    fallback: '1GB',
    parse(text, name) {
      const bytes = parseSize(text, name);
      return bytes === -1 || bytes >= MIN_SIZE ? bytes : refuse(name, 'at least 1MB, or -1 for no limit', text);
    },
  },
  maxAge: {
    argument: 'duration',
    help: 'keep closed connections this long',
    fallback: DEFAULT_AGE,
    parse: (text, name) =>
      parseDuration(isDoubtfulAge(text) ? DEFAULT_AGE : text, name) ||
      refuse(name, 'above 0, or -1 for no limit', text),
  },
  nestSpans: { help: "make request spans children of their connection's", fallback: 'false', parse: parseBoolean },
  causeInName: { help: "put the close cause in a connection's span name", fallback: 'false', parse: parseBoolean },
  longWait: {
    argument: 'duration',
    help: 'export a span for a connection that is stuck this long',
    fallback: '10s',
    parse: (text, name) => parseDuration(text, name) || refuse(name, 'above 0, or -1 for never', text),
  },
  stallAfter: {
    argument: 'duration',
    help: 'record a stall when the event loop is this late',
    fallback: '200ms',
    parse(text, name) {
      const ms = parseDuration(text, name);
      return ms === -1 || ms >= MIN_STALL_MS ? ms : refuse(name, `at least ${MIN_STALL_MS}ms, or -1 for never`, text);
    },
  },
  keepQuery: { help: 'keep query values instead of redacting them', fallback: 'false', parse: parseBoolean },
  redactPath: { argument: 'pattern', help: 'redact what this matches in paths', parse: parsePathPattern },
  ignorePath: {
    argument: 'pattern',
    help: 'count exchanges on matching paths, but keep none',
    parse: parsePathPattern,
  },
  propagate: { help: 'add traceparent to outgoing requests', fallback: 'false', parse: parseBoolean },
};

export const flagOf = (option: string): string => `--${kebabCase(option)}`;
export const variableOf = (option: string): string =>
  `CONNTRACE_${kebabCase(option).replaceAll('-', '_').toUpperCase()}`;

/** Without the quotes or the carriage return that a file of variables can leave. An empty one counts as unset. */
export const variableText = (env: NodeJS.ProcessEnv, name: string): string | undefined =>
  env[name]?.trim().replace(/^(["'])(.*)\1$/s, '$2') || undefined;

/** Takes each option from `given`, else from its variable, else its default. `spell` names one in an error. */
export function resolveOptions(
  given: RecorderOptions,
  env: NodeJS.ProcessEnv = process.env,
  spell: (option: string) => string = (option) => option,
): RecorderSettings {
  if (typeof given !== 'object' || given === null) refuse('The recorder options', 'an object', given);
  const unknown = Object.keys(given).find((option) => !Object.hasOwn(RECORDER_OPTIONS, option));
  if (unknown) {
    throw new UsageError(`Unknown recorder option "${unknown}". They are: ${Object.keys(RECORDER_OPTIONS).join(', ')}`);
  }

  const options = Object.keys(RECORDER_OPTIONS) as (keyof RecorderOptions)[];
  const entries = options.map((option) => [option, resolveOption(option, given[option], env, spell)]);
  const settings = Object.fromEntries(entries.filter(([, value]) => value !== undefined)) as RecorderSettings;
  // A doubtful age is replaced by the default, which must not delete older records: the user may have meant 30 days.
  if (isDoubtfulAge(String(given.maxAge ?? variableText(env, variableOf('maxAge'))))) settings.agesFrom = wallClock();
  return settings;
}

export function resolveOption<K extends keyof RecorderOptions>(
  option: K,
  value: RecorderOptions[K],
  env: NodeJS.ProcessEnv,
  spell: (option: string) => string,
): RecorderSettings[K] {
  const definition: Definition<unknown> = RECORDER_OPTIONS[option];
  const text = variableText(env, variableOf(option)) ?? definition.fallback;
  let setting: unknown;
  const isPattern = definition.parse === parsePathPattern;
  if (isPattern && value instanceof RegExp) setting = value;
  else if (isPattern && isTextList(value)) setting = definition.parse(value.join('\n'), spell(option));
  else if (typeof value === 'object' && !(value instanceof URL))
    refuse(spell(option), 'text, a number or a boolean', value);
  else if (value !== undefined) setting = definition.parse(String(value), spell(option));
  else if (text !== undefined) setting = definition.parse(text, variableOf(option));
  return setting as RecorderSettings[K];
}

const isTextList = (value: unknown): value is string[] =>
  Array.isArray(value) && value.every((member) => typeof member === 'string');

/** A shell leaves `~` alone after `=`, in quotes and in a file of variables. */
export function parseFile(text: string, name: string): string {
  if (!text.startsWith('file://')) return parseText(text, name).replace(/^~(?=$|[\\/])/, homedir);
  try {
    return fileURLToPath(text);
  } catch {
    return refuse(name, 'a path, or the URL of a file on this machine', text);
  }
}

function parseText(text: string, name: string): string {
  return text.trim() === '' ? refuse(name, 'a name', text) : text;
}

function parseUrl(text: string, name: string): string {
  const url = parseHttpUrl(text, name, 'http://127.0.0.1:4318');
  return /^https?:\/\//i.test(text) ? text : url.href;
}
