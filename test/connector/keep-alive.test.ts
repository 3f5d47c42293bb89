import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { doNothing, get, post, statusesIn, useConnector } from './harness.js';

const serve = useConnector();
const EXPECT = 'Expect: 100-continue\r\n';

describe.concurrent('a connection that is kept', () => {
  test('has the events of each exchange, its bytes, and the timer that will end it', async () => {
    const { send, waiting } = await serve({ keepAliveTimeout: '30s' });
    const request = `${post('/count', 3)}abc`;
    const client = await send(request);
    const wire = await client.until(/\r\n3$/);
    const connection = await waiting('idle_keep_alive');
    expect(connection.events.map(({ type }) => type)).toEqual(['accept', 'parse', 'commit', 'endRequest', 'keepAlive']);
    expect(connection).toMatchObject({ bytesToServer: request.length, bytesToClient: wire.length });
    expect(connection.exchanges).toMatchObject([{ requestBytes: 3, responseBytes: 1, keepAlive: { keep: true } }]);
    expect(connection.waiting!.deadline!.timer).toBe('keepAliveTimeout');
  });

  test.for([
    [{ keepAliveTimeout: 20_900 }, 'keep-alive', 'Connection: keep-alive\r\nKeep-Alive: timeout=20\r\n'],
    [{ keepAliveTimeout: 20_900 }, 'other', ''],
    [{ keepAliveTimeout: -1 }, 'keep-alive', ''],
    [{ useKeepAliveResponseHeader: false }, 'keep-alive', ''],
    [{ maxKeepAliveRequests: 1 }, 'keep-alive', 'Connection: close\r\n'],
  ] as const)('with %o answers "%s" as Tomcat does', async ([options, asked, lines]) => {
    const client = await (await serve(options)).send(get('/', `Connection: ${asked}\r\n`));
    expect((await client.until(/ok$/)).split('Content-Length: 2\r\n')[1]).toBe(`${lines}\r\nok`);
  });

  test('gets its head and its body in one write, with a length even after writeHead', async () => {
    const { receive } = await serve({ server: 'ours' }, doNothing);
    const { client, res } = await receive();
    res.writeHead(200, { Server: 'theirs' }).end('é');
    expect(String((await once(client.socket, 'data'))[0])).toMatch(
      /GMT\r\nServer: ours\r\nContent-Length: 2\r\n\r\né$/,
    );
    expect(client.received).not.toContain('theirs');
  });

  test('runs pipelined requests one at a time, and none behind a close', async () => {
    const ran: string[] = [];
    const { send } = await serve({}, (req, res) => {
      ran.push(req.url!);
      setTimeout(() => ran.push('end') && res.writeHead(Number(req.url!.slice(1))).end(), 5);
    });
    const client = await send(get('/201') + get('/400') + get('/202'));
    await client.ended;
    expect([ran, statusesIn(client.received)]).toEqual([
      ['/201', 'end', '/400', 'end'],
      [201, 400],
    ]);
  });

  test('gives the handler only the trailers that are allowed', async () => {
    const { receive } = await serve({ allowedTrailerHeaders: 'x-sum' }, doNothing);
    const { req } = await receive(`${post('/', 'chunked')}0\r\nX-Sum: 1\r\nAuthorization: x\r\n\r\n`);
    await text(req);
    expect(req.rawTrailers).toEqual(['X-Sum', '1']);
  });
});

describe.concurrent('keep-alive is refused', () => {
  test('for the statuses of dropOnStatus, and no others', async () => {
    const { send, closed } = await serve({ dropOnStatus: [404] });
    const connection = await closed(await send(get('/status/500') + get('/status/404')));
    expect(connection).toMatchObject({
      requests: 2,
      close: { cause: 'status_drops_connection', facts: { status: 404 } },
    });
  });

  test('to a restricted user agent, which gets no chunks either', async () => {
    const { send, closed } = await serve({ restrictedUserAgents: /^Old/g });
    for (const client of [1, 2].map(() => send(get('/stream', 'User-Agent: Old/1\r\n')))) {
      expect((await closed(await client)).close!.cause).toBe('restricted_user_agent');
      await (await client).until(/Connection: close\r\n\r\nab$/);
    }
  });

  test('where two parsers could disagree, and the handler sees one framing', async () => {
    const { receive, closed } = await serve({}, doNothing);
    const { client, req, res } = await receive(
      `${post('/', 'chunked', 'Content-Length: 2\r\n')}1\r\na\r\n0\r\n\r\n${get()}`,
    );
    res.end(await text(req));
    await client.until(/Connection: close\r\n\r\na$/);
    expect(req.headers['content-length']).toBeUndefined();
    expect(await closed()).toMatchObject({ requests: 1, close: { cause: 'invalid_request' } });
  });

  test.for([
    [1, 'a'],
    [3, 'ab'],
  ] as const)('when the handler declares %i bytes and writes 2', async ([declared, sent]) => {
    const { send, closed } = await serve({}, (_req, res) => res.setHeader('Content-Length', declared).end('ab'));
    const client = await send(get() + get());
    await client.ended;
    expect(client.received.split('Connection: close\r\n\r\n')[1]).toBe(sent);
    const facts = { mismatch: { side: 'server', declared, actual: 2 } };
    expect((await closed()).close).toMatchObject({ cause: 'invalid_response', facts });
  });

  test('and the cause stays when the client then resets', async () => {
    const { send, closed } = await serve();
    const client = await send(get('/header-close'), { allowHalfOpen: true });
    await client.ended;
    client.socket.write('more');
    client.socket.resetAndDestroy();
    expect((await closed()).close).toMatchObject({ cause: 'response_connection_close', by: 'server', how: 'fin' });
  });

  test('with a reset under connectionLinger 0', async () => {
    const { send, closed } = await serve({ connectionLinger: 0 });
    expect((await closed(await send(get('/header-close')))).close).toMatchObject({ by: 'server', how: 'rst' });
  });

  test('for CONNECT where nothing listens for it', async () => {
    const client = await (await serve()).send('CONNECT a:80 HTTP/1.1\r\nHost: a:80\r\n\r\n');
    await client.ended;
    expect(statusesIn(client.received)).toEqual([501]);
  });
});

