// Scenes of HTTP/2, each between a client and a server of its own. Each prints its port and what its client saw.
import { once } from 'node:events';
import { statSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import Fastify from 'fastify';
import { Client } from 'undici';

const TLS = JSON.parse(process.env.TLS);
const TRUST = { ca: TLS.ca, servername: 'localhost' };
const BIG = Buffer.alloc(2 ** 24);
const { NGHTTP2_CANCEL, NGHTTP2_ENHANCE_YOUR_CALM, NGHTTP2_REFUSED_STREAM } = http2.constants;
const REFUSAL = Object.assign(new Error('no database'), { code: 'ECONNREFUSED' });
const ignore = () => {};
const closing = (emitter) => new Promise((resolve) => emitter.once('close', resolve));

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

function connect(port, options) {
  return http2.connect(`http://127.0.0.1:${port}`, options).on('error', ignore); // site: connect
}

/** What becomes of a stream, as its caller sees it. */
async function fate(stream) {
  const seen = { bytes: 0 };
  stream.on('response', (headers) => (seen.status = headers[':status']));
  stream.on('data', (chunk) => (seen.bytes += chunk.length)).on('error', ({ code }) => (seen.error = code));
  await closing(stream);
  return { ...seen, code: stream.rstCode };
}

const get = (session, path = '/', options) => fate(session.request({ ':path': path }, options));
const post = (session, headers) => session.request({ ':method': 'POST', ...headers }).on('error', ignore);
const ok = (stream) => stream.end('ok');

/** `arrived` tells the client that the server has a stream. */
function scene(handle, play, { options, setUp } = {}) {
  return async () => {
    const server = http2.createServer(options ?? {});
    server.on('stream', (stream, headers) => handle(stream.on('error', ignore), headers));
    setUp?.(server);
    const port = await listen(server);
    return { port, saw: await play(connect(port), { server, port, arrived: () => once(server, 'stream') }) };
  };
}

const thenClose = (play) => async (session, more) => {
  const saw = await play(session, more);
  session.close(); // site: close
  return saw;
};
const getOnce = thenClose((session) => get(session));

/** The bytes of a frame, and of a client's opening with a GET on stream 1. */
const frame = (type, flags, id, payload = []) => [0, 0, payload.length, type, flags, 0, 0, 0, id, ...payload];
const OPENING = [
  ...Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'),
  ...frame(4, 0, 0),
  ...frame(1, 5, 1, [0x82, 0x86, 0x84, 1, 1, 97]),
];

const byHand = (bytes) => async () => {
  const port = await listen(http2.createServer().on('stream', (stream) => stream.on('error', ignore)));
  net.connect(port, '127.0.0.1').on('error', ignore).resume().write(Buffer.from(bytes));
  return { port };
};

const SCENES = {
  answers: scene(
    (stream, headers) => {
      const path = headers[':path'];
      if (path === '/file') stream.respondWithFile(fileURLToPath(import.meta.url));
      else if (path === '/echo') stream.pipe(stream);
      else if (path === '/empty') stream.respond({ ':status': 204 });
      else if (path === '/early') stream.respond({ ':status': 413 }, { endStream: true });
      else if (path === '/push') stream.pushStream({ ':path': '/pushed' }, (_, pushed) => [pushed, stream].map(ok));
      else ok(stream);
    },
    thenClose(async (session) => {
      const pushed = once(session, 'stream').then(([stream]) => fate(stream));
      const saw = [await get(session, '/implicit?token=secret'), await get(session, '/empty')];
      saw.push((await get(session, '/file')).bytes === statSync(fileURLToPath(import.meta.url)).size);
      saw.push(await fate(post(session, { ':path': '/echo' }).end('hello')));
      saw.push(await fate(post(session, { ':path': '/early' })));
      return [...saw, await get(session, '/push'), await pushed];
    }),
  ),

  async secure() {
    const server = http2.createSecureServer({ ...TLS.server, allowHTTP1: true }, async (request, response) =>
      response.end(`${request.httpVersion} ${await text(request)}`),
    );
    const port = await listen(server);
    const session = await promisify(http2.connect)(`https://127.0.0.1:${port}`, TRUST);
    const saw = [await text(post(session, { 'Content-Length': 2 }).end('hi'))];
    await promisify(session.close).call(session);
    const [response] = await once(https.get({ host: '127.0.0.1', port, agent: false, ...TRUST }), 'response');
    return { port, saw: [...saw, await text(response)] };
  },

  async fastify() {
    const back = await listen(http2.createServer((request, response) => response.end('ok')));
    const upstream = connect(back);
    const app = Fastify({ http2: true });
    app.post('/users/:id', async ({ params }) => get(upstream, `/profile/${params.id}`));
    await app.listen({ port: 0, host: '127.0.0.1' });
    const { port } = app.server.address();
    const session = connect(port);
    const call = (id) => text(post(session, { ':path': `/users/${id}`, 'content-type': 'text/plain' }).end('x'));
    return { port, back, saw: await Promise.all([call(1), call(2)]) };
  },

  async undici() {
    const server = http2.createSecureServer(TLS.server, (request, response) => {
      if (request.url !== '/hang') response.end('ok');
    });
    const port = await listen(server);
    const client = new Client(`https://127.0.0.1:${port}`, { allowH2: true, connect: TRUST });
    const { body } = await client.request({ method: 'POST', path: '/one', body: 'hello' }); // site: undici
    const saw = [await body.text()];
    const choice = new AbortController();
    server.once('request', () => choice.abort());
    saw.push(await client.request({ method: 'GET', path: '/hang', signal: choice.signal }).catch(({ name }) => name));
    await client.destroy();
    return { port, saw };
  },

  async undiciGoaway() {
    const port = await listen(http2.createSecureServer(TLS.server, ({ stream }) => stream.session.close()));
    const client = new Client(`https://127.0.0.1:${port}`, { allowH2: true, connect: TRUST });
    return { port, saw: await client.request({ method: 'GET', path: '/' }).catch(({ code }) => code) };
  },

  async propagates() {
    const server = http2.createServer((request, response) => response.end(request.headers.traceparent ?? ''));
    const port = await listen(server);
    const session = connect(port);
    session.request().destroy();
    const early = await Promise.all([text(session.request()), text(session.request())]);
    const later = await text(session.request());
    const own = await text(session.request({ Traceparent: `00-${'1'.repeat(32)}-${'2'.repeat(16)}-01` }));
    return { port, sent: [...early, later, own] };
  },

  cancels: scene(
    ignore,
    thenClose(async (session, { arrived }) => {
      const stream = session.request();
      await arrived();
      stream.close(NGHTTP2_CANCEL); // site: cancel
      return fate(stream);
    }),
  ),
  fails: scene((stream) => stream.destroy(REFUSAL), getOnce), // site: fail
  refuses: scene((stream) => stream.close(NGHTTP2_REFUSED_STREAM), getOnce), // site: refuse
  cuts: scene((stream) => stream.write('part', () => stream.destroy()), getOnce), // site: cut
  short: scene((stream) => {
    stream.respond({ 'content-length': 9 });
    ok(stream);
  }, getOnce),
  bigHead: scene(
    ok,
    thenClose(async (session) => {
      await get(session);
      return fate(session.request({ cookie: 'x'.repeat(5000) }));
    }),
    { options: { settings: { maxHeaderListSize: 1000 } } },
  ),
  hugeHead: scene(ok, (session) => fate(session.request({ cookie: 'x'.repeat(100_000) }))),
  closedEarly: scene(ok, (session) => {
    const stream = get(session);
    session.close();
    return stream;
  }),
  signal: scene(
    ignore,
    thenClose(async (session) => {
      await once(session, 'localSettings');
      return get(session, '/', { signal: AbortSignal.timeout(50) });
    }),
  ),
  streamTimeout: scene(
    ignore,
    thenClose((session) => {
      const stream = session.request();
      stream.once('ready', () => stream.setTimeout(50, () => stream.close(NGHTTP2_CANCEL))); // site: timer
      return fate(stream);
    }),
  ),

  drains: scene(
    (stream) => {
      stream.session.close(); // site: drain
      ok(stream);
    },
    (session) => get(session),
  ),
  lastStream: scene(
    (stream) => {
      if (stream.id === 1) return void stream.session.once('told', () => ok(stream));
      stream.session.goaway(0, 1); // site: last
      stream.session.emit('told');
    },
    (session) => Promise.all([get(session, '/kept'), get(session, '/refused')]),
  ),
  destroys: scene(
    (stream) => stream.session.destroy(), // site: destroy
    (session) => get(session),
  ),
  calm: scene(
    (stream) => {
      const { session } = stream;
      session.once('ping', () => session.goaway(NGHTTP2_ENHANCE_YOUR_CALM, 1, Buffer.from('too_many_pings')));
      stream.respond();
    },
    (session) => fate(session.request().once('response', () => session.ping(ignore))),
  ),
  leaves: scene(ignore, async (session, { arrived }) => {
    const stream = fate(session.request());
    await arrived();
    session.destroy(); // site: leave
    return stream;
  }),
  pings: scene(
    ok,
    thenClose(async (session) => {
      await get(session);
      for (let n = 0; n < 3; n++) await promisify(session.ping).call(session);
    }),
    { options: { settings: { maxConcurrentStreams: 7, initialWindowSize: 100_000 } } },
  ),
  /** Pings do not restart a session's timer unless they are listened for. */
  idles: scene(
    ok,
    async (session) => {
      const timer = setInterval(() => session.destroyed || session.ping(ignore), 20);
      await closing(session);
      clearInterval(timer);
    },
    { setUp: (server) => server.setTimeout(300) },
  ),

  hangs: scene(ignore, (session) => void get(session), { setUp: (server) => server.setTimeout(600_000) }),
  unread: scene(
    (stream) => stream.end(BIG),
    (session) => void session.request(),
  ),
  unreadUpload: scene(ignore, (session) => void post(session).end(BIG)),
  queues: scene(
    ignore,
    async (session) => {
      await once(session, 'localSettings');
      for (const path of ['/a', '/b', '/c']) void get(session, path);
    },
    { options: { settings: { maxConcurrentStreams: 2 } } },
  ),
  /** nghttp2 sends 100 streams before it has heard the server. */
  burst: scene(ignore, (session) => void Array.from({ length: 103 }, () => get(session)), {
    options: { settings: { maxConcurrentStreams: 100 } },
  }),

  badFrame: byHand([...OPENING, ...frame(0, 0, 0, [1])]),
  notHttp2: byHand(Buffer.from('GET / HTTP/1.1\r\nHost: test\r\n\r\n')),
  async noAlpn() {
    const port = await listen(http2.createSecureServer(TLS.server));
    const [response] = await once(https.get({ host: '127.0.0.1', port, ...TRUST }), 'response');
    return { port, saw: response.resume().statusCode };
  },
  async oldServer() {
    const port = await listen(http.createServer());
    return { port, saw: await get(connect(port)) };
  },
  async nobody() {
    const server = net.createServer();
    const port = await listen(server);
    await once(server.close(), 'close');
    const session = connect(port);
    return { port, saw: await Promise.all([get(session, '/a'), get(session, '/b')]) };
  },
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SCENES);
const played = await Promise.all(names.map(async (name) => [name, await SCENES[name]()]));
console.log('played', JSON.stringify(Object.fromEntries(played)));
