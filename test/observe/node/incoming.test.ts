import { once } from 'node:events';
import http2 from 'node:http2';
import tls from 'node:tls';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import { rawClient } from '../../support/raw-client.js';
import { TLS } from '../../support/tls.js';
import { between, eventually, get, post, send, site, startProgram, type Program } from './harness.js';

vi.setConfig({ maxConcurrency: 50 });

const startedAt = Date.now();
let app: Program;
let ports: Record<string, number>;
const at = (name: string) => site('servers.mjs', name);
/** A client's port may be used again towards another of the servers. */
const on = (server: string, port?: number) => (connection) =>
  connection.server.port === ports[server] && (port === undefined || connection.client.port === port);

async function talk(server: string, bytes: string | Buffer, options?) {
  const client = await send(ports[server], bytes, options);
  const match = on(server, client.port);
  return Object.assign(client, { closed: () => app.closed(match), waiting: (state) => app.waiting(state, match) });
}

beforeAll(async () => {
  app = startProgram(['servers.mjs'], { env: { TLS: JSON.stringify(TLS.server) } });
  ports = await app.printed('ports');
});

afterAll(async () => expect((await app.stop()).stderr).toBe(''));

describe.concurrent('an exchange', () => {
  test('has its events and its bytes, and the client has the close', async () => {
    const request = `${post('/read', 5)}hello`;
    const client = await talk('plain', request);
    await client.until(/ok$/);
    client.socket.end();
    const connection = await client.closed();
    expect(connection).toMatchObject({
      source: 'node',
      role: 'server',
      requests: 1,
      bytesToServer: request.length,
      bytesToClient: client.received.length,
      close: { cause: 'client_closed', by: 'client', how: 'fin', state: 'idle_keep_alive' },
      exchanges: [{ method: 'POST', path: '/read', status: 200, requestBytes: 5, responseBytes: 2 }],
      listener: { settings: { 'server.keepAliveTimeout': 100_000, 'server.headersTimeout': 60_000 } },
    });
    const types = connection.events.map(({ type }) => type).filter((type) => type !== 'halfClose');
    expect(types).toEqual(['accept', 'parse', 'commit', 'endRequest', 'keepAlive', 'close']);
  });

  test('keeps its place when the client pipelines', async () => {
    const client = await talk('plain', get('/slow') + get('/') + get('/close'));
    const { exchanges, close } = await client.closed();
    expect(exchanges.map(({ path, status, keepAlive }) => [path, status, keepAlive?.keep])).toEqual([
      ['/slow', 200, true],
      ['/', 200, true],
      ['/close', 200, false],
    ]);
    expect(close?.cause).toBe('response_connection_close');
  });

  test('notes a 100, and a client that gave up waiting for one', async () => {
    const expecting = post('/read', 2, 'Expect: 100-continue\r\nConnection: close\r\n');
    const [told, ignored] = await Promise.all([talk('plain', expecting), talk('choosy', expecting)]);
    await eventually(async () => expect((await ignored.waiting('reading_body')).waiting?.on).toBe('application'));
    for (const client of [told, ignored]) client.send('hi');
    const noted = async (client) => (await client.closed()).events.find(({ type }) => type === 'continue').facts;
    expect(await noted(told)).toEqual({ sent: true });
    expect(await noted(ignored)).toEqual({ sent: false, tookMs: expect.any(Number) });
  });

  test('notes a response longer than its Content-Length', async () => {
    const { close } = await (await talk('plain', get('/long', 'Connection: close\r\n'))).closed();
    expect(close?.facts.mismatch).toEqual({ side: 'server', declared: 2, actual: 8 });
  });
});

