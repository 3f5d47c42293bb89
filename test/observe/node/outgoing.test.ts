import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { WebSocketServer } from 'ws';
import { listenOnLoopback } from '../../support/raw-client.js';
import { TLS } from '../../support/tls.js';
import { eventually, site, startProgram, type Program } from './harness.js';

// Each test polls the file on the thread that also runs the servers. Many at once starve those past undici's timeouts.
vi.setConfig({ maxConcurrency: 8 });

const OK = 'HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok';
const HINTED = OK.replace('\r\n', '\r\nKeep-Alive: timeout=500\r\n');
const BEGUN = 'HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nok';
const CLIENTS = ['http', 'fetch'];

let app: Program;
const servers: net.Server[] = [];
const at = (name: string) => site('client.mjs', name);

/** Has the program make a call to a new server. `answer` gets each request's socket, and its number on that. */
async function call(
  name: string,
  answer: net.Server | ((socket: net.Socket, n: number) => unknown),
  options = {},
  scheme = 'http',
) {
  const sockets: net.Socket[] = [];
  const server =
    typeof answer === 'function'
      ? net.createServer((socket) => {
          let n = 0;
          sockets.push(socket.on('error', () => {}).on('data', () => answer(socket, ++n)));
        })
      : answer;
  servers.push(server);
  return { sockets, ...callPort(name, await listenOnLoopback(server), options, scheme) };
}