describe.concurrent('an unread body', () => {
  const chunked = (size: number) => `${post('/', 'chunked')}${size.toString(16)}\r\n${'x'.repeat(size)}\r\n0\r\n\r\n`;

  test('is swallowed up to maxSwallowSize, and no further', async () => {
    const { send, closed, waiting } = await serve({ maxSwallowSize: 100 });
    const within = await send(`${post('/', 100)}xx`);
    expect((await waiting('swallowing', within)).waiting!.explanation).toContain('2 of 100 body bytes');
    within.send('x'.repeat(98));
    await waiting('idle_keep_alive', within);

    const beyond = await send(`${post('/', 101)}xx`);
    await beyond.until('Connection: close');
    const facts = { setting: 'maxSwallowSize', limit: 100, unreadBytes: 101 };
    expect((await closed(beyond)).close).toMatchObject({ cause: 'max_swallow_size', facts });
  });

  test('is counted as it comes where it is chunked', async () => {
    const { send, closed, waiting } = await serve({ maxSwallowSize: 100 });
    await waiting('idle_keep_alive', await send(chunked(100)));
    expect((await closed(await send(chunked(101)))).close!.cause).toBe('max_swallow_size');
  });

  test('does not count against a handler that answers first and reads later', async () => {
    const { receive, waiting } = await serve({ maxSwallowSize: 10 }, doNothing);
    const { client, req, res } = await receive(post('/', 100));
    res.flushHeaders();
    client.send('x'.repeat(100));
    res.end(await text(req));
    await waiting('idle_keep_alive');
  });

  test('does not cost the client its answer, even one that reads only after writing', async () => {
    const { send, closed } = await serve({ halfCloseTimeout: -1 });
    const client = await send(post('/status/413', 20_000_000));
    client.socket.pause().write(Buffer.alloc(20_000_000), () => client.socket.resume());
    expect([await client.ended, statusesIn(client.received)]).toEqual(['fin', [413]]);
    expect((await closed()).close).toMatchObject({
      cause: 'status_drops_connection',
      facts: { unreadBytes: 20_000_000 },
    });
  });

  test('cannot hold the connection by way of a reader that has stopped', async () => {
    const { send, closed } = await serve({ keepAliveTimeout: 100 }, (req, res) => {
      req.on('data', doNothing).pause();
      res.end();
    });
    expect((await closed(await send(post('/', 500_000) + 'x'.repeat(200_000)))).close!.cause).toBe(
      'keep_alive_timeout',
    );
  });
});

describe.concurrent('with continueResponseTiming onRead', () => {
  test('100 Continue waits for the first read', async () => {
    const { receive, waiting } = await serve({ continueResponseTiming: 'onRead' }, doNothing);
    const { client, req, res } = await receive(post('/', 2, EXPECT));
    await waiting('in_handler');
    expect(client.received).toBe('');
    const body = text(req);
    await client.until('100 Continue');
    client.send('ab');
    res.end(await body);
    expect((await waiting('idle_keep_alive')).events).toContainEqual(
      expect.objectContaining({ type: 'continue', facts: expect.objectContaining({ sent: true }) }),
    );
  });

  test('a refusal comes with no 100', async () => {
    const { send, closed } = await serve({ continueResponseTiming: 'onRead' });
    const client = await send(post('/status/401', 2, EXPECT));
    await client.ended;
    const { close } = await closed();
    expect([statusesIn(client.received), close!.cause]).toEqual([[401], 'expectation_refused']);
    expect(close!.facts.unreadBytes).toBeUndefined();
  });

  test('a client that tires of waiting is recorded', async ({ expect }) => {
    const { receive, waiting } = await serve({ continueResponseTiming: 'onRead' }, doNothing);
    (await receive(post('/', 2, EXPECT))).client.send('ab');
    const facts = async () => (await waiting('in_handler')).events.find(({ type }) => type === 'continue')?.facts;
    await expect.poll(facts).toMatchObject({ sent: false });
  });
});
