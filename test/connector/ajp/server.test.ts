import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { TLSSocket } from 'node:tls';
import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import { CPING, END_OF_BODY, headerValues } from '../../../src/ajp/index.js';
import { createAjpServer, type AjpRequest, type AjpServerOptions, type RequestHandler } from '../../../src/index.js';
import { data, forward, frontServer, upload } from '../../support/ajp-front.js';
import { listenOnLoopback } from '../../support/raw-client.js';
import { startRecording, tempDir } from '../../support/recording.js';
import { TLS } from '../../support/tls.js';
import { useAjpConnector } from '../harness.js';

const serve = useAjpConnector();
const OK = '200, "ok", reuse';

async function connect(options?: AjpServerOptions, handler?: RequestHandler) {
  const served = await serve(options, handler);
  return { ...served, front: await frontServer(served.port) };
}

describe('starting', () => {
  test('takes a secret, or the word that there is none', async () => {
    expect(() => createAjpServer({})).toThrow(/needs a secret.*secretRequired: false/);
    expect(() => createAjpServer((() => {}) as never)).toThrow('needs a secret');
    const { front } = await connect({ secret: undefined, secretRequired: false });
    expect((await front.ask(forward('/', { secret: undefined }))).said).toBe(OK);
    expect((await front.ask(forward('/', { secret: 'any' }))).said).toBe(OK);
  });

  test('listens on loopback unless told', async () => {
    const server = createAjpServer({ secret: 's' }).listen(0);
    await once(server, 'listening');
    expect(server.address()).toMatchObject({ address: '127.0.0.1' });
    server.close();
  });
});

describe('admission', () => {
  test('a secret is checked even when none is required, and as UTF-8', async () => {
    const { front } = await connect({ secret: 'clé', secretRequired: false });
    expect((await front.ask(forward('/', { secret: 'cl\xc3\xa9' }))).said).toBe(OK);
    expect((await front.ask(forward('/', { secret: undefined }))).said).toBe('403, no reuse');
  });

  test('no secret, right or wrong, is stored, answered or shown to the handler', async () => {
    const recording = await startRecording();
    let shown = '';
    const server = createAjpServer({ recorder: recording.recorder, secret: 'hush-right' }, (req, res) => {
      shown += inspect([req, server], { depth: 8, showHidden: true });
      res.end();
    });
    const front = await frontServer(await listenOnLoopback(server));
    await front.ask(forward('/first', { secret: 'hush-right' }));
    const { body } = await front.ask(forward('/second', { secret: 'hush-wrong' }));
    const { close, exchanges } = await recording.closed();
    server.close();
    await recording.stop();
    expect(close!.explanation).toContain("secret is not this server's");
    expect(exchanges).toMatchObject([{ status: 200 }, { path: '/second', status: 403 }]);
    const all = shown + body + readFileSync(recording.db, 'latin1');
    expect(['/second', 'hush-'].map((word) => all.includes(word))).toEqual([true, false]);
  });

  test('an attribute must match the pattern as a whole', async () => {
    const { front, closed } = await connect({ allowedRequestAttributesPattern: 'tenant|app_.*' }, (req, res) =>
      res.end((req as AjpRequest).ajp.attributes.app_id),
    );
    expect((await front.ask(forward('/', { attributes: [['app_id', '7']] }))).body).toBe('7');
    expect((await front.ask(forward('/', { attributes: [['tenants', '7']] }))).said).toBe('403, no reuse');
    expect((await closed()).close!.explanation).toContain('tenants does not match allowedRequestAttributesPattern');
  });
});

