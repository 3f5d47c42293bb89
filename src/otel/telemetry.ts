// The recorder's OpenTelemetry sink. It runs in the worker, so nothing here is registered in the application.
import { messageOf } from '../model/errors.js';
import type { Sink, SinkHost } from '../model/sink.js';
import type { Address } from '../model/values.js';
import { Collector } from './collector.js';
import { LiveSpans, type LiveSpanOptions } from './live-spans.js';
import type { Metrics } from './metric-export.js';
import { processResource } from './resource.js';
import { SpanQueue } from './span-queue.js';
import { exportsMetrics, exportsSpans, sdkDisabled } from './wanted.js';

/** How long a flush or a shutdown waits for the collector. Less than the worker waits for us, so that drops are stored. */
const PATIENCE_MS = 2500;

export interface TelemetryOptions extends LiveSpanOptions {
  otlp?: string;
  service: string;
  prometheus?: Address;
}

export interface Telemetry extends Sink {
  flush(): Promise<void>;
  /** Safe to call twice. The metric exporter's retries cannot be cancelled, so end the thread rather than wait for it. */
  shutdown(): Promise<void>;
}

export async function startTelemetry(options: TelemetryOptions, host: SinkHost): Promise<Telemetry> {
  const { otlp, service, prometheus } = options;
  const { env } = process;
  const resource = processResource(service);
  const pushes = exportsMetrics(otlp, env);

  let metrics: Metrics | undefined;
  if (pushes || (prometheus && !sdkDisabled(env))) {
    const { startMetrics } = await import('./metric-export.js');
    const push = pushes ? { otlp, quiet: exportsSpans(otlp, env) } : undefined;
    metrics = await startMetrics({ push, prometheus }, resource, host);
  }
  // After the SDK has started, which may set a logger in place of the one that Collector needs.
  let collector: Collector | undefined;
  try {
    if (exportsSpans(otlp, env)) collector = await Collector.open(otlp, env);
  } catch (error) {
    host.warn(messageOf(error));
  }
  const queue = collector && new SpanQueue(collector, env, host);
  const spans = queue && new LiveSpans(queue, resource, options, host, env);

  let stopped: Promise<void> | undefined;
  async function stop(): Promise<void> {
    spans?.stop();
    await briefly([queue?.flush(), metrics?.shutdown()]);
    queue?.abandon();
    collector?.close();
  }

  return {
    exchangeFinished(connection, exchange, events) {
      if (stopped) return;
      metrics?.exchangeFinished(connection, exchange);
      spans?.exchangeFinished(connection, exchange, events);
    },
    connectionFinished(connection, firstExchanges, events) {
      if (stopped) return;
      metrics?.connectionFinished(connection);
      spans?.connectionFinished(connection, firstExchanges, events);
    },
    flush: () => stopped ?? briefly([queue?.flush(), metrics?.flush()]),
    shutdown: () => (stopped ??= stop()),
  };
}

async function briefly(tasks: (Promise<void> | undefined)[]): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const patience = new Promise((resolve) => (timer = setTimeout(resolve, PATIENCE_MS)));
  await Promise.race([Promise.allSettled(tasks.filter((task) => task !== undefined)), patience]);
  clearTimeout(timer);
}