describe.concurrent('an open connection', () => {
  test.each([
    ['awaiting_first_byte', '', 'client', 'server.headersTimeout'],
    ['reading_head', 'GET / HT', 'client', 'server.headersTimeout'],
    ['reading_head', `${get('/')}GET / HT`, 'client', 'server.headersTimeout'],
    ['reading_body', `${post('/read', 200)}hi`, 'client', 'server.requestTimeout'],
    ['in_handler', get('/hang'), 'application', undefined],
    ['streaming', get('/stream'), 'application', undefined],
    ['swallowing', `${post('/', 200)}hi`, 'client', 'server.keepAliveTimeout'],
    ['idle_keep_alive', get('/'), 'client', 'server.keepAliveTimeout'],
  ])('is %s after %j', async (state, bytes, whom, timer) => {
    const { waiting } = await (await talk('plain', bytes)).waiting(state);
    expect([waiting?.on, waiting?.deadline?.timer]).toEqual([whom, timer]);
  });

  test('has the body bytes that came with the head', async () => {
    const client = await talk('plain', `${post('/read', 200)}hi`);
    await eventually(async () => expect((await client.waiting('reading_body')).exchanges[0].requestBytes).toBe(2));
  });

  test('waits on the application when that does not read a body', async () => {
    const client = await talk('plain', post('/hang', 1 << 20) + 'x'.repeat(1 << 19));
    await eventually(async () => expect((await client.waiting('reading_body')).waiting?.on).toBe('application'));
  });

  test('is blocked by a client that does not read, until it does', async () => {
    const client = await talk('plain', get('/huge'));
    client.socket.removeAllListeners('data').pause();
    expect((await client.waiting('write_blocked')).waiting?.on).toBe('client');
    client.socket.resume();
    expect((await client.waiting('idle_keep_alive')).bytesToClient).toBeGreaterThan(32 << 20);
  });

  test('has no timer when keepAliveTimeout is 0', async () => {
    expect((await (await talk('endless', get('/'))).waiting('idle_keep_alive')).waiting?.deadline).toBeNull();
  });

  test("has Node's extra second in its keep-alive deadline", async () => {
    const { waiting } = await (await talk('plain', get('/'))).waiting('idle_keep_alive');
    expect(between(waiting!.since, waiting!.deadline!.at)).toBeGreaterThan(100_500);
  });

  test('has as its deadline the first sweep after its timeout', async () => {
    const { openedAt, waiting } = await (await talk('endless', 'GET')).waiting('reading_head');
    expect(between(openedAt, waiting!.deadline!.at)).toBeGreaterThanOrEqual(60_000);
    // Sweeps come every 30 s from the server's start, and the second is too early for a timeout of 60 s.
    expect(Date.parse(waiting!.deadline!.at) - startedAt).toBeGreaterThanOrEqual(90_000);
  });

  test('waits on the application when that has answered, and left the body half read', async () => {
    const client = await talk('plain', post('/half-read', 1 << 20) + 'x'.repeat(100_000));
    await client.until(/ok$/);
    await eventually(async () =>
      expect((await client.waiting('swallowing')).waiting).toMatchObject({
        on: 'application',
        explanation: expect.stringContaining('neither read nor discarded'),
      }),
    );
  });

  test('is half closed while the client keeps its half', async () => {
    const { waiting } = await (await talk('plain', get('/end'), { allowHalfOpen: true })).waiting('half_closed');
    expect(waiting?.on).toBe('client');
  });
});

