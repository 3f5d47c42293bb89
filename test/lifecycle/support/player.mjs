// Acts out the plays on standard input over real sockets, in a process that every source records, and prints the server's
// port for each. The clock moves only when a scene waits, so a busy machine changes nothing that a source measures.
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { json } from 'node:stream/consumers';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { Client } from 'undici';
import { createServer, startRecorder } from '../../../dist/index.js';
import { Tap } from '../../../dist/observe/tap/index.js';
import { parseOrigin } from '../../../dist/proxy/origin.js';
import { createProxy } from '../../../dist/proxy/proxy.js';
import { resolveLimits } from '../../../dist/proxy/settings.js';
import { performance as clock } from '../../../dist/runtime/clock.js';

const HOST = '127.0.0.1';
const HALF_CLOSE_MS = 10;
const ignore = () => {};

const { plays, certificate } = await json(process.stdin);
const recorder = await startRecorder();
let now = Math.ceil(performance.now());
for (const each of [clock, performance]) each.now = () => now;
// Only now, since the preload's bundle takes a clock of its own as it loads.
await import('../../../dist/register.js');

const sockets = new Set();
for (const channel of ['net.client.socket', 'net.server.socket']) {
  subscribe(channel, ({ socket }) => sockets.add(socket));
}

async function until(check) {
  for (const giveUpAt = Date.now() + 20_000; !check(); await sleep(1)) {
    if (Date.now() > giveUpAt) throw new Error(`Never true: ${check}`);
  }
  await turn();
}

/** Servers stay to the end, so that no two plays have one port. */
async function listen(server) {
  await once(server.listen(0, HOST), 'listening');
  return server.address().port;
}

/** A port where nothing listens, and nothing can begin to: a client socket has it. */
async function refusingPort() {
  const server = net.createServer((socket) => sockets.delete(socket));
  const holder = net.connect({ port: await listen(server), host: HOST, localAddress: HOST });
  await Promise.all([once(holder, 'connect'), once(server, 'connection')]);
  sockets.clear();
  return holder.localPort;
}

/** One end of a play's connection. */
class End {
  get heard() {
    return this.socket?.bytesRead ?? 0;
  }
  get left() {
    return this.socket.readableEnded || this.socket.destroyed;
  }
  fin() {
    this.socket.end();
  }
  reset() {
    this.socket.resetAndDestroy();
  }
  leave() {}
}

class RawEnd extends End {
  take(socket) {
    this.socket = socket.on('error', ignore).resume();
    return this;
  }
  say({ wire }) {
    this.socket.write(wire, 'latin1');
  }
  leave() {
    this.socket?.end();
  }
}

const rawClient = (port) => new RawEnd().take(net.connect({ port, host: HOST, allowHalfOpen: true, noDelay: true }));

function rawServer() {
  const end = new RawEnd();
  // After a failure, a client may dial again.
  const take = (socket) => (end.socket ? socket.on('error', ignore).resume().end() : end.take(socket));
  return Object.assign(end, { server: net.createServer({ allowHalfOpen: true, noDelay: true }, take) });
}

class Handler extends End {
  constructor(server) {
    super();
    this.server = server
      .on('connection', (socket) => (this.socket = socket))
      .on('request', (req, res) => {
        this.res = res;
        req.on('error', ignore).resume();
      })
      .on('upgrade', (req, socket) => {
        this.upgraded = true;
        socket.on('end', () => socket.end()).resume();
      });
  }

  say({ status, headers, body, ends, wire }) {
    if (this.upgraded) return this.socket.write(wire);
    if (!this.res) return;
    if (!('Content-Length' in headers)) this.res.removeHeader('Transfer-Encoding');
    this.res.writeHead(status, headers).write(body);
    if (ends) this.res.end();
  }
}

class HttpClient extends End {
  constructor(port, secure) {
    super();
    this.module = secure ? https : http;
    this.options = { host: HOST, port, agent: new this.module.Agent({ keepAlive: true }) };
  }
  say({ method, headers, body }) {
    const request = this.module.request({ ...this.options, method, headers });
    request.on('socket', (socket) => (this.socket = socket));
    request.on('response', (response) => response.on('error', ignore).resume());
    request.on('upgrade', (_, socket) => socket.resume());
    request.on('error', ignore).end(body);
  }
  fin() {
    this.socket.destroy();
  }
}

