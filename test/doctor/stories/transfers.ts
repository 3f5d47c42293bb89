// Heads, bodies and streams that do not get through.
import { once } from 'node:events';
import http, { type RequestListener } from 'node:http';
import https from 'node:https';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Story } from '../support/perform.js';
import {
  APPS,
  atOnce,
  closed,
  EVERYWHERE,
  get,
  inTurn,
  OBSERVERS,
  ok,
  post,
  SERVERS,
  type Stage,
} from '../support/stage.js';
import { eventStream } from './lingering.js';

const NOT_CLIENTS = [...SERVERS, ...OBSERVERS];
const MB = 1 << 20;
const NODE_TIMERS = { requestTimeout: 900, headersTimeout: 900, connectionsCheckingInterval: 50 };

export const readsBody: RequestListener = (req, res) => void req.resume().on('end', () => res.end('ok'));
const refuses: RequestListener = (_, res) => res.writeHead(413, { Connection: 'close' }).end();

/** Sends `pieces` of 10 KB at a steady pace, of the `declared` number. */
async function trickle(stage: Stage, port: number, pieces: number, declared = pieces) {
  const headers = { 'Content-Length': declared * 10_000 };
  const request = http.request({ host: stage.host, port, path: '/upload', method: 'POST', headers, agent: false });
  request.on('error', () => {}).on('response', (response) => response.resume());
  await inTurn(pieces, () => request.destroyed || sleep(40).then(() => request.write(Buffer.alloc(10_000))));
  if (pieces < declared) request.destroy();
  else request.end();
  await sleep(200);
}

async function expectContinue(stage: Stage, ignores: boolean) {
  const { server, port } = await stage.serve(readsBody);
  if (ignores) server.on('checkContinue', readsBody);
  const front = await stage.watch(port);
  await atOnce(2, async () => {
    const headers = { Expect: '100-continue', 'Content-Length': 4 };
    const request = http.request({
      host: stage.host,
      port: front,
      path: '/upload',
      method: 'POST',
      headers,
      agent: false,
    });
    await Promise.race([once(request, 'continue'), sleep(1000)]);
    const [response] = await once(request.end('body'), 'response');
    await once(response.resume(), 'end');
  });
}

/** A client that gives up on a stream after a second's silence. */
async function impatientReader(stage: Stage, port: number) {
  const socket = await stage.connect(port);
  socket.setTimeout(1000, () => socket.destroy()).write(get('/events'));
  await Promise.race([closed(socket), sleep(1500)]);
  await sleep(100);
}

