// createAjpServer behind a real Apache httpd with mod_proxy_ajp.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { IncomingMessage, ServerResponse } from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import type { TLSSocket } from 'node:tls';
import express from 'express';
import Fastify from 'fastify';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { createAjpServer, type AjpRequest } from '../../src/index.js';
import { get, post, useAjpConnector } from '../connector/harness.js';
import { SECRET } from '../support/ajp-front.js';
import { rawClient } from '../support/raw-client.js';
import { tempDir } from '../support/recording.js';
import { TLS } from '../support/tls.js';
import type { Listening } from './support/daemon.js';
import { startHttpd } from './support/httpd.js';

const serve = useAjpConnector();

const app = express();
app.post('/json', express.json({ limit: '1mb' }), (req, res) =>
  res.json({ length: req.body.text.length, ip: req.ip, query: req.query }),
);
app.get('/tls', (req, res) => {
  const socket = req.socket as TLSSocket;
  res.json([
    req.protocol,
    socket.getProtocol(),
    socket.getCipher().name,
    socket.getPeerCertificate().subject.CN,
    socket.remotePort,
    (req as unknown as AjpRequest).ajp.attributes.tenant,
  ]);
});

const fastify = Fastify({ serverFactory: (handler) => createAjpServer({ secret: SECRET }, handler) });
fastify.post('/json', (request) => ({ body: request.body, ip: request.ip }));

/** A back end for each test, at /NAME/, so that each has its own pool in httpd and its own connections in the record. */
const startBackEnds = async () => ({
  plain: await serve(),
  pinged: await serve(),
  capped: await serve({ maxKeepAliveRequests: 2 }),
  unread: await serve(),
  left: await serve(),
  wrong: await serve({ secret: 'another' }),
  held: await serve({}, () => {}),
  piped: await serve({}, (req, res) => req.pipe(res)),
  express: await serve({}, app),
  wide: await serve({ packetSize: '64KB', allowedRequestAttributesPattern: 'tenant' }, app),
});

let ends: Awaited<ReturnType<typeof startBackEnds>>;
let httpd: Listening;
let secure: Listening;
const call = (path: string, init?: RequestInit) => fetch(`http://127.0.0.1:${httpd.port}${path}`, init);
const textOf = async (path: string, init?: RequestInit) => (await call(path, init)).text();
const connectionsOf = ({ recording, port }: typeof ends.plain) =>
  recording.list().filter(({ server }) => server.port === port);

beforeAll(async () => {
  ends = await startBackEnds();
  await fastify.listen({ port: 0, host: '127.0.0.1' });
  const pass = ([name, { port }]: [string, { port: number }]) =>
    `ProxyPass /${name}/ ajp://127.0.0.1:${port}/ secret=${SECRET} ${name === 'pinged' ? 'ping=30' : ''}`;
  // Without this, httpd drops the Content-Length of an AJP response and sends chunks.
  const trustLength = 'SetEnv ap_trust_cgilike_cl 1\n';
  httpd = await startHttpd(
    trustLength +
      Object.entries({ ...ends, fastify: fastify.addresses()[0]! })
        .map(pass)
        .join('\n'),
  );

  const folder = tempDir();
  writeFileSync(join(folder, 'server.pem'), TLS.server.cert + TLS.server.key);
  writeFileSync(join(folder, 'ca.pem'), TLS.ca);
  const directives = `
    SSLEngine on
    SSLCertificateFile ${folder}/server.pem
    SSLCACertificateFile ${folder}/ca.pem
    SSLVerifyClient require
    ProxyIOBufferSize 65536
    SetEnv AJP_tenant blue
    ${pass(['wide', ends.wide])}`;
  secure = await startHttpd(directives, ['ssl']);
});
afterAll(() => Promise.all([httpd?.stop(), secure?.stop(), fastify.close()]));

test.for([1, 8186, 8187, 1_000_000])(
  'an upload of %i bytes comes back whole, with a length and chunked',
  async (size) => {
    const bytes = randomBytes(size);
    for (const body of [bytes, new Blob([bytes]).stream()]) {
      const response = await call('/plain/echo', { method: 'POST', body, duplex: 'half' });
      expect(bytes.equals(Buffer.from(await response.arrayBuffer()))).toBe(true);
    }
  },
);

test('a body can be read while the response is written', async () => {
  const body = randomBytes(50_000).toString('hex');
  expect(await textOf('/piped/', { method: 'POST', body })).toBe(body);
});