describe.concurrent('a close by Node', () => {
  const chunked = 'POST /read HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n';
  test.each([
    ['request_connection_close', 'plain', get('/', 'Connection: close\r\n'), {}],
    ['http10_no_keep_alive', 'plain', 'GET / HTTP/1.0\r\n\r\n', {}],
    ['response_not_delimited', 'plain', 'GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n', {}],
    ['response_not_delimited', 'plain', get('/undelimited'), {}],
    ['response_connection_close', 'plain', `${post('/refuse', 1000)}hi`, { status: 413 }],
    ['expectation_refused', 'choosy', post('/', 10, 'Expect: 100-continue\r\n'), {}],
    ['keep_alive_timeout', 'brief', get('/'), { setting: 'server.keepAliveTimeout', limit: 100 }],
    ['socket_timeout', 'timed', get('/hang'), { setting: 'server.timeout', limit: 200 }],
    ['socket_timeout', 'plain', get('/own-timer'), { setting: 'socket.setTimeout', limit: 100 }],
    ['invalid_request', 'plain', 'NONSENSE\r\n\r\n', { code: 'HPE_INVALID_METHOD', status: 400 }],
    ['invalid_request', 'plain', 'GET / HTTP/1.1\r\n\r\n', { detail: 'the request has no Host header' }],
    ['invalid_request', 'plain', 'CONNECT test:1 HTTP/1.1\r\n\r\n', { detail: expect.stringContaining('CONNECT') }],
    [
      'invalid_request',
      'plain',
      'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n',
      { detail: expect.stringContaining('spoke HTTP/2') },
    ],
    ['invalid_chunk', 'plain', `${chunked}zz\r\n`, { code: 'HPE_INVALID_CHUNK_SIZE' }],
    ['tls_on_plain_port', 'plain', '\x16\x03\x01\x00\x05hello', {}],
    ['tls_handshake_failed', 'secure', get('/'), { code: 'ERR_SSL_HTTP_REQUEST' }],
    ['tls_handshake_failed', 'impatient', '', { setting: 'handshakeTimeout', limit: 100 }],
  ])('is %s on the %s server after %j', async (cause, server, bytes, facts) => {
    const { close } = await (await talk(server, bytes)).closed();
    expect(close).toMatchObject({ cause, by: 'server', inferred: false, facts });
    expect(close?.facts.callSite).toBeUndefined();
  });

  test('is headersTimeout or requestTimeout at a sweep', async () => {
    const clients = await Promise.all(['', 'GET / HT', `${post('/read', 9)}hi`].map((bytes) => talk('swept', bytes)));
    await Promise.all([clients[1].waiting('reading_head'), clients[2].waiting('reading_body')]);
    await talk('plain', get('/hurry'));
    const closes = await Promise.all(clients.map(async (client) => (await client.closed()).close));
    expect(closes).toMatchObject([
      { cause: 'connection_timeout', facts: { setting: 'server.headersTimeout', limit: 100 } },
      { cause: 'header_timeout', facts: { setting: 'server.headersTimeout', limit: 100, status: 408 } },
      { cause: 'request_timeout', facts: { setting: 'server.requestTimeout', limit: 200, status: 408 } },
    ]);
  });

  test('names the header that was too large, even when it came in pieces, and never its value', async () => {
    const client = await talk('plain', `GET / HTTP/1.1\r\nHost: test\r\nCookie: ${'s'.repeat(10_000)}`);
    await client.waiting('reading_head');
    client.send(`secret: ${'s'.repeat(10_000)}\r\n\r\n`);
    const connection = await client.closed();
    expect(connection.close).toMatchObject({ cause: 'header_too_large', facts: { header: 'Cookie', limit: 16_384 } });
    expect(connection.exchanges).toMatchObject([{ method: null, status: 431 }]);
    expect(JSON.stringify(connection)).not.toMatch(/secret|sss/);
  });

  test('counts the body that a refused upload left unread', async () => {
    const { close } = await (await talk('plain', post('/refuse', 1000))).closed();
    expect(close?.facts).toMatchObject({ status: 413, unreadBytes: 1000 });
  });

  test('is the request cap when the client acts on it', async () => {
    const client = await talk('capped', get('/') + get('/'));
    await client.until(/Connection: close[^]*ok$/);
    client.socket.end();
    const facts = { setting: 'server.maxRequestsPerSocket', limit: 2 };
    expect((await client.closed()).close).toMatchObject({ cause: 'max_keep_alive_requests', by: 'client', facts });
  });

  test('is max_connections for one too many', async () => {
    await (await talk('single', get('/hang'))).waiting('in_handler');
    const { close } = await (await talk('single', '')).closed();
    expect(close).toMatchObject({ cause: 'max_connections', facts: { setting: 'server.maxConnections', limit: 1 } });
  });

  test('is the shutdown for an idle connection, while a busy one blocks it without a sweep', async () => {
    const [idle, busy] = await Promise.all([talk('closing', get('/')), talk('closing', post('/read', 9))]);
    await Promise.all([idle.waiting('idle_keep_alive'), busy.waiting('reading_body')]);
    await talk('closing', get('/shut-down'));
    expect((await idle.closed()).close).toMatchObject({ cause: 'server_shutdown', by: 'server' });
    await eventually(async () =>
      expect((await busy.waiting('reading_body')).waiting).toMatchObject({ blocksShutdown: true, deadline: null }),
    );
  });

  test('is the shutdown when all are cut just before close(), and the application when no close() follows', async () => {
    expect((await (await talk('cutting', get('/cut-all'))).closed()).close?.cause).toBe('server_shutdown');
    const { close } = await (await talk('trimming', get('/cut-idle'))).closed();
    expect(close).toMatchObject({ cause: 'application_closed', facts: { callSite: at('cut-idle') } });
  });
});

