// What is said of counts that come from only some of a service's records.
import { formatNumber } from './format.js';
import type { Connection, Finding, Sample } from './views.js';

const MAX_NAMED = 5;

/** "a 1% sample" */
function describeSample({ ratio, cut }: Sample): string {
  if (cut) return 'a part that Jaeger cut short';
  return ratio === null ? 'a sample' : `a ${Number((ratio * 100).toPrecision(3))}% sample`;
}

/** A sentence for each kind of sample, with the services that it goes for. */
export function explainSamples(samples: readonly Sample[]): { service: string; explanation: string }[] {
  const kinds = new Map<string, Sample[]>();
  for (const sample of samples)
    kinds.set(describeSample(sample), [...(kinds.get(describeSample(sample)) ?? []), sample]);
  return Array.from(kinds, ([kind, alike]) => {
    const names = alike.slice(0, MAX_NAMED).map(({ service }) => service);
    const more = alike.length > MAX_NAMED ? ` and ${formatNumber(alike.length - MAX_NAMED)} more` : '';
    // A ratio sampler also keeps the trouble that it would have left out.
    const skew = alike[0]!.ratio === null ? '' : ', and trouble has more than its share of them';
    const explanation = `The records of ${names.join(', ')}${more} are ${kind}: counts are not totals${skew}.`;
    return { service: names[0]!, explanation };
  });
}

/** A finding is often copied out by itself, so each says what its own counts are worth. */
export function markSampled(finding: Finding, samples: readonly Sample[]): Finding {
  const sample = samples.find(({ service }) => service === finding.service);
  if (!sample) return finding;
  const summary = `${finding.summary} These counts come from ${describeSample(sample)}, and are not totals.`;
  return { ...finding, summary, sampled: true };
}

/** False for a connection that is known only from the spans of its requests, or from a kernel that gave no counts. */
export const knowsBytes = ({
  asOf,
  waiting,
  requests,
  bytesToServer,
  bytesToClient,
  lowerBounds,
}: Connection): boolean =>
  lowerBounds ? bytesToServer + bytesToClient > 0 : !asOf || waiting !== null || requests === 0 || bytesToServer > 0;
