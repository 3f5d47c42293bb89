import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import type { TLSSocket } from 'node:tls';
import { gunzipSync } from 'node:zlib';
import compression from 'compression';
import express from 'express';
import session from 'express-session';
import Fastify from 'fastify';
import Koa from 'koa';
import onFinished from 'on-finished';
import { describe, expect, test } from 'vitest';
import { createServer, requestClientCertificate, sendFile } from '../../../src/connector/index.js';
import { PREFACE, settings } from '../../http2/frames.js';
import { answerOn, framesIn, http2Client, requestFrame } from '../../support/http2-client.js';
import { tempDir } from '../../support/recording.js';
import { TLS } from '../../support/tls.js';
import { doNothing, get } from '../harness.js';
import { POST, useHttp2 } from './harness.js';

const { listen, connect } = useHttp2();
const BIG = randomBytes(400_000);
const JSON_TYPE = { 'content-type': 'application/json' };

describe.concurrent('one port', () => {
  test('serves both versions, and records a stream as it does a request', async () => {
    const { ask, send, session: client, closed, findings, recording, port } = await connect();
    expect((await Promise.all([ask('/stream'), ask('/count', {}, BIG)])).map((each) => each.text)).toEqual([
      'ab',
      '400000',
    ]);
    client.close();
    const record = await closed();
    expect(record).toMatchObject({
      source: 'connector',
      protocol: 'http/2',
      close: { cause: 'client_goaway', routine: true },
    });
    expect(record.exchanges).toMatchObject([
      { streamId: 1, method: 'GET', path: '/stream', status: 200, responseBytes: 2, outcome: 'answered' },
      { streamId: 3, method: 'POST', requestBytes: BIG.length, outcome: 'answered' },
    ]);
    expect(record.http2!.server!.maxConcurrentStreams).toBe(100);
    expect((await closed(await send(get('/', 'Connection: close\r\n')))).protocol).toBe('http/1.1');
    expect([findings(), recording.list({ port }).length]).toEqual([[], 2]);
  });

  test.for([
    [
      'a preface',
      Buffer.concat([PREFACE, settings(), requestFrame(1)]),
      (got: string) => framesIn(got).includes('DATA 1 END'),
    ],
    [
      'a method that begins like one',
      Buffer.from('PRINT / HTTP/1.1\r\nHost: a\r\n\r\n'),
      (got: string) => got.endsWith('ok'),
    ],
  ] as const)('knows %s that comes in pieces', async ([, bytes, isAnswered], { expect }) => {
    const { send, waiting } = await listen();
    const client = await send(String(bytes.subarray(0, 3)));
    await waiting('reading_head');
    client.send(bytes.subarray(3));
    await expect.poll(() => isAnswered(client.received)).toBe(true);
  });

  test('refuses a preface unless asked to take it', async () => {
    const client = await (await listen({ http2: false })).send(String(PREFACE));
    expect(await client.until('\n')).toMatch(/^HTTP\/1.1 505/);
  });

  test('chooses by ALPN, and shows the handler the TLS socket', async () => {
    const tls = { ...TLS.server, ca: TLS.ca, requestCert: true };
    const { port, closed } = await listen({ tls }, ({ socket, httpVersion }, res) => {
      const secure = socket as TLSSocket;
      res.end(
        `${httpVersion} ${secure.encrypted} ${String(secure.getPeerCertificate().subject.CN)} ${secure.remoteAddress}`,
      );
    });
    const [url, options] = [`https://127.0.0.1:${port}`, { ca: TLS.ca, ...TLS.client }];
    const client = await http2Client(url, options);
    expect((await client.ask()).text).toBe('2.0 true test client 127.0.0.1');
    client.session.close();
    expect(await closed()).toMatchObject({
      protocol: 'http/2',
      tls: { alpn: 'h2' },
      close: { cause: 'client_goaway' },
    });
    const [old] = await once(https.get(url, { ...options, agent: false }), 'response');
    expect(await text(old)).toBe('1.1 true test client 127.0.0.1');
  });

  test('sends a client back to HTTP/1.1 for a late certificate', async () => {
    const { port, errors } = await listen({ tls: { ...TLS.server, maxVersion: 'TLSv1.2' } }, (req) =>
      requestClientCertificate(req),
    );
    const { ask } = await http2Client(`https://127.0.0.1:${port}`, { ca: TLS.ca });
    expect([(await ask()).reset, errors]).toEqual(['HTTP_1_1_REQUIRED', []]);
  });
});

