// A connection id is `TAG-N`: 40 random bits for the recording process, and a count. Trace and span ids are a reversible
// scramble of the connection id and the exchange number. So they cost no storage, every export repeats them, and a trace
// id leads back to its connection without an index.
import type { ExchangeRecord, ExchangeRef } from './records.js';

const TAG_LENGTH = 8;
const TAG_RADIX = 32;
const WORD = 2 ** 32;
const ROUND_KEYS = [0x9e3779b9, 0x7f4a7c15] as const;
const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, '0'));

/** A tag from the first five of `bytes`, which should be random or a hash. */
export function tagFrom(bytes: Uint8Array): string {
  return formatTag(bytes.subarray(0, 5).reduce((value, byte) => value * 256 + byte, 0));
}

export const connectionId = (tag: string, number: number): string => `${tag}-${number}`;

/** The id of the trace that an exchange starts. Exchange 0 stands for the connection itself. */
export function traceIdOf(connection: string, exchange: number): string {
  const tag = parseInt(connection.slice(0, TAG_LENGTH), TAG_RADIX);
  const number = Number(connection.slice(TAG_LENGTH + 1));
  let a = tag / 256;
  let b = (tag << 24) | (number / WORD);
  let c = number;
  let d = exchange;
  for (const key of ROUND_KEYS) {
    a ^= scramble(d ^ key);
    b ^= scramble(a ^ key);
    c ^= scramble(b ^ key);
    d ^= scramble(c ^ key);
  }
  return hex(a) + hex(b) + hex(c) + hex(d);
}

/** The span id that goes with a trace id from `traceIdOf`. */
export const spanIdOf = (traceId: string): string => traceId.slice(16);

/** Reverses `traceIdOf`. Someone else's trace id gives a connection that does not exist. */
export function originOf(traceId: string): ExchangeRef {
  const word = (index: number): number => parseInt(traceId.slice(index * 8, index * 8 + 8), 16);
  let [a, b, c, d] = [word(0), word(1), word(2), word(3)];
  for (const key of ROUND_KEYS.toReversed()) {
    d ^= scramble(c ^ key);
    c ^= scramble(b ^ key);
    b ^= scramble(a ^ key);
    a ^= scramble(d ^ key);
  }
  const tag = formatTag((a >>> 0) * 256 + (b >>> 24));
  return { connection: connectionId(tag, (b & 0xffffff) * WORD + (c >>> 0)), exchange: d >>> 0 };
}

export interface SpanIdentity {
  traceId: string;
  spanId: string;
  parentSpanId: string | undefined;
}

/** Where an exchange's span sits. The main thread, the worker and a later export all get the same answer. */
export function spanIdentity(
  connection: string,
  exchange: Pick<ExchangeRecord, 'number' | 'trace' | 'causedBy' | 'nested'>,
): SpanIdentity {
  const { trace, causedBy } = exchange;
  if (trace?.relation === 'adopted') return { traceId: trace.traceId, spanId: trace.spanId, parentSpanId: undefined };

  const own = traceIdOf(connection, exchange.number);
  const spanId = spanIdOf(own);
  if (trace) return { traceId: trace.traceId, spanId, parentSpanId: trace.spanId };
  if (!causedBy && !exchange.nested) return { traceId: own, spanId, parentSpanId: undefined };

  const traceId = causedBy ? traceIdOf(causedBy.connection, causedBy.exchange) : traceIdOf(connection, 0);
  return { traceId, spanId, parentSpanId: spanIdOf(traceId) };
}

const formatTag = (value: number): string => value.toString(TAG_RADIX).padStart(TAG_LENGTH, '0');

const hex = (word: number): string =>
  HEX[word >>> 24]! + HEX[(word >>> 16) & 255]! + HEX[(word >>> 8) & 255]! + HEX[word & 255]!;

/** Spreads each input bit over the whole word, since ratio samplers expect trace ids to be uniform. */
function scramble(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}
