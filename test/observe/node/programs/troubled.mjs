// Has connections of every kind open, to its own servers and to UPSTREAM and SECURE, before anyone traces it. It calls the
// function that each line of its input names, and prints the result.
import channels from 'node:diagnostics_channel';
import { once } from 'node:events';
import { readdirSync, readlinkSync } from 'node:fs';
import http, { get } from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import inspector from 'node:inspector';
import net from 'node:net';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import tls from 'node:tls';
import express from 'express';
import WebSocket, { WebSocketServer } from 'ws';

const host = '127.0.0.1';
const { UPSTREAM, SECURE, TLS } = process.env;
const pems = JSON.parse(TLS);
const listen = async (server) => (await once(server.listen(0, host), 'listening'), server.address().port);

const held = [];
const app = express();
app.get('/ok', (request, response) => response.end('ok'));
app.get('/orders/:id', (request, response) => held.push(() => response.end('late')));
app.get('/stream', (request, response) => {
  response.writeHead(200, { 'content-length': 8 }).write('half');
  held.push(() => response.end('rest'));
});
app.post('/upload', async (request, response) => response.end(await text(request)));
const plain = http.createServer({ keepAliveTimeout: 600_000 }, app);
const secure = https.createServer({ keepAliveTimeout: 600_000, ...pems.server }, app);
new WebSocketServer({ server: secure });
const raw = net.createServer({ allowHalfOpen: true }, (socket) => socket.resume().write('hello'));
const ports = { plain: await listen(plain), secure: await listen(secure), raw: await listen(raw) };

const url = (path) => `http://${host}:${UPSTREAM}${path}`;
const call = async (path, agent) => text((await once(get(url(path), { agent }), 'response'))[0]);
const fetched = async (path) => (await fetch(url(path))).text();
const narrow = new http.Agent({ keepAlive: true, maxSockets: 1 });
const resting = new http.Agent({ keepAlive: true });

await call('/ok/agent', resting);
const calls = [call('/hang/agent', narrow), call('/ok/queued', narrow), fetched('/hang/fetch')];
calls.push((await fetch(url('/stream/fetch'))).text());
calls.push(text((await once(get(url('/stream/agent'), { agent: false }), 'response'))[0]));
await fetched('/ok/fetch');
const wrapped = tls.connect({ socket: net.connect(SECURE, host), host, ca: pems.ca });
await once(wrapped, 'secureConnect');
const websocket = new WebSocket(url('/ws'));
await once(websocket, 'open');

const classes = [
  net.Socket,
  net.Server,
  tls.TLSSocket,
  http.Server,
  http.Agent,
  http.ClientRequest,
  http.ServerResponse,
];
const dispatcher =
  globalThis[Symbol.for('undici.globalDispatcher.2')] ?? globalThis[Symbol.for('undici.globalDispatcher.1')];
const chain = (object) => (object ? [object, ...chain(Object.getPrototypeOf(object))] : []);
const numbers = new Map();
const numberOf = (value) => numbers.get(value) ?? numbers.set(value, numbers.size).size - 1;
const methodsOf = (owner) =>
  Reflect.ownKeys(owner).flatMap((key) => {
    const { value } = Object.getOwnPropertyDescriptor(owner, key);
    return typeof value === 'function' ? `${String(key)} ${numberOf(value)}` : [];
  });
const CHANNELS = ['http.server.request.start', 'http.client.response.finish', 'undici:request:create'];

const commands = {
  /** All that tracing could leave behind. */
  state: () => ({
    methods: [...[...classes, AbortSignal].map((each) => each.prototype), ...chain(dispatcher), http2].map(methodsOf),
    emit: numberOf(process.emit),
    symbols: Object.getOwnPropertySymbols(process).map(String),
    listeners: process.eventNames().map((event) => `${String(event)} ${process.listenerCount(event)}`),
    subscribed: CHANNELS.filter((name) => channels.hasSubscribers(name)),
    env: Object.keys(process.env),
    inspector: inspector.url() ?? null,
    loops: readdirSync('/proc/self/fd').filter((fd) => linkOf(fd).includes('eventpoll')).length,
    promiseKeys: Object.getOwnPropertySymbols(Promise.resolve()).length,
    parsers: process._getActiveHandles().flatMap(({ parser }) => Object.values(parser ?? {}).filter(isOurs)).length,
  }),
  release: () => held.splice(0).forEach((finish) => finish()),
  answers: () => Promise.all(calls),
  reuse: () => Promise.all([call('/ok/again', resting), fetched('/ok/refetch')]),
  goodbye: () => websocket.close(1001),
};

const isOurs = (value) => typeof value === 'function' && /workFor|parsed\(|fault\(/.test(String(value));

function linkOf(fd) {
  try {
    return readlinkSync(`/proc/self/fd/${fd}`);
  } catch {
    return '';
  }
}

createInterface(process.stdin)
  .on('line', async (line) => console.log(line, JSON.stringify((await commands[line.split('-')[0]]()) ?? null)))
  .on('close', () => process.exit());
console.log('ports', JSON.stringify(ports));
