import { describe, expect, test } from 'vitest';
import { searchHref } from '../../dashboard/src/lib/href.js';
import { clockTime, withLocalTimes } from '../../dashboard/src/lib/text.js';
import { continued, PAGE_ROWS, refreshed } from '../../dashboard/src/list/search.js';
import { captionsOf, closeBands, flagsOf, idleAxis, stack, stepEdges } from '../../dashboard/src/overview/series.js';
import { formatShare as share } from '../../src/model/format.js';
import { CLOSE_CAUSES } from '../../src/model/terms.js';

const counted = (causes) => causes.map((cause) => ({ cause, connections: 3, reused: 0, requests: 0, steps: [1, 2] }));
const range = { from: '2026-03-01T12:00:00.000Z', to: '2026-03-01T13:00:00.000Z', stepMs: 60_000 };

test('no two causes look alike, trouble lies lowest, and the stack loses no close', () => {
  const bands = closeBands(counted(CLOSE_CAUSES));
  expect(new Set(bands.map(({ colour, pattern }) => colour + pattern)).size).toBe(CLOSE_CAUSES.length);
  expect(bands.map(({ colour }) => colour[2]).join('')).toMatch(/^t+r+$/);
  expect(stack(bands).at(-1)).toEqual([CLOSE_CAUSES.length, 2 * CLOSE_CAUSES.length]);
});

test('a cause keeps its look and its place, whatever else has closed', () => {
  const all = closeBands(counted(CLOSE_CAUSES));
  const some = closeBands(counted(['http09', 'read_timeout', 'client_closed']));
  expect(some).toEqual(all.filter(({ label }) => some.some((band) => band.label === label)));
});

test('a bar covers its own step', () => {
  expect(stepEdges(range, 2)).toEqual(['2026-03-01T12:02:00.000Z', '2026-03-01T12:03:00.000Z']);
});

test('starts and exits that are near each other share a caption', () => {
  const mark = (minute, service, event) => ({ at: `2026-03-01T12:${minute}:10.000Z`, service, event });
  const marks = [
    ...['web', 'api'].map((service) => mark('00', service, 'start')),
    mark(20, 'api', 'exit'),
    mark(22, 'api', 'start'),
    mark(40, 'web', 'exit'),
    mark(41, 'api', 'start'),
  ];
  expect(captionsOf(flagsOf(marks, range), 5)).toEqual([
    { step: 0, text: '2 services started' },
    { step: 21, text: 'api restarted' },
    { step: 40.5, text: 'web exited' },
  ]);
});

test("a sentence's times are in the page's zone", () => {
  expect(withLocalTimes(`from ${range.from}.`)).toBe(`from ${clockTime(range.from)}.`);
});

test.each([
  ['/orders/7', '/requests?path=%2Forders%2F7'],
  ['10.0.0.7:80', '/connections?find=10.0.0.7:80'],
  ['checkout', '/connections?find=checkout'],
  ['4v5013eg-50', '/connections?search=4v5013eg-50'],
])('a search for %s', (text, to) => expect(searchHref(text)).toBe(to));

test('the axis of idle times reaches the longest', () => {
  const axis = idleAxis([{ by: 'server', fromMs: 8e6, toMs: 1e7, connections: 1 }]);
  expect([axis.at(0), axis.at(1e7), axis.ticks.at(-1)!.label]).toEqual([0, 1, '1 h']);
});

test('a share is never rounded to none or all', () => {
  expect([share(0, 9), share(1, 1000), share(999, 1000), share(9, 9)]).toEqual(['0%', '<1%', '>99%', '100%']);
});

describe('a search in parts', () => {
  const time = (number: number) => new Date(number).toISOString();
  /** Connection N opened at time N. */
  const page = (numbers: number[], stoppedAt?: number) =>
    ({
      rows: numbers.map((number) => ({ key: `a-${number}`, at: time(number) })),
      next: stoppedAt ? `a-${stoppedAt}` : null,
      searchedTo: stoppedAt ? time(stoppedAt) : null,
    }) as Parameters<typeof continued>[0];
  const countdown = (from: number, length: number) => Array.from({ length }, (_, index) => from - index);

  test('it goes on until the end, or until the page is full', () => {
    expect(continued(page([900], 800), page([700], 600))).toEqual(page([900, 700], 600));
    expect(continued(page([900], 800), page([700]))).toEqual(page([900, 700]));
    const full = continued(page([900], 800), page(countdown(700, PAGE_ROWS - 1), 600));
    expect(full).toMatchObject({ next: 'a-652', searchedTo: null });
  });

  test('a refresh takes the new rows and keeps those that lie beyond its reach', () => {
    expect(refreshed(page([900, 850, 700]), page([950, 900], 800))).toEqual(page([950, 900, 700]));
  });
});
