// Grouped totals, the map and failures over time, on two services that call each other and a host outside.
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { parseFilter } from '../../src/model/parse-filter.js';
import { BUDGETS } from '../../src/store/index.js';
import { runCli } from '../support/cli.js';
import { startRecording, tempDb } from '../support/recording.js';
import { scripted } from '../support/scripted.js';

const START = Date.UTC(2020, 0, 1);
const API = { address: '10.0.0.1', port: 8080 };
const budget = BUDGETS.view;
let web, api;

beforeAll(async () => {
  const db = tempDb();
  [web, api] = [await startRecording({ db, service: 'web' }), await startRecording({ db, service: 'api' })];
  const settings = { keepAliveTimeout: 5000 };
  const listener = api.recorder.listener({ source: 'connector', protocol: 'http/1.1', endpoint: API, settings });
  const poolTo = (origin, timeout) =>
    web.recorder.pool({ kind: 'http.Agent', origin, settings: { 'agent.keepAlive': true, 'agent.timeout': timeout } });
  const [toApi, toPay] = [poolTo('api.internal:8080', 0), poolTo('pay.example:443', 4000)];
  const outgoing = { role: 'client', source: 'node', server: API, pool: toApi, callSite: 'web.js:7' };
  const pair = (at, port, play) => {
    const client = { address: '10.0.0.7', port };
    return [
      play(scripted(web.recorder, at, { ...outgoing, client })),
      play(scripted(api.recorder, at, { client, listener })),
    ];
  };

  for (const end of pair(START, 1001, (one) =>
    one.request({ path: '/users/1' }).request({ path: '/users/2?x=1', status: 500 }),
  ))
    end.hangUp();
  for (const end of pair(START + 60_000, 1002, (one) => one.request({ path: '/users/3' }).stall('/report').pass(50)))
    end.shut('handler_error');
  // It never reached the server, which is known by its listener.
  const refused = scripted(web.recorder, START + 120_000, { ...outgoing, client: { address: null, port: null } });
  refused.stall('/users/4').shut('connect_failed', { code: 'ECONNREFUSED' });
  const pay = { ...outgoing, server: { address: '203.0.113.9', port: 443 }, pool: toPay, callSite: 'pay.js:3' };
  scripted(web.recorder, START, { ...pay, client: { address: '10.0.0.7', port: 1003 } }).request({ path: '/charge' });
  scripted(api.recorder, START, { client: { address: '10.0.0.9', port: 1004 }, listener })
    .request({ path: '/health' })
    .timeOut();
  await web.recorder.flush();
  await api.recorder.flush();
});
afterAll(() => Promise.all([web.stop(), api.stop()]));

const filterOf = (text = {}) => parseFilter(text, String);
const top = (group, text?) => web.query((store) => store.top(filterOf(text), { group, limit: 50, budget })).groups;
const brief = (groups) => groups.map((g) => `${g.key} ${g.owner} ${g.connections}/${g.requests}/${g.failed}`).sort();

describe('top', () => {
  test.each([
    ['server', ['10.0.0.1:8080 api 1/1/0', 'api.internal:8080 api 3/5/3', 'pay.example:443 null 1/1/0']],
    ['client', ['10.0.0.7 web 3/5/2', '10.0.0.9 null 1/1/0', 'unknown web 1/1/1']],
    ['route', ['/charge pay.example:443 1/1/0', '/health api 1/1/0', '/report api 1/1/1', '/users/:id api 3/4/2']],
    ['service', ['api null 3/5/2', 'web null 4/6/3']],
    ['site', ['pay.js:3 web 1/1/0', 'web.js:7 web 3/5/3']],
    ['state', ['closed null 6/10/5', 'idle_keep_alive null 1/1/0']],
  ])('by %s', (group, expected) => expect(brief(top(group))).toEqual(expected));

  test('a filter that leaves out one end of a pair counts the other', () => {
    expect(brief(top('client', { service: 'api' }))).toEqual(['10.0.0.7 web 2/4/2', '10.0.0.9 null 1/1/0']);
  });

  test('a filter on requests counts only those', () => {
    expect(brief(top('server', { status: '5xx' }))).toEqual(['api.internal:8080 api 1/1/1']);
  });

  test.each(['server', 'client', 'route', 'service', 'site'])("a %s's filter lists its failures", (group) => {
    for (const { failed, filter } of top(group).filter(({ key }) => key !== 'unknown' && key !== '10.0.0.1:8080')) {
      const listed = web.query((store) =>
        store.requests({ ...filterOf(filter), failed: true, once: true }, { limit: 50 }),
      );
      expect(listed.length, JSON.stringify(filter)).toBe(failed);
    }
  });

  test('the command prints a table, or JSON', async () => {
    const ask = (...args) => runCli(['top', '--db', web.db, ...args]);
    const [table, json, wrong] = await Promise.all([
      ask('--group', 'site'),
      ask('--json', '--limit', '1'),
      ask('--group', 'rout'),
    ]);
    expect(table.stdout).toMatch(
      /^SITE +SERVICE +CONNECTIONS +OPEN +REQUESTS +FAILED +REUSED\nweb.js:7 +web +3 +0 +5 +3 +67%\n/,
    );
    expect([JSON.parse(json.stdout), json.stderr]).toMatchObject([
      [{ key: 'api.internal:8080' }],
      expect.stringContaining('2 more'),
    ]);
    expect([wrong.code, wrong.stderr]).toEqual([2, expect.stringContaining('route')]);
  });
});