describe.concurrent('a handler', () => {
  test('sees a request as HTTP/1 would have put it', async () => {
    const { open, handed, port } = await connect({ allowedTrailerHeaders: 'sum' }, doNothing);
    const stream = open('/a?b', { ...POST, cookie: ['a=1', 'b=2'], x: ['1', '2'] }, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ sum: '1', other: '2' })).end(BIG);
    const [req] = await handed();
    expect([req.method, req.url, req.httpVersion, req.httpVersionMajor]).toEqual(['POST', '/a?b', '2.0', 2]);
    expect(req.headers).toEqual({
      host: `127.0.0.1:${port}`,
      cookie: 'a=1; b=2',
      x: '1, 2',
      'transfer-encoding': 'chunked',
    });
    expect([(await buffer(req)).equals(BIG), req.complete, req.trailers]).toEqual([true, true, { sum: '1' }]);
  });

  test("may set HTTP/1's headers, repeat any, and send hints and trailers", async () => {
    const { ask } = await connect({ server: 'ours' }, (_req, res) => {
      res.writeEarlyHints({ link: '</a.css>; rel=preload' });
      res.setHeader('Set-Cookie', ['a=1', 'b=2']).setHeader('Content-Language', ['en', 'de']);
      res.writeHead(201, 'Made', {
        Connection: 'close',
        'Keep-Alive': 'timeout=1',
        'Transfer-Encoding': 'chunked',
        X: ' é ',
      });
      res.addTrailers({ Sum: '1' });
      res.end('ok');
    });
    await ask();
    expect(await ask()).toMatchObject({
      status: 201,
      text: 'ok',
      interim: [{ ':status': 103, link: '</a.css>; rel=preload' }],
      headers: {
        'set-cookie': ['a=1', 'b=2'],
        'content-language': 'en, de',
        server: 'ours',
        x: expect.stringMatching(/^\S+$/),
      },
      trailers: { sum: '1' },
    });
  });

  test.for([
    ['HEAD', 200, '2'],
    ['GET', 204, undefined],
    ['GET', 205, '0'],
    ['GET', 304, '2'],
  ] as const)('finishes a %s with %i, whose body is dropped', async ([method, status, length]) => {
    const { begin } = await connect({}, doNothing);
    for (const streamed of [false, true]) {
      const { stream, res } = await begin('/', { ':method': method });
      const answer = answerOn(stream);
      res.writeHead(status, { 'Content-Length': 2 });
      if (streamed) await Promise.all([new Promise((resolve) => res.write('ok', resolve)), answer]);
      await once(res.end(streamed ? '' : 'ok'), 'finish');
      const { headers, ...rest } = await answer;
      expect([headers['content-length'], rest]).toMatchObject([length, { status, text: '', reset: 'NO_ERROR' }]);
    }
  });

  test('pipes a request into its response, with the events of node:http', async () => {
    const { begin } = await connect({}, doNothing);
    const { stream, req, res } = await begin('/', POST);
    const events: string[] = [];
    for (const name of ['finish', 'close']) res.on(name, () => events.push(name));
    req.pipe(res);
    const [answer] = await Promise.all([answerOn(stream.end(BIG)), once(res, 'close'), once(req, 'close')]);
    expect([answer.bytes.equals(BIG), events]).toEqual([true, ['finish', 'close']]);
  });

  test.for(['immediately', 'onRead'] as const)('invites a body %s', async (continueResponseTiming) => {
    const { open } = await connect({ continueResponseTiming });
    const stream = open('/count', { ...POST, expect: '100-continue' });
    expect((await answerOn(stream.on('continue', () => stream.end('abc')))).text).toBe('3');
  });

  test('has its response compressed, and its file sent as it is', async () => {
    const file = join(tempDir(), 'big');
    writeFileSync(file, BIG);
    const { ask } = await connect({ compression: 'force' }, (req, res) => {
      if (req.url === '/file') return sendFile(res, file);
      return req.url === '/small' ? res.end('small') : Readable.from([BIG, BIG]).pipe(res);
    });
    const gzip = { 'accept-encoding': 'gzip' };
    expect(String(gunzipSync((await ask('/small', gzip)).bytes))).toBe('small');
    expect(gunzipSync((await ask('/piped', gzip)).bytes).equals(Buffer.concat([BIG, BIG]))).toBe(true);
    expect((await ask('/file', gzip)).bytes.equals(BIG)).toBe(true);
  });
});

