import type net from 'node:net';
import { describe, expect, test } from 'vitest';
import { eventually, get, OK, refusingPort, scripted, useProxies } from './harness.js';

const proxyTo = useProxies();

describe.concurrent('before the response', () => {
  test('a refused connection gives 502, which names it, and the client is kept', async () => {
    const site = await proxyTo(await refusingPort());
    const client = await site.send(get());
    const upstream = await site.closed();
    expect(await client.until(/\n$/)).toMatch(new RegExp(`^HTTP/1.1 502 .*connect_failed on ${upstream.id}\n$`, 's'));
    expect(upstream.close).toMatchObject({ cause: 'connect_failed', facts: { code: 'ECONNREFUSED' } });

    const front = await site.recording.waiting('idle_keep_alive', client.port);
    expect(front.joined.map(({ id }) => id)).toEqual([upstream.id]);
    expect(front.events.find(({ type }) => type === 'error')!.facts).toMatchObject({ connection: upstream.id });
  });

  test.for([
    ['says nothing', '', 'awaiting_response'],
    ['stops inside its head', 'HTTP/1.1 200 OK\r\n', 'reading_head'],
  ])('an upstream that %s gives 504', async ([, sent, state]) => {
    const site = await proxyTo(
      scripted((socket) => socket.write(sent!)),
      { limits: { upstreamTimeout: 300 } },
    );
    expect((await site.fetch()).status).toBe(504);
    const facts = { setting: 'upstreamTimeout', limit: 300 };
    expect((await site.closed()).close).toMatchObject({ cause: 'read_timeout', by: 'client', state, facts });
  });

  test('an upstream that stops reading gives 504', async () => {
    const site = await proxyTo(() => {}, { limits: { upstreamTimeout: 300 } });
    const client = await site.send(`PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: ${64 << 20}\r\n\r\n`);
    client.send(Buffer.alloc(64 << 20));
    await client.until('HTTP/1.1 504');
    expect((await site.closed()).close!.cause).toBe('write_timeout');
  });

  test.for([
    ['fin', (socket: net.Socket) => socket.end()],
    ['rst', (socket: net.Socket) => socket.resetAndDestroy()],
  ] as const)('a new connection that ends with %s gives 502, and no retry', async ([how, end]) => {
    const site = await proxyTo(scripted((socket, number) => (number === 1 ? end(socket) : socket.write(OK))));
    expect((await site.fetch()).status).toBe(502);
    expect((await site.closed()).close).toMatchObject({ cause: 'server_aborted', by: 'server', how, facts: {} });
  });

  test.for([
    ['SSH-2.0-OpenSSH\r\n', 'invalid_response'],
    ['HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab', 'invalid_response'],
    ['HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n', 'invalid_response'],
    ['HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n', 'invalid_response'],
    ['HTTP/1.1 200 OK\r\nX-A: b\rSet-Cookie: c\r\n\r\n', 'invalid_response'],
    ['HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n', 'invalid_response'],
    ['HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n', 'invalid_chunk'],
  ])('%j gives 502', async ([answer, cause]) => {
    const site = await proxyTo(scripted((socket) => socket.write(answer!)));
    expect((await site.fetch()).status).toBe(502);
    expect((await site.closed()).close).toMatchObject({ cause, by: 'client' });
  });

  test('a head may be as large as its limit, and no larger', async () => {
    const head = (size: number) => `${'HTTP/1.1 204 OK\r\nX-Big: '.padEnd(size - 4, 'x')}\r\n\r\n`;
    const upstream = scripted((socket, number) => socket.write(head(999 + number)));
    const site = await proxyTo(upstream, { limits: { upstreamMaxHeaderSize: 1000 } });
    expect([(await site.fetch()).status, (await site.fetch()).status]).toEqual([204, 502]);
    const facts = { header: 'X-Big', setting: 'upstreamMaxHeaderSize', limit: 1000 };
    expect((await site.closed()).close).toMatchObject({ cause: 'header_too_large', facts });
  });

  test('a 413 that is followed by a reset in mid-upload still reaches the client', async () => {
    const refusal = 'HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno';
    const site = await proxyTo(scripted((socket) => socket.write(refusal, () => socket.resetAndDestroy())));
    const client = await site.send(`POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${20 << 20}\r\n\r\n`);
    client.send(Buffer.alloc(20 << 20));
    expect(await client.until(/\r\n\r\n./)).toMatch(/^HTTP\/1.1 413.*no$/s);
    const { close } = await site.closed();
    expect(close).toMatchObject({ by: 'server', how: 'rst', facts: { status: 413 } });
    expect(close!.facts.unreadBytes).toBeGreaterThan(0);
  });
});