test('each write reaches the client before the response ends', async () => {
  const arrived = once(ends.held.server, 'request');
  const client = await rawClient(httpd.port);
  client.send(get('/held/'));
  const [, res] = (await arrived) as [IncomingMessage, ServerResponse];
  res.write('first');
  await client.until('first');
  await ends.held.waiting('streaming');
  res.end('last');
  await client.until(/last\r\n0\r\n\r\n$/);
  client.socket.destroy();
});

test('a throw in mid-response reaches the client as a broken body', async () => {
  await expect(textOf('/plain/throw-after')).rejects.toThrow('terminated');
});

/** On one client connection, httpd takes a request only when it has put the last one's back-end connection away. */
async function inTurn(...requests: string[]) {
  const client = await rawClient(httpd.port);
  client.send(requests.join(''));
  await client.until(new RegExp(`(200 OK[^]*?\r\n\r\nok[^]*?){${requests.length}}`));
  client.socket.destroy();
}

test('one connection serves many clients, whatever they say of their own, with a CPing before each request', async () => {
  for (const request of [
    get('/pinged/', 'Connection: close\r\n'),
    'GET /pinged/ HTTP/1.0\r\n\r\n',
    get('/pinged/', 'Connection: close\r\n'),
  ]) {
    const client = await rawClient(httpd.port);
    client.send(request);
    await client.ended;
    expect(client.received).toMatch(/^HTTP\/1.1 200 [^]*ok$/);
  }
  await expect.poll(() => connectionsOf(ends.pinged)).toMatchObject([{ requests: 3, close: null }]);
  const { events } = await ends.pinged.waiting('idle_keep_alive');
  expect(events.filter(({ type }) => type === 'ping')).toHaveLength(3);
});

test('httpd obeys the reuse flag', async () => {
  await inTurn(get('/capped/'), get('/capped/'), get('/capped/'));
  await expect
    .poll(() => connectionsOf(ends.capped))
    .toMatchObject([
      { requests: 1, close: null },
      { requests: 2, close: { cause: 'max_keep_alive_requests' } },
    ]);
});

test('an unread upload stays with httpd, and the connection is used again', async () => {
  await inTurn(post('/unread/', 100_000) + 'x'.repeat(100_000), get('/unread/'));
  await expect.poll(() => connectionsOf(ends.unread)).toMatchObject([{ requests: 2, close: null }]);
  expect(connectionsOf(ends.unread)[0]!.bytesToServer).toBeLessThan(10_000);
});

test('a client that leaves in mid-upload is a client_aborted', async () => {
  const client = await rawClient(httpd.port);
  client.send(post('/left/count', 100_000) + 'x'.repeat(20_000));
  await ends.left.waiting('reading_body');
  client.socket.destroy();
  expect((await ends.left.closed()).close).toMatchObject({ cause: 'client_aborted', by: 'client' });
});

test('a wrong secret gets 403', async () => {
  expect((await call('/wrong/', { method: 'POST', body: 'x'.repeat(20_000) })).status).toBe(403);
  expect((await ends.wrong.closed()).close).toMatchObject({ cause: 'ajp_refused', inferred: false });
});

const postJson = (value: unknown) => ({
  method: 'POST',
  headers: { 'Content-Type': 'application/json' },
  body: JSON.stringify(value),
});

test('Express and Fastify run unchanged', async () => {
  const viaExpress = await call('/express/json?a=b%20c', postJson({ text: 'é'.repeat(30_000) }));
  expect(await viaExpress.json()).toEqual({ length: 30_000, ip: '127.0.0.1', query: { a: 'b c' } });
  expect((await call('/express/missing')).status).toBe(404);
  expect(await (await call('/fastify/json', postJson([1]))).json()).toEqual({ body: [1], ip: '127.0.0.1' });
});

test("the handler sees the client's port, TLS session and certificate, and httpd's attributes, in a large packet", async () => {
  const request = https.get(`https://127.0.0.1:${secure.port}/wide/tls`, {
    ca: TLS.ca,
    ...TLS.client,
    agent: false,
    headers: { A: 'a'.repeat(8000), B: 'b'.repeat(8000) },
  });
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  const socket = response.socket as TLSSocket;
  const expected = ['https', socket.getProtocol(), socket.getCipher().name, 'test client', socket.localPort, 'blue'];
  expect(await json(response)).toEqual(expected);
});
