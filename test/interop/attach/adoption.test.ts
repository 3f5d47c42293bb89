// The less usual things that a process may have, or do, while it is attached to.
import http from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { diagnose } from '../../../src/doctor/diagnose.js';
import { attachTo, startTarget, stopAfterTest } from '../../observe/node/attach/support.js';
import { eventually, get, send } from '../../observe/node/harness.js';
import { listenOnLoopback } from '../../support/raw-client.js';

/** `program` defines `commands`. */
async function start(program, env?) {
  const ask = `require('readline').createInterface(process.stdin).on('line', async (line) =>
    console.log(line, JSON.stringify((await commands[line.split('-')[0]]()) ?? null)));`;
  const prelude = `const http = require('http'), net = require('net'), { once } = require('events'), host = '127.0.0.1';
    const listen = async (server) => (await once(server.listen(0, host), 'listening'), server.address().port);`;
  return stopAfterTest(startTarget(['-e', `{ ${prelude} ${program}; ${ask} }`], { env }));
}

const findingsOf = (attached) => attached.query((store) => diagnose(store, { stuckAfterMs: 1 }).findings);

test('in a large heap, a socket that keeps nothing alive is counted, and taken up when it is next used', async () => {
  const upstream = http.createServer({ keepAliveTimeout: 600_000 }, (_, response) => response.end());
  const port = await listenOnLoopback(upstream);
  onTestFinished(() => void upstream.close());
  const target = await start(`
    const ballast = new Array(4e6).fill(0.5), agent = new http.Agent({ keepAlive: true });
    const dispatcher = new (require('undici').Pool)('http://127.0.0.1:${port}', { connections: 1 });
    const quiet = http.createServer((request, response) => response.end(String(ballast.length))).unref();
    const commands = {
      listen: () => listen(quiet),
      async call() {
        await once((await once(http.get({ host, port: ${port}, path: '/agent', agent }), 'response'))[0].resume(), 'end');
        await (await dispatcher.request({ method: 'GET', path: '/undici' })).body.text();
      },
    }`);
  const own = await target.ask('listen');
  await target.ask('call');
  const attached = stopAfterTest(await attachTo(target.pid));
  await attached.said(/not found: 2 more sockets/);
  await target.ask('call');
  for (const path of ['/agent', '/undici']) {
    const connection = await attached.waiting('idle_keep_alive', ({ lastRequest }) => lastRequest?.path === path);
    expect(connection).toMatchObject({ protocol: 'http/1.1', requests: 1, transport: { joinedLate: true } });
  }
  const client = await send(own, 'GET / HT');
  expect((await attached.waiting('reading_head', client.port)).waiting.deadline.timer).toBe('server.headersTimeout');
});

test('a server that was closed before shows what its shutdown waits for', async () => {
  const target = await start(`
    const server = http.createServer(() => console.log('asked true'));
    const commands = { listen: () => listen(server), close: () => void server.close() }`);
  await send(await target.ask('listen'), get('/report'));
  await target.printed('asked');
  await target.ask('close');
  const attached = stopAfterTest(await attachTo(target.pid));
  expect(attached.list()).toMatchObject([{ waiting: { state: 'in_handler', blocksShutdown: true } }]);
});

test('a pool that was filled one socket at a time is no leak, and a last request is not an only one', async () => {
  const target = await start(`
    const server = http.createServer({ keepAliveTimeout: 600000 }, (request, response) => response.end('ok'));
    const commands = {
      listen: () => listen(server),
      async fill() {
        const port = await listen(net.createServer());
        for (let n = 0; n < 12; n++) await once(net.connect(port, host), 'connect'), await require('timers/promises').setTimeout(12);
      },
    }`);
  const port = await target.ask('listen');
  await target.ask('fill');
  const clients = await Promise.all(Array.from({ length: 30 }, () => send(port, get('/'))));
  await Promise.all(clients.map((client) => client.until('ok')));
  const attached = stopAfterTest(await attachTo(target.pid));
  for (const client of clients) client.send(get('/', 'Connection: close\r\n'));
  await eventually(() => expect(attached.list({ state: ['closed'] })).toHaveLength(30));
  expect(findingsOf(attached)).toEqual([]);
});