test("each request keeps its own client's address and TLS facts", async () => {
  const seen: AjpRequest[] = [];
  const { front } = await connect({}, (req, res) => res.end(void seen.push(req as AjpRequest)));
  const attributes: [string, string][] = [
    ['AJP_REMOTE_PORT', '5000'],
    ['AJP_SSL_PROTOCOL', 'TLSv1.3'],
  ];
  const tls = { secure: true, sslCipher: 'AES', sslCertificate: TLS.client.cert };
  await front.ask(forward('/', { remoteAddress: '2001:db8::1', serverPort: 443, remoteUser: 'u', attributes, ...tls }));
  await front.ask(forward());
  await front.ask(forward('/', { ...tls, sslCertificate: 'not PEM' }));

  const [secure, plain, garbled] = seen.map((req) => req.socket) as [TLSSocket, TLSSocket, TLSSocket];
  expect([secure.remoteAddress, secure.remotePort, secure.remoteFamily, secure.localPort]).toEqual([
    '2001:db8::1',
    5000,
    'IPv6',
    443,
  ]);
  expect([secure.encrypted, secure.getProtocol(), secure.getCipher().name]).toEqual([true, 'TLSv1.3', 'AES']);
  expect(secure.getPeerCertificate().subject.CN).toBe('test client');
  expect(seen[0]!.ajp.remoteUser).toBe('u');
  expect([plain.remoteAddress, plain.remotePort, plain.encrypted]).toEqual(['192.0.2.7', undefined, undefined]);
  expect(garbled.getPeerCertificate()).toEqual({});
});

describe('the request body', () => {
  test('still comes whole to a handler that answers first', async () => {
    let body: Promise<string> | undefined;
    const { front } = await connect({}, (req, res) => {
      body = text(req);
      res.writeHead(202).end();
    });
    front.send(upload('/', 3), data('a'));
    expect((await front.answer([data('b'), data('c')])).said).toMatch(/202.*reuse$/);
    expect(await body).toBe('abc');
  });

  test('has its first packet awaited, even unread, so that it is not taken for a request', async () => {
    const { front, waiting } = await connect();
    front.send(upload('/', 9000));
    await waiting('swallowing');
    expect((await front.ask(data(8186))).said).toBe(OK);
    expect((await front.ask(forward())).said).toBe(OK);
  });

  test('is not called for faster than the handler reads', async () => {
    const { front, server, waiting } = await connect({}, (req) => req.once('readable', () => {}));
    const arrived = once(server, 'request');
    front.send(upload('/', 'chunked'));
    const answer = front.answer([...Array.from({ length: 40 }, () => data(8186)), END_OF_BODY]);
    const [req, res] = await arrived;
    await expect.poll(async () => (await waiting('reading_body')).waiting!.on).toBe('application');
    expect(req.readableLength).toBeLessThan(req.readableHighWaterMark + 8186);
    res.end(String((await text(req as IncomingMessage)).length));
    expect((await answer).body).toBe(String(40 * 8186));
  });

  test('that stalls is a read_timeout', async () => {
    const { front, closed } = await connect({ disableUploadTimeout: false, connectionUploadTimeout: 100 });
    expect((await front.ask(upload('/count', 'chunked'))).said).toBe('call 8186, 408, no reuse');
    expect((await closed()).close!.cause).toBe('read_timeout');
  });

  test('that the front server gives up on is a client_aborted', async () => {
    const { front, closed } = await connect();
    front.send(upload('/count', 9), data(2));
    await front.next();
    front.socket.end();
    expect((await closed()).close).toMatchObject({ cause: 'client_aborted', by: 'client' });
  });
});

describe('packetSize', () => {
  test('sizes the packets both ways', async () => {
    const { front } = await connect({ packetSize: '64KB' });
    front.send(upload('/echo', 65_531), data(65_530));
    expect(await front.next()).toEqual({ type: 'get_body', length: 65_530 });
    front.send(data(1));
    await front.next();
    expect(await front.next()).toHaveProperty('data.length', 65_528);
  });

  test("turns a response's head that does not fit into a 500", async () => {
    const { front, closed } = await connect({}, (_, res) => res.setHeader('X', 'x'.repeat(8192)).end('ok'));
    expect((await front.ask(forward())).said).toBe('500, no reuse');
    expect((await closed()).close).toMatchObject({
      cause: 'handler_error',
      explanation: expect.stringContaining('packetSize'),
    });
  });
});

