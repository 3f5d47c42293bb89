import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isFieldText, isToken } from '../../src/http1/index.js';
import { fuzzRuns } from '../support/fuzz.js';
import { cutAt, cutPoints, damaged, validRequest, validResponse } from './arbitraries.js';
import { read } from './read.js';

const limits = fc.record(
  {
    maxHttpHeaderSize: fc.integer({ min: 1, max: 300 }),
    maxHeaderCount: fc.nat(6),
    maxExtensionSize: fc.nat(20),
    maxTrailerSize: fc.nat(60),
    lenient: fc.boolean(),
  },
  { requiredKeys: [] },
);

test.for([
  ['request', validRequest],
  ['GET', validResponse],
] as const)('damaged input (%s) reads the same however it is cut, and stays within its limits', ([role, message]) => {
  const property = fc.property(damaged(message), cutPoints, limits, (wire, points, given) => {
    const whole = read(role, [wire], given);
    expect(read(role, cutAt(wire, points), given)).toEqual(whole);
    expect(read(role, wire.split(''), given)).toEqual(whole);
    for (const { headers, trailers } of whole.messages) {
      expect(headers.join('').length).toBeLessThanOrEqual(given.maxHttpHeaderSize ?? 8192);
      expect(trailers.join('').length).toBeLessThanOrEqual(given.maxTrailerSize ?? 8192);
      // What a strict parser accepts can be written out again without splitting a message.
      const safe = [...headers, ...trailers].every((text, at) => (at % 2 === 0 ? isToken(text) : isFieldText(text)));
      expect(safe || given.lenient).toBe(true);
    }
  });
  fc.assert(property, fuzzRuns(500));
});
