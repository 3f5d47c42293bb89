import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http, { type ServerResponse } from 'node:http';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { eventually, get, mirror, mirrored, OK, scripted, useProxies } from './harness.js';

const proxyTo = useProxies();
const post = (headers: string, body = '') => `POST / HTTP/1.1\r\nHost: shop.test\r\n${headers}\r\n${body}`;

describe.concurrent('an exchange', () => {
  test('is joined to one on an upstream connection, which other clients reuse', async () => {
    const site = await proxyTo((req, res) => res.end(req.url));
    const first = await site.send(get('/a'));
    await first.until(/\/a$/);
    expect((await site.fetch('/b')).text).toBe('/b');

    const front = await site.recording.waiting('idle_keep_alive', first.port);
    await eventually(() => expect(site.upstreams()[0]!.exchanges[1]?.keepAlive?.keep).toBe(true));
    const upstream = await site.waiting('idle_keep_alive');
    expect(site.upstreams()).toHaveLength(1);
    expect(upstream).toMatchObject({ source: 'connector', role: 'client', requests: 2, pool: { kind: 'proxy' } });
    expect(upstream.exchanges[0]).toMatchObject({ path: '/a', status: 200, responseBytes: 2 });
    expect(upstream.exchanges[0]!.causedBy).toEqual({ connection: front.id, exchange: 1 });
    expect(front.exchanges[0]!.upstream).toEqual([{ connection: upstream.id, exchange: 1 }]);
    expect(upstream.exchanges[0]!.traceId).toBe(front.exchanges[0]!.traceId);
  });

  test.for([
    ['in_handler', ''],
    ['streaming', 'HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc'],
  ] as const)("shows the upstream's timer on the client's connection while it is %s", async ([state, sent]) => {
    const site = await proxyTo(scripted((socket) => socket.write(sent)));
    const client = await site.send(get());
    const { id } = await site.recording.waiting(state, client.port);
    await eventually(() => expect(site.recording.show(id).waiting!.deadline!.timer).toBe('upstreamTimeout'));
  });

  test('counts the bytes that the upstream saw', async () => {
    const upstream = scripted((socket) => socket.write(OK));
    const site = await proxyTo(upstream);
    await site.fetch();
    const idle = await site.waiting('idle_keep_alive');
    expect(idle).toMatchObject({ bytesToServer: upstream.received.length, bytesToClient: OK.length });
  });

  test('meets no request cap and no dropping status', async () => {
    const site = await proxyTo((req, res) => res.writeHead(Number(req.url!.slice(1))).end());
    const client = await site.send((get('/400') + get('/500') + get('/503')).repeat(40) + get('/201'));
    const text = await client.until('201 Created');
    expect(text.match(/^HTTP\/1.1 \d+/gm)).toHaveLength(121);
    expect(text).not.toMatch(/connection: close/i);
  });

  test.for([
    [{ maxKeepAliveRequests: 1 }, 'max_keep_alive_requests'],
    [{ dropOnStatus: [200] }, 'status_drops_connection'],
  ] as const)('closes the client when asked to by %o', async ([server, cause]) => {
    const site = await proxyTo(mirror, { server });
    const client = await site.send(get());
    expect((await site.recording.closed(client.port)).close!.cause).toBe(cause);
  });

  test.for([
    ['HEAD', 'HTTP/1.1 200 OK\r\nContent-Length: 500\r\n\r\n'],
    ['GET', 'HTTP/1.1 304 Not Modified\r\nContent-Length: 500\r\n\r\n'],
  ])('keeps the length of a bodiless answer to %s, and both connections', async ([method, answer]) => {
    const site = await proxyTo(scripted((socket, number) => socket.write(number === 1 ? answer! : OK)));
    const client = await site.send(get().replace('GET', method!) + get());
    expect(await client.until(/ok$/)).toMatch(/Content-Length: 500\r\n\r\nHTTP\/1.1 200/);
    await eventually(() => expect(site.upstreams().map(({ requests }) => requests)).toEqual([2]));
  });

  test('chunks a body that the upstream ends by closing, and keeps the client', async () => {
    const site = await proxyTo(scripted((socket) => socket.end('HTTP/1.0 200 Fine\r\n\r\nabc')));
    const client = await site.send(get());
    expect(await client.until('0\r\n\r\n')).toMatch(/^HTTP\/1.1 200 Fine.*chunked\r\n\r\n3\r\nabc\r\n0\r\n\r\n$/s);
    expect((await site.closed()).close).toMatchObject({ cause: 'response_not_delimited', by: 'server', how: 'fin' });
    await site.recording.waiting('idle_keep_alive', client.port);
  });
});

