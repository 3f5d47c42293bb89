// `inspect` and `watch` on Tomcat, nginx, Python, and Express with a database pool.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, readdirSync, readFileSync } from 'node:fs';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { afterAll, beforeAll, describe, test, vi } from 'vitest';
import { withStore } from '../../../src/store/index.js';
import { startNode } from '../../support/cli.js';
import { tempDir } from '../../support/recording.js';
import { TLS } from '../../support/tls.js';
import { findProgram, freePort } from '../support/daemon.js';
import { startPostgres } from '../support/databases.js';
import { startNginx } from '../support/nginx.js';
import { startTomcat } from '../support/tomcat.js';
import { connect, eventually, here, inspect, NOBODY, POWERLESS, startUnder, without } from './support.js';

// Each starts several programs, and they run side by side.
vi.setConfig({ testTimeout: 180_000, maxConcurrency: 6 });

async function watch(port, more = []) {
  findProgram('tcpdump', 'tcpdump');
  const run = startUnder([], ['watch', '--port', String(port), ...more]);
  await run.said(/Watching port/);
  const connections = () => withStore(join(run.cwd, 'conntrace.db'), (store) => store.list({}, { limit: 100 }));
  return { ...run, connections };
}

/** Those that capture this port, and the shells that guard them. */
const tcpdumpsOn = (port) =>
  readdirSync('/proc').filter((pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'latin1').endsWith(`\0tcp port ${port}\0`);
    } catch {
      return false;
    }
  });

test.concurrent(
  'Tomcat at its maxConnections leaves clients in the accept queue',
  async ({ expect, onTestFinished }) => {
    const tomcat = await startTomcat({ maxConnections: 2, acceptCount: 2, connectionTimeout: 600_000 });
    onTestFinished(() => tomcat.stop());
    for (let served = 0; served < 2; served++) await once(await connect(tomcat.port, '/', onTestFinished), 'data');
    const healthy = await inspect(['--port', tomcat.port, '--stuck-after', '1s']);
    expect(healthy.rules).toEqual([]);
    expect(healthy.groups.filter(({ standing }) => standing !== 'fine')).toEqual([]);

    for (let waiting = 0; waiting < 3; waiting++) await connect(tomcat.port, '/', onTestFinished);
    const { processes, rules } = await inspect(['--port', tomcat.port, '--stuck-after', '1s']);
    expect(processes[0]).toMatchObject({
      name: 'java',
      groups: [{ condition: 'queue_full' }, { condition: 'unaccepted', count: 3 }, { condition: 'open', count: 2 }],
    });
    expect(rules).toEqual(['accept_backlog']);

    const run = await watch(tomcat.port, ['--for', '100ms', '--stuck-after', '1s']);
    expect((await run.exited).stdout).toMatch(/The accept queue is full[^]* in 5 connections/);
  },
);

test.concurrent('nginx raises nothing under load', async ({ expect, onTestFinished }) => {
  const nginx = await startNginx('keepalive_requests 20; return 200 ok;');
  const load = spawn(findProgram('wrk', 'wrk'), ['-t1', '-c20', '-d120s', `http://127.0.0.1:${nginx.port}/`], {
    stdio: 'ignore',
  });
  onTestFinished(() => (load.kill(), nginx.stop()));
  const { rules, hidden } = await eventually(async () => {
    const seen = await inspect(['--port', nginx.port]);
    expect(seen.sockets).toBeGreaterThan(20);
    return seen;
  });
  expect({ rules, hidden }).toEqual({ rules: [], hidden: 0 });
});

test.concurrent('watch tells of a 502 on a connection that stays open', async ({ expect, onTestFinished }) => {
  const nginx = await startNginx('return 502;');
  onTestFinished(() => nginx.stop());
  const run = await watch(nginx.port);
  await connect(nginx.port, '/', onTestFinished);
  await run.said(/1 request got 502/);
  expect((await run.stop('SIGINT')).stdout).toContain('its upstream failed');
});

test.concurrent(
  "watch tells of nginx's dropped request as it happens, and of each connection once",
  async ({ expect, onTestFinished }) => {
    const nginx = await startNginx('location /drop { return 444; } location / { return 200 ok; }');
    onTestFinished(() => nginx.stop());
    const [silent, speaks, leaves] = await Promise.all(
      [0, 1, 2].map(() => connect(nginx.port, undefined, onTestFinished)),
    );
    const ports = [silent, speaks, leaves].map(({ localPort }) => localPort);
    const run = await watch(nginx.port);
    expect(run.output.stdout).toMatch(/nginx +process \d+[^]* 3 ESTABLISHED/);

    speaks.write('GET /late HTTP/1.1\r\nHost: test\r\n\r\n');
    leaves.resetAndDestroy();
    await once(await connect(nginx.port, '/drop', onTestFinished), 'close');
    await run.said(/server_aborted +GET \/drop/);
    // Just before Ctrl-C, so that its packets are still in the kernel's buffer.
    await once(await connect(nginx.port, '/drop?again', onTestFinished), 'close');
    const { stdout, code } = await run.stop('SIGINT');
    expect(stdout).toMatch(/error failed_requests\n +2 requests[^]* in 5 connections and 3 requests/);
    expect([code, tcpdumpsOn(nginx.port)]).toEqual([0, []]);

    const all = await run.connections();
    const told = (port) =>
      all
        .filter(({ client }) => client.port === port)
        .map(({ source, close, waiting }) => `${source} ${close?.cause ?? waiting.state}`);
    expect(ports.map(told)).toEqual([
      ['kernel connected', 'kernel connected'],
      ['capture idle_keep_alive'],
      ['capture client_reset'],
    ]);
  },
);

