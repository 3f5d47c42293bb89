import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatDuration, formatTimeout } from '../../src/model/format.js';
import { CLOSE_CAUSES } from '../../src/model/terms.js';
import {
  parseAddress,
  parseChoice,
  parseDuration,
  parseHttpUrl,
  parseInteger,
  parseSize,
} from '../../src/model/values.js';

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

test.each([
  ['1500', 1500],
  ['1.5s', 1500],
  ['2m', 2 * MINUTE],
  [' 250 MS ', 250],
  ['7d', 7 * DAY],
  ['1h30m', 90 * MINUTE],
  ['1 hour and 30 minutes', 90 * MINUTE],
  ['1w', 7 * DAY],
  ['30 days', 30 * DAY],
  ['an hour', HOUR],
  ['PT1M30S', 90_000],
  ['P1M', 30 * DAY],
  ['0', 0],
  ['0.4', 1],
  ['-1', -1],
  ['never', -1],
])('the duration %j is %d ms', (text, ms) => expect(parseDuration(text, 'x')).toBe(ms));

test.each(['', 'soon', '5 parsecs', '-2', '1e3', '1,500', '1,5s', '1h30', '5s5s', '1m1h', 'P', '9'.repeat(30)])(
  '%j is no duration, and the error names the flag',
  (text) => expect(() => parseDuration(text, '--max-age')).toThrow(/^--max-age must be a duration/),
);

test('a duration that conntrace prints can be typed back', () => {
  const property = fc.property(fc.integer({ min: 1, max: 2 ** 31 - 1 }), (ms) => {
    expect(parseDuration(formatTimeout(ms), 'x')).toBe(ms);
    expect(Math.abs(parseDuration(formatDuration(ms), 'x') / ms - 1)).toBeLessThan(0.06);
  });
  fc.assert(property, { seed: 1 });
});

test.each([
  ['8192', 8192],
  ['8KB', 8192],
  ['8,192 bytes', 8192],
  ['1.5 mb', 1_572_864],
  ['1GiB', 2 ** 30],
  ['1Gi', 2 ** 30],
  ['2 megabytes', 2 ** 21],
  ['unlimited', -1],
])('the size %j is %d bytes', (text, bytes) => expect(parseSize(text, 'x')).toBe(bytes));

test.each(['', 'GB', '1,5GB', '1,500MB', '1GB1MB', '1 bit'])('%j is no size', (text) => {
  expect(() => parseSize(text, '--max-size')).toThrow(/^--max-size must be a size/);
});

test('a whole number may have its thousands grouped', () => {
  expect(['10,000', '10_000', ' 10000 '].map((text) => parseInteger(text, 'x', 0, 1e6))).toEqual([1e4, 1e4, 1e4]);
  expect(() => parseInteger('10,00', 'x', 0, 1e6)).toThrow('a whole number');
});

test.each(['keep-alive-timeout', 'keepAliveTimeout', 'KEEPALIVE TIMEOUT', 'keep_alive_timeout?'])(
  'the choice %j is keep_alive_timeout',
  (text) => expect(parseChoice(text, 'x', CLOSE_CAUSES)).toBe('keep_alive_timeout'),
);

test('a choice goes by its usual short name, where it is offered', () => {
  expect(parseChoice('warn', 'x', ['info', 'warning'])).toBe('warning');
  expect(parseChoice('md', 'x', ['text', 'markdown'])).toBe('markdown');
  expect(() => parseChoice('md', 'x', ['csv'])).toThrow(/^x must be one of csv, not "md"$/);
});

test.each([
  ['client_rest', 'client_reset'],
  ['cleint_reset', 'client_reset'],
  ['reset', 'client_reset or server_reset or middlebox_reset'],
])('%j is refused, with a guess', (text, guess) => {
  expect(() => parseChoice(text, 'x', CLOSE_CAUSES)).toThrow(`Did you mean ${guess}?`);
});

test.each([
  ['8080', '127.0.0.1', 8080],
  [':8080', '127.0.0.1', 8080],
  ['*:8080', '0.0.0.0', 8080],
  ['0.0.0.0:65535', '0.0.0.0', 65_535],
  ['[::1]:0', '::1', 0],
  ['http://app:8080/', 'app', 8080],
  ['https://me:pw@[::1]/path', '::1', 443],
  ['tcp://db:5433', 'db', 5433],
])('the address %j is %s, port %d', (text, host, port) => expect(parseAddress(text, 'x')).toEqual({ host, port }));

test.each(['65536', 'localhost', 'tcp://db', '::1:80'])('%j is no address', (text) => {
  expect(() => parseAddress(text, '--listen')).toThrow(/^--listen must be \[HOST:]PORT/);
});

test.each([
  ['localhost:4318', 'http://localhost:4318/'],
  ['4318', 'http://127.0.0.1:4318/'],
  ['[::1]:4318/otlp', 'http://[::1]:4318/otlp'],
  ['otel.test:443', 'https://otel.test/'],
  [' HTTPS://me:pw@otel.test/@team ', 'https://me:pw@otel.test/@team'],
])('the URL %j is %s', (text, href) => expect(parseHttpUrl(text, 'x', '').href).toBe(href));

test.each([
  'me:hunter2@otel:4318',
  'hunter2@otel:4318',
  'http://me:hunter2@otel:99999',
  'http://me:12/hunter2@otel',
  'http://me:a hunter2#@otel',
  'http://me:hunter2',
  'ftp://otel?hunter2',
  'otel?key=hunter2',
])('%j is refused as a URL and as an address, without its secret', (text) => {
  expect(() => parseHttpUrl(text, '--otlp', '')).toThrow(/^--otlp must (?!.*hunter2)/);
  expect(() => parseAddress(text, '--upstream')).toThrow(/^--upstream must (?!.*hunter2)/);
});