describe.concurrent('streaming', () => {
  test('goes both ways at once', async () => {
    const site = await proxyTo((req, res) => req.pipe(res));
    const client = await site.send(post('Transfer-Encoding: chunked\r\n', '3\r\none\r\n'));
    await client.until('one');
    client.send('3\r\ntwo\r\n0\r\n\r\n');
    await client.until('two\r\n0\r\n\r\n');
  });

  test('passes a head on before its body exists', async () => {
    const site = await proxyTo((_, res) => res.flushHeaders());
    await (await site.send(get())).until('200 OK');
    expect((await site.waiting('streaming')).waiting).toMatchObject({
      on: 'server',
      deadline: { timer: 'upstreamTimeout' },
    });
  });

  test.for([{}, { 'Transfer-Encoding': 'chunked' }])('keeps 8 MB intact with %o', async (headers) => {
    const site = await proxyTo((req, res) => req.pipe(res));
    const body = randomBytes(8 << 20);
    expect((await site.fetch('/', { method: 'PUT', headers }, body)).bytes.equals(body)).toBe(true);
  });

  test('can be compressed on the way', async () => {
    const site = await proxyTo((req, res) => req.pipe(res.setHeader('Content-Type', 'text/plain')), {
      server: { compression: 'on' },
    });
    const body = randomBytes(1 << 20).toString('hex');
    const { bytes } = await site.fetch('/', { method: 'PUT', headers: { 'Accept-Encoding': 'gzip' } }, body);
    expect(gunzipSync(bytes).toString() === body).toBe(true);
  });

  test('keeps every byte value of a small body', async () => {
    const body = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    const site = await proxyTo((_, res) => res.end(body));
    expect((await site.fetch()).bytes).toEqual(body);
  });

  const HUGE = 256 << 20;
  const BLOCK = Buffer.alloc(1 << 20);
  async function pour(to: NodeJS.WritableStream, progress: { bytes: number }) {
    for (; progress.bytes < HUGE; progress.bytes += BLOCK.length) if (!to.write(BLOCK)) await once(to, 'drain');
  }

  test('holds the upstream back for a client that does not read, without blaming the upstream', async () => {
    const poured = { bytes: 0 };
    const site = await proxyTo((_, res: ServerResponse) => void pour(res, poured).catch(() => {}));
    const client = await site.send(get());
    client.socket.pause();
    expect((await site.stuck('response_unread')).waiting).toMatchObject({ on: 'client', deadline: null });
    expect(poured.bytes).toBeLessThan(HUGE / 4);
  });

  test('holds the client back for an upstream that does not read', async () => {
    const poured = { bytes: 0 };
    const site = await proxyTo(() => {});
    const client = await site.send(post(`Content-Length: ${HUGE}\r\n`));
    pour(client.socket, poured).catch(() => {});
    expect((await site.stuck('write_blocked')).waiting).toMatchObject({ on: 'server' });
    expect(poured.bytes).toBeLessThan(HUGE / 4);
  });

  test('waits on the client for a slow upload, with no upstream timer', async () => {
    const site = await proxyTo(mirror);
    await site.send(post('Content-Length: 200\r\n', 'ab'));
    await eventually(() => expect(site.upstreams()[0]!.waiting!.explanation).toMatch(/2 of 200 body bytes.*No timer/));
  });
});

describe.concurrent('trailers', () => {
  test('reach the upstream, but for those that belong in a head', async () => {
    const site = await proxyTo(mirror);
    const body = '1\r\na\r\n0\r\nDigest: x\r\nX-Forwarded-For: 10.0.0.1\r\nAuthorization: y\r\n\r\n';
    const seen = await mirrored(await site.send(post('Transfer-Encoding: chunked\r\nTE: trailers, gzip\r\n', body)));
    expect(seen.trailers).toEqual({ digest: 'x' });
    expect(seen.headers.te).toBe('trailers');
  });

  test('reach the client', async () => {
    const site = await proxyTo((_, res) => {
      res.write('a');
      res.addTrailers({ 'Server-Timing': 'db;dur=5' });
      res.end();
    });
    expect((await site.fetch()).trailers).toEqual({ 'server-timing': 'db;dur=5' });
  });
});

describe.concurrent('interim responses', () => {
  const EXPECTING = post('Expect: 100-continue\r\nContent-Length: 2\r\n');

  test("the upstream's 100 invites the body", async () => {
    const site = await proxyTo(mirror);
    const client = await site.send(EXPECTING);
    await client.until('100 Continue');
    client.send('hi');
    expect((await mirrored(client)).body).toBe('hi');
    const { events } = await site.waiting('idle_keep_alive');
    expect(events.find(({ type }) => type === 'continue')!.facts).toMatchObject({ sent: true });
  });

  test('an upstream that declines spares the client its upload', async () => {
    const site = await proxyTo(scripted((socket) => socket.write('HTTP/1.1 401 No\r\nContent-Length: 0\r\n\r\n')));
    const client = await site.send(EXPECTING);
    await client.ended;
    expect(client.received).toMatch(/^HTTP\/1.1 401/);
    expect((await site.closed()).close).toMatchObject({ cause: 'expectation_refused', by: 'client' });
  });

  test('an upstream that ignores the expectation gets the body when the client tires, and that is recorded', async () => {
    const site = await proxyTo(http.createServer().on('checkContinue', mirror));
    const client = await site.send(EXPECTING);
    await site.stuck('awaiting_response');
    expect(client.received).toBe('');
    client.send('hi');
    expect((await mirrored(client)).body).toBe('hi');
    const { events } = await site.closed();
    expect(events.find(({ type }) => type === 'continue')!.facts).toMatchObject({ sent: false });
  });

  test.for([
    [100, 200],
    [101, 502],
  ])('after %i early hints the status is %i', async ([count, status]) => {
    const hint = 'HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n';
    const site = await proxyTo(scripted((socket) => socket.write(hint.repeat(count!) + OK)));
    const text = await (await site.send(get())).until(`HTTP/1.1 ${status}`);
    expect(text.startsWith(`${hint.repeat(100)}HTTP/1.1 ${status}`)).toBe(true);
  });
});
