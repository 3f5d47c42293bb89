// Sends batches of spans, retries as OTLP asks, and says what the collector did not take and why.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { context } from '@opentelemetry/api';
import { suppressTracing } from '@opentelemetry/core';
import { JsonTraceSerializer, ProtobufTraceSerializer } from '@opentelemetry/otlp-transformer';
import type { ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { ConntraceError, messageOf } from '../model/errors.js';
import { formatTimeout } from '../model/format.js';
import { REDACTED } from '../model/secrets.js';
import { printSdkLog } from './sdk-log.js';
import { BAD_SETTINGS, quote, type Transport } from './transport.js';
import { destinationOf, positiveSetting, type Destination } from './wanted.js';

export const MAX_REQUESTS = 32;
/** The longest that a batch waits in all for a collector that asks for pauses, and the longest single pause. */
const MAX_PAUSE_MS = 5 * 60_000;
const PAUSES_TOO_LONG = `is overloaded or unavailable, and asks to wait for more than ${formatTimeout(MAX_PAUSE_MS)}`;
const BACKOFF = { firstMs: 1000, factor: 1.5, maxMs: 5000, jitter: 0.2 };

export interface Refusal {
  spans: number;
  /** A phrase that starts with "the collector at". It holds no count, so that one trouble is told once. */
  reason: string;
}

export class Collector {
  readonly name: string;
  readonly batchSize: number;
  /** Told each time that the collector asks for a pause which a batch will sit out. */
  onPause: ((ms: number) => void) | undefined;

  readonly #transport: Transport;
  readonly #encoder: typeof JsonTraceSerializer;
  readonly #closed = new AbortController();
  /** A pause that one batch was asked for holds for all. */
  #pausedUntil = 0;

  static async open(otlp: string | undefined, env: NodeJS.ProcessEnv): Promise<Collector> {
    const destination = destinationOf('TRACES', otlp, env);
    const { openTransport } = await (destination.protocol === 'grpc'
      ? import('./grpc-transport.js')
      : import('./http-transport.js'));
    printSdkLog(env);
    try {
      const transport = await openTransport(destination, positiveSetting(env, 'OTEL_BSP_EXPORT_TIMEOUT') ?? 30_000);
      return new Collector(transport, destination, env);
    } catch {
      throw new ConntraceError(`Spans are not exported: ${BAD_SETTINGS}.`);
    }
  }

  private constructor(transport: Transport, destination: Destination, env: NodeJS.ProcessEnv) {
    this.name = collectorName(destination);
    this.batchSize = positiveSetting(env, 'OTEL_BSP_MAX_EXPORT_BATCH_SIZE') ?? 512;
    this.#transport = transport;
    this.#encoder = destination.protocol === 'http/json' ? JsonTraceSerializer : ProtobufTraceSerializer;
    setMaxListeners(MAX_REQUESTS, this.#closed.signal);
  }

  /** Encodes at once and keeps only the bytes. Never rejects. */
  send(spans: ReadableSpan[]): Promise<Refusal | undefined> {
    const count = spans.length;
    try {
      const body = this.#encoder.serializeRequest(spans)!;
      // An application's instrumentation can reach this thread through NODE_OPTIONS.
      return context.with(suppressTracing(context.active()), () => this.#deliver(body, count));
    } catch (error) {
      return Promise.resolve(this.#refusal(count, `was sent nothing, as encoding failed${quote(messageOf(error))}`));
    }
  }

  /** Gives up on what has not been answered. */
  close(): void {
    this.#closed.abort();
    this.#transport.close();
  }

  async #deliver(body: Uint8Array, count: number): Promise<Refusal | undefined> {
    const lastChance = performance.now() + MAX_PAUSE_MS;
    // Pauses that the collector asks for do not count against this.
    let patienceMs = this.#transport.timeoutMs;
    for (let attempt = 0; ; attempt++) {
      while (this.#pausedUntil > performance.now() && !this.#closed.signal.aborted) {
        if (this.#pausedUntil > lastChance) return this.#refusal(count, PAUSES_TOO_LONG);
        await this.#sleep(this.#pausedUntil - performance.now());
      }
      if (this.#closed.signal.aborted) return this.#refusal(count, 'had not taken them by shutdown');

      const sentAt = performance.now();
      const answer = await this.#transport.post(body);
      if ('response' in answer) {
        const { rejectedSpans, errorMessage } = answer.response.partialSuccess ?? {};
        // JSON has it as text.
        const rejected = Math.min(count, Number(rejectedSpans as unknown));
        return rejected > 0 ? this.#refusal(rejected, `rejected some spans${quote(errorMessage)}`) : undefined;
      }
      if (!answer.retryable) return this.#refusal(count, answer.trouble);

      const delayMs = backoffMs(attempt);
      if (answer.pauseMs) {
        const until = performance.now() + Math.min(Math.max(answer.pauseMs, delayMs), MAX_PAUSE_MS);
        this.#pausedUntil = Math.max(this.#pausedUntil, until);
        if (until <= lastChance) this.onPause?.(answer.pauseMs);
      } else {
        patienceMs -= performance.now() - sentAt + delayMs;
        if (patienceMs <= 0) return this.#refusal(count, answer.trouble);
        await this.#sleep(delayMs);
      }
    }
  }

  #sleep(ms: number): Promise<void> {
    return sleep(ms, undefined, { signal: this.#closed.signal }).catch(() => {});
  }

  #refusal(spans: number, trouble: string): Refusal {
    return { spans, reason: `${this.name} ${trouble}` };
  }
}

function backoffMs(attempt: number): number {
  const { firstMs, factor, maxMs, jitter } = BACKOFF;
  return Math.min(firstMs * factor ** attempt, maxMs) * (1 + jitter * (2 * Math.random() - 1));
}

/** Without the URL's credentials and query, or the key that some vendors put in its path. */
export function collectorName({ url }: Destination): string {
  const place = url.replace(/^(\w+:\/\/)?.*@/s, '$1').replace(/[?#].*/s, '');
  return `the collector at ${place.replace(/(?<=[^/]\/)[^/]{24,}/g, REDACTED)}`;
}
