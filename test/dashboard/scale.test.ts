import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import type { Lane } from '../../dashboard/src/timeline/lanes.js';
import { scaleOf } from '../../dashboard/src/timeline/scale.js';
import { extentOf, formatZoom, panned, parseZoom, within, zoomed } from '../../dashboard/src/timeline/span.js';
import { formatOffset, ticksOf } from '../../dashboard/src/timeline/ticks.js';
import { fuzzRuns } from '../support/fuzz.js';

const WIDTH = 800;

/** Requests in a row, each as its handler's time and the idle time after it. */
function scaleFor(requests: [number, number][], fold = true) {
  let atMs = 0;
  const lanes = requests.map(([workMs, idleMs], index): Lane => {
    const [fromMs, endMs, toMs] = [atMs, atMs + workMs, (atMs += workMs + idleMs)];
    const segments = [
      { phase: 'handler', fromMs, toMs: endMs } as const,
      { phase: 'idle', fromMs: endMs, toMs } as const,
    ];
    return { kind: 'start', key: `${index}`, fromMs, toMs, role: 'server', segments, holds: [], events: [] };
  });
  return scaleOf(lanes, extentOf(lanes), WIDTH, fold);
}

const folded = (requests: [number, number][], fold = true) =>
  scaleFor(requests, fold).pieces.flatMap(({ folded, fromMs, toMs }) => (folded ? [toMs - fromMs] : []));

describe('folding', () => {
  const minuteApart: [number, number][] = [
    [2, 60_000],
    [2, 0],
  ];

  test('a 60 s wait does not hide a 2 ms request', () => {
    expect(folded(minuteApart)).toEqual([60_000]);
    expect(scaleFor(minuteApart).x(2)).toBeGreaterThan(WIDTH / 3);
  });

  test('where all is folded, the long wait gets the room', () => {
    const { pieces } = scaleFor([
      [0, 14],
      [25_000, 0],
    ]);
    expect(pieces[1]!.width).toBeGreaterThan(8 * pieces[0]!.width);
  });

  test('it can be turned off', () => expect(folded(minuteApart, false)).toEqual([]));

  test('a short pause keeps its proportion, and so does a slow handler until it dwarfs the rest', () => {
    expect(folded([[30, 29]])).toEqual([]);
    expect(folded([[900, 100]])).toEqual([]);
    expect(folded([[40_000, 1]])).toEqual([40_000]);
  });

  test('of a crowd of equal gaps, only one that stands out is folded', () => {
    const crowd = Array.from({ length: 100 }, (): [number, number] => [1, 500]);
    expect(folded(crowd)).toEqual([]);
    expect(folded([...crowd, [1, 60_000]])).toEqual([60_000]);
  });
});

test('any axis fills its width, keeps time in order, can be read backwards, and has labels that do not collide', () => {
  const duration = fc.integer({ min: -20, max: 70 }).map((power) => 10 ** (power / 10));
  const property = fc.property(fc.array(fc.tuple(duration, duration), { minLength: 1, maxLength: 50 }), (requests) => {
    const scale = scaleFor(requests);
    expect(scale.x(scale.fromMs)).toBe(0);
    expect(scale.x(scale.toMs)).toBeCloseTo(WIDTH, 1);
    for (let x = 0; x < WIDTH; x += 50) {
      expect(scale.ms(x)).toBeLessThan(scale.ms(x + 50));
      expect(scale.x(scale.ms(x))).toBeCloseTo(x, 1);
    }
    const ticks = ticksOf(scale);
    for (const [index, { x }] of ticks.entries()) expect(x - (ticks[index - 1]?.x ?? -Infinity)).toBeGreaterThan(80);
  });
  fc.assert(property, fuzzRuns(100));
});

test('a label has the digits that tell it from its neighbour', () => {
  const labels = [formatOffset(0, 1), formatOffset(0.5, 0.5), formatOffset(60_002, 1), formatOffset(40_000, 20_000)];
  expect(labels).toEqual(['0', '0.5 ms', '60.002 s', '40 s']);
});

describe('zoom', () => {
  const whole = { fromMs: 0, toMs: 100 };

  test('it holds its centre still, and stays within the connection', () => {
    expect(zoomed(whole, 0.5, 20)).toEqual({ fromMs: 10, toMs: 60 });
    expect(within(panned({ fromMs: 50, toMs: 90 }, 0.5), whole)).toEqual({ fromMs: 60, toMs: 100 });
    expect(within(zoomed(whole, 2, 20), whole)).toEqual(whole);
  });

  test('it survives the address, where nonsense means no zoom', () => {
    expect(parseZoom(formatZoom({ fromMs: -1.5, toMs: 60_002.25 }))).toEqual({ fromMs: -1.5, toMs: 60_002.25 });
    for (const text of [undefined, '', '5', '5..5', '9..1', 'a..b', '1..1e999'])
      expect(parseZoom(text)).toBeUndefined();
  });
});
