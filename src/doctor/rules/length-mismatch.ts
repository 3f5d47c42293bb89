import type { Facts } from '../../model/facts.js';
import { formatCount, formatNumber } from '../../model/format.js';
import type { Case } from '../../store/evidence/cases.js';
import { groupBy } from '../measure.js';
import type { Place, Rule } from '../rule.js';
import { hadStalled, isMidUpload, silenceMs } from '../transfer.js';
import { asOfNote, client, count, routes, upTo } from '../words.js';

type Mismatch = NonNullable<Facts['mismatch']> & {
  one: Case;
  /** A short body can also be a sender that died. */
  certain: boolean;
};

/** A body this small leaves in one write, so nobody cancels it halfway. */
const SMALL_BODY_BYTES = 16_384;

function shortRequest(one: Case, stuckAfterMs: number): Mismatch | undefined {
  const { exchange, ending, stay, role } = one;
  if (!exchange?.requestLength || !isMidUpload(one)) return undefined;
  const { requestLength: declared, requestBytes: actual } = exchange;
  if ((ending?.state ?? stay?.state) !== 'reading_body' || actual >= declared) return undefined;
  const heldUpByServer = stay?.on === 'server' || (stay?.on === 'application' && role === 'server');
  const short = ending
    ? ending.cause === 'read_timeout' ||
      (actual > 0 && (hadStalled(one) || (ending.by === 'client' && declared <= SMALL_BODY_BYTES)))
    : !heldUpByServer && stay!.silenceMs >= stuckAfterMs && stay!.ms >= stuckAfterMs;
  return short ? { one, side: 'client', declared, actual, certain: false } : undefined;
}

function shortResponse(one: Case, stuckAfterMs: number): Mismatch | undefined {
  const { exchange, ending, stay } = one;
  if (!exchange?.responseLength || exchange.incomplete || exchange.endedAt !== null) return undefined;
  const { responseLength: declared, responseBytes: actual } = exchange;
  if (one.role === 'server' || (ending?.state ?? stay?.state) !== 'streaming' || actual === 0) return undefined;
  const stopped = silenceMs(one) >= stuckAfterMs || (ending?.by === 'server' && hadStalled(one));
  return stopped && actual < declared ? { one, side: 'server', declared, actual, certain: false } : undefined;
}

function mismatchOf(one: Case, { stuckAfterMs }: Place): Mismatch | undefined {
  const stated = one.ending?.facts.mismatch;
  // The sender knows where its body ended. Anyone else sees a cancelled transfer as a short body too.
  if (stated && (stated.actual > stated.declared || stated.side === one.role)) {
    return { ...stated, one, certain: !one.ending!.inferred };
  }
  return one.gaps > 0 ? undefined : (shortRequest(one, stuckAfterMs) ?? shortResponse(one, stuckAfterMs));
}

function describe(alike: readonly Mismatch[], name: string): string {
  const cases = alike.map(({ one }) => one);
  const { side, declared, actual, certain } = alike.at(-1)!;
  const [sender, noun] = side === 'client' ? [client(cases), 'request'] : [name, 'response'];
  const to = side === 'client' ? ` to ${name}` : '';
  const waits = !certain && actual < declared && cases.some(hadStalled);
  return (
    `${sender} ${certain ? '' : 'probably '}sent ${count(cases, noun)}${routes(cases)}${to} with a body ` +
    `${actual > declared ? 'longer' : 'shorter'} than its Content-Length: ${alike.length > 1 ? 'the latest' : 'it'} ` +
    `declared ${formatCount(declared, 'byte')} and had ${formatNumber(actual)}.` +
    (waits ? ` Nothing more came for ${upTo(cases.map(silenceMs))}.` : '')
  );
}

export const lengthMismatch: Rule = (place) => {
  const found = place.cases.flatMap((one) => mismatchOf(one, place) ?? []);
  if (found.length === 0) return undefined;
  const groups = groupBy(found, ({ side, declared, actual }) => `${side} ${actual > declared}`);
  const cases = found.map(({ one }) => one);
  const sender = found.every(({ side }) => side === found[0]!.side) ? `the ${found[0]!.side}` : 'each sender';
  return {
    severity: 'error',
    summary: [...groups.map((alike) => describe(alike, place.name)), asOfNote(cases)],
    fix:
      `Have ${sender} count Content-Length in bytes (Buffer.byteLength, not a string's length), after any compression ` +
      'or rewriting, or leave the header out.' +
      (found.some(({ certain }) => certain) ? '' : ' If the length is right, the sender stalled or lost its network.'),
    cases,
  };
};
