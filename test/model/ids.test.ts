import fc from 'fast-check';
import { expect, test } from 'vitest';
import { connectionId, originOf, tagFrom, traceIdOf } from '../../src/model/ids.js';
import { formatTraceparent, parseTraceparent } from '../../src/model/traceparent.js';
import { fuzzRuns } from '../support/fuzz.js';

test('a trace id leads back to its connection and exchange', () => {
  const tag = fc.uint8Array({ minLength: 5, maxLength: 5 }).map(tagFrom);
  fc.assert(
    fc.property(tag, fc.maxSafeNat(), fc.nat(), (process, number, exchange) => {
      const connection = connectionId(process, number);
      const traceId = traceIdOf(connection, exchange);
      expect(traceId).toMatch(/^[\da-f]{32}$/);
      expect(originOf(traceId)).toEqual({ connection, exchange });
    }),
    fuzzRuns(500),
  );
});

test('trace ids never change, since exports and stored links repeat them', () => {
  expect(traceIdOf('0123abcd-42', 7)).toBe('4434bd8b8616512b42e872bf736176c8');
});

test('the trace ids of consecutive requests are uniform in each half, as ratio samplers need', () => {
  const ids = Array.from({ length: 4000 }, (_, n) => traceIdOf(`0123abcd-${n >> 4}`, n & 15));
  for (const at of [0, 18]) {
    const share = ids.filter((id) => parseInt(id.slice(at, at + 2), 16) < 64).length / ids.length;
    expect(share).toBeCloseTo(0.25, 1);
  }
});

const [TRACE, SPAN] = ['4bf92f3577b34da6a3ce929d0e0e4736', '00f067aa0ba902b7'];

test('a traceparent is read and written back', () => {
  expect(formatTraceparent(parseTraceparent(`00-${TRACE}-${SPAN}-01`)!)).toBe(`00-${TRACE}-${SPAN}-01`);
  expect(parseTraceparent(`01-${TRACE}-${SPAN}-00-future`)).toEqual({ traceId: TRACE, spanId: SPAN, traceFlags: 0 });
});

test.each([
  `ff-${TRACE}-${SPAN}-01`,
  `00-${'0'.repeat(32)}-${SPAN}-01`,
  `00-${TRACE}-${'0'.repeat(16)}-01`,
  `00-${TRACE.toUpperCase()}-${SPAN}-01`,
  `00-${TRACE}-${SPAN}-01-extra`,
])('the traceparent %s is ignored', (header) => expect(parseTraceparent(header)).toBeUndefined());