function callPort(name: string, port: number, options = {}, scheme = 'http') {
  app.child.stdin.write(`${JSON.stringify([name, `${scheme}://127.0.0.1:${port}/path`, options])}\n`);
  const match = ({ server }) => server.port === port;
  return {
    all: () => app.list().filter(match), // After an abort, undici may open a second connection that it does not use.
    closed: () => app.closed((each) => match(each) && (each.requests > 0 || each.protocol === 'http/2')),
    waiting: (state) => app.waiting(state, match),
  };
}

beforeAll(async () => {
  app = startProgram(['client.mjs']);
  await app.printed('ready');
});

afterAll(async () => {
  const { stderr } = await app.stop();
  for (const server of servers) server.close();
  expect(stderr).toBe('');
});

describe.concurrent.each(CLIENTS)('%s', (client) => {
  const lasting = client === 'http' ? { agent: {} } : { agent: { keepAliveTimeout: 100_000 } };
  const callSite = at(client === 'http' ? 'get' : 'fetch');

  test('connects once, reuses the connection, and sees the server close it', async () => {
    const { waiting, closed, sockets } = await call(client, (socket) => socket.write(HINTED), { ...lasting, times: 2 });
    await eventually(async () =>
      expect(await waiting('idle_keep_alive')).toMatchObject({ requests: 2, pool: { active: 0, idle: 1, queued: 0 } }),
    );
    const { bytesRead, remotePort } = sockets[0];
    sockets[0].end();
    const connection = await closed();
    const exchange = {
      method: 'GET',
      path: '/path',
      status: 200,
      responseBytes: 2,
      callSite,
      keepAlive: { keep: true },
    };
    expect(connection).toMatchObject({
      role: 'client',
      client: { port: remotePort },
      callSite,
      bytesToServer: bytesRead,
      bytesToClient: 2 * HINTED.length,
      exchanges: [exchange, exchange],
      close: { cause: 'server_closed', by: 'server', how: 'fin', inferred: false, state: 'idle_keep_alive' },
    });
    expect(connection.events.find(({ type }) => type === 'connect')?.facts?.tookMs).toBeGreaterThan(0);
  });

  test('sees an idle connection reset', async () => {
    const { waiting, closed, sockets } = await call(client, (socket) => socket.write(OK), lasting);
    await waiting('idle_keep_alive');
    sockets[0].resetAndDestroy();
    expect((await closed()).close).toMatchObject({ cause: 'server_reset', by: 'server', how: 'rst' });
  });

  test('records a refused connection, with the request that needed it', async () => {
    // A port in use by a client of ours has no listener, and cannot be given to one meanwhile.
    const server = net.createServer();
    const holder = net.connect({ port: await listenOnLoopback(server), host: '127.0.0.1', localAddress: '127.0.0.1' });
    await once(holder, 'connect');
    expect(await callPort(client, holder.localPort!).closed()).toMatchObject({
      close: { cause: 'connect_failed', how: 'rst', facts: { code: 'ECONNREFUSED' } },
      exchanges: [{ path: '/path', status: null, callSite }],
    });
    holder.destroy();
    server.close();
  });

  test('knows that a reset met a reused connection', async () => {
    const answer = (socket, n) => (n === 1 ? socket.write(OK) : socket.resetAndDestroy());
    const { close, durationMs, exchanges } = await (await call(client, answer, { ...lasting, times: 2 })).closed();
    expect(close).toMatchObject({ by: 'server', how: 'rst' });
    // On a loaded machine the reset may come too late to have crossed the request.
    const crossed = durationMs - exchanges[1].offsets.start < 200;
    if (crossed) expect(close).toMatchObject({ cause: 'server_reset', facts: { requestCrossed: true } });
  });

  test.each([
    ['response_connection_close', 'HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\nok', 'write', {}],
    ['http10_no_keep_alive', 'HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok', 'write', {}],
    ['response_not_delimited', 'HTTP/1.1 200 OK\r\n\r\nok', 'end', {}],
    ['server_aborted', '', 'end', {}],
    ['server_aborted', BEGUN, 'end', { mismatch: { side: 'server', declared: 10, actual: 2 } }],
    ['invalid_response', 'NONSENSE\r\n\r\n', 'write', {}],
    ['invalid_response', `${OK} and more`, 'write', { mismatch: { side: 'server', declared: 2, actual: 11 } }],
    ['header_too_large', `HTTP/1.1 200 OK\r\nBig: ${'x'.repeat(20_000)}\r\n\r\n`, 'write', { limit: 16_384 }],
  ])('closes for %s (%#)', async (cause, bytes, method, facts) => {
    const { close } = await (await call(client, (socket) => socket[method](bytes), lasting)).closed();
    expect(close).toMatchObject({ cause, inferred: false, facts });
  });

  test('waits on the server for a head, and then for a body', async () => {
    const { waiting, sockets } = await call(client, () => {});
    // The global agent has a timeout, which ends nothing while nobody listens.
    const timers = client === 'http' ? [undefined, undefined] : ['headersTimeout', 'bodyTimeout'];
    expect((await waiting('awaiting_response')).waiting?.deadline?.timer).toBe(timers[0]);
    await eventually(() => sockets[0].write(BEGUN));
    const { waiting: wait } = await waiting('streaming');
    expect([wait?.on, wait?.deadline?.timer]).toEqual(['server', timers[1]]);
    await eventually(async () => expect((await waiting('streaming')).exchanges[0].responseBytes).toBe(2));
  });

  test('shows unread responses holding a pool, and the requests queued behind them', async () => {
    const big = `HTTP/1.1 200 OK\r\nContent-Length: ${1 << 20}\r\n\r\n${'x'.repeat(1 << 20)}`;
    const { waiting, all } = await call(`${client}-unread`, (socket) => socket.write(big));
    const limit = client === 'http' ? { 'agent.maxSockets': 2 } : { connections: 2 };
    await eventually(async () => {
      expect(all().map((each) => each.waiting?.state)).toEqual(['response_unread', 'response_unread']);
      expect(await waiting('response_unread')).toMatchObject({
        waiting: { on: 'application', deadline: null },
        pool: { active: 2, idle: 0, queued: 3, settings: limit },
        callSite: expect.stringContaining('client.mjs:'),
      });
    });
  });

  test('does not take a slow reader for none', async () => {
    const head = `HTTP/1.1 200 OK\r\nContent-Length: ${1 << 30}\r\n\r\n`;
    const { waiting } = await call(`${client}-slow`, (socket) => socket.write(head + 'x'.repeat(24 << 20)));
    await eventually(async () => expect((await waiting('streaming')).waiting?.on).toBe('application'));
  });

  test('has the alert of a server that wants a client certificate', async () => {
    const server = https.createServer({ ...TLS.server, requestCert: true });
    const trusting = client === 'http' ? { ca: TLS.ca } : { agent: { connect: { ca: TLS.ca } } };
    const { all } = await call(client, server, trusting, 'https');
    const close = await eventually(() => all().at(-1)!.close!.facts && all().at(-1)!.close);
    // The server's reset can overtake its alert.
    if (close?.cause !== 'server_aborted') expect(close?.cause).toBe('tls_handshake_failed');
  });

  test('empties a queue through one connection', async () => {
    const agent = client === 'http' ? { maxSockets: 1 } : { connections: 1, keepAliveTimeout: 100_000 };
    const { waiting } = await call(client, (socket) => socket.write(OK), { agent, together: 3 });
    await eventually(async () =>
      expect(await waiting('idle_keep_alive')).toMatchObject({ requests: 3, pool: { active: 0, idle: 1, queued: 0 } }),
    );
  });

  test("closes an idle connection on the pool's timer", async () => {
    const [agent, setting] =
      client === 'http' ? [{ timeout: 100 }, 'agent.timeout'] : [{ keepAliveTimeout: 100 }, 'keepAliveTimeout'];
    const { close } = await (await call(client, (socket) => socket.write(OK), { agent })).closed();
    expect(close).toMatchObject({ cause: 'pool_idle_timeout', by: 'client', facts: { setting, limit: 100 } });
  });

  test('names the deadline of an AbortSignal', async () => {
    const { close } = await (await call(`${client}-deadline`, (socket) => socket.write(BEGUN))).closed();
    expect(close).toMatchObject({ cause: 'request_timeout', by: 'client', facts: { setting: 'AbortSignal.timeout' } });
  });

  test('counts a request body', async () => {
    const upload =
      client === 'http' ? ['http-upload', { body: 'héllo' }] : ['fetch', { method: 'POST', body: 'héllo' }];
    const server = http.createServer((req, res) =>
      req.resume().on('end', () => res.setHeader('Connection', 'close').end()),
    );
    const { exchanges } = await (await call(upload[0], server, upload[1])).closed();
    expect(exchanges).toMatchObject([{ method: 'POST', requestBytes: 6, offsets: { bodyEnd: expect.any(Number) } }]);
  });

  test("has OpenSSL's reason when the port speaks no TLS", async () => {
    const { close } = await (await call(client, (socket) => socket.write(OK), {}, 'https')).closed();
    expect(close).toMatchObject({ cause: 'tls_handshake_failed', facts: { detail: 'wrong version number' } });
  });

  test('has its TLS handshake, or the reason that it failed', async () => {
    const serve = () => https.createServer(TLS.server, (req, res) => res.setHeader('Connection', 'close').end('ok'));
    const trusting = client === 'http' ? { ca: TLS.ca } : { agent: { connect: { ca: TLS.ca } } };
    const [good, bad] = await Promise.all([
      call(client, serve(), trusting, 'https'),
      call(client, serve(), {}, 'https'),
    ]);
    expect(await good.closed()).toMatchObject({
      tls: { version: 'TLSv1.3' },
      exchanges: [{ status: 200 }],
      close: { cause: 'response_connection_close' },
    });
    const facts = { code: 'UNABLE_TO_VERIFY_LEAF_SIGNATURE' };
    expect((await bad.closed()).close).toMatchObject({ cause: 'tls_handshake_failed', facts });
  });
});

describe.concurrent('the application', () => {
  test.each([
    ['http-destroy', BEGUN, 'application_closed'],
    ['fetch-abort', BEGUN, 'application_closed'],
    ['agent-destroy', OK, 'application_closed'],
    ['undici-close', OK, 'application_closed'],
    ['http-timeout', BEGUN, 'socket_timeout'],
  ])('has its file and line in %s', async (name, bytes, cause) => {
    const { close } = await (await call(name, (socket) => socket.write(bytes))).closed();
    expect(close).toMatchObject({ cause, by: 'client', facts: { callSite: at(name) } });
    expect(close?.state).not.toBe('awaiting_response');
  });

  test.each([
    ['http-destroy', 'cancelled', 'application_closed'],
    ['http-destroy-later', 'cancelled', 'application_closed'],
    ['fetch-abort', 'cancelled', 'application_closed'],
    ['http-deadline', 'cut', 'request_timeout'],
    ['fetch-deadline', 'cut', 'request_timeout'],
    ['http-timeout', 'cut', 'socket_timeout'],
    ['http-timeout-awaited', 'cut', 'socket_timeout'],
    ['http-timeout-error', 'cut', 'request_timeout'],
    ['http-timeout-signal', 'cut', 'request_timeout'],
    ['http-timeout-library', 'cut', 'request_timeout'],
  ])('ends a request in %s, which is then %s', async (name, outcome, cause) => {
    const { close, exchanges } = await (await call(name, (socket) => socket.write(BEGUN))).closed();
    expect([close?.cause, close?.inferred, exchanges[0].outcome]).toEqual([cause, name.endsWith('library'), outcome]);
  });

  test('has had its answer when it closes at the last byte', async () => {
    const { exchanges } = await (await call('http-destroy-at-last-byte', (socket) => socket.write(OK))).closed();
    expect(exchanges).toMatchObject([{ outcome: 'answered' }]);
  });

  test('cancels a request before it is sent, which is no eviction', async () => {
    const { all } = await call('http-cancel', () => {});
    await eventually(() => expect(all()).toMatchObject([{ requests: 0, close: { cause: 'application_closed' } }]));
  });

  test('closes a WebSocket', async () => {
    const server = http.createServer();
    new WebSocketServer({ server }).on('connection', (socket) => socket.send('hello'));
    expect(await (await call('websocket', server)).closed()).toMatchObject({
      protocol: 'websocket',
      exchanges: [{ status: 101 }],
      close: { cause: 'application_closed', facts: { callSite: at('websocket') } },
    });
  });

  test('closes an HTTP/2 session', async () => {
    const server = http2.createServer((req, res) => res.end('ok'));
    expect(await (await call('http2', server)).closed()).toMatchObject({
      protocol: 'http/2',
      close: { cause: 'client_goaway', routine: true, facts: { callSite: at('http2') } },
    });
  });
});

describe.concurrent('an http.Agent', () => {
  test('evicts what it has no room for', async () => {
    const { all } = await call('http', (socket) => socket.write(OK), { agent: { maxFreeSockets: 1 }, together: 3 });
    const evicted = { cause: 'pool_full', by: 'client', facts: { setting: 'agent.maxFreeSockets', limit: 1 } };
    await eventually(() => expect(all().flatMap(({ close }) => close ?? [])).toMatchObject([evicted, evicted]));
  });

  test('asks for a close when it keeps nothing', async () => {
    const connection = await (await call('http', (socket) => socket.write(OK), { agent: false })).closed();
    expect(connection).toMatchObject({
      close: { cause: 'request_connection_close', by: 'client' },
      exchanges: [{ keepAlive: { keep: false } }],
      pool: { settings: { 'agent.keepAlive': false } },
    });
  });

  test('drops a connection that the server would keep too briefly', async () => {
    const answer = (socket) => socket.write(OK.replace('\r\n', '\r\nKeep-Alive: timeout=1\r\n'));
    const { close } = await (await call('http', answer, { agent: {} })).closed();
    expect(close).toMatchObject({ cause: 'pool_idle_timeout', facts: { limit: 1000 } });
  });

  test.each([
    ['http-own-idle-timer', 500, { setting: "the agent's own idle timer", limit: 300 }],
    ['http', 2, { setting: "the timeout taken from the server's Keep-Alive", limit: 1000 }],
  ])('in %s, with a hint of %i s, says whose idle limit it kept', async (name, seconds, facts) => {
    const answer = (socket) => socket.write(HINTED.replace('500', `${seconds}`));
    const { close } = await (await call(name, answer, { agent: { timeout: 100_000 } })).closed();
    expect(close).toMatchObject({ cause: 'pool_idle_timeout', facts });
  });

  test('notes a wait for a 100 that never came', async () => {
    const server = http.createServer().on('checkContinue', (req, res) => req.resume().on('end', () => res.end()));
    const options = { headers: { Expect: '100-continue', 'Content-Length': 2 }, body: 'hi', waitMs: 100 };
    const { events } = await (await call('http-upload', server, options)).closed();
    expect(events.find(({ type }) => type === 'continue')?.facts).toEqual({ sent: false, tookMs: expect.any(Number) });
  });
});

test('undici names its body timeout', async () => {
  const { close } = await (
    await call('fetch', (socket) => socket.write(BEGUN), { agent: { bodyTimeout: 1 } })
  ).closed();
  expect(close).toMatchObject({ cause: 'read_timeout', by: 'client', facts: { setting: 'bodyTimeout', limit: 1 } });
});