test('many sockets that were each used once and left, one after another, are named as a probable leak', async () => {
  const target = await start(`const commands = {
    async leak() {
      const port = await listen(net.createServer((socket) => socket.pipe(socket)));
      // A pause of a busy machine would make two bursts of them, so it goes on until they are spread evenly.
      const times = [], spread = () => new Set(times.map((at) => Math.floor((at - times[0]) / (times.at(-1) - times[0]) * 50))).size;
      while (times.length < 50 || (spread() < 30 && times.length < 400)) {
        times.push(performance.now());
        const socket = net.connect(port, host);
        socket.write('query');
        await once(socket, 'data'), await require('timers/promises').setTimeout(8);
      }
    },
  }`);
  await target.ask('leak');
  const attached = stopAfterTest(await attachTo(target.pid));
  expect(findingsOf(attached)).toMatchObject([
    {
      rule: 'connection_leak',
      summary: expect.stringMatching(/has \d+ connections .* silent for at least .* Probably/),
    },
  ]);
});

test('a wrapper that is put over ours stays, and one from before is seen through', async () => {
  const target = await start(`
    const server = http.createServer((request, response) => response.end('ok'));
    const { emit } = server;
    server.emit = function (...args) { return emit.apply(this, args); };
    let ends = 0;
    const commands = {
      listen: () => listen(server),
      ends: () => ends,
      wrap() {
        const { end } = http.ServerResponse.prototype;
        http.ServerResponse.prototype.end = function (...args) { return ends++, end.apply(this, args); };
      },
    }`);
  const port = await target.ask('listen');
  const ask = async () => (await send(port, get('/', 'Connection: close\r\n'))).until('ok');
  const first = await attachTo(target.pid);
  await target.ask('wrap');
  await first.stop();
  await ask();
  const second = stopAfterTest(await attachTo(target.pid));
  await ask();
  expect(await second.closed(({ requests }) => requests > 0)).toMatchObject({
    exchanges: [{ status: 200, responseBytes: 2 }],
  });
  expect(await target.ask('ends')).toBe(2);
});

test('HTTP/2 sessions are taken up at both ends, with their open streams, and let go', async () => {
  const target = await start(`
    const http2 = require('http2'), { connect } = http2, held = [];
    const server = http2.createServer((request, response) => request.url === '/ok' ? response.end('ok') : held.push(response));
    let session, hung;
    const commands = {
      async hang() {
        session = connect('http://127.0.0.1:' + (await listen(server)));
        hung = session.request({ ':path': '/hang' }).resume();
        await once(server, 'stream');
      },
      ok: () => once(session.request({ ':path': '/ok' }).resume(), 'close'),
      release: () => (held.pop().end('late'), once(hung, 'close')),
      patched: () => [session.request, session.destroy, hung.close].map((method) => /watcher/.test(method)),
    }`);
  await target.ask('hang');
  const first = await attachTo(target.pid);
  const states = ({ list }) =>
    list({ protocol: ['http/2'] })
      .map(({ waiting }) => waiting.state)
      .sort();
  expect(states(first)).toEqual(['awaiting_response', 'in_handler']);
  expect(await target.ask('patched')).toEqual([true, true, true]);
  await first.stop();
  expect(await target.ask('patched')).toEqual([false, false, false]);

  const second = stopAfterTest(await attachTo(target.pid));
  await target.ask('ok');
  await target.ask('release');
  await eventually(() => {
    const requests = second.query((store) => store.requests({}, { limit: 10 }));
    expect(requests.map(({ path, outcome }) => `${path} ${outcome}`).sort()).toEqual([
      '/ok answered',
      '/ok answered',
      'null answered',
      'null answered',
    ]);
  });
  expect(target.output.stderr).not.toContain('conntrace');
});
