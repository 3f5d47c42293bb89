import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import express from 'express';
import Fastify from 'fastify';
import Koa from 'koa';
import { describe, expect, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { createServer } from '../../src/connector/index.js';
import { tempDir } from '../support/recording.js';
import { get, useConnector } from './harness.js';

const serve = useConnector();
const json = (body: string) => ({ method: 'POST', headers: { 'content-type': 'application/json' }, body });
const textOf = async (url: string, init?: RequestInit) => {
  const response = await fetch(url, init);
  return `${response.status} ${await response.text()}`;
};

describe.concurrent('Express', () => {
  test('parses JSON, serves files and ranges, and runs error middleware', async () => {
    const folder = tempDir();
    writeFileSync(join(folder, 'big.txt'), '0123456789'.repeat(50_000));
    const app = express().use(express.json({ limit: 100 }), express.static(folder));
    app.post('/sum', (req, res) => res.cookie('a', '1').json({ sum: req.body.a + req.body.b, ip: req.ip }));
    app.get('/fail', () => Promise.reject(new Error('no luck')));
    app.use((error, _req, res, _next) => res.status(error.status ?? 502).send(error.message));
    const { url, errors } = await serve({}, app);

    expect(await textOf(`${url}/sum`, json('{"a":1,"b":2}'))).toBe('200 {"sum":3,"ip":"127.0.0.1"}');
    expect(await textOf(`${url}/sum`, json(`"${'x'.repeat(200_000)}"`))).toBe('413 request entity too large');
    expect(await textOf(`${url}/big.txt`)).toHaveLength(500_004);
    expect(await textOf(`${url}/big.txt`, { headers: { range: 'bytes=12-14' } })).toBe('206 234');
    expect(await textOf(`${url}/fail`)).toBe('502 no luck');
    expect(await textOf(`${url}/nowhere`, { method: 'POST', body: 'unread' })).toMatch(/^404 .*Cannot POST/s);
    expect(errors).toEqual([]);
  });

  test.for([
    ['/users/7?secret=1', '/users/:id'],
    ['/api/items/7', '/api/items/:id'],
    ['/api', '/api'],
    ['/api/teams/teams/members/9', '/api/teams/:team/members/:id'],
    ['/admin/logs/3', '/admin/logs/:day'],
    ['/api/broken/7', '/api/broken/:id'],
    ['/v42/members/9', null],
    ['/nowhere', null],
  ] as const)('names %s by the route %s', async ([path, route]) => {
    const ok = (_req, res) => setImmediate(() => res.end());
    const members = express.Router().get('/members/:id', ok);
    const api = express.Router().get('/', ok).get('/items/:id', ok).use('/teams/:team', members);
    api.get('/broken/:id', () => Promise.reject(new Error('broken')));
    const app = express().get('/users/:id', ok).use('/api', api).use('/admin', express().get('/logs/:day', ok));
    app.use(/^\/v\d+/, members).use((_error, _req, res, _next) => res.end());
    const { send, closed } = await serve({}, app);
    const { exchanges } = await closed(await send(get(path, 'Connection: close\r\n')));
    expect(exchanges[0]!.route).toBe(route);
  });

  test('has an error inside a response put down to the handler', async () => {
    const app = express().get('/', (_req, res) => {
      res.write('a');
      throw new Error('too late');
    });
    const { send, closed } = await serve({}, app);
    const { close } = await closed(await send(get()));
    expect([close!.cause, close!.facts.callSite]).toEqual(['handler_error', undefined]);
  });

  test('names the route of a request that hangs', async ({ expect }) => {
    const { send, waiting } = await serve(
      {},
      express().get('/hang/:id', () => {}),
    );
    const client = await send(get('/hang/1'));
    await expect.poll(async () => (await waiting('in_handler', client)).exchanges[0]!.route).toBe('/hang/:id');
  });
});

test.concurrent('Fastify runs through serverFactory, names its routes, and closes', async () => {
  const { recording } = await serve();
  const app = Fastify({ serverFactory: (handler) => createServer({ recorder: recording.recorder }, handler) });
  const finished: number[] = [];
  app.addHook('onResponse', async (_request, reply) => void finished.push(reply.statusCode));
  app.post('/echo/:id', async (request) => ({ params: request.params, body: request.body }));
  app.get('/stream', (_request, reply) => reply.send(Readable.from(['a', 'b'])));
  app.get('/fail', () => Promise.reject(new Error('no luck')));
  const url = await app.listen({ port: 0, host: '127.0.0.1' });
  const { port } = app.server.address() as AddressInfo;

  expect(await textOf(`${url}/fail`)).toMatch(/^500 .*no luck/);
  expect(await textOf(`${url}/stream`)).toBe('200 ab');
  expect(await textOf(`${url}/echo/7`, json('[1]'))).toBe('200 {"params":{"id":"7"},"body":[1]}');
  await app.close();
  expect(finished).toEqual([500, 200, 200]);
  const last = await recording.closed(
    ({ server, lastRequest }) => server.port === port && lastRequest?.method === 'POST',
  );
  expect(last.exchanges.at(-1)!.route).toBe('/echo/:id');
  expect(last.close!.cause).toBe('server_shutdown');
});

test.concurrent('Koa runs, streams included', async () => {
  const app = new Koa().use((context) => void (context.body = Readable.from([context.path])));
  const { url } = await serve({}, app.callback());
  expect(await textOf(`${url}/koa`)).toBe('200 /koa');
});

test.concurrent('ws runs past the HTTP timers, and stays traced', async ({ expect }) => {
  const { server, port, waiting, closed } = await serve({ keepAliveTimeout: 1, asyncTimeout: 1 });
  new WebSocketServer({ server }).on('connection', (peer) => peer.on('message', (data) => peer.send(data)));
  const socket = new WebSocket(`ws://127.0.0.1:${port}/chat`);
  await once(socket, 'open');
  const open = await waiting('upgraded');
  expect(open.waiting).toMatchObject({ on: 'either', deadline: null });
  expect(open.exchanges).toMatchObject([{ path: '/chat', status: 101 }]);
  expect(open.events).toContainEqual(expect.objectContaining({ type: 'upgrade', facts: { protocol: 'websocket' } }));

  socket.send(Buffer.alloc(100_000));
  expect((await once(socket, 'message'))[0]).toHaveLength(100_000);
  await expect.poll(async () => (await waiting('upgraded')).bytesToClient).toBeGreaterThan(100_000);
  socket.terminate();
  expect((await closed()).close).toMatchObject({ cause: 'client_closed', by: 'client', state: 'upgraded' });
});

test.concurrent.for([
  ['client', { cause: 'client_closed', routine: true }],
  ['server', { cause: 'application_closed', facts: { callSite: expect.stringContaining('frameworks.test.ts') } }],
] as const)('a WebSocket that the %s closes is put down to that end', async ([closer, close]) => {
  const { server, port, closed } = await serve();
  const client = new WebSocket(`ws://127.0.0.1:${port}`);
  const [[peer]] = await Promise.all([once(new WebSocketServer({ server }), 'connection'), once(client, 'open')]);
  (closer === 'client' ? client : peer).close(1000);
  expect(await closed()).toMatchObject({ protocol: 'websocket', close });
});

test.concurrent('server-sent events arrive one by one, until the client leaves', async () => {
  const { server, send, waiting, closed } = await serve({}, () => {});
  const client = await send(get('/events'));
  const [req, res] = await once(server, 'request');
  res.writeHead(200, { 'Content-Type': 'text/event-stream', Connection: 'keep-alive' }).write('data: 1\n\n');
  await client.until('data: 1');
  expect((await waiting('streaming')).waiting).toMatchObject({ on: 'application', deadline: null });

  const beat = setInterval(() => res.write(': beat\n\n'), 10);
  client.socket.destroy();
  await new Promise((done) => req.on('close', done));
  clearInterval(beat);
  expect((await closed()).close).toMatchObject({ cause: 'client_aborted', by: 'client', inferred: false });
});
