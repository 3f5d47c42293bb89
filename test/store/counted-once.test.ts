// The doctor, the lists and the totals agree on what failed, whichever ends were recorded.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { openStore, type Store } from '../../src/store/index.js';
import { BUDGETS } from '../../src/store/read/totals/budget.js';
import { openSqlite, startRecording } from '../support/recording.js';
import { scripted } from '../support/scripted.js';

const START = Date.UTC(2020, 0, 1);
const CROSSED = { requestCrossed: true };
const at = (port: number) => ({ client: { address: '10.0.0.7', port }, server: { address: '10.0.0.1', port } });
let store: Store;

beforeAll(async () => {
  const recording = await startRecording({ service: 'a', maxAge: -1 }, { lossless: true });
  const one = (port: number, info = {}) => scripted(recording.recorder, START + port, { ...at(port), ...info });
  const client = { role: 'client', source: 'node' };

  one(1).request().pass(5000).shut('keep_alive_timeout', CROSSED);
  one(2).request().pass(5000).shut('keep_alive_timeout', CROSSED);
  one(2, client).request().pass(5000).stall().shut('server_closed', CROSSED);
  one(3).shut('max_connections');
  one(4).request().timeOut();

  one(5).request({ status: 500 }).hangUp();
  one(5, client).request({ status: 500 }).hangUp();

  one(6, { source: 'node', protocol: 'tcp' }).shut('server_closed');
  one(6, client).stall().shut('invalid_response', { clientSpoke: 'http', serverSpoke: 'ssh' });

  await recording.stop();
  const file = openSqlite(recording.db);
  file.exec(`CREATE TEMP TABLE copy AS SELECT * FROM processes;
      UPDATE copy SET key = 99, tag = 'bbbbbbbb', service = 'b';
      INSERT INTO processes SELECT * FROM copy;
      UPDATE connections SET process = 99 WHERE server_port = 5 AND role = 'server'`);
  file.close();
  store = openStore(recording.db);
});
afterAll(() => store.close());

test.each([
  ['crossed the close of a server', 1, [[2, 'unanswered', true]]],
  ['has a row at its client', 2, [[2, 'unanswered', false]]],
  ['was turned away', 3, [[1, 'refused', true]]],
  ['was answered', 4, []],
])('a request that %s counts alike everywhere', (_, port, rows) => {
  const failed = store.requests({ port, failed: true, once: true }, { limit: 9 });
  expect(failed.map(({ number, outcome, unseen }) => [number, outcome, unseen])).toEqual(rows);
  const { groups } = store.top({ port }, { group: 'server', limit: 9, budget: BUDGETS.exact });
  expect([groups[0].failed, diagnose(store, { port }).requests.failed]).toEqual([rows.length, rows.length]);
});

test('pages go past a request that has no row, and a filter on paths leaves it out', () => {
  const paged = [];
  for (let after: string | undefined; after !== null;) {
    const page = store.requestPage({}, { limit: 1, after }, { stretch: 2, ms: 0 });
    paged.push(...page.requests);
    after = page.next;
  }
  expect(paged).toEqual(store.requests({}, { limit: 99 }));
  expect(paged.filter(({ unseen }) => unseen)).toHaveLength(3);
  expect(store.requests({ port: 1, path: '/', failed: true }, { limit: 9 })).toEqual([]);
});

test.each(['a', 'b', 'a,b'])('a 5xx between two services counts once under --service %s', (service) => {
  const { requests, checked } = diagnose(store, { service, port: 5 });
  expect([requests.errorStatuses, checked.connections]).toEqual([[{ status: 500, count: 1 }], 1]);
});

test('a plain socket does not repeat the finding of the record at its other end', () => {
  expect(diagnose(store, { port: 6 }).findings).toMatchObject([{ rule: 'wrong_protocol', role: 'client' }]);
});