class UndiciClient extends End {
  constructor(port, secure) {
    super();
    this.client = new Client(`http${secure ? 's' : ''}://${HOST}:${port}`, { keepAliveTimeout: 600_000 });
  }
  get socket() {
    return [...sockets][0];
  }
  say({ method = 'GET', headers: { Upgrade, ...headers } = {}, body }) {
    if (Upgrade) void this.client.upgrade({ path: '/', protocol: Upgrade }).then(({ socket }) => socket.resume());
    else {
      const sent = this.client.request({ path: '/', method, headers, body, reset: false });
      sent.then((response) => response.body.text()).catch(ignore);
    }
  }
  fin() {
    this.client.destroy().catch(ignore);
  }
}

class ProxyClient extends RawEnd {
  static async to(port, secure) {
    const origin = parseOrigin(`http${secure ? 's' : ''}://${HOST}:${port}`, 'upstream');
    const limits = resolveLimits({ upstreamIdleTimeout: -1 });
    const proxy = createProxy({ upstream: { origin, limits }, server: { recorder } });
    return new ProxyClient().take(net.connect({ port: await listen(proxy), host: HOST, noDelay: true }));
  }
  say({ does, wire }) {
    super.say({ wire: does === 'ask' ? wire : 'POST / HTTP/1.1\r\nHost: a\r\n\r\n' });
  }
  get heard() {
    return [...sockets].find((socket) => socket.remotePort === this.serverPort)?.bytesRead ?? 0;
  }
  /** Only once the upstream connection has gone, or this would be the reason for that. */
  async leave() {
    await until(() => ![...sockets].some((socket) => !socket.destroyed && socket.remotePort === this.serverPort));
    super.leave();
  }
}

const SOURCES = {
  connector: {
    server: (secure) =>
      new Handler(createServer({ recorder, halfCloseTimeout: HALF_CLOSE_MS, ...(secure && { tls: certificate }) })),
  },
  nodeServer: { server: (secure) => new Handler(secure ? https.createServer(certificate) : http.createServer()) },
  nodeHttp: { client: (port, secure) => new HttpClient(port, secure) },
  undici: { client: (port, secure) => new UndiciClient(port, secure) },
  proxy: { client: (port, secure) => ProxyClient.to(port, secure) },
  tap: { client: async (port) => rawClient(await listen(new Tap({ host: HOST, port }, recorder).server)) },
};

async function play({ source, steps }) {
  const { server: makeServer = rawServer, client: makeClient = rawClient } = SOURCES[source];
  const secure = steps[0].does === 'hello';
  const server = makeServer(secure);
  const port = steps[0].does === 'knock' ? await refusingPort() : await listen(server.server);
  const client = Object.assign(await makeClient(port, secure), { serverPort: port });
  // An end that speaks raw TCP connects at once, and a client with its first request.
  if (client.constructor === RawEnd && steps[0].does !== 'knock') await until(() => server.socket);

  for (const step of steps) {
    const byServer = step.does === 'answer' || step.by === 'server';
    const [actor, other] = byServer ? [server, client] : [client, server];
    const { heard } = other;
    if (step.does === 'wait') now += step.ms;
    else if (step.does === 'knock') {
      if (client.constructor !== RawEnd) client.say(step);
      await until(() => [...sockets].some((socket) => socket.errored));
    } else if (step.does === 'fin' || step.does === 'reset') {
      actor[step.does]();
      if (other.constructor === RawEnd || (other === server && !secure)) await until(() => other.left);
    } else {
      actor.say(step);
      await until(() => other.heard !== heard || (other.socket && other.left));
    }
  }

  await server.leave();
  await client.leave();
  await until(() => {
    if (source === 'connector' && client.socket.writableEnded) now += HALF_CLOSE_MS;
    return [...sockets].every((socket) => socket.closed);
  });
  sockets.clear();
  return port;
}

const ports = [];
for (const each of plays) {
  const failed = (cause) => Promise.reject(new Error(`${each.source}: ${each.name}`, { cause }));
  ports.push(await play(each).catch(failed));
}
await recorder.close();
console.log(`ports ${JSON.stringify(ports)}`);
process.exit();
