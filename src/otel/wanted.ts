// Whether and where to export, by the standard variables. This imports no SDK, so that asking costs nothing.
import { UsageError } from '../model/errors.js';

export const SIGNALS = ['TRACES', 'METRICS'] as const;
export type Signal = (typeof SIGNALS)[number];

export const PROTOCOLS = ['http/protobuf', 'http/json', 'grpc'] as const;
export const SAMPLER = /^(parentbased_)?(always_on|always_off|traceidratio)$/;
/** Exporters that the application may have, and conntrace has not. */
const OTHER_EXPORTERS = /^(zipkin|jaeger|console|logging|prometheus|otlp\/stdout)$/;

export interface Destination {
  protocol: (typeof PROTOCOLS)[number];
  url: string;
}

export const exportsSpans = (otlp: string | undefined, env: NodeJS.ProcessEnv): boolean => wanted('TRACES', otlp, env);

export const exportsMetrics = (otlp: string | undefined, env: NodeJS.ProcessEnv): boolean =>
  wanted('METRICS', otlp, env);

export const hasEndpoint = (signal: Signal, otlp: string | undefined, env: NodeJS.ProcessEnv): boolean =>
  endpointOf(signal, otlp, env).value !== undefined;

export const sdkDisabled = (env: NodeJS.ProcessEnv): boolean =>
  setting(env, 'OTEL_SDK_DISABLED')?.toLowerCase() === 'true';

/** An empty variable counts as unset, as the specification asks. */
export const setting = (env: NodeJS.ProcessEnv, name: string): string | undefined => env[name]?.trim() || undefined;

/** A count or milliseconds. The specification has a bad value ignored. */
export function positiveSetting(env: NodeJS.ProcessEnv, name: string): number | undefined {
  const value = Number(setting(env, name));
  return Number.isInteger(value) && value > 0 && value < 2 ** 31 ? value : undefined;
}

export interface Sampling {
  root: 'always_on' | 'always_off' | 'traceidratio';
  parentBased: boolean;
  /** 1 unless the root is `traceidratio`. */
  ratio: number;
  /**
   * Whether trouble is exported though not sampled. A ratio only asks for fewer spans, and the other samplers for
   * particular ones.
   */
  keepsTrouble: boolean;
}

export function samplingOf(env: NodeJS.ProcessEnv): Sampling {
  const match = SAMPLER.exec(setting(env, 'OTEL_TRACES_SAMPLER')?.toLowerCase() ?? '');
  const root = (match?.[2] ?? 'always_on') as Sampling['root'];
  const given = Number(setting(env, 'OTEL_TRACES_SAMPLER_ARG'));
  const ratio = root === 'traceidratio' && given >= 0 && given <= 1 ? given : 1;
  return { root, parentBased: !match || match[1] !== undefined, ratio, keepsTrouble: root === 'traceidratio' };
}

export const PROPAGATORS = ['tracecontext', 'baggage', 'b3', 'b3multi', 'jaeger', 'none'] as const;
export type PropagatorName = (typeof PROPAGATORS)[number];

/** Those of a list that conntrace has. The others may be the application's. */
export const knownPropagators = (list: string): PropagatorName[] =>
  [...new Set(list.toLowerCase().split(/\s*,\s*/))].flatMap((name) => PROPAGATORS.filter((known) => known === name));

export function propagatorsOf(env: NodeJS.ProcessEnv): PropagatorName[] {
  const names = knownPropagators(setting(env, 'OTEL_PROPAGATORS') ?? '');
  if (names.includes('none')) return [];
  return names.length > 0 ? names : ['tracecontext', 'baggage'];
}

/** Undefined for the conventions' own list, which the variable replaces whole. */
export function knownMethodsOf(env: NodeJS.ProcessEnv): ReadonlySet<string> | undefined {
  const list = setting(env, 'OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS');
  return list === undefined ? undefined : new Set(list.split(/\s*,\s*/));
}

/** `otlp` comes before the signal's own variable, and that before the general one. */
export function endpointOf(
  signal: Signal,
  otlp: string | undefined,
  env: NodeJS.ProcessEnv,
): { name: string; value: string | undefined } {
  if (otlp !== undefined) return { name: 'otlp', value: otlp };
  const specific = `OTEL_EXPORTER_OTLP_${signal}_ENDPOINT`;
  const name = setting(env, specific) === undefined ? 'OTEL_EXPORTER_OTLP_ENDPOINT' : specific;
  return { name, value: setting(env, name) };
}

export function isUsable(signal: Signal, otlp: string | undefined, env: NodeJS.ProcessEnv): boolean {
  const { value = '' } = endpointOf(signal, otlp, env);
  // gRPC also takes a bare host:port.
  if (protocolOf(signal, env) === 'grpc') return URL.canParse(value.includes('://') ? value : `https://${value}`);
  return /^https?:\/\//i.test(value) && URL.canParse(value);
}

export function destinationOf(signal: Signal, otlp: string | undefined, env: NodeJS.ProcessEnv): Destination {
  const protocol = protocolOf(signal, env);
  const { name, value = '' } = endpointOf(signal, otlp, env);
  if (!isUsable(signal, otlp, env)) throw new UsageError(`${name} must be a URL such as http://127.0.0.1:4318`);
  if (protocol === 'grpc') return { protocol, url: value };

  const url = new URL(value);
  if (!name.includes(signal)) {
    // People paste the traces URL where the base is meant.
    url.pathname = `${url.pathname.replace(/(\/v1\/traces)?\/*$/, '')}/v1/${signal.toLowerCase()}`;
  }
  return { protocol, url: url.href };
}

/** `overruled`: the list lacks `otlp`, but conntrace was given a collector of its own, or no name in the list exists. */
export function exporterChoice(
  signal: Signal,
  otlp: string | undefined,
  env: NodeJS.ProcessEnv,
): 'on' | 'off' | 'overruled' {
  const exporters = (setting(env, `OTEL_${signal}_EXPORTER`) ?? 'otlp').toLowerCase().split(/\s*,\s*/);
  if (exporters.includes('none')) return 'off';
  if (exporters.includes('otlp')) return 'on';
  return otlp === undefined && exporters.some((name) => OTHER_EXPORTERS.test(name)) ? 'off' : 'overruled';
}

const wanted = (signal: Signal, otlp: string | undefined, env: NodeJS.ProcessEnv): boolean =>
  !sdkDisabled(env) && exporterChoice(signal, otlp, env) !== 'off' && isUsable(signal, otlp, env);

function protocolOf(signal: Signal, env: NodeJS.ProcessEnv): Destination['protocol'] {
  const choice = (name: string): Destination['protocol'] | undefined =>
    PROTOCOLS.find((protocol) => protocol === setting(env, name)?.toLowerCase());
  return choice(`OTEL_EXPORTER_OTLP_${signal}_PROTOCOL`) ?? choice('OTEL_EXPORTER_OTLP_PROTOCOL') ?? 'http/protobuf';
}