describe.concurrent('a close by the client', () => {
  test.each([
    ['client_closed', 'fin', '', 'awaiting_first_byte'],
    ['client_reset', 'rst', get('/'), 'idle_keep_alive'],
    ['client_aborted', 'fin', 'GET / HT', 'reading_head'],
    ['client_aborted', 'fin', get('/hang'), 'in_handler'],
    ['client_aborted', 'rst', get('/stream'), 'streaming'],
    ['client_closed', 'fin', get('/unended'), 'streaming', 'idle_keep_alive'],
  ])('is %s by %s after %j', async (cause, how, bytes, state, stateAtClose = state) => {
    const client = await talk('plain', bytes);
    await client.waiting(state);
    if (how === 'rst') client.socket.resetAndDestroy();
    else client.socket.end();
    expect((await client.closed()).close).toMatchObject({ cause, by: 'client', how, state: stateAtClose });
  });

  test('inside a body gives the two lengths', async () => {
    const client = await talk('plain', `${post('/read', 200)}hi`);
    client.socket.end();
    const facts = { mismatch: { side: 'client', declared: 200, actual: 2 } };
    expect((await client.closed()).close).toMatchObject({ cause: 'client_aborted', facts });
  });

  test('is a reset even where Node reports a clean end, as it does right after data', async () => {
    const client = await talk('plain', '');
    await client.waiting('awaiting_first_byte');
    client.socket.write('GET / HT', () => client.socket.resetAndDestroy());
    expect((await client.closed()).close).toMatchObject({ cause: 'client_aborted', how: 'rst' });
  });

  test('during a blocked write leaves the response unfinished', async () => {
    const client = await talk('plain', get('/huge'));
    client.socket.pause();
    await client.waiting('write_blocked');
    client.socket.resetAndDestroy();
    const { close, exchanges } = await client.closed();
    expect([close?.cause, exchanges[0].offsets.endRequest]).toEqual(['client_aborted', null]);
  });
});

