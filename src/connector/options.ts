import type { TlsOptions } from 'node:tls';
import { UsageError } from '../model/errors.js';
import type { Settings } from '../model/facts.js';
import { MAX_OPEN_STREAMS } from '../model/http2.js';
import { refuse } from '../model/values.js';
import { Tracer, UNTRACED } from '../recorder/trace/tracer.js';
import * as kinds from './option-kinds.js';
import type { AjpServerOptions, ServerOptions } from './option-types.js';

export type ProtocolName = 'http' | 'ajp';
export type OptionName = Exclude<keyof (ServerOptions & AjpServerOptions), 'recorder' | 'tls'>;

export interface OptionDefinition {
  kind: kinds.Kind<unknown>;
  help: string;
  /** The default, as it would be typed. */
  fallback?: string;
  only?: ProtocolName;
}

const { boolean, choice, countOrNoLimit, duration, integer, listOf, pattern, size } = kinds;
const COMPRESSIBLE =
  'text/html,text/plain,text/css,text/xml,text/javascript,application/json,application/xml,application/javascript';

const both = <T>(kind: kinds.Kind<T>, fallback: string, help: string) => ({ kind, fallback, help });
const http = <T>(kind: kinds.Kind<T>, fallback: string, help: string) =>
  ({ kind, fallback, help, only: 'http' }) as const;

/** The one table behind the options, their flags and their errors. */
export const CONNECTOR_OPTIONS = {
  http2: http(boolean, 'false', 'serve HTTP/2 as well, by ALPN and by prior knowledge'),
  maxConcurrentStreams: http(integer(1, MAX_OPEN_STREAMS), '100', 'requests at once on an HTTP/2 connection'),
  connectionTimeout: both(duration, '60s', 'wait for a first byte, a whole head, or a stalled read or write'),
  halfCloseTimeout: both(duration, '5s', 'wait on a half-closed connection'),
  keepAliveTimeout: { kind: duration, help: 'idle time between requests (default: the connection timeout)' },
  maxKeepAliveRequests: both(countOrNoLimit, '100', 'requests on one connection; 1 turns keep-alive off'),
  useKeepAliveResponseHeader: http(boolean, 'true', 'announce the idle timeout in a Keep-Alive header'),
  dropOnStatus: both(listOf(integer(100, 999)), '400,408,411,413,414,500,501,503', 'close after these statuses'),
  disableUploadTimeout: both(boolean, 'true', 'false gives stalled request bodies their own timeout'),
  connectionUploadTimeout: both(duration, '5m', 'that timeout for a stalled request body'),
  asyncTimeout: both(duration, '-1', 'time to end a response'),
  drainTimeout: both(duration, '-1', 'wait for busy connections at shutdown'),
  maxHttpHeaderSize: http(size(1), '8KB', "a request's head, with its first line"),
  maxHeaderCount: both(countOrNoLimit, '100', 'headers in a request'),
  maxExtensionSize: http(size(), '8KB', 'chunk extensions in a request'),
  maxTrailerSize: http(size(), '8KB', 'trailers in a request'),
  allowedTrailerHeaders: http(listOf(kinds.headerName), '', 'request trailers to accept; * is all'),
  maxSwallowSize: both(size(), '2MB', 'unread request body to discard, to keep the connection'),
  continueResponseTiming: http(choice('immediately', 'onRead'), 'immediately', 'when to send 100 Continue'),
  restrictedUserAgents: { kind: pattern, only: 'http', help: 'treat these as HTTP/1.0, without keep-alive' },
  compression: http(choice('off', 'on', 'force'), 'off', 'gzip responses'),
  compressionMinSize: http(size(), '2KB', 'the smallest body to compress'),
  compressibleMimeType: http(listOf(kinds.mediaType), COMPRESSIBLE, 'the types to compress'),
  noCompressionUserAgents: { kind: pattern, only: 'http', help: 'never compress for these' },
  server: { kind: kinds.headerText, help: 'the Server header' },
  maxConnections: both(countOrNoLimit, '8192', 'open connections; one more is closed and recorded'),
  acceptCount: both(integer(1, kinds.MAX_COUNT), '100', 'the listen backlog'),
  tcpNoDelay: both(boolean, 'true', 'send small writes at once'),
  connectionLinger: both(integer(-1, 0), '-1', '0 closes with RST'),
  maxPort: { kind: integer(1, 65_535), help: 'when the port is taken, try the next ones up to this' },
  maxSavePostSize: http(size(), '4KB', 'request body to keep during a late request for a client certificate'),
  secret: { kind: kinds.secret, only: 'ajp', help: 'what the front server must send with each request' },
  secretRequired: { kind: boolean, fallback: 'true', only: 'ajp', help: 'refuse to start without a secret' },
  packetSize: { kind: kinds.sizeBetween(8192, 65_536), fallback: '8KB', only: 'ajp', help: 'the largest packet' },
  allowedRequestAttributesPattern: { kind: pattern, only: 'ajp', help: 'further request attributes to accept' },
} as const satisfies Record<OptionName, OptionDefinition>;

