// The share of span export that runs on the application's thread. It registers nothing there.
import type * as Api from '@opentelemetry/api';
import type * as Sdk from '@opentelemetry/sdk-trace-base';
import { SAMPLED, type Sampler, type SpanContext } from '../model/traceparent.js';
import { requireInstalled } from '../runtime/installation.js';
import { spanIn } from './header-carrier.js';
import { samplingOf, type Sampling } from './wanted.js';

export interface ApplicationSide {
  sampler: Sampler;
  keepsTrouble: boolean;
  /** The caller's `context` with `span` in place of the caller's own, whose trace state it keeps. */
  withSpan(context: Api.Context, span: SpanContext): Api.Context;
}

/** Packages are loaded only when spans are exported, and without awaiting, which a preload cannot do. */
export function applicationSide(env: NodeJS.ProcessEnv): ApplicationSide {
  const { trace } = requireInstalled('@opentelemetry/api') as typeof Api;
  const sampling = samplingOf(env);
  return {
    sampler: samplerFrom(sampling),
    keepsTrouble: sampling.keepsTrouble,
    withSpan(context, span) {
      const caller = spanIn(context);
      const traceState = caller?.traceId.toLowerCase() === span.traceId ? caller.traceState : undefined;
      return trace.setSpanContext(context, traceState ? { ...span, traceState } : span);
    },
  };
}

function samplerFrom({ root, parentBased: followsParent, ratio }: Sampling): Sampler {
  const sampler = root === 'traceidratio' ? ratioSampler(ratio) : () => root === 'always_on';
  return followsParent ? parentBased(sampler) : sampler;
}

function parentBased(root: Sampler): Sampler {
  return (traceId, parent) => (parent ? (parent.traceFlags & SAMPLED) !== 0 : root(traceId, parent));
}

/** The SDK's own sampler, so that we and the application choose the same traces. */
function ratioSampler(ratio: number): Sampler {
  const { SamplingDecision, TraceIdRatioBasedSampler } = requireInstalled(
    '@opentelemetry/sdk-trace-base',
  ) as typeof Sdk;
  const { ROOT_CONTEXT } = requireInstalled('@opentelemetry/api') as typeof Api;
  const sampler = new TraceIdRatioBasedSampler(ratio);
  return (traceId) => sampler.shouldSample(ROOT_CONTEXT, traceId()).decision === SamplingDecision.RECORD_AND_SAMPLED;
}
