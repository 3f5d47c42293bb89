import { expect, test } from 'vitest';
import { AGREEING, CallSites, DOUBT_MS, READS } from '../../../src/observe/node/outgoing/call-sites.js';
import { eventually, site, startProgram } from './harness.js';

function program() {
  let line = '';
  const sites = new CallSites(() => ({ callSite: line }));
  const call = (from, path, now = 0) => {
    line = from;
    return sites.of('api:80', 'GET', path, now);
  };
  const burst = (count, from, path, now?) =>
    Array.from({ length: count }, (_, id) => call(from, `${path}/${id}?q=${id}`, now));
  return { call, burst };
}

test('every line is read up to the rate, and past it a route with one line is assumed', () => {
  const { burst } = program();
  const sites = burst(READS.atOnce + 1, 'a.js:1', '/users').map(({ callSite }) => callSite);
  expect(sites.slice(-2)).toEqual(['a.js:1', 'a.js:1 (probably)']);
  expect(burst(READS.aSecond + 1, 'a.js:1', '/users', 1000).filter(({ kind }) => kind)).toHaveLength(1);
});

test('a route is read until it has agreed often enough, and for ever once two lines have called it', () => {
  const { call, burst } = program();
  burst(READS.atOnce, 'a.js:1', '/users');
  expect(burst(AGREEING + 2, 'b.js:2', '/orders').filter(({ kind }) => kind)).toHaveLength(1);
  call('c.js:3', '/carts/1');
  expect(burst(AGREEING * 3, 'd.js:4', '/carts').filter(({ kind }) => kind)).toEqual([]);
});

test('after trouble with one, the requests like it are read again', () => {
  const { call, burst } = program();
  burst(READS.atOnce + 1, 'a.js:1', '/users').at(-1).kind.doubtedAt = 0;
  expect(burst(READS.atOnce * 2, 'a.js:1', '/users', DOUBT_MS - 1).filter(({ kind }) => kind)).toEqual([]);
  expect(call('a.js:1', '/users/1', DOUBT_MS).kind).toBeDefined();
});

test('a leak names its line in a program that calls too often for every stack to be read', async () => {
  const app = startProgram(['busy-leak.mjs', String(2 * READS.atOnce)]);
  const line = site('busy-leak.mjs', 'call');
  await app.printed('leaked');
  await eventually(() => {
    const unread = app.list().filter(({ waiting }) => waiting?.state === 'response_unread');
    expect(unread.map(({ waiting }) => waiting!.explanation)).toEqual(Array(5).fill(expect.stringContaining(line)));
  });
  const sites = app.rows('SELECT DISTINCT call_site FROM exchanges WHERE call_site IS NOT NULL ORDER BY 1');
  expect(sites).toEqual([{ call_site: line }, { call_site: `${line} (probably)` }]);
  await app.stop();
});
