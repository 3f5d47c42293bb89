// Closes that neither the keep-alive decision nor a timer makes: the client's and the application's.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { listenOnLoopback } from '../support/raw-client.js';
import { doNothing, get, post, statusesIn, useConnector } from './harness.js';

const serve = useConnector();
const HERE = expect.stringMatching(/closes\.test\.ts:\d+$/);
const UPGRADE = get('/', 'Connection: upgrade\r\nUpgrade: echo\r\n');

describe.concurrent('a client that leaves', () => {
  test.for([
    ['', 'awaiting_first_byte', 'client_closed', 'client_reset'],
    [get(), 'idle_keep_alive', 'client_closed', 'client_reset'],
    [`${post('/', 9)}ab`, 'swallowing', 'client_closed', 'client_reset'],
    ['GET /', 'reading_head', 'client_aborted', 'client_aborted'],
    [`${post('/count', 9)}ab`, 'reading_body', 'client_aborted', 'client_aborted'],
  ] as const)('after %j, in %s, is %s by FIN and %s by RST', async ([sent, state, byFin, byReset]) => {
    const { send, waiting, closed } = await serve();
    const [closing, resetting] = [await send(sent), await send(sent)];
    await Promise.all([waiting(state, closing), waiting(state, resetting)]);
    closing.socket.end();
    resetting.socket.resetAndDestroy();
    expect((await closed(closing)).close).toMatchObject({ cause: byFin, by: 'client', how: 'fin', state });
    expect((await closed(resetting)).close).toMatchObject({ cause: byReset, by: 'client', how: 'rst', state });
  });

  test('with a reset right behind its request is not taken for a half-close', async () => {
    const { send, waiting, closed } = await serve({}, doNothing);
    const client = await send();
    await waiting('awaiting_first_byte');
    client.send(get());
    client.socket.resetAndDestroy();
    expect((await closed()).close).toMatchObject({ cause: 'client_aborted', how: 'rst', inferred: false });
  });

  test('inside a response that was to be the last has still aborted it', async () => {
    const { send, waiting, closed } = await serve();
    const client = await send(get('/bytes/30000000', 'Connection: close\r\n'));
    client.socket.pause();
    await waiting('write_blocked');
    client.socket.destroy();
    expect((await closed()).close).toMatchObject({ cause: 'client_aborted', how: 'rst' });
  });

  test('with the whole of a response that the handler has yet to end has not aborted it', async () => {
    const { receive, closed } = await serve({}, doNothing);
    const { client, res } = await receive();
    res.setHeader('Content-Length', 2).write('ok');
    await client.until(/ok$/);
    client.socket.resetAndDestroy();
    expect((await closed()).close!.cause).toBe('client_reset');
  });

  test('is no error of a handler that was reading its body', async () => {
    const { send, waiting, closed, errors } = await serve({}, async (req, res) => res.end(await text(req)));
    const client = await send(post('/', 9));
    await waiting('reading_body');
    client.socket.destroy();
    expect([(await closed()).close!.cause, errors]).toEqual(['client_aborted', []]);
  });
});

describe.concurrent("a client's FIN while its request is handled", () => {
  async function afterFin(close: 'end' | 'destroy', halfCloseTimeout = 60_000) {
    const served = await serve({ halfCloseTimeout }, doNothing);
    const exchange = await served.receive(get(), { allowHalfOpen: true });
    exchange.client.socket[close]();
    await once(exchange.req.socket, 'end');
    return { ...served, ...exchange };
  }

  test('may be a half-close, so the response is still sent', async () => {
    const { client, res, waiting, closed } = await afterFin('end');
    expect((await waiting('half_closed')).waiting).toMatchObject({
      on: 'application',
      deadline: { timer: 'halfCloseTimeout' },
    });
    res.end('late');
    await client.until(/late$/);
    expect((await closed()).close).toMatchObject({ cause: 'client_closed', by: 'client', how: 'fin' });
  });

  test('is an abort when the response is refused', async () => {
    const { res, closed } = await afterFin('destroy');
    res.end('late');
    expect((await closed()).close).toMatchObject({ cause: 'client_aborted', how: 'fin', inferred: false });
  });

  test('is probably an abort when nothing is written for halfCloseTimeout', async () => {
    const { res, closed } = await afterFin('destroy', 50);
    await once(res, 'close');
    expect((await closed()).close).toMatchObject({ cause: 'client_aborted', by: 'client', inferred: true });
  });
});