describe('the lifecycle', () => {
  test('is the same when every byte comes alone, or all at once', async () => {
    const { front, waiting } = await connect();
    const wire = Buffer.concat([CPING, upload('/echo', 3), data('abc'), forward()]);
    for (const byte of wire) await nextTurn(front.send(Buffer.of(byte)));
    front.send(wire);
    for (const said of ['pong', '200, "abc", reuse', OK, 'pong', '200, "abc", reuse', OK])
      expect((await front.answer()).said).toBe(said);
    await expect.poll(async () => (await waiting('idle_keep_alive')).requests).toBe(4);
    const { protocol, events } = await waiting('idle_keep_alive');
    expect(protocol).toBe('ajp/1.3');
    expect(events.map(({ type }) => type)).toEqual(
      expect.arrayContaining(['accept', 'ping', 'parse', 'commit', 'endRequest', 'keepAlive']),
    );
  });

  test('clears the reuse flag at the request cap', async () => {
    const { front, closed } = await connect({ maxKeepAliveRequests: 2 });
    expect((await front.ask(forward())).said).toBe(OK);
    expect((await front.ask(forward())).said).toBe('200, "ok", no reuse');
    expect((await closed()).close!.cause).toBe('max_keep_alive_requests');
  });

  test('counts a connection as idle after a CPing, with no timer by default', async () => {
    const patient = await connect();
    await patient.front.ask(CPING);
    expect((await patient.waiting('idle_keep_alive')).waiting!.deadline).toBeNull();
    const { front, closed } = await connect({ keepAliveTimeout: 100 });
    await front.ask(CPING);
    expect((await closed()).close!.cause).toBe('keep_alive_timeout');
  });

  test('cuts a peer that pings and never reads, so that CPongs cannot pile up', async () => {
    const { server, recording } = await serve();
    // A Unix socket fills after a few hundred writes, where TCP takes megabytes.
    await once(server.close(), 'close');
    const path = join(tempDir(), 'ajp.sock');
    await once(server.listen(path), 'listening');
    const socket = createConnection(path).on('error', () => {});
    socket.write(Buffer.alloc(CPING.length * 100_000, CPING));
    const { close } = await recording.closed((connection) => connection.server.address === path);
    socket.destroy();
    expect(close).toMatchObject({
      cause: 'invalid_request',
      explanation: expect.stringContaining('no CPong was read'),
    });
  });

  test('gives no CPong while paused', async () => {
    const { front, server, closed } = await connect();
    await front.ask(CPING);
    server.pause();
    expect((await front.ask(CPING)).said).toBe('closed');
    expect((await closed()).close!.cause).toBe('server_paused');
  });

  test('clears the reuse flag of a response that was under way when close() came', async () => {
    const { front, server, closed } = await connect({}, (_, res) => {
      res.write('a');
      server.close();
      res.end('b');
    });
    expect((await front.ask(forward())).said).toBe('200, "ab", no reuse');
    expect((await closed()).close!.cause).toBe('server_shutdown');
  });

  test('sends no End Response after a throw in mid-response', async () => {
    const { front, closed } = await connect();
    expect((await front.ask(forward('/throw-after'))).said).toBe('200, "a", closed');
    expect((await closed()).close!.cause).toBe('handler_error');
  });

  test('names the line that destroyed req.socket', async () => {
    const { front, closed } = await connect({}, (req) => req.socket.destroy());
    await front.ask(forward());
    expect((await closed()).close).toMatchObject({
      cause: 'application_closed',
      explanation: expect.stringContaining('server.test.ts'),
    });
  });

  test('leaves chunking to the front server', async () => {
    const { front } = await connect({}, (_, res) =>
      res.writeHead(200, { 'Transfer-Encoding': 'chunked', 'Set-Cookie': ['a', 'b'] }).end('é'),
    );
    const { headers, body } = await front.ask(forward());
    expect([headerValues(headers, 'transfer-encoding'), headerValues(headers, 'set-cookie'), body]).toEqual([
      [],
      ['a', 'b'],
      '\xc3\xa9',
    ]);
  });
});
