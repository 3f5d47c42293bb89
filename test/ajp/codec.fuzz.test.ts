import fc from 'fast-check';
import { expect, test } from 'vitest';
import * as ajp from '../../src/ajp/index.js';
import { fuzzRuns } from '../support/fuzz.js';
import { cutAt, cuts, damaged, requests, responseHeads } from './arbitraries.js';
import { read } from './read.js';

test('requests come back as they were sent, wherever they are cut', () => {
  const property = fc.property(fc.array(requests, { maxLength: 3 }), cuts, (sent, places) => {
    const wire = Buffer.concat(sent.map((request) => ajp.encodeForwardRequest(request)));
    expect(read('client', cutAt(wire, places))).toEqual(sent.map((request) => ({ type: 'request', request })));
  });
  fc.assert(property, fuzzRuns(200));
});

test('responses come back as they were sent, at any packetSize', () => {
  const sizes = fc.integer({ min: 8192, max: 65_536 });
  const property = fc.property(responseHeads, fc.nat(150_000), sizes, cuts, (head, length, size, places) => {
    const body = Buffer.alloc(length, 'a prime number of bytes');
    const wire = Buffer.concat([ajp.encodeResponseHead(head, size), ajp.encodeResponseBody(body, size)]);
    const [first, ...rest] = read('server', cutAt(wire, places), size) as { data: Buffer }[];
    expect(first).toEqual({ type: 'head', ...head });
    expect(Buffer.concat(rest.map(({ data }) => data)).equals(body)).toBe(true);
  });
  fc.assert(property, fuzzRuns(100));
});

const PACKETS = {
  client: fc.oneof(
    requests.map((request) => ajp.encodeForwardRequest(request)),
    fc.constant(ajp.CPING),
  ),
  server: fc.oneof(
    responseHeads.map((head) => ajp.encodeResponseHead(head)),
    fc.uint8Array().map((data) => ajp.encodeResponseBody(data)),
    fc.constantFrom(ajp.CPONG, ajp.FLUSH, ajp.END_AND_REUSE, ajp.encodeGetBody(9)),
  ),
};

test.for(['client', 'server'] as const)(
  'damaged %s packets read alike wherever they are cut, and throw only AjpError',
  (sender) => {
    const property = fc.property(damaged(PACKETS[sender]), cuts, (wire, places) => {
      expect(read(sender, cutAt(wire, places))).toEqual(read(sender, [wire]));
    });
    fc.assert(property, fuzzRuns(500));
  },
);
