import type { Facts } from '../../model/facts.js';
import { formatCount, formatNumber } from '../../model/format.js';
import type { ExchangeRecord } from '../../model/records.js';
import type { Side } from '../../model/terms.js';
import type { Case } from '../../store/index.js';
import { endIn } from '../ends.js';
import { groupBy, PROMPT_MS } from '../measure.js';
import { precedents, shapeOf } from '../precedents.js';
import type { Diagnosis, Place, Rule } from '../rule.js';
import { hadStalled, isMidUpload, silenceMs, SMALL_BODY_BYTES } from '../transfer.js';
import { asOfNote, client, count, routes, upTo } from '../words.js';

type Mismatch = NonNullable<Facts['mismatch']> & {
  one: Case;
  exchange: ExchangeRecord | undefined;
  /** A short body can also be a sender that died. */
  certain: boolean;
};

/** A client that leaves sooner after its last byte has cancelled its upload, and was not waiting for an answer. */
const MIN_HANG_MS = 1000;
const MAX_COMPARED = 500;

/** Whether a request's short body is all that its client meant to send. */
function stoppedShort(one: Case, declared: number, stuckAfterMs: number): boolean {
  const { ending, stay, role } = one;
  if (!ending) {
    const serverWaits = stay?.state === 'reading_body' && stay.on === (role === 'client' ? 'application' : 'client');
    return serverWaits && Math.min(stay.ms, stay.silenceMs) >= stuckAfterMs;
  }
  if (ending.cause === 'read_timeout' && role !== 'client') return true;
  if (ending.state !== 'reading_body' || one.exchange!.requestBytes === 0) return false;
  if (ending.by !== 'client') return hadStalled(one);
  if (ending.how === 'fin' && declared <= SMALL_BODY_BYTES) return true;
  return hadStalled(one) && silenceMs(one) >= Math.min(MIN_HANG_MS, stuckAfterMs);
}

function shortRequest(one: Case, stuckAfterMs: number): Mismatch | undefined {
  const { exchange, ending } = one;
  // What our proxy sends is its client's request, and the finding is on that side.
  if (!exchange?.requestLength || !isMidUpload(one) || (one.inProxy && one.role === 'client')) return undefined;
  const { requestLength: declared, requestBytes: actual } = exchange;
  // An observer records a mismatch only for a body that had stalled, which it can also tell from the server's answer.
  const observed = one.role === 'observer' && ending?.by === 'server' && ending.facts.mismatch?.side === 'client';
  const short = actual < declared && (observed || stoppedShort(one, declared, stuckAfterMs));
  return short ? { one, exchange, side: 'client', declared, actual, certain: false } : undefined;
}

function shortResponse(one: Case, stuckAfterMs: number): Mismatch | undefined {
  const { exchange, ending, stay } = one;
  if (!exchange?.responseLength || exchange.incomplete || exchange.endedAt !== null) return undefined;
  const { responseLength: declared, responseBytes: actual } = exchange;
  if (one.role === 'server' || (ending?.state ?? stay?.state) !== 'streaming' || actual === 0) return undefined;
  const stopped = silenceMs(one) >= stuckAfterMs || (ending?.by === 'server' && hadStalled(one));
  return stopped && actual < declared ? { one, exchange, side: 'server', declared, actual, certain: false } : undefined;
}

const bytesOf = (exchange: ExchangeRecord, side: Side): number =>
  side === 'client' ? exchange.requestBytes : exchange.responseBytes;

const lengthOf = (exchange: ExchangeRecord, side: Side): number | null =>
  side === 'client' ? exchange.requestLength : exchange.responseLength;

