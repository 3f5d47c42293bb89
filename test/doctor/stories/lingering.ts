// Connections that stay when they should have gone.
import { once } from 'node:events';
import http, { type RequestListener } from 'node:http';
import { pipeline } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import express, { type ErrorRequestHandler } from 'express';
import { STUCK_MS, type Story } from '../support/perform.js';
import { APPS, atOnce, EVERYWHERE, get, OBSERVERS, ok, SERVERS, type Stage } from '../support/stage.js';

const linger = () => sleep(STUCK_MS + 400);
const LARGE = Buffer.alloc(1 << 20);

export const eventStream =
  (everyMs: number): RequestListener =>
  (_, res) => {
    res.writeHead(200, { 'Content-Type': 'text/event-stream' }).write(': hello\n\n');
    const timer = setInterval(() => res.write(': beat\n\n'), everyMs);
    res.on('close', () => clearInterval(timer));
  };

/** Its 'upgrade' listener is left to close the socket. */
async function halfCloseTunnels(stage: Stage, serverCloses: boolean) {
  const { server, port } = await stage.serve();
  server.on('upgrade', (_, socket) => {
    socket.resume().write('HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: echo\r\n\r\n');
    if (serverCloses) socket.on('end', () => socket.end());
  });
  const front = await stage.watch(port);
  await atOnce(3, async () => {
    const socket = await stage.connect(front);
    socket.write(get('/chat', 'Connection: upgrade\r\nUpgrade: echo\r\n'));
    await once(socket, 'data');
    socket.end();
  });
  await linger();
}

async function leaveProxiedStreams(stage: Stage, cancels: boolean) {
  const url = `http://${stage.host}:${await stage.front(eventStream(100))}/feed`;
  const { port } = await stage.serveNode(async (_, res) => {
    if (stage.vantage === 'agent') {
      const request = http.get(url, (body) => (cancels ? pipeline(body, res, () => {}) : body.pipe(res)));
      return stage.defer(() => request.on('error', () => {}).destroy());
    }
    const abort = new AbortController();
    stage.defer(() => abort.abort());
    if (cancels) res.on('close', () => abort.abort());
    const { body } = await fetch(url, { signal: abort.signal });
    await body!.pipeTo(new WritableStream({ write: (chunk) => void res.write(chunk) })).catch(() => {});
  });
  await atOnce(3, async () => {
    const socket = await stage.connect(port);
    socket.once('data', () => socket.destroy()).write(get('/events'));
    await once(socket, 'close');
  });
  await linger();
}

async function idleClients(stage: Stage, keepAliveTimeout: number) {
  const client = stage.client(await stage.front(ok, { keepAliveTimeout }));
  await atOnce(3, () => client.call());
  await sleep(2400);
}