export const TRANSFERS: Story[] = [
  {
    rule: 'upload_refused',
    when: 'the server answers 413 to 20 MB, and closes',
    from: [...NOT_CLIENTS, 'proxy'],
    async play(stage) {
      const { port } = await (stage.inServer ? stage.serve(refuses) : stage.serveNode(refuses));
      const socket = await stage.connect(await stage.watch(port), { allowHalfOpen: true });
      socket.write(post(20 * MB));
      socket.end(Buffer.alloc(20 * MB));
      await closed(socket).then(() => sleep(200));
    },
    finds: {
      severity: 'error',
      severityFrom: { connector: 'warning', proxy: 'warning' },
      says: /answered 1 upload \(POST \/upload\) with 413, and closed with [\d.]+ MB of the body unread/,
      alsoSays: { node: /probably never saw the 413/, connector: /maxSwallowSize/ },
    },
  },
  {
    rule: 'upload_refused',
    when: "the upstream answers 413 and stays, so the close is the proxy's own",
    from: ['proxy'],
    async play(stage) {
      const { port } = await stage.serveNode((_, res) => res.writeHead(413).end());
      const socket = await stage.connect(await stage.watch(port), { allowHalfOpen: true });
      socket.write(post(20 * MB) + 'x');
      await once(socket, 'data');
      socket.on('end', () => socket.end()).write(Buffer.alloc(4 * MB));
      await closed(socket).then(() => sleep(200));
    },
    finds: { severity: 'error', says: /answered 1 upload \(POST \/upload\) with 413.*Raise --max-swallow-size/ },
  },
  {
    rule: 'upload_refused',
    when: 'the body is small, or is held back for a 100',
    from: NOT_CLIENTS,
    async play(stage) {
      const { server, port } = await stage.serve(refuses);
      server.on('checkContinue', refuses);
      const front = await stage.watch(port);
      for (const request of [`${post(4)}body`, post(20 * MB, 'Expect: 100-continue\r\n')]) {
        const socket = await stage.connect(front);
        socket.write(request);
        await closed(socket);
      }
    },
  },
  {
    rule: 'length_mismatch',
    when: 'a request is shorter than its Content-Length, and hangs',
    from: [...NOT_CLIENTS, 'agent', 'proxy'],
    async play(stage) {
      const [port, headers] = [await stage.front(readsBody), { 'Content-Length': 200 }];
      void stage.client(port).call('/upload', { method: 'POST', headers, body: 'ab' });
      await sleep(1400);
    },
    finds: { severity: 'error', says: / sent 1 request .* shorter .* declared 200 bytes and had 2\./ },
  },
  {
    rule: 'length_mismatch',
    when: 'the server times a short request out',
    from: NOT_CLIENTS,
    async play(stage) {
      const { port } = await stage.serve(
        readsBody,
        stage.vantage === 'node' ? (NODE_TIMERS as object) : { connectionTimeout: 500 },
      );
      const socket = await stage.connect(await stage.watch(port));
      socket.write(`${post(200)}ab`);
      await closed(socket);
    },
    finds: { severity: 'error', says: /^The client .* shorter .* declared 200 bytes and had 2\./ },
  },
  {
    rule: 'length_mismatch',
    when: 'a response is longer than its Content-Length',
    from: [...NOT_CLIENTS, 'proxy'],
    async play(stage) {
      const lies: RequestListener = (_, res) => res.writeHead(200, { 'Content-Length': 5 }).end('héllö');
      const { port } = await (stage.inServer ? stage.serve(lies) : stage.serveNode(lies));
      await stage.client(await stage.watch(port)).call('/greeting');
      await sleep(200);
    },
    finds: { severity: 'error', says: /1 response \(GET \/greeting\) .* longer .* declared 5 bytes and had 7\./ },
  },
  {
    rule: 'length_mismatch',
    when: 'a response is shorter than its Content-Length',
    from: EVERYWHERE,
    async play(stage) {
      const lies: RequestListener = (_, res) => res.writeHead(200, { 'Content-Length': 50 }).end('hello');
      const { port } = await (stage.inServer ? stage.serve(lies) : stage.serveNode(lies));
      void stage.client(await stage.watch(port)).call();
      await sleep(1400);
    },
    finds: { severity: 'error', says: /1 response .* shorter .* declared 50 bytes and had 5\./ },
  },
  {
    rule: 'length_mismatch',
    when: 'a client cancels a large upload',
    from: [...NOT_CLIENTS, 'agent', 'proxy'],
    play: async (stage) => trickle(stage, await stage.front(readsBody), 15, 100),
  },
  {
    rule: 'continue_stall',
    when: 'the server ignores the expectation',
    from: [...NOT_CLIENTS, 'agent', 'proxy'],
    play: (stage) => expectContinue(stage, true),
    finds: {
      severity: 'warning',
      says: /on 2 requests \(POST \/upload\).* waited (1\.\d s|\d{3} ms) .* lost [12]\.\d s in all/,
    },
  },
  {
    rule: 'continue_stall',
    when: 'the server sends its 100',
    from: [...NOT_CLIENTS, 'agent', 'proxy'],
    play: (stage) => expectContinue(stage, false),
  },
  {
    rule: 'silence_timeout',
    when: 'clients drop an event stream after a constant silence',
    from: [...NOT_CLIENTS, 'proxy'],
    async play(stage) {
      const port = await stage.front(eventStream(60_000), stage.vantage === 'node' ? {} : { halfCloseTimeout: 100 });
      await atOnce(3, (index) => sleep(index * 250).then(() => impatientReader(stage, port)));
      await sleep(200);
    },
    finds: {
      severity: 'error',
      says: /^The client .* 3 streams \(GET \/events\).* after 1\.\d s of silence.*heartbeat/,
    },
  },
  {
    rule: 'silence_timeout',
    when: "undici's body timeout ends a stream",
    from: ['fetch'],
    async play(stage) {
      await stage.client(await stage.front(eventStream(60_000)), { bodyTimeout: 1000 }).call('/events');
      await sleep(100);
    },
    finds: { severity: 'error', says: /1 stream \(GET \/events\).* That is \S*bodyTimeout \(1 s\).*heartbeat/ },
  },
  {
    rule: 'silence_timeout',
    when: "our proxy's own timeout ends a stream",
    from: ['proxy'],
    async play(stage) {
      const { port } = await stage.serve(eventStream(60_000));
      await stage.client(await stage.watch(port, { upstreamTimeout: 1000 })).call('/events');
      await sleep(100);
    },
    finds: {
      severity: 'error',
      says: /^The proxy closed 1 stream .* That is --upstream-timeout \(1 s\).*raise --upstream-timeout/,
    },
  },
  {
    rule: 'silence_timeout',
    when: 'the stream has heartbeats',
    from: NOT_CLIENTS,
    async play(stage) {
      const port = await stage.front(eventStream(200));
      await atOnce(3, () => impatientReader(stage, port));
    },
  },
  {
    rule: 'silence_timeout',
    when: 'clients leave a quiet stream, each in its own time',
    from: [...NOT_CLIENTS, ...APPS],
    async play(stage) {
      const port = await stage.front(eventStream(60_000), stage.vantage === 'node' ? {} : { halfCloseTimeout: 100 });
      await atOnce(4, async (index) => {
        const client = stage.client(port);
        void client.call('/events');
        await sleep(300 + index * 450).then(client.close);
      });
      await sleep(300);
    },
  },
  {
    rule: 'transfer_cut',
    when: "Node's requestTimeout ends a steady upload",
    from: ['node', 'agent', ...OBSERVERS, 'proxy'],
    play: async (stage) => trickle(stage, await stage.watch((await stage.serveNode(readsBody, NODE_TIMERS)).port), 40),
    finds: {
      severity: 'error',
      says: /cut 1 live upload \(POST \/upload\) after .* Its own timer .* KB had passed/,
      alsoSays: { node: /server\.requestTimeout is 900 ms/ },
    },
  },
  {
    rule: 'transfer_cut',
    when: 'asyncTimeout ends a steady upload',
    from: ['connector'],
    play: async (stage) => trickle(stage, await stage.front(readsBody, { asyncTimeout: 900 }), 40),
    finds: { severity: 'error', says: /cut 1 live upload .* asyncTimeout is 900 ms/ },
  },
  {
    rule: 'transfer_cut',
    when: 'upload after upload is cut at one age, with no answer',
    from: ['agent', ...OBSERVERS],
    async play(stage) {
      const port = await stage.front((req) => void sleep(600, req.resume()).then(({ socket }) => socket.destroy()));
      await atOnce(3, (index) => sleep(index * 450).then(() => trickle(stage, port, 30)));
    },
    finds: { severity: 'error', says: /cut 3 live uploads .* Its own timer on the whole request probably did that/ },
  },
  {
    rule: 'transfer_cut',
    when: 'a slow upload is given its time',
    from: [...NOT_CLIENTS, 'agent', 'proxy'],
    play: async (stage) => trickle(stage, await stage.front(readsBody), 30),
  },
  {
    rule: 'header_too_large',
    when: 'a cookie has 20 KB',
    from: EVERYWHERE,
    async play(stage) {
      const { port } = await (stage.inServer ? stage.serve() : stage.serveNode(ok));
      await stage.client(await stage.watch(port)).call('/', { headers: { Cookie: 'secret'.repeat(3400) } });
      await sleep(100);
    },
    finds: {
      severity: 'error',
      says: /refused 1 request .* with (400|431), .*because the head was too large/,
      alsoSays: {
        connector: /maxHttpHeaderSize, is 8,192 bytes.* cookie/i,
        node: /16,384 bytes.* cookie/i,
        tap: /cookie/i,
      },
    },
  },
  {
    rule: 'header_too_large',
    when: 'a cookie has 6 KB',
    from: EVERYWHERE,
    play: async (stage) => stage.client(await stage.front()).call('/', { headers: { Cookie: 'secret'.repeat(1000) } }),
  },
  {
    rule: 'tls_on_plain_port',
    when: 'a client uses https://',
    from: [...NOT_CLIENTS, ...APPS],
    async play(stage) {
      const url = `https://${stage.host}:${await stage.front()}/`;
      await (stage.vantage === 'fetch' ? fetch(url).catch(() => {}) : once(https.get(url), 'error'));
      await sleep(200);
    },
    finds: { severity: 'error', says: /the first bytes were a TLS handshake.*Change https:\/\/ to http:\/\// },
  },
  {
    rule: 'tls_on_plain_port',
    when: 'the first bytes are other junk',
    from: NOT_CLIENTS,
    async play(stage) {
      const socket = await stage.connect(await stage.front());
      socket.write('\x01\x02junk\r\n\r\n');
      await closed(socket);
    },
  },
];
