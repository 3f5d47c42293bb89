// One program in trouble, attached to twice. The tests follow its story, in order.
import { once } from 'node:events';
import http from 'node:http';
import tls from 'node:tls';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import WebSocket, { WebSocketServer } from 'ws';
import { diagnose } from '../../../../src/doctor/diagnose.js';
import { findProgram } from '../../../../src/observe/kernel/programs.js';
import { listenOnLoopback, rawClient } from '../../../support/raw-client.js';
import { TLS } from '../../../support/tls.js';
import { eventually, get, NODE, NODE_ENV, post, send } from '../harness.js';
import { attachTo, startTarget } from './support.js';

const host = '127.0.0.1';
const held = [];
const upstream = http.createServer({ keepAliveTimeout: 600_000 }, ({ url }, response) => {
  if (url.startsWith('/ok')) return response.end('ok');
  if (url.startsWith('/stream')) response.writeHead(200, { 'content-length': 8 }).write('half');
  held.push(() => response.end('rest'));
});
new WebSocketServer({ server: upstream });
const secureUpstream = tls.createServer(TLS.server, (socket) => socket.on('error', () => {}));

let app, ports, clients, before, attached, securePort;

const requestFor = (path) => (connection) => connection.lastRequest?.path === path;
const failures = () => attached.query((store) => store.requests({ failed: true }, { limit: 10 }));