export const LINGERING: Story[] = [
  {
    rule: 'close_wait_leak',
    when: 'the server never closes what its clients have',
    from: [...SERVERS, ...OBSERVERS],
    play: (stage) => halfCloseTunnels(stage, false),
    finds: {
      severity: 'warning',
      says: /^The server on \S+ has held 3 connections .*in CLOSE_WAIT for up to \d\.\d s/,
    },
  },
  {
    rule: 'close_wait_leak',
    when: 'a client never closes what the server has',
    from: OBSERVERS,
    async play(stage) {
      const socket = await stage.connect(await stage.front(ok, { keepAliveTimeout: 200 }), { allowHalfOpen: true });
      socket.write(get());
      await once(socket, 'end').then(linger);
    },
    finds: { severity: 'warning', says: /^The client at \S+ has held 1 connection in CLOSE_WAIT/ },
  },
  {
    rule: 'close_wait_leak',
    when: 'the server answers FIN with FIN',
    from: [...SERVERS, ...OBSERVERS],
    play: (stage) => halfCloseTunnels(stage, true),
  },
  {
    rule: 'close_wait_leak',
    when: 'a client that has half-closed is still getting its response',
    from: ['connector', ...OBSERVERS],
    async play(stage) {
      (await stage.connect(await stage.front(eventStream(100)))).end(get());
      await linger();
    },
  },
  {
    rule: 'unanswered_request',
    when: 'Express error middleware neither answers nor calls next',
    from: EVERYWHERE,
    async play(stage) {
      const swallow: ErrorRequestHandler = (_error, _req, _res, _next) => {};
      const app = express().get('/orders/:id', (_req, _res, next) => next(new Error('lost')));
      void stage.client(await stage.front(app.use(swallow))).call('/orders/7?token=secret');
      await linger();
    },
    finds: {
      severity: 'error',
      says: /has left 1 request \(GET \/orders\/(7|:id)\) unanswered for \d\.\d s/,
      alsoSays: {
        connector: /No timer will end it.*asyncTimeout/,
        node: /No timer will end it.*server\.timeout/,
        agent: /No timer will end it/,
        fetch: /headersTimeout \(300 s\) ends it/,
        tap: /No timer is known/,
      },
    },
  },
  {
    rule: 'unanswered_request',
    when: 'the client has given up on a request',
    from: [...SERVERS, ...APPS, ...OBSERVERS],
    async play(stage) {
      const client = stage.client(await stage.front(() => {}));
      void client.call('/report');
      await linger().then(client.close).then(linger);
    },
    finds: {
      severity: 'error',
      says: /left 1 request \(GET \/report\) unanswered for \d\.\d s, until the client gave up/,
    },
  },
  {
    rule: 'unanswered_request',
    when: "the client's own deadline has ended a request",
    from: ['fetch'],
    async play(stage) {
      const url = `http://${stage.host}:${await stage.front(() => {})}/`;
      await fetch(url, { signal: AbortSignal.timeout(STUCK_MS + 500) }).catch(() => sleep(100));
    },
    finds: { severity: 'error', says: /why it does not answer\. A shorter timeout/ },
  },
  {
    rule: 'unanswered_request',
    when: 'a handler is slow, and an event stream stays open',
    from: EVERYWHERE,
    async play(stage) {
      const port = await stage.front((req, res) =>
        req.url === '/events' ? eventStream(100)(req, res) : setTimeout(() => res.end(), 200),
      );
      void stage.client(port).call('/events');
      await stage.client(port).call().then(linger);
    },
  },
  {
    rule: 'shutdown_blocked',
    when: 'close() meets an event stream',
    from: SERVERS,
    async play(stage) {
      const { server, port } = await stage.serve(eventStream(100));
      await stage.client(await stage.watch(port)).open('/events');
      server.close();
      await linger();
    },
    finds: {
      severity: 'warning',
      says: /close\(\) still waits on 1 connection streaming \(GET \/events\), which no timer will end/,
      alsoSays: { connector: /drainTimeout/, node: /closeAllConnections/ },
    },
  },
  {
    rule: 'shutdown_blocked',
    when: "close() meets a keep-alive client's slow request, which then goes idle",
    from: ['node'],
    async play(stage) {
      const { server, port } = await stage.serve((_, res) => {
        server.close();
        setTimeout(() => res.end(), 100);
      });
      await stage.client(await stage.watch(port)).call('/slow');
      await linger();
    },
    finds: {
      severity: 'warning',
      says: /1 connection idle \(GET \/slow\), which server\.keepAliveTimeout will end within/,
    },
  },
  {
    rule: 'shutdown_blocked',
    when: 'close() meets only idle connections',
    from: SERVERS,
    async play(stage) {
      const { server, port } = await stage.serve();
      await stage.client(await stage.watch(port)).call();
      await sleep(150);
      server.close();
      await linger();
    },
  },
  {
    rule: 'unread_response',
    when: 'nobody reads the responses on a pool of 2',
    from: APPS,
    async play(stage) {
      const client = stage.client(await stage.front((_, res) => res.end(LARGE)), { maxSockets: 2 });
      await atOnce(2, () => client.open('/large'));
      void atOnce(3, () => client.call());
      await linger();
    },
    finds: {
      severity: 'error',
      says: /has held 2 sockets .* without reading the responses \(GET \/large\)\. 3 requests queued.*made at \S+stage\.ts:\d+/,
      alsoSays: { agent: /maxSockets is 2.*res\.resume\(\)/, fetch: /body\.cancel\(\)/ },
    },
  },
  {
    rule: 'unread_response',
    when: "a client has stopped reading, and the server's writes are blocked",
    from: [...SERVERS, ...OBSERVERS, 'proxy'],
    async play(stage) {
      const port = await stage.front((_, res) => {
        const fill = () => {
          while (res.write(LARGE));
        };
        res.on('drain', fill);
        fill();
      });
      await stage.client(port).open('/large');
      await sleep(STUCK_MS + 1200);
    },
    finds: { severity: 'warning', says: /has held 1 socket .* without reading the response \(GET \/large\).*probably/ },
  },
  {
    rule: 'unread_response',
    when: 'the responses are read',
    from: EVERYWHERE,
    async play(stage) {
      const client = stage.client(await stage.front((_, res) => res.end(LARGE)), { maxSockets: 2 });
      await atOnce(3, () => client.call('/large')).then(linger);
    },
  },
  {
    rule: 'orphaned_upstream',
    when: 'clients leave a stream whose upstream request goes on',
    from: APPS,
    play: (stage) => leaveProxiedStreams(stage, false),
    finds: {
      severity: 'warning',
      says: /^3 outgoing connections .*\(GET \/feed\) outlived .*\(GET \/events\).*made at \S+lingering\.ts:\d+/,
    },
  },
  {
    rule: 'orphaned_upstream',
    when: 'the upstream request is cancelled',
    from: APPS,
    play: (stage) => leaveProxiedStreams(stage, true),
  },
  {
    rule: 'no_idle_timeout',
    when: 'the listener has none',
    from: SERVERS,
    play: (stage) => idleClients(stage, 0),
    finds: {
      severity: 'warning',
      says: /3 idle connections for up to \d\.\d s\. No timer will end them: \S*keepAliveTimeout is off/,
    },
  },
  {
    rule: 'no_idle_timeout',
    when: 'an observer has waited ten times as long',
    from: OBSERVERS,
    stuckAfterMs: 200,
    play: (stage) => idleClients(stage, 0),
    finds: { severity: 'warning', says: /3 idle connections .* probably has no idle timeout/ },
  },
  {
    rule: 'no_idle_timeout',
    when: 'the timeout is only long',
    from: EVERYWHERE,
    play: (stage) => idleClients(stage, 60_000),
  },
];
