// The official span exporters behind one promise, which says what the collector did not take and why.
import { format } from 'node:util';
import { context, diag, DiagLogLevel } from '@opentelemetry/api';
import { diagLogLevelFromString, ExportResultCode, suppressTracing } from '@opentelemetry/core';
import type { ReadableSpan, SpanExporter } from '@opentelemetry/sdk-trace-base';
import { codeOf, messageOf } from '../model/errors.js';
import { formatTimeout, printable } from '../model/format.js';
import { destinationOf, positiveSetting, setting, type Destination } from './wanted.js';

export const MAX_REQUESTS = 32;
const MAX_QUOTE = 200;

const EXPORTERS = {
  'http/protobuf': () => import('@opentelemetry/exporter-trace-otlp-proto'),
  'http/json': () => import('@opentelemetry/exporter-trace-otlp-http'),
  grpc: () => import('@opentelemetry/exporter-trace-otlp-grpc'),
};

export interface Refusal {
  spans: number;
  /** A phrase that starts with "the collector at". It holds no count, so that one trouble is told once. */
  reason: string;
}

interface PartialSuccess {
  rejectedSpans?: number | string;
  errorMessage?: string;
}

/** The exporters report a partial rejection only to the SDK's log, just before they call back with a success. */
let partialSuccess: PartialSuccess | undefined;

export class Collector {
  readonly name: string;
  readonly batchSize: number;
  readonly #exporter: SpanExporter;
  readonly #timeoutMs: number;

  static async open(otlp: string | undefined, env: NodeJS.ProcessEnv): Promise<Collector> {
    const destination = destinationOf('TRACES', otlp, env);
    const { OTLPTraceExporter } = await EXPORTERS[destination.protocol]();
    listenToSdk(env);
    const exporter = new OTLPTraceExporter({ url: destination.url, concurrencyLimit: 2 * MAX_REQUESTS });
    return new Collector(exporter, destination, env);
  }

  private constructor(exporter: SpanExporter, destination: Destination, env: NodeJS.ProcessEnv) {
    this.name = collectorName(destination);
    this.batchSize = positiveSetting(env, 'OTEL_BSP_MAX_EXPORT_BATCH_SIZE') ?? 512;
    this.#exporter = exporter;
    this.#timeoutMs = positiveSetting(env, 'OTEL_BSP_EXPORT_TIMEOUT') ?? 30_000;
  }

  /** Encodes at once and keeps only the bytes. The exporter retries what may succeed later. Never rejects. */
  send(spans: ReadableSpan[]): Promise<Refusal | undefined> {
    const { promise, done } = this.#awaitAnswer(spans.length);
    try {
      // An application's instrumentation can reach this thread through NODE_OPTIONS.
      context.with(suppressTracing(context.active()), this.#exporter.export.bind(this.#exporter), null, spans, done);
    } catch (error) {
      done({ code: ExportResultCode.FAILED, error: error as Error });
    }
    return promise;
  }

  close(): Promise<void> {
    return this.#exporter.shutdown();
  }

  #awaitAnswer(count: number): { promise: Promise<Refusal | undefined>; done: Parameters<SpanExporter['export']>[1] } {
    let settle: (refusal?: Refusal) => void;
    const promise = new Promise<Refusal | undefined>((resolve) => (settle = resolve));
    const refuse = (spans: number, what: string): void => settle({ spans, reason: `${this.name} ${what}` });
    // The exporter's own timeout counts silence, so an answer that trickles would outlast it.
    const timer = setTimeout(refuse, this.#timeoutMs, count, `did not answer in ${formatTimeout(this.#timeoutMs)}`);

    return {
      promise,
      done({ code, error }) {
        clearTimeout(timer);
        const { rejectedSpans, errorMessage } = partialSuccess ?? {};
        partialSuccess = undefined;
        const rejected = Math.min(count, Number(rejectedSpans ?? 0));
        if (code !== ExportResultCode.SUCCESS) refuse(count, describeFailure(error));
        else if (rejected > 0) refuse(rejected, `rejected some spans${quote(errorMessage)}`);
        else settle();
      },
    };
  }
}

/** Without the URL's credentials and query. */
export const collectorName = ({ url }: Destination): string =>
  `the collector at ${url.replace(/\/\/[^/]*@/, '//').replace(/\?.*/, '')}`;

export function describeFailure(error: unknown): string {
  const { code, data } = (error ?? {}) as { code?: unknown; data?: unknown };
  const message = messageOf(error);
  if (typeof code === 'number' && code >= 300) return `answered ${code}${quote(data)}`;
  if (message.includes('retryable status')) return 'is overloaded or unavailable (it answered 429, 502, 503 or 504)';
  if (message.includes('timed out')) return 'did not answer in time';
  if (codeOf(error)?.startsWith('HPE_'))
    return 'does not speak HTTP/1.1; for gRPC set OTEL_EXPORTER_OTLP_PROTOCOL=grpc';
  return codeOf(error) ? `could not be reached (${codeOf(error)})` : `failed${quote(message)}`;
}

function quote(text: unknown): string {
  // An error's body may be protobuf, whose text is readable once the bytes around it are gone.
  const words = typeof text === 'string' ? text.replace(/[\p{Cc}\uFFFD\s]+/gu, ' ').trim() : '';
  return words ? `: ${printable(words.slice(0, MAX_QUOTE))}` : '';
}

/** The log is this thread's own, and the application never runs on it. */
function listenToSdk(env: NodeJS.ProcessEnv): void {
  const wanted = diagLogLevelFromString(setting(env, 'OTEL_LOG_LEVEL')) ?? DiagLogLevel.NONE;
  const printer =
    (level: DiagLogLevel) =>
    (...parts: unknown[]): void => {
      if (level <= wanted) process.stderr.write(`${format(...parts)}\n`);
    };
  const logger = {
    error: printer(DiagLogLevel.ERROR),
    warn(message: string, ...rest: unknown[]): void {
      if (message.startsWith('Received Partial Success'))
        partialSuccess = JSON.parse(String(rest[0])) as PartialSuccess;
      printer(DiagLogLevel.WARN)(message, ...rest);
    },
    info: printer(DiagLogLevel.INFO),
    debug: printer(DiagLogLevel.DEBUG),
    verbose: printer(DiagLogLevel.VERBOSE),
  };
  diag.setLogger(logger, { logLevel: Math.max(wanted, DiagLogLevel.WARN), suppressOverrideMessage: true });
}