test('the map has an edge for each caller, with the idle limits that are known', () => {
  const { nodes, edges } = web.query((store) => store.map({}, budget));
  expect(nodes.map(({ id }) => id)).toEqual([
    'clients:other clients',
    'host:pay.example:443',
    'service:api',
    'service:web',
  ]);
  const between = (from, to) => edges.find((edge) => edge.from === from && edge.to === to);
  expect(between('service:web', 'service:api')).toMatchObject({
    connections: 3,
    reused: 2,
    requests: 5,
    failed: 3,
    serverClosesFirst: true,
    idle: { client: { ms: null, setting: 'agent.timeout' }, server: { ms: 5000 } },
  });
  expect(between('service:web', 'host:pay.example:443')).toMatchObject({
    idle: { server: null },
    serverClosesFirst: false,
  });
  expect(between('clients:other clients', 'service:api')).toMatchObject({ connections: 1, idle: { client: null } });
  for (const { connections, filter } of edges) expect(web.list(filterOf(filter))).toHaveLength(connections);
});

test('the overview counts a failure once, in the step in which it came', () => {
  const { range, failures } = web.query((store) => store.overview({}));
  const when = ({ steps }) => Date.parse(range.from) + steps.indexOf(1) * range.stepMs - START;
  expect(failures.map((one) => [one.kind, one.requests, when(one)])).toEqual([
    ['500', 1, 0],
    ['refused', 1, 120_000],
    ['unanswered', 1, 60_000],
  ]);
});

test.each([
  ['pay.ex', 1],
  ['10.0.0.9', 1],
  ['AP', 3],
  ['repo', 2],
  ['1002', 2],
  ["%'", 0],
])('"%s" finds %d connections', (find, count) => {
  const found = web.list(filterOf({ find }));
  expect(find === 'AP' ? found.filter(({ service }) => service === 'api') : found).toHaveLength(count);
});

test('a list by status shows the request that has it', () => {
  const { connections } = web.query((store) =>
    store.page(filterOf({ status: '200', service: 'api', port: '1001' }), { limit: 5 }),
  );
  expect(connections).toMatchObject([{ lastRequest: { status: 500 }, matchedRequest: { number: 1, status: 200 } }]);
});

describe('a recording that is over the budget', () => {
  async function large() {
    const recording = await startRecording();
    onTestFinished(recording.stop);
    const at = (index, info?) => scripted(recording.recorder, START + index * 1000, info);
    for (let index = 0; index < 600; index++) {
      at(index)
        .request({ path: `/${index % 3 ? 'a' : 'b'}/${index}`, status: index === 301 ? 503 : 200 })
        .hangUp();
      if (index !== 250) continue;
      const busy = at(index, { server: { address: '10.0.0.1', port: 9 } });
      for (let count = 0; count < 1000; count++) busy.request({ path: '/busy' }).pass(98);
      busy.hangUp();
    }
    await recording.recorder.flush();
    return recording;
  }

  test('is sampled, but its one busy connection and its one failure are not lost', async () => {
    const { query } = await large();
    const small = { connections: 200, exchanges: 300, doubtful: 100 };
    const ask = (group, filter = {}, limits = small) =>
      query((store) => store.top(filter, { group, limit: 9, budget: limits }));
    const { groups, estimated } = ask('route');
    expect(estimated).toEqual({ totals: true, failed: false });
    expect(groups.map(({ key, failed }) => [key, failed])).toEqual([
      ['/busy', 0],
      ['/a/:id', 1],
      ['/b/:id', 0],
    ]);
    for (const [index, exact] of [1000, 400, 200].entries()) expect(groups[index].requests / exact).toBeCloseTo(1, 0.7);
    expect(brief(ask('route', {}, BUDGETS.exact).groups)).toEqual(
      ['/a/:id test 400/400/1', '/b/:id test 200/200/0', '/busy test 1/1000/0'].map((line) =>
        line.replace('test', groups[0].owner),
      ),
    );

    // A narrow span is read whole, and a long connection counts only its requests within it.
    const span = ask('server', { since: START + 300_000, until: START + 309_999 });
    expect([span.estimated.totals, span.groups.map(({ requests }) => requests)]).toEqual([false, [10, 100]]);
  });

  test('a search for requests that stops on its way misses none, and keeps their order', async () => {
    const { query } = await large();
    const filter = filterOf({ route: '/b/:id,/busy' });
    const found = [];
    let stops = 0;
    for (let after; after !== null;) {
      const page = query((store) => store.requestPage(filter, { limit: 300, after }, { stretch: 70, ms: 0 }));
      found.push(...page.requests);
      if (page.searchedTo) stops++;
      after = page.next;
    }
    expect(stops).toBeGreaterThan(5);
    expect(found).toEqual(query((store) => store.requests(filter, { limit: 2000 })));
    expect(found).toHaveLength(1200);
  });
});
