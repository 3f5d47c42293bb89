// A refused stream is safe to send again, and many clients do so unasked. No record says that one request repeats another,
// so this goes by a request like it that was answered just afterwards.
import { REACTION_MS } from '../lifecycle/index.js';
import { formatNumber } from '../model/format.js';
import type { ExchangeRecord } from '../model/records.js';
import type { Case, Details } from '../store/index.js';
import type { Failure } from './failures.js';
import { greatest, least, sum } from './measure.js';

/** `likely`: its client is of a kind that retries, or made both for one incoming request. `possible`: it may be a new request. */
export type Retry = 'likely' | 'possible';

/** Each answered request stands for one refused stream at most. */
export function retriesOn(
  one: Case,
  exchanges: readonly ExchangeRecord[],
  details: Details,
): Map<ExchangeRecord, Retry> {
  const retries = new Map<ExchangeRecord, Retry>();
  const refused = exchanges
    .filter(({ outcome, facts }) => outcome === 'refused' && (facts?.reset ?? facts?.goaway))
    .sort((a, b) => a.abortedAt! - b.abortedAt!);
  if (refused.length === 0) return retries;
  const times = refused.map(({ abortedAt }) => abortedAt!);
  const first = least(refused.map(({ number }) => number));
  const unused = new Map<string, number[]>();
  for (const { method, path, cause, at } of details.answeredNext(
    one,
    first,
    least(times) - REACTION_MS,
    greatest(times) + REACTION_MS,
  )) {
    const key = [method, path, cause].join();
    if (!unused.get(key)?.push(at)) unused.set(key, [at]);
  }
  for (const exchange of refused) {
    const { method, path, causedBy, grpc } = exchange;
    const at = exchange.abortedAt!;
    const keys = [causedBy && `${causedBy.connection} ${causedBy.exchange}`, null].map((cause) =>
      [method, path, cause].join(),
    );
    // A call that has waited for a new connection may have lost its cause.
    const sameCause = !!causedBy && unused.has(keys[0]!);
    const alike = unused.get(keys[sameCause ? 0 : 1]!) ?? [];
    // Times are stored to the microsecond.
    while ((alike[0] ?? Infinity) < at - 0.01) alike.shift();
    if ((alike[0] ?? Infinity) > at + REACTION_MS) continue;
    alike.shift();
    retries.set(exchange, grpc || sameCause || one.ending?.facts.browser ? 'likely' : 'possible');
  }
  return retries;
}

/** What became of the refused streams among these, where anything is known. */
export function retryNote(failed: readonly Failure[]): string | undefined {
  const refused = failed.filter(({ exchange }) => exchange?.outcome === 'refused');
  const followed = refused.filter(({ retry }) => retry);
  if (followed.length === 0) return undefined;
  const share = Math.round(sum(followed.map(({ one }) => one.weight)));
  const which =
    followed.length < refused.length
      ? `${formatNumber(share)} of the refused streams`
      : share === 1
        ? 'the refused stream'
        : 'each refused stream';
  return followed.every(({ retry }) => retry === 'likely')
    ? `The client probably sent ${which} again, since the same request was answered just afterwards.`
    : `After ${which}, a request like it was answered. The client may have sent it again, or that may be a new one.`;
}