describe.runIf(process.platform === 'linux')('attach', () => {
  beforeAll(async () => {
    securePort = await listenOnLoopback(secureUpstream);
    const env = { UPSTREAM: `${await listenOnLoopback(upstream)}`, SECURE: `${securePort}`, TLS: JSON.stringify(TLS) };
    app = startTarget(['troubled.mjs'], { env });
    ports = await app.printed('ports');
    const secure = tls.connect({ host, port: ports.secure, ca: TLS.ca }).on('error', () => {});
    secure.write(get('/orders/8'));
    const websocket = new WebSocket(`wss://${host}:${ports.secure}`, { ca: TLS.ca }).on('error', () => {});
    await once(websocket, 'open');
    clients = {
      secure,
      websocket,
      hung: await send(ports.plain, get('/orders/7')),
      stream: await send(ports.plain, get('/stream')),
      upload: await send(ports.plain, `${post('/upload', 8)}half`),
      unused: await rawClient(ports.plain),
      inHead: await send(ports.plain, 'GET /ok HTTP/1.1\r\nHo'),
      gone: await rawClient(ports.raw, { allowHalfOpen: true }),
      idle: await send(ports.plain, get('/ok')),
    };
    clients.gone.socket.end();
    await Promise.all([clients.stream.until('half'), clients.idle.until('ok'), clients.gone.until('hello')]);
    before = await app.ask('state');
    attached = await attachTo(app.pid);
  });

  afterAll(async () => {
    await Promise.all([app?.stop('SIGKILL'), attached?.stop('SIGKILL')]);
    upstream.close();
    secureUpstream.close();
  });

  test('has closed the inspector by the time it records, and has found every socket', async () => {
    expect(attached.output).toMatchObject({
      stdout: expect.stringMatching(/17 connections and 3 servers/),
      stderr: '',
    });
    expect(await app.ask('state')).toMatchObject({ inspector: null, subscribed: { length: 3 } });
  });

  test('says at once what each incoming connection waits on', () => {
    const stateOf = ({ port }) => attached.list({ port })[0].waiting.state;
    const { hung, stream, upload, unused, inHead, gone, idle } = clients;
    expect([hung, stream, upload, unused, inHead, gone, idle].map(stateOf)).toEqual([
      'in_handler',
      'streaming',
      'reading_body',
      'awaiting_first_byte',
      'reading_head',
      'half_closed',
      'idle_keep_alive',
    ]);
    expect(
      attached
        .list({ route: '/orders/:id' })
        .map(({ tls }) => tls?.version)
        .sort(),
    ).toEqual(['TLSv1.3', undefined]);
    expect(attached.list({ port: idle.port })[0].waiting.deadline.timer).toBe('server.keepAliveTimeout');
    expect(attached.list({ port: ports.secure, protocol: ['websocket'] })).toMatchObject([
      { waiting: { state: 'upgraded' } },
    ]);
  });

  test('and each outgoing one, with the queue behind it', () => {
    const rows = attached.list({ role: ['client'] });
    expect(
      rows.map(({ protocol, waiting, lastRequest }) => [protocol, waiting.state, lastRequest?.path].join(' ')).sort(),
    ).toEqual([
      'http/1.1 awaiting_response /hang/agent',
      'http/1.1 awaiting_response /hang/fetch',
      'http/1.1 idle_keep_alive ',
      'http/1.1 idle_keep_alive ',
      'http/1.1 streaming /stream/agent',
      'http/1.1 streaming /stream/fetch',
      'tcp connected ',
      'websocket upgraded ',
    ]);
    expect(rows.find(requestFor('/hang/agent')).waiting.explanation).toContain('1 request queued');
    expect(attached.list({ port: securePort })[0].tls.version).toBe('TLSv1.3');
  });

  test.runIf(findProgram('ss'))('takes a wait from before it came from the kernel, and calls it a lower bound', () => {
    const [{ waiting }] = attached.list({ port: clients.hung.port });
    expect(waiting.explanation).toMatch(
      /^Waiting on the application for at least .* GET \/orders\/7\..* before the recording/,
    );
    // The kernel counts in ticks of up to 10 ms.
    expect(Date.parse(waiting.since)).toBeGreaterThan(clients.hung.since - 20);
    expect(Date.parse(waiting.since)).toBeLessThan(attached.rows('SELECT started_at FROM processes')[0].started_at);
    expect(attached.list().filter(({ transport }) => !transport?.joinedLate)).toEqual([]);
  });

  test('the doctor names the hung route and the leak', async () => {
    await eventually(() => {
      const { findings } = attached.query((store) => diagnose(store, { stuckAfterMs: 1 }));
      expect(findings.map(({ rule, summary }) => `${rule} ${summary}`)).toEqual(
        expect.arrayContaining([
          expect.stringMatching(/^unanswered_request .*\/orders\/:id.* the true time may be longer/),
          expect.stringMatching(/^close_wait_leak .* 1 connection in CLOSE_WAIT/),
        ]),
      );
    });
  });

  test('what was under way ends well, and no length is held against bytes that were not counted', async () => {
    await app.ask('release');
    for (const finish of held.splice(0)) finish();
    clients.upload.send('rest');
    clients.inHead.send('st: test\r\n\r\n');
    expect(await app.ask('answers')).toEqual(['rest', 'ok', 'rest', 'halfrest', 'halfrest']);
    await eventually(() => {
      const requests = attached.query((store) => store.requests({}, { limit: 100 }));
      expect(requests.map(({ outcome }) => outcome)).toEqual(Array(10).fill('answered'));
    });
    expect(attached.list().filter(({ close }) => close && !close.routine)).toEqual([]);
  });

  test('old connections are followed on, and new ones in full', async () => {
    await app.ask('reuse');
    await app.ask('goodbye');
    clients.websocket.close(1000);
    clients.idle.send(get('/orders/9'));
    const fresh = await send(ports.plain, get('/ok', 'Connection: close\r\n'));
    expect(await attached.waiting('in_handler', clients.idle.port)).toMatchObject({
      lastRequest: { path: '/orders/9' },
    });
    for (const path of ['/ok/again', '/ok/refetch']) {
      expect(await attached.waiting('idle_keep_alive', requestFor(path))).toMatchObject({
        transport: { joinedLate: true },
      });
    }
    const { close, transport, exchanges } = await attached.closed(fresh.port);
    expect([close.cause, transport, exchanges[0].route]).toEqual(['request_connection_close', null, '/ok']);
    const closeCodeAt = async (role) =>
      (await attached.closed((each) => each.protocol === 'websocket' && each.role === role)).websocket.client.closeCode;
    expect([await closeCodeAt('server'), await closeCodeAt('client')]).toEqual([1000, 1001]);
    expect(failures()).toEqual([]);
  });

  test('Ctrl-C leaves the process as it was, and its connections as no longer watched', async () => {
    expect(await attached.stop('SIGINT')).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('Detached'),
      stderr: '',
    });
    expect(await app.ask('state')).toEqual(before);
    expect(attached.list({ port: clients.idle.port })).toMatchObject([
      { close: null, asOf: expect.any(String), waiting: { state: 'in_handler' } },
    ]);
    expect(failures()).toEqual([]);
    expect(app.output.stderr).not.toContain('conntrace');
  });

  test('attaching again works, and the process detaches by itself when the command is killed', async () => {
    attached = await attachTo(app.pid, [], { node: NODE, env: NODE_ENV });
    await app.ask('reuse');
    clients.hung.send(get('/orders/10'));
    await attached.waiting('in_handler', requestFor('/orders/10'));
    for (const path of ['/ok/again', '/ok/refetch']) await attached.waiting('idle_keep_alive', requestFor(path));
    await attached.stop('SIGKILL');
    await eventually(async () => expect(await app.ask('state')).toEqual(before));
    expect(attached.list({ state: ['in_handler'] }).map(({ asOf }) => asOf)).toEqual([
      expect.any(String),
      expect.any(String),
    ]);
    expect(app.output.stderr).not.toContain('conntrace');
  });
});