type Table = typeof CONNECTOR_OPTIONS;
type ValueOf<D extends OptionDefinition> =
  ReturnType<D['kind']['read']> | (D extends { fallback: string } ? never : undefined);

export type ConnectorSettings = { readonly [K in OptionName]: ValueOf<Table[K]> } & {
  readonly keepAliveTimeout: number;
  readonly tracer: Tracer;
  readonly tls: TlsOptions | undefined;
};

const DEFINITIONS = Object.entries(CONNECTOR_OPTIONS) as [OptionName, OptionDefinition][];

export const optionsOf = (protocol: ProtocolName): [OptionName, OptionDefinition][] =>
  DEFINITIONS.filter(([, { only = protocol }]) => only === protocol);

/**
 * Over AJP, the front server keeps its connections for as long as it likes, and holds on to any body that is not called
 * for, so neither needs a limit.
 */
const AJP_FALLBACKS: Partial<Record<OptionName, string>> = { connectionTimeout: '-1', maxSwallowSize: '-1' };

/** What someone who comes from node:http may try. */
const NODE_NAMES = new Map([
  ['headersTimeout', 'connectionTimeout'],
  ['requestTimeout', 'connectionTimeout'],
  ['maxHeaderSize', 'maxHttpHeaderSize'],
  ['maxRequestsPerSocket', 'maxKeepAliveRequests'],
  ['noDelay', 'tcpNoDelay'],
  ['allowHTTP1', 'http2'],
  ['key', 'tls'],
  ['cert', 'tls'],
]);

/** Throws a UsageError that names the first option that is wrong or unknown. */
export function resolveSettings(given: ServerOptions | AjpServerOptions, protocol: ProtocolName): ConnectorSettings {
  if (!isObject(given)) refuse('The server options', 'an object', given);
  const { recorder = UNTRACED, tls, ...rest } = given as ServerOptions;
  const values: Record<string, unknown> = rest;
  const names = optionsOf(protocol).map(([name]): string => name);
  const unknown = Object.keys(values).find((name) => !names.includes(name));
  if (unknown !== undefined) throw unknownOption(unknown, names);
  if (!(recorder instanceof Tracer)) refuse('recorder', 'what `await startRecorder()` gives', recorder);
  if (tls !== undefined && protocol !== 'http') throw new UsageError('tls is an option of HTTP servers only');
  if (tls !== undefined && !isObject(tls)) refuse('tls', "an object of Node's TLS options", typeof tls);

  const entries = DEFINITIONS.map(([name, { kind, fallback }]) => {
    const byDefault = (protocol === 'ajp' ? AJP_FALLBACKS[name] : undefined) ?? fallback;
    const value = values[name] === undefined ? byDefault : values[name];
    return [name, value === undefined ? undefined : kind.read(value, name)];
  });
  const settings = Object.fromEntries(entries) as ConnectorSettings;
  return {
    ...settings,
    keepAliveTimeout: settings.keepAliveTimeout ?? settings.connectionTimeout,
    tracer: recorder,
    tls,
  };
}

/** What the listener's record shows. */
export function recordedSettings(settings: ConnectorSettings, protocol: ProtocolName): Settings {
  const recorded: Settings = {};
  for (const [name] of optionsOf(protocol)) {
    const value = settings[name];
    if (value === undefined || name === 'secret') continue;
    recorded[name] = typeof value === 'object' && name !== 'dropOnStatus' ? String(value) : (value as Settings[string]);
  }
  return recorded;
}

const isObject = (value: unknown): boolean => typeof value === 'object' && value !== null && !Array.isArray(value);

function unknownOption(name: string, names: string[]): UsageError {
  if (Object.hasOwn(CONNECTOR_OPTIONS, name)) {
    const { only } = CONNECTOR_OPTIONS[name as OptionName] as OptionDefinition;
    return new UsageError(`${name} is an option of ${only!.toUpperCase()} servers only`);
  }
  const meant = NODE_NAMES.get(name) ?? names.find((known) => known.toLowerCase() === name.toLowerCase());
  const hint = meant ? `Did you mean ${meant}?` : `They are: recorder, ${names.join(', ')}`;
  return new UsageError(`Unknown server option "${name}". ${hint}`);
}
