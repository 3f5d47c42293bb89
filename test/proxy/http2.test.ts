// Clients that speak HTTP/2. test/interop/http2-connector.test.ts has curl, h2load and the real Tomcat.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import http, { type IncomingMessage, type ServerResponse } from 'node:http';
import http2 from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { createAjpServer, type AjpRequest } from '../../src/connector/index.js';
import { diagnose } from '../../src/doctor/diagnose.js';
import { data, END } from '../http2/frames.js';
import { answerOn, frameClient, http2Client, requestFrame } from '../support/http2-client.js';
import { eventually, mirror, refusingPort, scripted, useProxies, type Setup } from './harness.js';

const proxyTo = useProxies();
const POST = { ':method': 'POST' };
const BIG = randomBytes(400_000);

async function connect(behind: Parameters<typeof proxyTo>[0], setup: Setup = {}) {
  const site = await proxyTo(behind, { ...setup, server: { http2: true } });
  const { port, recording } = site;
  return {
    ...site,
    ...(await http2Client(`http://127.0.0.1:${port}`)),
    /** Of the first stream, once that has failed. */
    failure: () =>
      eventually(() => {
        const [request] = recording.query((store) =>
          store.requests({ port, role: ['server'], failed: true }, { limit: 9 }),
        );
        expect(request?.explanation).toContain('Its upstream');
        return request!;
      }),
  };
}

/** An upstream whose part the test plays. */
async function connectToPuppet() {
  const upstream = http.createServer();
  const site = await connect(upstream);
  return { ...site, handed: () => once(upstream, 'request') as Promise<[IncomingMessage, ServerResponse]> };
}

