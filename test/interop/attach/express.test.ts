import http from 'node:http';
import { once } from 'node:events';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { attachTo, startTarget, stopAfterTest } from '../../observe/node/attach/support.js';
import { eventually, get, send } from '../../observe/node/harness.js';
import { runCli } from '../../support/cli.js';
import { TLS } from '../../support/tls.js';
import { startPostgres } from '../support/databases.js';

let postgres;
beforeAll(async () => void (postgres = await startPostgres()));
afterAll(() => postgres?.stop());

async function startShop() {
  const cwd = fileURLToPath(new URL('.', import.meta.url));
  const shop = stopAfterTest(startTarget(['shop.cjs'], { cwd, env: { POSTGRES: `${postgres.port}`, CA: TLS.ca } }));
  return { ...shop, port: await shop.printed('port') };
}

test("a hung route is named at once, beside its pool's sockets", async () => {
  const shop = await startShop();
  await send(shop.port, get('/export/2024'));
  await shop.printed('exporting');
  await (await send(shop.port, get('/orders/1', 'Connection: close\r\n'))).until('"id":1');

  const attached = await attachTo(shop.pid, ['--for', '100ms']);
  expect(await attached.exited).toMatchObject({ code: 0, stderr: '' });
  const said = async (...args) => (await runCli([...args, '--db', attached.db])).stdout;
  expect(await said('open')).toMatch(
    /Waiting on the application for at least .*: the handler has not answered GET \/export\/2024/,
  );
  expect(await said('doctor', '--stuck-after', '50ms')).toMatch(
    /unanswered_request[^]*GET \/export\/:year[^]*On 1 postgres connection .* no answer/,
  );
  expect(attached.list({ protocol: ['postgres'] })).toMatchObject(
    Array(2).fill({
      waiting: { state: 'connected' },
      tls: { version: 'TLSv1.3' },
      transport: { package: 'pg', joinedLate: true },
    }),
  );
});

test('an exhausted pool is suspected, and a second attach takes the place of the first', async () => {
  const shop = await startShop();
  for (let taken = 0; taken < 2; taken++)
    await (await send(shop.port, get('/leak', 'Connection: close\r\n'))).until('taken');
  await send(shop.port, get('/orders/1'));

  const first = await attachTo(shop.pid, ['--for', '100ms']);
  await first.exited;
  const between = Date.now();
  await (
    await attachTo(shop.pid, ['--for', '100ms', '--db', first.db])
  ).exited;

  const { stdout } = await runCli(['doctor', '--stuck-after', '50ms', '--db', first.db]);
  expect(stdout).toMatch(/left 1 request [^]*has 2 postgres connections .* used none[^]*pool may be exhausted/);
  const hung = (filter) =>
    first.list({ state: ['in_handler'], ...filter }).map(({ asOf }) => Date.parse(asOf) > between);
  expect(hung({})).toEqual([true]);
  expect(hung({ until: between })).toContain(false);
});

test('no request fails while it attaches and detaches under load, and none is recorded as failed', async () => {
  const shop = await startShop();
  let [running, answered] = [true, 0];
  async function client(path, agent) {
    for (let id = 0; running; id++) {
      const [response] = await once(
        http.get({ host: '127.0.0.1', port: shop.port, path: `${path}/${id}`, agent }),
        'response',
      );
      expect(await json(response)).toEqual({ id });
      answered++;
    }
  }
  const kept = new http.Agent({ keepAlive: true });
  const load = Promise.all([
    client('/orders', kept),
    client('/orders', false),
    client('/relay', kept),
    client('/relay', kept),
  ]);
  const someMore = (from = answered) =>
    Promise.race([load, eventually(() => expect(answered).toBeGreaterThan(from + 20))]);

  await someMore();
  for (let round = 0; round < 2; round++) {
    const attached = await attachTo(shop.pid);
    await someMore();
    expect(await attached.stop('SIGINT')).toMatchObject({ code: 0, stderr: '' });
    await someMore();
    const requests = attached.query((store) => store.requests({}, { limit: 100_000 }));
    expect(requests.length).toBeGreaterThan(15);
    expect(requests.filter(({ failed }) => failed)).toEqual([]);
  }
  running = false;
  await load;
  kept.destroy();
  expect(shop.output.stderr).not.toContain('conntrace');
});