test.concurrent('watch knows who had closed before it began', async ({ expect, onTestFinished }) => {
  const script = `import socket, sys
server = socket.create_server(("127.0.0.1", 0))
print(server.getsockname()[1], flush=True)
held = [server.accept()[0] for _ in range(2)]
sys.stdin.readline()
held[0].close()
print("closed", flush=True)
sys.stdin.read()`;
  const python = startNode(['-c', script], { node: findProgram('python3', 'python3') });
  onTestFinished(() => void python.child.stdin.end());
  const port = Number((await python.said(/\d+\n/))[0]);
  for (let made = 0; made < 2; made++) await once((await connect(port, undefined, onTestFinished)).destroy(), 'close');
  const run = await watch(port, ['--stuck-after', '1s']);
  python.child.stdin.write('\n');
  await python.said(/closed/);
  expect((await run.stop('SIGINT')).stdout).toMatch(/warning close_wait_leak\n.* has held 1 connection in CLOSE_WAIT/);
  expect((await run.connections()).flatMap(({ close }) => close ?? [])).toMatchObject([
    { by: 'client', cause: 'client_closed' },
  ]);
});

describe.concurrent('Express with a database pool', () => {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());

  async function startShop(onTestFinished) {
    const shop = startNode([here('shop.mjs')], { env: { POSTGRES: String(postgres.port) } });
    onTestFinished(() => void shop.child.stdin.end());
    const port = Number((await shop.said(/ready (\d+)/))[1]);
    return { pid: shop.child.pid, port, get: async (path) => (await fetch(`http://127.0.0.1:${port}${path}`)).text() };
  }

  test('its idle pool raises nothing, and watch sees a request reset', async ({ expect, onTestFinished }) => {
    const { pid, port, get } = await startShop(onTestFinished);
    await Promise.all(Array.from({ length: 20 }, () => get('/pooled')));
    const { groups, rules } = await inspect(['--pid', pid, '--stuck-after', '1s']);
    expect(groups.filter(({ role }) => role === 'client')).toMatchObject([
      { server: { port: postgres.port }, count: 5, standing: 'fine' },
    ]);
    expect(rules).toEqual([]);

    const run = await watch(port);
    await connect(port, '/crash', onTestFinished);
    await run.said(/GET \/crash\n.*with a reset/);
    expect((await run.stop()).stdout).toContain('error failed_requests');
  });

  test('a client for each request is a leak', async ({ expect, onTestFinished }) => {
    const { pid, get } = await startShop(onTestFinished);
    // The leak is in their falling silent one after another.
    for (let made = 0; made < 52; made++) await Promise.all([get('/leak'), sleep(20)]);
    await eventually(async () => {
      const { findings } = await inspect(['--pid', pid, '--stuck-after', '500ms']);
      expect(findings).toMatchObject([{ rule: 'connection_leak', count: 52 }]);
    });
  });
});

test.concurrent('watch decrypts with --keylog', async ({ expect, onTestFinished }) => {
  const server = https.createServer(TLS.server, (request) => request.socket.destroy()).listen(0, '127.0.0.1');
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  const keys = join(tempDir(), 'keys.log');
  const run = await watch(port, ['--keylog', keys]);
  const client = tls.connect({ port, host: '127.0.0.1', ca: TLS.ca }).on('error', () => {});
  client.on('keylog', (line) => appendFileSync(keys, line)).write('GET /secret HTTP/1.1\r\nHost: test\r\n\r\n');
  await once(client.resume(), 'close');
  expect((await run.stop()).stdout).toContain('GET /secret');
});

test.concurrent('no tcpdump outlives SIGKILL, though its port is quiet', async ({ expect }) => {
  const port = await freePort();
  const run = await watch(port);
  expect(tcpdumpsOn(port)).not.toEqual([]);
  await run.stop('SIGKILL');
  await expect.poll(() => tcpdumpsOn(port)).toEqual([]);
});

test.concurrent('watch ends when nobody reads its output', async ({ expect, onTestFinished }) => {
  const nginx = await startNginx('return 444;');
  onTestFinished(() => nginx.stop());
  const run = await watch(nginx.port);
  run.child.stdout.destroy();
  await connect(nginx.port, '/', onTestFinished);
  expect([(await run.exited).code, tcpdumpsOn(nginx.port)]).toEqual([0, []]);
});

test.concurrent.for([
  ['tcpdump', () => without('tcpdump', 'tcpdump'), [], 'apt-get install tcpdump'],
  ['privilege', () => NOBODY, [], 'sudo setcap cap_net_raw=ep /'],
  ['capability', () => POWERLESS, [], '--cap-add NET_RAW'],
  ['interface', () => [], ['--interface', 'none0'], 'There is no interface "none0"'],
] as const)('a missing %s gets its remedy, and makes no file', async ([, under, more, remedy], { expect }) => {
  const run = startUnder([...under()], ['watch', '--port', String(await freePort()), ...more]);
  const { stderr, code } = await run.exited;
  expect(stderr).toContain(remedy);
  expect([code !== 0, readdirSync(run.cwd)]).toEqual([true, []]);
});
