import { expect, test } from 'vitest';
import { hasStopped } from '../../src/lifecycle/index.js';

const MINUTE = 60_000;
const everyMinute = [0, MINUTE, 2 * MINUTE];

test.each([
  ['a restart, and then three of its pauses', everyMinute, 3 * MINUTE + 1, true, true],
  ['a restart, and no more than three', everyMinute, 3 * MINUTE, true, false],
  ['a silence with nothing changed', everyMinute, 14 * MINUTE, false, false],
  ['a long silence', everyMinute, 15 * MINUTE, false, true],
  ['one burst and a restart, which give no pace', [0, 1, 2, 3], 5 * MINUTE, true, false],
  ['an hourly fault after two hours', [0, 60 * MINUTE, 120 * MINUTE], 120 * MINUTE, true, false],
])('%s', (_name, moments, quietMs, restarted, stopped) => {
  expect(hasStopped(moments, quietMs, restarted)).toBe(stopped);
});
