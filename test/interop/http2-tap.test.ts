// HTTP/2 between programs that are not ours, through the tap and in a capture.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as grpc from '@grpc/grpc-js';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { tempDir } from '../support/recording.js';
import { startTapping, to, type Tapping } from '../support/tap.js';
import { TCPDUMP } from './doctor/tcpdump.js';
import { findProgram } from './support/daemon.js';
import { curl, h2load, nghttp } from './support/http2-clients.js';
import { startNghttpd } from './support/nghttpd.js';
import { startNginx } from './support/nginx.js';
import { startTomcat } from './support/tomcat.js';

const BIG = 300_000;
const site = tempDir();
chmodSync(site, 0o755);
for (const [name, bytes] of Object.entries({ page: 100, style: 50, big: BIG }))
  writeFileSync(join(site, name), 'x'.repeat(bytes));

let tapping: Tapping;
const running: { stop(): unknown }[] = [];
beforeAll(async () => void (tapping = await startTapping()));
afterAll(() => Promise.all([tapping, ...running].map((each) => each.stop())));

async function tapped(starting: Promise<{ port: number; stop(): unknown }>) {
  const server = await starting;
  running.push(server);
  const address = `127.0.0.1:${await tapping.tap(server.port)}`;
  return {
    address,
    url: `http://${address}`,
    match: to(server.port),
    findings: () => tapping.query((store) => diagnose(store, { port: server.port })).findings,
  };
}

const calls = ({ exchanges }) =>
  exchanges.map(({ method, path, status, responseBytes }) => `${method} ${path} ${status} ${responseBytes}`);

describe('nghttp and nghttpd', () => {
  const SERVER = ['-b', '40', '--trailer', 'sum: 1', '-p', '/page=/style', '-c', '256'];
  const CLIENT = ['-n', '-b', '30', '--continuation', '-w', '12', '-c', '128'];

  function expectWhole(timeline) {
    expect(calls(timeline).sort()).toEqual([`GET /big 200 ${BIG}`, 'GET /page 200 100', 'GET /style 200 50']);
    expect(timeline.exchanges.filter(({ outcome }) => outcome !== 'answered')).toEqual([]);
    expect(timeline).toMatchObject({ protocol: 'http/2', close: { cause: 'client_goaway', routine: true } });
  }

  test('use padding, CONTINUATION, trailers, push, and small windows and tables, through the tap', async () => {
    const { url, match, findings } = await tapped(startNghttpd(site, '127.0.0.1', ...SERVER));
    await nghttp(...CLIENT, `${url}/page`, `${url}/big`);
    expectWhole(await tapping.closed(match));
    expect(findings()).toEqual([]);
  });

  test('read the same in a capture', async () => {
    const server = await startNghttpd(site, TCPDUMP.host, ...SERVER);
    running.push(server);
    const develop = await TCPDUMP.start(tapping.recorder, (ms) => Math.floor(ms));
    await nghttp(...CLIENT, ...['page', 'big'].map((name) => `http://${TCPDUMP.host}:${server.port}/${name}`));
    await develop();
    expectWhole(await tapping.closed(to(server.port)));
  });

  test('a client that opens no window is the one that is waited on', async () => {
    const { url, match } = await tapped(startNghttpd(site, '127.0.0.1'));
    const client = execFile(findProgram('nghttp', 'nghttp2-client'), ['-w', '0', `${url}/big`]);
    running.push({ stop: () => client.kill() });
    expect((await tapping.waiting('window_shut', match)).waiting).toMatchObject({ on: 'client' });
  });
});

describe('nginx', () => {
  // Older releases, Debian 12's among them, have no `http2 on`, and newer ones still take this.
  const nginx = (settings: string) => tapped(startNginx(`root ${site}; ${settings}`, '', 'http2'));

  test('serves h2load 600 requests, of which it counts as many', async () => {
    const { url, match, findings } = await nginx('');
    expect(await h2load('-n', '600', '-m', '50', `${url}/page`)).toContain('600 succeeded');
    const { exchanges, http2 } = await tapping.closed(match);
    expect(new Set(calls({ exchanges }))).toEqual(new Set(['GET /page 200 100']));
    expect([exchanges.length, http2!.server!.maxConcurrentStreams, findings()]).toEqual([600, 128, []]);
  });

  test('refuses the streams past its cap on requests, which h2load counts as failed', async () => {
    const { url, match, findings } = await nginx('keepalive_requests 10;');
    expect(await h2load('-n', '14', '-m', '14', `${url}/page`)).toContain('10 succeeded, 4 failed');
    expect((await tapping.closed(match)).close).toMatchObject({ cause: 'server_goaway', routine: false });
    expect(findings()).toMatchObject([{ rule: 'goaway', failedRequests: 4 }]);
  });

  test('refuses the streams that come past its limit before its settings', async () => {
    const { url, match, findings } = await nginx('http2_max_concurrent_streams 2; limit_rate 200k;');
    expect(await h2load('-n', '4', '-m', '4', `${url}/big`)).toContain('2 succeeded, 2 failed');
    await tapping.closed(match);
    expect(findings()).toMatchObject([{ rule: 'stream_limit', failedRequests: 2 }]);
  });
});

