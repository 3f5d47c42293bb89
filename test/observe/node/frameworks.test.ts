import http from 'node:http';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { listenOnLoopback } from '../../support/raw-client.js';
import { eventually, get, post, send, site, startProgram, type Program } from './harness.js';

const CLOSE = 'Connection: close\r\n';
const FRAMEWORKS = ['fastify', 'express', 'koa'];

/** Each request's bytes, by the name of the program that sent it. */
const heard: Record<string, string[]> = { bare: [], traced: [], propagating: [] };
const upstream = http.createServer({ keepAliveTimeout: 0 }, (req, res) => res.end('ok'));
upstream.on('connection', (socket) => {
  let name: string;
  socket.on('data', (chunk) => {
    name ??= /^\w+ \/(\w+)/.exec(String(chunk))![1];
    heard[name].push(String(chunk));
  });
});

const apps: Record<string, Program> = {};
const ports: Record<string, Record<string, number>> = {};

async function ask(name: string, framework: string, bytes: string) {
  const client = await send(ports[name][framework], bytes);
  await client.ended;
  const match = (each) => each.client.port === client.port && each.server.port === ports[name][framework];
  return { text: client.received.replace(/^Date: .*/gm, 'Date:'), closed: () => apps[name].closed(match) };
}

beforeAll(async () => {
  const port = await listenOnLoopback(upstream);
  for (const name of Object.keys(heard)) {
    const env = { UPSTREAM: `http://127.0.0.1:${port}/${name}`, CONNTRACE_PROPAGATE: String(name === 'propagating') };
    apps[name] = startProgram(['frameworks.mjs'], { traced: name !== 'bare', env });
  }
  for (const name of Object.keys(heard)) ports[name] = await apps[name].printed('ports');
});

afterAll(async () => {
  const ends = await Promise.all(Object.values(apps).map((app) => app.stop()));
  upstream.close();
  expect(ends.map(({ stderr }) => stderr)).toEqual(['', '', '']);
});

describe.concurrent.each(FRAMEWORKS)('%s', (framework) => {
  test.each([
    ['a route', get('/users/7', CLOSE)],
    ['HEAD', get('/users/7', CLOSE).replace('GET', 'HEAD')],
    ['HTTP/1.0', 'GET /stream HTTP/1.0\r\n\r\n'],
    ['pipelined requests', get('/stream') + get('/users/1') + get('/throw') + get('/nowhere', CLOSE)],
    ['a body', `${post('/json', 7, `Content-Type: application/json\r\n${CLOSE}`)}{"a":1}`],
    ['Expect', `${post('/json', 2, `Content-Type: application/json\r\nExpect: 100-continue\r\n${CLOSE}`)}{}`],
    ['an unknown expectation', get('/users/7', `Expect: magic\r\n${CLOSE}`)],
    ['an upgrade that nobody listens for', get('/users/7', 'Connection: upgrade, close\r\nUpgrade: websocket\r\n')],
    ['nonsense', 'NONSENSE\r\n\r\n'],
    ['a head that is too large', get('/', `Cookie: ${'x'.repeat(20_000)}\r\n`)],
  ])('answers %s with the same bytes, traced or not', async (_, bytes) => {
    const [bare, traced] = await Promise.all([ask('bare', framework, bytes), ask('traced', framework, bytes)]);
    expect(bare.text).toMatch(/^HTTP\/1\.1 \d{3}/);
    expect(traced.text).toBe(bare.text);
    const statuses = [...bare.text.matchAll(/HTTP\/1\.1 ([2-5]\d\d)/g)].map((match) => Number(match[1]));
    expect((await traced.closed()).exchanges.map(({ status }) => status)).toEqual(statuses);
  });

  test("has the application's line for a close, not the framework's", async () => {
    const { close } = await (await ask('traced', framework, get('/cut'))).closed();
    expect(close).toMatchObject({
      cause: 'application_closed',
      facts: { callSite: site('frameworks.mjs', framework) },
    });
  });
});

test.concurrent.each(['fastify', 'express'])('%s gives its route', async (framework) => {
  const { exchanges } = await (await ask('traced', framework, get('/users/7', CLOSE))).closed();
  expect(exchanges[0].route).toBe('/users/:id');
});

test.concurrent('an error that Express meets too late to answer is a handler error', async () => {
  expect((await (await ask('traced', 'express', get('/throw-late'))).closed()).close?.cause).toBe('handler_error');
});

describe.each(['http', 'fetch', 'undici'])('a request made with %s', (client) => {
  const relay = (name: string, id: string) => ask(name, 'fastify', get(`/relay/${client}/${id}`, CLOSE));

  async function upstreamOf(name: string, answer: Awaited<ReturnType<typeof ask>>) {
    return eventually(async () => {
      const [{ connection, exchange }, ...more] = (await answer.closed()).exchanges[0].upstream;
      expect(more).toEqual([]);
      return apps[name].show(connection).exchanges[exchange - 1];
    });
  }

  test('is joined to the request that made it, even after waiting in a queue', async () => {
    const ids = ['a', 'b', 'c', 'd'];
    const answers = await Promise.all(ids.map((id) => relay('traced', id)));
    const outgoing = await Promise.all(answers.map((answer) => upstreamOf('traced', answer)));
    expect(outgoing.map(({ path }) => path)).toEqual(ids.map((id) => `/traced/${client}/${id}`));
  });

  test("is joined when it is made from the request's 'end' event", async () => {
    const answer = await ask('traced', 'express', `${post(`/relay/${client}/e`, 2, CLOSE)}hi`);
    expect((await upstreamOf('traced', answer)).path).toBe(`/traced/${client}/e`);
  });

  test('has the same bytes, and gains a traceparent only when that is asked for', async () => {
    const sent: Record<string, string> = {};
    let answer;
    for (const name of Object.keys(heard)) {
      heard[name].length = 0;
      answer = await relay(name, 'x');
      sent[name] = await eventually(() => {
        expect(heard[name].join('')).toMatch(client === 'fetch' ? /\r\n\r\nx$/ : /\r\n\r\n$/);
        return heard[name].join('').replace(name, 'name');
      });
    }
    expect(sent.traced).toBe(sent.bare);
    const { traceId } = await upstreamOf('propagating', answer);
    expect(sent.propagating.replace(new RegExp(`traceparent: 00-${traceId}-[\\da-f]{16}-0[01]\r\n`), '')).toBe(
      sent.bare,
    );
    expect(sent.propagating).not.toBe(sent.bare);
  });
});
