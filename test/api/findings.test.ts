import { expect, test } from 'vitest';
import { FindingsCache, MAX_WAITING } from '../../src/api/findings.js';

/** A doctor that answers when it is told to. */
function setUp() {
  const clock = { ms: 0 };
  const asked: { resolve: (answer) => void; reject: (error: Error) => void }[] = [];
  const examine = () => new Promise<never>((resolve, reject) => asked.push({ resolve, reject }));
  const cache = new FindingsCache(examine, () => clock.ms);
  const settled = () => new Promise(setImmediate);
  return { clock, asked, cache, settled };
}

test('those who ask at once share one look', async () => {
  const { asked, cache } = setUp();
  const both = Promise.all([cache.get({ since: '5m' }), cache.get({ since: '5m' })]);
  asked[0]!.resolve('first');
  expect([await both, asked.length]).toEqual([['first', 'first'], 1]);
});

test('an answer is kept ten times as long as it took, and then given once more while the next is made', async () => {
  const { clock, asked, cache, settled } = setUp();
  void cache.get({});
  clock.ms = 2000;
  asked[0]!.resolve('first');
  await settled();

  clock.ms = 21_999;
  expect([await cache.get({}), asked.length]).toEqual(['first', 1]);
  clock.ms = 22_000;
  expect([await cache.get({}), asked.length]).toEqual(['first', 2]);
  asked[1]!.resolve('second');
  await settled();
  expect(await cache.get({})).toBe('second');

  clock.ms += 3_600_000;
  const muchLater = cache.get({});
  asked[2]!.resolve('third');
  expect(await muchLater).toBe('third');
});

test('a failure is not hidden behind the answer before it', async () => {
  const { clock, asked, cache, settled } = setUp();
  void cache.get({});
  asked[0]!.resolve('first');
  await settled();
  clock.ms = 5000;
  await cache.get({});
  asked[1]!.reject(new Error('broken'));
  await settled();
  const next = cache.get({});
  asked[2]!.reject(new Error('still broken'));
  await expect(next).rejects.toThrow('still broken');
});

test('only so many questions may wait', async () => {
  const { asked, cache } = setUp();
  for (let minutes = 0; minutes < MAX_WAITING; minutes++) void cache.get({ since: `${minutes}m` });
  await expect(cache.get({})).rejects.toMatchObject({ statusCode: 503 });
  expect(asked).toHaveLength(MAX_WAITING);
});
