import { describe, expect, test } from 'vitest';
import { parseFilter } from '../../src/model/parse-filter.js';
import { parseAddress, parseDuration, parseSize, parseTime } from '../../src/model/values.js';

const NOW = Date.parse('2026-03-01T12:00:00Z');

describe('values as people type them', () => {
  test.each([
    ['1500', 1500],
    ['1.5s', 1500],
    ['2m', 120_000],
    [' 250 MS ', 250],
    ['7d', 604_800_000],
    ['-1', -1],
  ])('the duration %j is %d ms', (text, ms) => expect(parseDuration(text, 'x')).toBe(ms));

  test.each([
    ['8192', 8192],
    ['8KB', 8192],
    ['1.5 mb', 1_572_864],
    ['1GiB', 2 ** 30],
  ])('the size %j is %d bytes', (text, bytes) => expect(parseSize(text, 'x')).toBe(bytes));

  test.each(['', 'soon', '5 parsecs', '-2', '1e3', '1,500', 'Infinity', '9'.repeat(30)])(
    '%j is no duration, and the error names the flag',
    (text) => expect(() => parseDuration(text, '--max-age')).toThrow(/^--max-age must be a duration/),
  );

  test.each([
    ['15m', '2026-03-01T11:45:00Z'],
    ['2026-02-01', '2026-02-01T00:00:00Z'],
    ['2026-02-01 08:30', '2026-02-01T08:30:00Z'],
    ['2026-02-01T08:30:00.250+01:00', '2026-02-01T07:30:00.250Z'],
  ])('the time %j is %s', (text, iso) => expect(parseTime(text, 'x', NOW)).toBe(Date.parse(iso)));

  test.each(['2026-02-30', '2026-13-01', 'yesterday', '01/02/2026'])('%j is no time', (text) => {
    expect(() => parseTime(text, '--since', NOW)).toThrow(/^--since must be a time/);
  });

  test.each([
    ['8080', '127.0.0.1', 8080],
    [':8080', '127.0.0.1', 8080],
    ['0.0.0.0:65535', '0.0.0.0', 65_535],
    ['[::1]:0', '::1', 0],
  ])('the address %j is port %s %d', (text, host, port) => expect(parseAddress(text, 'x')).toEqual({ host, port }));

  test.each(['65536', 'localhost', 'http://a:80', '::1:80'])('%j is no address', (text) => {
    expect(() => parseAddress(text, '--listen')).toThrow(/^--listen must be \[HOST:]PORT/);
  });
});

describe('filters', () => {
  const parse = (given) => parseFilter(given, (name) => `--${name}`, NOW);

  test('take lists, status classes and fractions of a millisecond', () => {
    expect(parse({ cause: 'client_reset, HTTP09', status: '5xx', idleMs: '1.259..2s' })).toEqual({
      cause: ['client_reset', 'http09'],
      status: { from: 500, to: 599 },
      idleMs: { from: 1.259, to: 2000 },
    });
  });

  test('refuse an unknown value with the ones that there are', () => {
    expect(() => parse({ by: 'nobody' })).toThrow('--by must be one of unknown, client, server, not "nobody"');
  });
});
