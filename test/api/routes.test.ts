import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { MAX_EXCHANGES_A_PAGE, MAX_PAGE, SCHEMAS } from '../../src/api/schemas.js';
import { startRecording, tempDb, type Recording } from '../support/recording.js';
import { MARKUP, recordScenes } from '../support/scenes.js';
import { visit } from '../support/traces.js';
import { json, send, start, startForTest } from './support.js';

describe('on a recording', () => {
  let recording: Recording;
  let dashboard: Awaited<ReturnType<typeof start>>;
  let ids: ReturnType<typeof recordScenes>;
  const get = (path: string) => json(dashboard.url, `/api${path}`);
  const listed = async (query: string) => (await get(`/connections?${query}`)).connections.map(({ id }) => id);

  beforeAll(async () => {
    recording = await startRecording();
    ids = recordScenes(recording.recorder);
    await recording.waiting('idle_keep_alive', ids.idle);
    dashboard = await start(recording.db, { jaegerUrl: 'http://127.0.0.1:16686/' });
  });
  afterAll(() => Promise.all([dashboard.close(), recording.stop()]));

  test('the status counts what is open', async () => {
    expect(await get('/status')).toEqual({
      recorded: true,
      open: 2,
      services: ['test'],
      losses: [],
      jaegerUrl: 'http://127.0.0.1:16686',
    });
  });

  test('pages give every connection once, newest first', async () => {
    const seen: string[] = [];
    for (let after = ''; after !== null;) {
      const page = await get(`/connections?limit=23${after && `&after=${after}`}`);
      seen.push(...page.connections.map(({ id }) => id));
      after = page.next;
    }
    expect(seen).toEqual(recording.list().map(({ id }) => id));
  });

  test('filters, order and search choose connections', async () => {
    expect(await listed('order=longest_wait')).toEqual([ids.stuck, ids.idle]);
    expect(await listed('status=5xx')).toEqual([ids.long]);
    expect(await listed(`path=${encodeURIComponent(MARKUP)}`)).toEqual([ids.markup]);
    expect(await listed(`service=${encodeURIComponent("' OR 1=1 --")}`)).toEqual([]);
    expect(await listed(`search=${recording.show(ids.gap).exchanges[1]!.traceId}`)).toEqual([ids.gap]);
  });

  test("a row's sketch has every exchange of a few, and a sample of many", async () => {
    const sketch = async (id: string) => (await get(`/connections?search=${id}`)).connections[0].sketch;
    expect(await sketch(ids.gap)).toEqual([
      { startMs: 0, endMs: 2, status: 200 },
      { startMs: 60_002, endMs: 60_004, status: 200 },
    ]);
    const many = await sketch(ids.long);
    expect(many).toHaveLength(40);
    expect(many.at(-1).endMs).toBe(recording.show(ids.long).durationMs);
  });

  test('joined exchanges are on the axis of the connection asked for, in both directions', async () => {
    expect((await get(`/connections/${ids.front}`)).joinedExchanges).toMatchObject([
      { of: 1, direction: 'upstream', connection: ids.upstream, openedMs: -1000, exchange: { offsets: { start: 4 } } },
    ]);
    expect((await get(`/connections/${ids.upstream}`)).joinedExchanges).toMatchObject([
      { of: 1, direction: 'downstream', connection: ids.front, exchange: { offsets: { start: 1000 } } },
    ]);
  });

  test('a long timeline comes in bounded pages', async () => {
    const newest = await get(`/connections/${ids.long}`);
    expect([newest.exchanges.length, newest.moreExchanges]).toEqual([1000, { before: true, after: false }]);
    const oldest = await get(`/connections/${ids.long}?from=1&limit=${MAX_EXCHANGES_A_PAGE}`);
    expect([oldest.exchanges.length, oldest.moreExchanges]).toEqual([2000, { before: false, after: true }]);
    expect(await listed(`limit=${MAX_PAGE}`)).toHaveLength(69);
  });

  test('the findings name the stuck connection', async () => {
    const { findings, checked } = await get('/findings');
    expect(checked.connections).toBe(69);
    expect(findings.flatMap(({ connections }) => connections)).toContain(ids.stuck);
  });

  test.each(['service=nobody', 'port=1'])('the findings follow %s', async (filter) => {
    expect(await get(`/findings?${filter}`)).toMatchObject({ findings: [], checked: { connections: 0 } });
  });

  test.each([
    [`/connections?limit=${MAX_PAGE + 1}`, 400, 'limit must be <= 500'],
    ['/connections?limit=0', 400, 'limit must be >= 1'],
    ['/connections?limit=many', 400, 'limit must be integer'],
    ['/connections?couse=unknown', 400, 'Unknown parameter "couse"'],
    ['/connections?cause=boredom', 400, 'cause must be one of'],
    ['/connections?since=1h&since=2h', 400, 'since must be given once'],
    ['/connections?order=oldest', 400, 'order must be one of newest, longest_wait'],
    [`/connections?path=${'a'.repeat(1025)}`, 400, 'path must NOT have more than 1024'],
    [`/connections/a-1?limit=${MAX_EXCHANGES_A_PAGE + 1}`, 400, 'limit must be <= 2000'],
    ['/overview?since=soon', 400, 'since must be a time'],
    ['/overview?since=10m&until=1h', 400, 'since must not be later than until'],
    ['/connections?status=418&status=teapot', 400, 'status must be a status'],
    ['/findings?until=never', 400, 'until must be a time'],
    ['/connections/a-1', 404, 'There is no connection a-1'],
  ])('a wrong call is told why (%#)', async (path, status, error) => {
    const answer = await send(dashboard.url, `/api${path}`);
    expect([answer.status, JSON.parse(answer.text).error]).toEqual([status, expect.stringContaining(error)]);
  });
});

test('it starts without a file, makes none, and follows one that is recorded and then recorded anew', async () => {
  const db = tempDb();
  const url = await startForTest(db);
  expect(await json(url, '/api/status')).toMatchObject({ recorded: false });
  expect(await json(url, '/api/overview')).toMatchObject({ range: null, closes: [], idle: [], open: [] });
  expect(await json(url, '/api/connections')).toMatchObject({ connections: [] });
  expect(await json(url, '/api/findings')).toMatchObject({ findings: [] });
  expect(readdirSync(dirname(db))).toEqual([]);

  for (let round = 0; round < 2; round++) {
    const recording = await startRecording({ db });
    const { id } = visit(recording.recorder);
    await recording.stop();
    expect((await json(url, '/api/connections')).connections).toMatchObject([{ id }]);
    for (const suffix of ['', '-wal', '-shm']) rmSync(db + suffix, { force: true });
  }
});

test('a file that is not a recording is refused by name, at the start or later', async () => {
  const db = tempDb();
  const url = await startForTest(db);
  writeFileSync(db, 'shopping list');
  await expect(start(db)).rejects.toThrow(`${db} is not a conntrace recording`);
  for (const path of ['/api/status', '/api/findings']) {
    expect(await send(url, path)).toMatchObject({ status: 500, text: expect.stringContaining('not a conntrace') });
  }
  expect(readFileSync(db, 'utf8')).toBe('shopping list');
});

test('the docs name every parameter', () => {
  const docs = readFileSync(new URL('../../docs/api.md', import.meta.url), 'utf8');
  const names = Object.values(SCHEMAS).flatMap(({ querystring }) => Object.keys(querystring['properties']));
  expect(names.filter((name) => !docs.includes(`\`${name}\``))).toEqual([]);
});