describe.concurrent('a stream', () => {
  test('reaches the upstream as HTTP/1.1, with its trailers', async () => {
    const { open, ask } = await connect(mirror);
    const fields = {
      ...POST,
      ':authority': 'shop.test',
      cookie: ['a=1', 'b=2'],
      te: 'trailers',
      'x-forwarded-proto': 'https',
    };
    const stream = open('/a?b', fields, { waitForTrailers: true });
    stream.on('wantTrailers', () => stream.sendTrailers({ sum: '1', cookie: 'c=3' })).end('abc');
    expect(JSON.parse((await answerOn(stream)).text)).toEqual({
      method: 'POST',
      url: '/a?b',
      body: 'abc',
      trailers: { sum: '1' },
      headers: {
        host: 'shop.test',
        cookie: 'a=1; b=2',
        via: '2.0 conntrace',
        'x-forwarded-for': '127.0.0.1',
        'x-forwarded-proto': 'http',
        'x-forwarded-host': 'shop.test',
        'transfer-encoding': 'chunked',
        te: 'trailers',
        connection: 'keep-alive, TE',
      },
    });
    const { headers } = JSON.parse((await ask('/', { 'content-length': 3 }, 'abc')).text);
    expect([headers['content-length'], headers['transfer-encoding']]).toEqual(['3', undefined]);
  });

  test("gets the upstream's response without what belongs to that hop", async () => {
    const head =
      'HTTP/1.1 426 No\r\nConnection: x, upgrade\r\nUpgrade: y\r\nX: 1\r\nKeep-Alive: timeout=5\r\nDate: d\r\nSet-Cookie: a\r\nSet-Cookie: b';
    const { ask } = await connect(
      scripted((socket) =>
        socket.write(
          `HTTP/1.1 103 Hints\r\nLink: l\r\n\r\n${head}\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nSum: 1\r\n\r\n`,
        ),
      ),
    );
    const { headers, ...rest } = await ask();
    expect(Object.fromEntries(Object.entries(headers))).toEqual({
      ':status': 426,
      date: 'd',
      'set-cookie': ['a', 'b'],
    });
    expect(rest).toMatchObject({ text: 'ok', interim: [{ link: 'l' }], trailers: { sum: '1' } });
  });

  test('has an upstream connection of its own, whose request is joined to it', async () => {
    const { open, handed, upstreams, recording, port } = await connectToPuppet();
    const [first, [, slow]] = [open('/first'), await handed()];
    const [second, [, quick]] = [open('/second'), await handed()];
    expect((await answerOn(quick.end('2') && second)).text).toBe('2');
    expect((await answerOn(slow.end('1') && first)).text).toBe('1');
    await eventually(() => {
      const front = recording.show(recording.list({ port, role: ['server'] })[0]!.id);
      expect(upstreams().map(({ exchanges: [each] }) => [each!.path, each!.causedBy])).toEqual([
        ['/first', { connection: front.id, exchange: 1 }],
        ['/second', { connection: front.id, exchange: 2 }],
      ]);
    });
  });

  test('is held back while the upstream does not read, and holds back no other', async () => {
    const { open, handed, recording, port } = await connectToPuppet();
    const stream = open('/', POST);
    let [sent, full] = [0, false];
    stream.write(BIG, function more() {
      sent += BIG.length;
      if (full) stream.end();
      else stream.write(BIG, more);
    });
    const [req, res] = await handed();
    await recording.waiting(
      'window_shut',
      (each) => each.server.port === port && each.waiting?.on === 'application' && each.waiting.waitedMs > 200,
    );
    const [other, [, answer]] = [open('/'), await handed()];
    expect((await answerOn(answer.end('ok') && other)).text).toBe('ok');
    full = true;
    expect([(await buffer(req)).length, res.end().statusCode]).toEqual([sent, 200]);
  });

  test('that is cancelled closes its upstream connection, and no other', async () => {
    const { open, handed, closed } = await connectToPuppet();
    const [doomed, [, res]] = [open('/'), await handed()];
    const [other, [, answer]] = [open('/'), await handed()];
    doomed.close(http2.constants.NGHTTP2_CANCEL);
    await once(res, 'close');
    expect((await answerOn(answer.end('ok') && other)).text).toBe('ok');
    expect(await closed()).toMatchObject({
      close: { cause: 'client_aborted', explanation: expect.stringContaining('its stream on') },
      exchanges: [{ outcome: 'cancelled' }],
    });
  });

  test('whose body outruns its Content-Length gets none of the excess to the upstream', async () => {
    const upstream = scripted(() => {});
    const { port, closed } = await connect(upstream);
    const client = await frameClient(port, [requestFrame(1, '/', { ...POST, 'content-length': 3 }), data(1, 2)]);
    await eventually(() => expect(upstream.received).toMatch(/xx$/));
    client.write(data(1, 50, END));
    await closed();
    expect(upstream.received).toMatch(/\r\n\r\nxx$/);
  });

  test('gets 502 when the upstream refuses, and the connection lives on', async () => {
    const { ask, failure, recording, port } = await connect(await refusingPort());
    expect(await ask()).toMatchObject({ status: 502, text: expect.stringContaining('connect_failed') });
    expect((await failure()).explanation).toContain('ECONNREFUSED');
    expect(recording.query((store) => diagnose(store, { port })).findings).toMatchObject([{ failedRequests: 1 }]);
    expect((await ask('/', {}, BIG)).status).toBe(502);
  });

  test('gets 504 when it is silent, and names that timer meanwhile', async () => {
    const patient = await connect(scripted(() => {}));
    patient.open('/');
    await patient.recording.waiting(
      'in_handler',
      (each) => each.server.port === patient.port && each.waiting?.deadline?.timer === 'upstreamTimeout',
    );
    const { ask } = await connect(
      scripted(() => {}),
      { limits: { upstreamTimeout: 50 } },
    );
    expect((await ask()).status).toBe(504);
  });

  test('is reset when the upstream fails inside its response', async () => {
    const { open, handed, failure } = await connectToPuppet();
    const [stream, [, res]] = [open('/'), await handed()];
    res.write('a');
    stream.once('data', () => res.destroy());
    expect(await answerOn(stream)).toMatchObject({ status: 200, text: 'a', reset: 'INTERNAL_ERROR' });
    expect(await failure()).toMatchObject({
      outcome: 'cut',
      explanation: expect.stringContaining('upstream connection'),
    });
  });

  test('reaches an AJP upstream, with a body of unknown length', async () => {
    const container = createAjpServer({ secret: 'hush' }, async (req, res) => {
      res.setHeader('X', `${(req as AjpRequest).ajp.protocol} ${req.headers.cookie}`).end(await buffer(req));
    });
    const { ask } = await connect(container, { prefix: 'ajp://', upstream: { ajpSecret: 'hush' } });
    const { headers, bytes } = await ask('/', { cookie: ['a=1', 'b=2'] }, BIG);
    expect([headers.x, bytes.equals(BIG)]).toEqual(['HTTP/2.0 a=1; b=2', true]);
  });
});