describe.concurrent('a close by the application', () => {
  test.each(['destroy', 'destroy-response', 'destroy-request', 'reset', 'end', 'foreign-error'])(
    'has its file and line: %s',
    async (name) => {
      const { close } = await (await talk('plain', get(`/${name}`))).closed();
      const how = name === 'reset' ? 'rst' : 'fin';
      expect(close).toMatchObject({ cause: 'application_closed', by: 'server', how, facts: { callSite: at(name) } });
    },
  );

  test.each(['end', 'end-at-once'])('comes after a response that had been ended: %s', async (name) => {
    const { close, exchanges } = await (await talk('plain', get(`/${name}`))).closed();
    expect(close).toMatchObject({ state: 'idle_keep_alive', facts: { callSite: at(name) } });
    expect(exchanges).toMatchObject([{ status: 200, keepAlive: { keep: true } }]);
  });

  test('notes a request that crossed it, and that nothing was sent for', async () => {
    const client = await talk('plain', get('/end'), { allowHalfOpen: true });
    await client.ended;
    client.socket.end(get('/'));
    const { close, exchanges } = await client.closed();
    expect(close?.facts.requestCrossed).toBe(true);
    expect(close?.explanation).toContain('following request 1.');
    expect(exchanges.map(({ status }) => status)).toEqual([200, null]);
  });

  test('says so when a pipeline did it', async () => {
    const { close } = await (await talk('plain', get('/broken-pipe'))).closed();
    expect(close).toMatchObject({ cause: 'application_closed', facts: { detail: 'a stream piped with it failed' } });
  });
});

describe.concurrent('other protocols', () => {
  async function webSocket() {
    const socket = new WebSocket(`ws://127.0.0.1:${ports.upgrading}/ws`);
    const [[response]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'open')]);
    return { socket, match: on('upgrading', response.socket.localPort) };
  }

  test('a WebSocket is upgraded, and closed by the end that said goodbye', async () => {
    const [leaving, dismissed] = await Promise.all([webSocket(), webSocket()]);
    const open = await app.waiting('upgraded', leaving.match);
    expect(open).toMatchObject({ protocol: 'websocket', exchanges: [{ status: 101 }], waiting: { deadline: null } });
    leaving.socket.close(1000);
    dismissed.socket.send('go');
    expect((await app.closed(leaving.match)).close?.cause).toBe('client_closed');
    const facts = { callSite: at('ws-close') };
    expect((await app.closed(dismissed.match)).close).toMatchObject({ cause: 'application_closed', facts });
  });

  test('a refused upgrade has its status', async () => {
    const client = await talk('upgrading', get('/other', 'Connection: Upgrade\r\nUpgrade: websocket\r\n'));
    expect(await client.closed()).toMatchObject({ protocol: 'http/1.1', exchanges: [{ path: '/other', status: 400 }] });
  });

  test.each(['secure', 'h2'])('HTTPS on the %s server has its handshake and its requests', async (server) => {
    const socket = tls.connect({ port: ports[server], host: '127.0.0.1', servername: 'localhost', ca: TLS.ca });
    await once(socket, 'secureConnect');
    const match = on(server, socket.localPort);
    socket.resume().write(get('/close'));
    expect(await app.closed(match)).toMatchObject({
      protocol: 'http/1.1',
      bytesToServer: get('/close').length,
      tls: { version: 'TLSv1.3', sni: 'localhost' },
      exchanges: [{ status: 200 }],
      close: { cause: 'response_connection_close', by: 'server' },
    });
  });

  test('a port check on an HTTPS server is no failed handshake', async () => {
    const client = await rawClient(ports.secure);
    client.socket.end();
    expect((await app.closed(on('secure', client.port))).close).toMatchObject({ cause: 'client_closed', by: 'client' });
  });

  test.each([
    ['h2c', '/', { cause: 'client_goaway' }],
    ['h2', '/', { cause: 'client_goaway' }],
    ['h2c', '/bye', { cause: 'server_goaway', facts: { callSite: at('bye') } }],
  ])('an HTTP/2 session on %s is listed with its close after %s', async (server, path, close) => {
    const url = `${server === 'h2' ? 'https' : 'http'}://127.0.0.1:${ports[server]}`;
    const session = http2.connect(url, { ca: TLS.ca, servername: 'localhost' });
    await once(session, 'connect');
    const match = on(server, session.socket.localPort);
    await once(session.request({ ':path': path }).resume(), 'end');
    session.close();
    const connection = await app.closed(match);
    expect(connection).toMatchObject({ protocol: 'http/2', close });
    expect(connection.bytesToClient).toBeGreaterThan(0);
  });
});