describe.concurrent('a framework', () => {
  test('Express, with the usual middleware', async () => {
    let finished = 0;
    const app = express()
      .use(
        compression(),
        express.json({ limit: 100 }),
        session({ secret: 'key', resave: false, saveUninitialized: true }),
      )
      .use((_req, res, next) => next(void onFinished(res, () => finished++)))
      .post('/sum/:id', (req, res) => res.json([req.body.a + req.body.b, req.ip, req.hostname]))
      .get('/large', (_req, res) => res.type('text').send('x'.repeat(200_000)))
      .get('/late', (_req, res, next) => res.write('a', () => next(new Error('too late'))))
      .set('env', 'test');
    const { ask, requests } = await connect({}, app);
    const sum = await ask('/sum/1', JSON_TYPE, '{"a":1,"b":2}');
    expect([sum.text, sum.headers['set-cookie']!.length]).toEqual(['[3,"127.0.0.1","127.0.0.1"]', 1]);
    expect(gunzipSync((await ask('/large', { 'accept-encoding': 'gzip' })).bytes)).toHaveLength(200_000);
    expect((await ask('/late')).reset).toBe('INTERNAL_ERROR');
    expect((await ask('/sum/1', JSON_TYPE, BIG)).status).toBe(413);
    expect((await ask('/nowhere', {}, BIG)).status).toBe(404);
    const [first, , late] = await requests(5);
    expect([first!.route, finished]).toEqual(['/sum/:id', 4]);
    expect(late!.explanation).toContain('Express met an error');
  });

  test('Koa', async () => {
    const app = new Koa().use(async (ctx) => {
      if (ctx.path === '/missing') return;
      ctx.body = ctx.method === 'POST' ? Readable.from([await buffer(ctx.req)]) : { href: ctx.href, ip: ctx.ip };
    });
    const { ask, url } = await connect({}, app.callback());
    expect(JSON.parse((await ask('/a?b')).text)).toEqual({ href: `${url}/a?b`, ip: '127.0.0.1' });
    expect([(await ask('/', {}, BIG)).bytes.equals(BIG), (await ask('/missing')).status]).toEqual([true, 404]);
  });

  test('Fastify, which also closes with a client connected', async () => {
    const app = Fastify({ serverFactory: (handler) => createServer({ http2: true }, handler) });
    app.post('/echo', (request) => ({ body: request.body, host: request.hostname }));
    app.get('/big', (_request, reply) => reply.trailer('sum', async () => '1').send(BIG));
    const { ask, session: client } = await http2Client(await app.listen({ host: '127.0.0.1', port: 0 }));
    expect((await ask('/echo', JSON_TYPE, '{"a":1}')).text).toBe('{"body":{"a":1},"host":"127.0.0.1"}');
    const big = await ask('/big');
    expect([big.bytes.equals(BIG), big.trailers]).toMatchObject([true, { sum: '1' }]);
    await Promise.all([once(client, 'close'), app.close()]);
  });
});
