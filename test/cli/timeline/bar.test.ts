import { expect, test } from 'vitest';
import { drawBars, legendOf, type Bar } from '../../../src/cli/timeline/bar.js';

/** From a time, then a stroke and its end, and so on. */
function bar(fromMs: number, ...rest): Bar {
  if (rest.length === 0) return [];
  const [stroke, toMs, ...later] = rest;
  return [{ stroke, fromMs, toMs }, ...bar(toMs, ...later)];
}

test('a minute of idling does not hide the 2 ms requests around it', () => {
  const bars = [bar(0, 'handler', 1, 'write', 2, 'idle', 60_000), bar(60_000, 'handler', 60_001, 'write', 60_002)];
  const [first, second] = drawBars(bars, 'log', 30);
  expect(first).toMatch(/^█+▓+·+ +$/);
  expect(second).toMatch(/^ +█+▓+$/);
});

test('an instant request is still drawn', () => {
  expect(drawBars([bar(0, 'head', 0, 'handler', 0, 'write', 0)], 'log', 30)).toEqual(['█'.padEnd(30)]);
});

test('bars that overlap keep their proportions, and only a gap between them is shortened', () => {
  const bars = [bar(0, 'handler', 100), bar(0, 'queue', 50, 'handler', 80, 'lost', 80), bar(60_000, 'write', 60_100)];
  const lines = drawBars(bars, 'linear', 21);
  expect(lines.map((line) => line.trimEnd())).toEqual(['██████████', '░░░░░███×', '           ▓▓▓▓▓▓▓▓▓▓']);
  expect(legendOf(lines, 'client')).toEqual(['░ queue', '█ wait', '▓ receive', '× failed']);
});
