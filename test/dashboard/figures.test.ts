import { describe, expect, test } from 'vitest';
import { href } from '../../dashboard/src/lib/href.js';
import { share } from '../../dashboard/src/lib/text.js';
import { continued, PAGE_ROWS, refreshed } from '../../dashboard/src/list/search.js';
import { bandsOf, idleAxis, stack, stepFilter } from '../../dashboard/src/overview/series.js';
import { CLOSE_CAUSES } from '../../src/model/terms.js';

test('every cause is in one band, trouble lies lowest, and the stack loses no close', () => {
  const bands = bandsOf(
    CLOSE_CAUSES.map((cause) => ({ cause, connections: 3, reused: 0, requests: 0, steps: [1, 2] })),
  );
  expect(bands.flatMap(({ causes }) => causes).sort()).toEqual(CLOSE_CAUSES.toSorted());
  expect(bands.map(({ trouble }) => trouble)).toEqual([true, true, true, false, false, false, false, false]);
  expect(bands.filter(({ trouble }) => !trouble).flatMap(({ causes }) => causes)).toContain('keep_alive_timeout');
  expect(stack(bands).at(-1)).toEqual([CLOSE_CAUSES.length, 2 * CLOSE_CAUSES.length]);
});

test('a bar leads to the closes of its own step', () => {
  const range = { from: '2026-03-01T12:00:00.000Z', to: '2026-03-01T13:00:00.000Z', stepMs: 60_000 };
  expect(href('/connections', stepFilter(range, 2))).toBe(
    '/connections?state=closed&since=2026-03-01T12:02:00.000Z&closedBefore=2026-03-01T12:03:00.000Z',
  );
});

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
      connections: numbers.map((number) => ({ id: `a-${number}`, openedAt: time(number) })),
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
