import { expect, test } from 'vitest';
import { drawBar, scaleOf, stretchesOf } from '../../../src/cli/timeline/bar.js';

const exchange = (start, commit, endRequest) => ({
  offsets: { start, parse: start, commit, endRequest },
  keepAlive: endRequest === null ? null : { keep: true },
});

function draw(exchanges, durationMs) {
  const rows = stretchesOf({ exchanges, durationMs });
  const column = scaleOf(
    rows.flat().flatMap(({ fromMs, toMs }) => [fromMs, toMs]),
    30,
  );
  return rows.map((row) => drawBar(row, column, 30));
}

test('a minute of idling does not hide the 2 ms requests around it', () => {
  const [first, second] = draw([exchange(0, 1, 2), exchange(60_000, 60_001, 60_002)], 60_002);
  expect(first).toMatch(/^█+▓+·+ +$/);
  expect(second).toMatch(/^ +█+▓+$/);
});

test('an unanswered request runs to the end, and an instant one is still drawn', () => {
  expect(draw([exchange(0, null, null)], 5000)).toEqual(['█'.repeat(30)]);
  expect(draw([exchange(0, 0, 0)], 0)).toEqual(['█'.padEnd(30)]);
});
