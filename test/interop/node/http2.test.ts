// HTTP/2 under `conntrace run`, with programs that are not ours at one end or both.
import { readFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { eventually, startProgram } from '../../observe/node/harness.js';
import { useScenes } from '../../observe/node/scenes.js';
import { listenOnLoopback } from '../../support/raw-client.js';
import { tempDir } from '../../support/recording.js';
import { TLS } from '../../support/tls.js';
import { curl, h2load, nghttp } from '../support/http2-clients.js';
import { startNghttpd } from '../support/nghttpd.js';

describe('grpc-js', () => {
  const { played, records, shows, bothShow, finds, findings, db, seesTheSameUntraced } = useScenes('grpc.mjs');
  const call = (method: string, statusName: string) => ({ grpc: { service: 'shop.Orders', method, statusName } });

  test('sees the same as it does untraced', seesTheSameUntraced);

  test('has its calls recorded with their status, and nothing that they carry', async () => {
    await bothShow('calls', {
      protocol: 'http/2',
      close: { cause: 'client_goaway', routine: true },
      exchanges: [
        { ...call('Get', 'OK'), failed: false, requestBytes: 22, responseBytes: 22 },
        { ...call('Miss', 'NOT_FOUND'), failed: true },
        call('Late', 'ABORTED'),
        call('Chat', 'OK'),
        { outcome: 'cancelled', reset: { by: 'client', code: 'CANCEL' } },
        // Both ends have the deadline, and either may be the first to act on it.
        { grpc: { method: 'Hang' }, failed: true },
      ],
    });
    for (const file of [db(), `${db()}-wal`]) expect(readFileSync(file).includes('not-for-the-store')).toBe(false);
  });

  test('joins a call to the one that it serves, and never to another that waited for the same connection', async () => {
    await shows('relays', 'server', { requests: 4 });
    const joins = () => records(played.relays!.back!, 'client')[0]!.exchanges.map((each) => each.causedBy?.exchange);
    await eventually(() => expect(joins()).toEqual([1, undefined, 3, 4]));
  });

  test('has one record of a socket that is handed to its server', () =>
    bothShow('injected', { protocol: 'http/2', exchanges: [call('Get', 'OK')] }));

  test('ends a connection at its maximum age, which costs only a call that outlasts the grace', async () => {
    await bothShow('ages', {
      close: { cause: 'server_goaway', routine: true, facts: { goaway: { debug: 'max_age' } } },
      http2: { client: { pingsAnswered: expect.any(Number) } },
    });
    expect(findings('ages')).toEqual([]);
    await finds('grace', ['goaway', /"max_age".* cost 1 stream in flight \(POST \/shop.Orders\/Hang\)/]);
  });

  test('does not cancel by choice a call whose connection has stopped answering pings', async () => {
    await shows('silence', 'client', { exchanges: [{ outcome: 'cut' }] });
    await eventually(() =>
      expect(findings('silence').find(({ rule }) => rule === 'failed_requests')).toMatchObject({
        summary: expect.stringContaining('its ping had gone unanswered'),
        fix: expect.stringContaining("Raise the ping's timeout only if"),
      }),
    );
  });
});

describe('the doctor, on programs that are stuck', () => {
  const { played, shows, finds, findings } = useScenes('http2-stuck.mjs');

  test('finds a stream that outlives the one that it served, unless it was cancelled', async () => {
    await finds(played.orphan!.back!, [
      'orphaned_upstream',
      /^1 outgoing stream .*\(GET \/feed\) outlived .*\(GET \/watch\).* Cancel the request when the client leaves: call close\(/,
    ]);
    await shows(played.cancelled!.back!, 'client', { exchanges: [{ outcome: 'cancelled' }] });
    expect(findings(played.cancelled!.back!)).toEqual([]);
  });

  test('finds the stream that close() waits on', () =>
    finds('shutdown', ['shutdown_blocked', /streaming \(GET \/events\).* call close\(\) on each/]));

  test('takes an unread response for a stalled stream, and only if it has filled its window', async () => {
    await finds('unreadLarge', ['flow_stalled', /is not reading the response/]);
    await shows('unreadSmall', 'client', { exchanges: [{ outcome: 'answered' }] });
    expect(findings('unreadSmall')).toEqual([]);
  });

  test('does not take a slow reader of one long write for a stalled one', async () => {
    await shows('slowReader', 'client', { exchanges: [{ responseBytes: expect.toSatisfy((bytes) => bytes > 2e6) }] });
    const explanation = expect.stringContaining('more slowly than that is written');
    await shows('slowReader', 'server', { waiting: { state: 'streaming', on: 'client', explanation } });
    await shows('slowReader', 'client', { waiting: { state: 'streaming', on: 'application', explanation } });
  });

  test("finds a stream's timer that closes nothing", () =>
    eventually(() =>
      expect(findings('ignoredTimer')).toContainEqual(
        expect.objectContaining({ rule: 'timeout_ignored', fix: expect.stringContaining('call stream.close(') }),
      ),
    ));

  test('finds the idle session that keeps a process alive', async ({ onTestFinished }) => {
    const server = http2.createServer((_, response) => response.end());
    const port = await listenOnLoopback(server);
    const program = `const server = http.createServer((_, response) => {
        http2.connect('http://127.0.0.1:${port}').request().resume().on('end', () => response.end());
      }).listen(0, '127.0.0.1', () => http.get({ port: server.address().port, host: '127.0.0.1', agent: false }, (r) => r.resume() && server.close()))`;
    const app = startProgram(['-e', program]);
    onTestFinished(() => app.stop().then(() => void server.close()));
    await eventually(() =>
      expect(app.query((store) => diagnose(store, { stuckAfterMs: 200 })).findings).toMatchObject([
        { rule: 'holds_process', summary: expect.stringContaining('1 HTTP/2 session to the upstream') },
      ]),
    );
  });
});

test('an exit ends the streams that are open, and those that still wait for a connection', async () => {
  const program = `const server = http2.createServer((request, response) => {
      if (request.url === '/done') return response.end();
      if (request.url === '/open') return;
      http2.connect(url()).request({ ':path': '/unsent' });
      process.exit();
    }).listen(0, '127.0.0.1', () => {
      const session = http2.connect(url());
      session.request({ ':path': '/open' });
      session.request({ ':path': '/done' }).resume().on('end', () => session.request({ ':path': '/exit' }));
    });
    const url = () => 'http://127.0.0.1:' + server.address().port;`;
  const app = startProgram(['-e', program]);
  await app.exited;
  const served = await app.closed(({ role }) => role === 'server');
  expect(served.close!.explanation).toContain('before a stream was answered');
  expect(served.exchanges.map(({ outcome }) => outcome)).toEqual(['unanswered', 'answered', 'unanswered']);
  const unsent = await app.closed(({ role, requests }) => role === 'client' && requests === 1);
  expect(unsent.exchanges).toMatchObject([{ path: '/unsent', streamId: null, failed: true }]);
});

describe('a traced program', () => {
  const site = tempDir();
  writeFileSync(join(site, 'page'), 'x'.repeat(300_000));
  const env = { TLS: JSON.stringify(TLS.server), UPSTREAM: '' };
  let nghttpd: { port: number; stop(): unknown };
  beforeAll(async () => {
    nghttpd = await startNghttpd(site, '127.0.0.1', '--trailer', 'sum: 1');
    env.UPSTREAM = String(nghttpd.port);
  });
  afterAll(() => nghttpd.stop());
  const { played, records, shows, findings } = useScenes('http2-peers.mjs', env);
  const url = (scene: string, scheme = 'http') => `${scheme}://127.0.0.1:${played[scene]!.port}`;
  const upload = { method: 'POST', requestBytes: 300_000, outcome: 'answered' };

  test('serves curl by ALPN, in either version', async () => {
    const ca = join(site, 'ca.pem');
    writeFileSync(ca, TLS.ca);
    for (const version of ['--http2', '--http1.1'])
      await curl(version, '--cacert', ca, '--data-binary', `@${join(site, 'page')}`, url('curl', 'https'));
    const expected = ['http/2', 'http/1.1'].map((protocol) => ({ protocol, exchanges: [upload] }));
    await shows('curl', 'server', ...expected.map((record) => ({ ...record, close: { routine: true } })));
  });

  test("serves nghttp's upload, with padding and trailers", async () => {
    expect(await nghttp('-b', '30', '--trailer', 'sum: 1', '-d', join(site, 'page'), url('nghttp'))).toBe('/ 300000');
    await shows('nghttp', 'server', { close: { cause: 'client_goaway' }, exchanges: [upload] });
  });

  test("counts as many requests as h2load's 600", async () => {
    expect(await h2load('-n', '600', '-m', '50', url('h2load'))).toContain('600 succeeded');
    await shows('h2load', 'server', { close: { routine: true }, http2: { server: { maxConcurrentStreams: 128 } } });
    const { exchanges } = records('h2load', 'server')[0]!;
    expect([exchanges.filter(({ outcome }) => outcome === 'answered').length, findings('h2load')]).toEqual([600, []]);
  });

  test('calls nghttpd', () =>
    shows('nghttpd', 'client', {
      http2: { server: { maxConcurrentStreams: 100 } },
      exchanges: [
        { status: 200, responseBytes: 300_000, outcome: 'answered' },
        { status: 404, outcome: 'answered' },
      ],
    }));

  test("leaves the connector's sessions to the connector", async () => {
    await shows('connector', 'client', { close: { cause: 'client_goaway' }, exchanges: [{ status: 200 }] });
    expect(records('connector', 'server').filter(({ source }) => source === 'node')).toEqual([]);
  });
});
