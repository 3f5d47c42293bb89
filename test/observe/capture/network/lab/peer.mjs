// The two ends of the captures that make.sh takes: `peer.mjs server|client SCENE [HOST]`.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const [role, scene, host] = process.argv.slice(2);
const { PEM, PORT } = process.env;
const web = PEM ? https : http;
const filler = (bytes) => Buffer.alloc(bytes, 'x');

/** The query says what to do: wait before reading, reset, or answer with so many bytes. */
async function handle(request, response) {
  const query = new URL(request.url, 'http://lab').searchParams;
  if (query.has('reset')) return void request.socket.resetAndDestroy();
  await sleep(Number(query.get('pause')));
  request.resume().on('end', () => response.end(filler(Number(query.get('bytes') ?? 2))));
}

async function serve() {
  const pem = PEM && readFileSync(PEM);
  const server = web.createServer(pem ? { key: pem, cert: pem } : {}, handle);
  server.keepAliveTimeout = 60_000;
  if (scene === 'impatient') server.setTimeout(2000);
  await once(server.listen({ port: Number(PORT), backlog: scene === 'busy' ? 2 : 511 }), 'listening');
  console.log('listening');
  // It accepts nothing while its event loop is blocked.
  if (scene === 'busy')
    server.once('connection', () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500));
}

const agent = new web.Agent({
  keepAlive: true,
  keepAliveMsecs: scene === 'probes' ? 1000 : 60_000,
  rejectUnauthorized: false,
});

/** Resolves however it ends. */
function call(path, { upload = 0, patienceMs = 4000, readAfterMs = 0, fresh = false } = {}) {
  const options = { host, port: PORT, path, method: upload ? 'POST' : 'GET', signal: AbortSignal.timeout(patienceMs) };
  return new Promise((resolve) => {
    web
      .request({ ...options, agent: fresh ? false : agent, rejectUnauthorized: false }, (response) => {
        setTimeout(() => response.resume(), readAfterMs);
      })
      .on('error', () => {})
      .on('close', resolve)
      .end(filler(upload));
  });
}

async function repeat(count, action) {
  for (let done = 0; done < count; done++) await action();
}

async function splitWrites(noDelay) {
  const socket = net.connect({ host, port: PORT, noDelay });
  await once(socket, 'connect');
  await repeat(8, async () => {
    socket.write('POST /split HTTP/1.1\r\nHost: lab\r\nContent-Length: 2\r\n\r\n');
    await sleep(2);
    socket.write('{}');
    await once(socket, 'data');
  });
  socket.end();
}

const SCENES = {
  upload: () => call('/small').then(() => call('/upload', { upload: 20_000 })),
  download: () => call('/small').then(() => call('/download?bytes=20000')),
  patient: () => call('/download?bytes=20000', { patienceMs: 15_000 }),
  bulk: () => call('/download?bytes=600000', { patienceMs: 8000 }),
  many: () => repeat(40, () => call('/both?bytes=4000', { upload: 4000, patienceMs: 15_000 })),
  fresh: () => repeat(30, () => call('/both?bytes=4000', { upload: 4000, patienceMs: 15_000, fresh: true })),
  burst: () =>
    Promise.all(
      Array.from({ length: 10 }, (_, n) => sleep(n * 20).then(() => call('/', { fresh: true, patienceMs: 9000 }))),
    ),
  once: () => call('/once').then(() => sleep(3000)),
  twice: () =>
    call('/once')
      .then(() => sleep(3000))
      .then(() => call('/again')),
  reset: () => call('/?reset').then(() => sleep(3000)),
  idle: () =>
    call('/first')
      .then(() => sleep(3000))
      .then(() => call('/second'))
      .then(() => call('/third')),
  probes: () =>
    call('/first')
      .then(() => sleep(3500))
      .then(() => call('/second')),
  unread: () => call('/upload?pause=6000', { upload: 400_000, patienceMs: 9000 }),
  brief: () => call('/upload?pause=1500', { upload: 400_000 }),
  nagle: () => splitWrites(false),
  nodelay: () => splitWrites(true),
};

if (role === 'server') await serve();
else await SCENES[scene]().then(() => agent.destroy());
