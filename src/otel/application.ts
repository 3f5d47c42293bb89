// The share of span export that runs on the application's thread. It registers nothing there.
import { createRequire } from 'node:module';
import type * as Api from '@opentelemetry/api';
import type * as Sdk from '@opentelemetry/sdk-trace-base';
import type { Sampler, SpanContext } from '../model/traceparent.js';
import { setting } from './wanted.js';

export interface ApplicationSide {
  sampler: Sampler;
  hasContextManager(): boolean;
  activate<R>(context: SpanContext, run: () => R): R;
}

// Every copy of the API keeps what was registered here. The API itself cannot say whether there is a context manager,
// and ignores one that an older copy registered.
const REGISTRY = Symbol.for('opentelemetry.js.api.1');
const globals = globalThis as { [REGISTRY]?: { context?: Api.ContextManager } };

// Packages are loaded only when spans are exported, and without awaiting, which a preload cannot do.
const require = createRequire(import.meta.url);

export function applicationSide(env: NodeJS.ProcessEnv): ApplicationSide {
  const { trace } = require('@opentelemetry/api') as typeof Api;
  return {
    sampler: samplerFrom(env),
    hasContextManager: () => globals[REGISTRY]?.context !== undefined,
    activate(context, run) {
      const manager = globals[REGISTRY]?.context;
      return manager ? manager.with(trace.setSpanContext(manager.active(), context), run) : run();
    },
  };
}

/** The variables are shared with the application, so a sampler that only it knows means the default, not an error. */
function samplerFrom(env: NodeJS.ProcessEnv): Sampler {
  switch (setting(env, 'OTEL_TRACES_SAMPLER')?.toLowerCase()) {
    case 'always_on':
      return () => true;
    case 'always_off':
      return () => false;
    case 'traceidratio':
      return ratioSampler(env);
    case 'parentbased_always_off':
      return parentBased(() => false);
    case 'parentbased_traceidratio':
      return parentBased(ratioSampler(env));
    default:
      return parentBased(() => true);
  }
}

function parentBased(root: Sampler): Sampler {
  return (traceId, parent) => (parent ? (parent.traceFlags & 1) === 1 : root(traceId, parent));
}

/** The SDK's own, so that we and the application choose the same traces. */
function ratioSampler(env: NodeJS.ProcessEnv): Sampler {
  const { SamplingDecision, TraceIdRatioBasedSampler } = require('@opentelemetry/sdk-trace-base') as typeof Sdk;
  const { ROOT_CONTEXT } = require('@opentelemetry/api') as typeof Api;
  const ratio = Number(setting(env, 'OTEL_TRACES_SAMPLER_ARG'));
  const sampler = new TraceIdRatioBasedSampler(ratio >= 0 && ratio <= 1 ? ratio : 1);
  return (traceId) => sampler.shouldSample(ROOT_CONTEXT, traceId()).decision === SamplingDecision.RECORD_AND_SAMPLED;
}