test('Tomcat takes the upgrade and prior knowledge, serves streams side by side, and resets one', async () => {
  const { url, match, findings } = await tapped(startTomcat({ http2: true }));
  expect(await curl('--http2', `${url}/stream`)).toBe('ab');
  const upgraded = await tapping.closed(match);
  expect([upgraded.protocol, calls(upgraded), upgraded.exchanges[0]!.streamId]).toEqual([
    'http/2',
    ['GET /stream 200 2'],
    1,
  ]);

  expect(await curl('--http2-prior-knowledge', '--data-binary', `@${join(site, 'big')}`, `${url}/count`)).toBe(
    `${BIG}`,
  );
  const { exchanges, id } = await tapping.closed((each) => match(each) && each.id !== upgraded.id);
  expect(exchanges).toMatchObject([{ method: 'POST', requestBytes: BIG, outcome: 'answered' }]);

  expect(await h2load('-n', '100', '-m', '20', `${url}/bytes/20000`)).toContain('100 succeeded');
  const loaded = await tapping.closed((each) => match(each) && each.requests === 100);
  expect([new Set(calls(loaded)), findings()]).toEqual([new Set(['GET /bytes/20000 200 20000']), []]);

  await nghttp('-H', `x: ${'x'.repeat(9000)}`, url);
  const refused = await tapping.closed((each) => match(each) && ![upgraded.id, id, loaded.id].includes(each.id));
  expect(refused.exchanges).toMatchObject([{ failed: true, reset: { by: 'server', code: 'ENHANCE_YOUR_CALM' } }]);
  expect(findings()).toMatchObject([{ failedRequests: 1 }]);
});

describe('grpc-js', () => {
  const SECRET = 'not-for-the-store';
  const same = (bytes: Buffer) => bytes;
  const method = (name: string, requestStream = false, responseStream = false) => ({
    path: `/shop.Orders/${name}`,
    requestStream,
    responseStream,
    requestSerialize: same,
    requestDeserialize: same,
    responseSerialize: same,
    responseDeserialize: same,
  });
  const SERVICE = { get: method('Get'), miss: method('Miss'), hang: method('Hang'), chat: method('Chat', true, true) };

  async function serve(options: grpc.ServerOptions) {
    const server = new grpc.Server(options);
    server.addService(SERVICE, {
      get: ({ request }, done) => done(null, request),
      miss: (_, done) => done({ code: grpc.status.NOT_FOUND, details: SECRET }),
      hang() {},
      chat: (call) => call.on('data', (message) => call.write(message)).on('end', () => call.end()),
    });
    const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
    return { port, stop: () => server.forceShutdown() };
  }

  async function connect(serverOptions = {}, clientOptions = {}) {
    const tap = await tapped(serve(serverOptions));
    const Client = grpc.makeGenericClientConstructor(SERVICE, 'Orders');
    const client = new Client(tap.address, grpc.credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
      ...clientOptions,
    });
    running.push({ stop: () => client.close() });
    const metadata = new grpc.Metadata();
    metadata.set('authorization', SECRET);
    const call = (name: string, options = {}) =>
      new Promise((resolve) =>
        client[name]!(Buffer.from(SECRET), metadata, options, (error) => resolve(error?.code ?? 0)),
      );
    return { ...tap, client, call };
  }

  test('unary and streaming calls have their method and status, and nothing that they carry is stored', async () => {
    const { client, call, match } = await connect();
    expect([await call('get'), await call('miss')]).toEqual([0, 5]);
    const chat = client.chat!();
    chat.write(Buffer.from(SECRET));
    await once(chat, 'data');
    await once(chat.end().resume(), 'status');
    expect(await call('hang', { deadline: Date.now() + 1000 })).toBe(4);
    client.close();

    const { exchanges } = await tapping.closed(match);
    expect(exchanges.slice(0, 3).map((each) => [each.grpc!.method, each.grpc!.statusName, each.failed])).toEqual([
      ['Get', 'OK', false],
      ['Miss', 'NOT_FOUND', true],
      ['Chat', 'OK', false],
    ]);
    // Both ends have the deadline, and either may be the first to act on it.
    expect(exchanges[3]).toMatchObject({ grpc: { method: 'Hang' }, failed: true });
    for (const file of [tapping.db, `${tapping.db}-wal`]) expect(readFileSync(file).includes(SECRET)).toBe(false);
  });

  test("a maximum age is the server's doing, and routine, and keep-alive pings are counted", async () => {
    const pings = { 'grpc.keepalive_time_ms': 100, 'grpc.keepalive_permit_without_calls': 1 };
    const { call, match, findings } = await connect({ 'grpc.max_connection_age_ms': 1500 }, pings);
    await call('get');
    const { close, http2 } = await tapping.closed(match);
    expect(close).toMatchObject({ cause: 'server_goaway', routine: true });
    expect([http2!.client!.pingsAnswered! > 0, findings()]).toEqual([true, []]);
  });

  test('a maximum age with a short grace costs the call in flight', async () => {
    const { call, match, findings } = await connect({
      'grpc.max_connection_age_ms': 1000,
      'grpc.max_connection_age_grace_ms': 100,
    });
    expect(await call('hang')).not.toBe(0);
    await tapping.closed((each) => match(each) && each.requests > 0);
    expect(findings()).toMatchObject([{ rule: 'goaway', failedRequests: 1 }]);
  });
});