describe.concurrent('a body that is cut upstream stays cut', () => {
  const BY_LENGTH = 'HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nabc';
  const CHUNKED = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n';

  test.for([
    ['with a length', BY_LENGTH, 'end', { mismatch: { side: 'server', declared: 10, actual: 3 } }],
    ['in chunks', CHUNKED, 'end', {}],
    ['that only a close could end', 'HTTP/1.1 200 OK\r\n\r\nabc', 'resetAndDestroy', {}],
  ] as const)('%s', async ([, start, end, facts]) => {
    const site = await proxyTo(scripted((socket) => socket.write(start, () => socket[end]())));
    const client = await site.send(get());
    await client.ended;
    expect(client.received).toMatch(/abc(\r\n)?$/);
    const upstream = await site.closed();
    expect(upstream.close).toMatchObject({ cause: 'server_aborted', by: 'server', facts });
    expect((await site.recording.closed(client.port)).close!.explanation).toContain(upstream.id);
  });

  test('an HTTP/1.0 client, to whom a FIN would mean the end, gets a reset', async () => {
    let upstream!: net.Socket;
    const site = await proxyTo(scripted((socket) => (upstream = socket).write(CHUNKED)));
    const client = await site.send('GET / HTTP/1.0\r\n\r\n');
    await client.until('abc');
    upstream.end();
    expect(await client.ended).toBe('ECONNRESET');
  });

  test('by a stall', async () => {
    const site = await proxyTo(
      scripted((socket) => socket.write(CHUNKED)),
      { limits: { upstreamTimeout: 300 } },
    );
    await expect(site.fetch()).rejects.toThrow('aborted');
    expect((await site.closed()).close).toMatchObject({ cause: 'read_timeout', state: 'streaming' });
  });
});

describe.concurrent('bytes behind a response reach no client', () => {
  test.for([
    ['a second response', OK.replace('ok', 'no'), undefined],
    ['more body', 'extra', { side: 'server', declared: 2, actual: 7 }],
  ] as const)('%s', async ([, extra, mismatch]) => {
    const site = await proxyTo(scripted((socket, number) => socket.write(number === 1 ? OK + extra : OK)));
    expect([(await site.fetch()).text, (await site.fetch()).text]).toEqual(['ok', 'ok']);
    const { close } = await site.closed();
    expect([close!.cause, close!.facts.mismatch]).toEqual(['invalid_response', mismatch]);
  });

  test('when they come later', async () => {
    let upstream!: net.Socket;
    const site = await proxyTo(scripted((socket) => (upstream = socket).write(OK)));
    await site.fetch();
    upstream.write(OK);
    expect((await site.closed()).close!.explanation).toMatch(/no request had asked for/);
  });
});

describe.concurrent('a client that leaves cancels its upstream request', () => {
  test.for([
    ['with a reset, before the response', get(), false, 'resetAndDestroy'],
    ['with a FIN, before the response', get(), false, 'destroy'],
    ['during an endless response', get(), true, 'resetAndDestroy'],
    ['during its upload', `${get('/', 'Content-Length: 9\r\n')}abc`, false, 'destroy'],
  ] as const)('%s', async ([, text, streams, leave]) => {
    let stage = 'waiting';
    const site = await proxyTo(
      (_, res) => {
        stage = 'serving';
        res.on('close', () => (stage = 'cancelled'));
        if (streams) res.write('tick');
      },
      { server: { halfCloseTimeout: 100 } },
    );
    const client = await site.send(text);
    await eventually(() => expect(stage).toBe('serving'));
    client.socket[leave]();
    await eventually(() => expect(stage).toBe('cancelled'));
    expect((await site.closed()).close).toMatchObject({ cause: 'client_aborted', by: 'client' });
  });

  test('but one that only half-closes gets its response', async () => {
    const site = await proxyTo((_, res) => setTimeout(() => res.end('late'), 50), { server: { halfCloseTimeout: -1 } });
    const client = await site.send(get());
    client.socket.end();
    await client.until('late');
  });
});