/** Whether something shows that a body which stopped short had the right length. */
function onlyStalled(place: Place, { one, exchange, side, declared, actual }: Mismatch): boolean {
  // A browser works out Content-Length itself, and gets it right.
  if (side === 'client' && one.ending?.facts.browser) return true;
  // A miscount is the same each time. Bodies of one declared length that stop at different places were cut.
  const isCutElsewhere = ({ exchange: other, ending }: Case): boolean =>
    ending?.by === side &&
    other?.endedAt === null &&
    shapeOf(other) === shapeOf(exchange) &&
    lengthOf(other, side) === declared &&
    bytesOf(other, side) !== actual;
  if (one.ending?.by === side && place.unclaimed.slice(-MAX_COMPARED).some(isCutElsewhere)) return true;
  const { far } = one;
  // Two records that differ show bytes lost between them.
  if (far?.gaps === 0 && far.exchange?.number === exchange!.number && bytesOf(far.exchange, side) !== actual)
    return true;
  // No other rule would tell of a request that hangs like this.
  if (side === 'client' && one.open) return false;
  // A sender's own record states a wrong length as soon as the body has ended.
  const sender = far && endIn(one, side);
  if (sender) return !statedBy(place, sender);
  return precedents(place).some(
    ({ exchange: whole }) => bytesOf(whole, side) === declared && shapeOf(whole) === shapeOf(exchange),
  );
}

function mismatchOf(one: Case, place: Place): Mismatch | undefined {
  const stated = statedBy(place, one);
  if (stated || one.gaps > 0) return stated;
  const short = shortRequest(one, place.stuckAfterMs) ?? shortResponse(one, place.stuckAfterMs);
  return short && !onlyStalled(place, short) ? short : undefined;
}

function statedBy({ details }: Place, one: Case): Mismatch | undefined {
  // A wrong length need not close the connection, and the exchange that had it need not be the last.
  const noted = details.events(one, 'error').find(({ facts }) => facts.mismatch);
  const stated = noted?.facts.mismatch ?? one.ending?.facts.mismatch;
  // Only the sender knows where its body ended. To anyone else, a cancelled transfer is a short body too.
  if (stated && (stated.actual > stated.declared || stated.side === one.role)) {
    const exchange = noted?.exchange ? details.exchange(one, noted.exchange) : one.exchange;
    return { ...stated, one, exchange, certain: noted !== undefined || !one.ending!.inferred };
  }
  return undefined;
}

function describe(alike: readonly Mismatch[], name: string): string {
  const cases = alike.map(({ one }) => one);
  const { side, declared, actual, certain } = alike.at(-1)!;
  const [sender, noun] = side === 'client' ? [client(cases), 'request'] : [name, 'response'];
  const to = side === 'client' ? ` to ${name}` : '';
  const waits = !certain && actual < declared && cases.some(hadStalled);
  return (
    `${sender} ${certain ? '' : 'probably '}sent ${count(cases, noun)}${routes(alike)}${to} with a body ` +
    `${actual > declared ? 'longer' : 'shorter'} than its Content-Length: ${alike.length > 1 ? 'the latest' : 'it'} ` +
    `declared ${formatCount(declared, 'byte')} and had ${formatNumber(actual)}.` +
    (waits ? ` Nothing more came for ${upTo(cases.map(silenceMs))}.` : '')
  );
}

function check(place: Place): Diagnosis | undefined {
  const found = place.cases.flatMap((one) => mismatchOf(one, place) ?? []);
  if (found.length === 0) return undefined;
  const groups = groupBy(found, ({ side, declared, actual }) => `${side} ${actual > declared}`);
  const cases = found.map(({ one }) => one);
  const sender = found.every(({ side }) => side === found[0]!.side) ? `the ${found[0]!.side}` : 'each sender';
  const sure = found.some(({ certain, declared, actual }) => certain || actual > declared);
  return {
    severity: 'error',
    summary: [...groups.map((alike) => describe(alike, place.name)), asOfNote(cases)],
    fix:
      (sure
        ? 'Have'
        : 'A sender that stalls, or a network that loses its packets, looks the same, so first compare the body with its length. If they differ, have') +
      ` ${sender} count Content-Length in bytes (Buffer.byteLength, not a string's length), after any compression ` +
      'or rewriting, or leave the header out.',
    cases,
    explains: ({ last, facts }) => last || facts.mismatch !== undefined,
  };
}

export const lengthMismatch: Rule = {
  needs: [
    { facts: { mismatch: 'present' } },
    { event: { type: 'error', facts: { mismatch: 'present' } } },
    { cause: ['read_timeout'] },
    { state: ['reading_body'] },
    { state: ['streaming'], silenceMs: { atLeast: PROMPT_MS } },
  ],
  check,
};
