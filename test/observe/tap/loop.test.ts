import { expect, test } from 'vitest';
import { parseAddress } from '../../../src/model/values.js';
import { leadsBack } from '../../../src/observe/tap/index.js';

test.each([
  ['8080', '8080', true],
  ['8080', '0.0.0.0:8080', true],
  ['0.0.0.0:8080', '127.0.0.5:8080', true],
  ['[::]:8080', '127.0.0.1:8080', true],
  ['8080', '8081', false],
  ['127.0.0.2:8080', '127.0.0.1:8080', false],
  ['0.0.0.0:8080', '[::1]:8080', false],
  ['0.0.0.0:8080', '192.0.2.77:8080', false],
])('a tap on %s before %s leads back to itself: %s', async (listen, upstream, expected) => {
  expect(await leadsBack(parseAddress(upstream, 'upstream'), parseAddress(listen, 'listen'))).toBe(expected);
});