describe.concurrent('a handler that fails', () => {
  test('gives 500 with none of its headers, and its message stays out of the record', async () => {
    const error = new TypeError('the password is hunter2');
    const { send, closed, errors } = await serve({}, async (_req, res) => {
      res.writeHead(200, { 'Set-Cookie': 'a=b' });
      throw await Promise.resolve(error);
    });
    const client = await send(get());
    await client.ended;
    const connection = await closed();
    expect([statusesIn(client.received), errors]).toEqual([[500], [error]]);
    expect(connection.close).toMatchObject({ cause: 'handler_error', facts: { callSite: HERE } });
    expect(client.received + JSON.stringify(connection)).not.toMatch(/hunter2|Set-Cookie/);
  });

  test('resets where a FIN would pass for the end of the body', async () => {
    const { send, closed } = await serve();
    const client = await send('GET /throw-after HTTP/1.0\r\n\r\n');
    expect((await closed(client)).close).toMatchObject({ cause: 'handler_error', how: 'rst' });
  });

  test('after its response has ended still has that delivered', async () => {
    const { send, closed } = await serve({}, (_req, res) => {
      res.end('whole');
      throw new Error('afterwards');
    });
    const client = await send(get());
    await client.until(/whole$/);
    expect((await closed()).close!.cause).toBe('handler_error');
  });

  test('long after its response leaves the next request alone', async () => {
    const { send, server } = await serve({}, async (req, res) => {
      if (req.url === '/second') return once(server, 'handlerError').then(() => res.end('second'));
      res.end();
      await once(server, 'request');
      throw new Error('afterwards');
    });
    expect(statusesIn(await (await send(get() + get('/second'))).until('second'))).toEqual([200, 200]);
  });

  test('in an upgrade costs only its connection', async () => {
    const { send, server, closed } = await serve();
    server.on('upgrade', () => JSON.parse('{'));
    expect((await closed(await send(UPGRADE))).close!.cause).toBe('handler_error');
  });
});

describe.concurrent('an application that closes', () => {
  test.for([
    ['socket.destroy', (req) => req.socket.destroy(), 'fin'],
    ['socket.end', (req) => req.socket.end(), 'fin'],
    ['socket.destroySoon', (req) => req.socket.destroySoon(), 'fin'],
    ['socket.resetAndDestroy', (req) => req.socket.resetAndDestroy(), 'rst'],
    ['req.destroy', (req) => req.destroy(), 'fin'],
    ['res.destroy', (_req, res) => res.destroy(new Error('why')), 'fin'],
  ] as const)('by %s is named with its call site', async ([, close, how]) => {
    const { receive, closed } = await serve({}, doNothing);
    const { req, res } = await receive();
    close(req, res);
    await once(res, 'close');
    expect((await closed()).close).toMatchObject({
      cause: 'application_closed',
      by: 'server',
      how,
      facts: { callSite: HERE },
    });
  });

  test.for(['end', 'destroy'])('by %s after a response that promised keep-alive shows that promise', async (close) => {
    const { send, closed } = await serve({}, (req, res) => res.end('ok') && req.socket[close]());
    await (await send(get())).until(/ok$/);
    const connection = await closed();
    expect(connection.close).toMatchObject({ cause: 'application_closed', state: 'idle_keep_alive' });
    expect(connection.exchanges[0]!.keepAlive).toMatchObject({ keep: true });
  });

  test('after a response that said so is not the cause', async () => {
    const { send, closed } = await serve({}, (req, res) =>
      res.setHeader('Connection', 'close').end(() => req.socket.destroy()),
    );
    expect((await closed(await send(get()))).close!.cause).toBe('response_connection_close');
  });

  test('still has a large response delivered', async () => {
    const { send } = await serve({}, (req, res) => res.end(Buffer.alloc(8_000_000, 'x')) && req.socket.end());
    const client = await send(get());
    await client.ended;
    expect(client.received.length).toBeGreaterThan(8_000_000);
  });

  test('a tunnel over the reset of another socket does not have the client blamed', async () => {
    const upstream = createServer((socket) => socket.once('data', () => socket.resetAndDestroy()));
    const upstreamPort = await listenOnLoopback(upstream);
    const { server, send, closed } = await serve();
    server.on('upgrade', (_req, socket) => {
      const other = connect(upstreamPort, '127.0.0.1');
      other.write('hello');
      pipeline(other, socket, doNothing);
    });
    expect((await closed(await send(UPGRADE))).close).toMatchObject({ cause: 'application_closed', by: 'server' });
    upstream.close();
  });

  test('after refusing an upgrade is not said to have upgraded', async () => {
    const { server, send, closed } = await serve();
    server.on('upgrade', (_req, socket) => socket.end('HTTP/1.1 401 Unauthorized\r\n\r\n'));
    const { events, exchanges, close } = await closed(await send(UPGRADE));
    expect([exchanges[0]!.status, close!.cause, close!.state]).toEqual([401, 'application_closed', 'streaming']);
    expect(events.map(({ type }) => type)).not.toContain('upgrade');
  });

  test('only when it likes holds a tunnel half closed', async () => {
    const { server, send, waiting } = await serve();
    server.on('upgrade', (_req, socket) => socket.resume());
    (await send(UPGRADE, { allowHalfOpen: true })).socket.end();
    expect((await waiting('half_closed')).waiting).toMatchObject({ on: 'application', deadline: null });
  });
});
