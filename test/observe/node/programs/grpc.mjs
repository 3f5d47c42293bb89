// Scenes of grpc-js, each between a client and a server of its own. Each prints its port and the statuses that it saw.
import { once } from 'node:events';
import net from 'node:net';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';

const SECRET = Buffer.from('not-for-the-store');
const same = (bytes) => bytes;
const method = (name, streams = false) => ({
  path: `/shop.Orders/${name}`,
  requestStream: streams,
  responseStream: streams,
  requestSerialize: same,
  requestDeserialize: same,
  responseSerialize: same,
  responseDeserialize: same,
});
const SERVICE = Object.fromEntries(['Get', 'Miss', 'Late', 'Hang', 'Relay'].map((name) => [name, method(name)]));
SERVICE.Chat = method('Chat', true);
const Orders = grpc.makeGenericClientConstructor(SERVICE, 'Orders');
const metadata = new grpc.Metadata();
metadata.set('authorization', String(SECRET));

const clientOf = (port, options) =>
  new Orders(`127.0.0.1:${port}`, grpc.credentials.createInsecure(), {
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    ...options,
  });

const call = (client, name, options = {}, message = SECRET) =>
  new Promise((resolve) => client[name](message, metadata, options, (error) => resolve(error?.code ?? 0)));

async function serve(options = {}, upstream) {
  const server = new grpc.Server(options);
  server.addService(SERVICE, {
    Get: ({ request }, done) => done(null, request),
    Miss: (_, done) => done({ code: grpc.status.NOT_FOUND, details: String(SECRET) }),
    Late(incoming, done) {
      incoming.sendMetadata(metadata);
      done({ code: grpc.status.ABORTED });
    },
    Hang() {},
    Relay: ({ request }, done) => void call(upstream, String(request)).then(() => done(null, request)),
    Chat: (chat) => chat.on('data', (message) => chat.write(message)).on('end', () => chat.end()),
  });
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  return { server, port };
}

async function chatting(client) {
  const chat = client.Chat().on('error', () => {});
  chat.write(SECRET);
  await once(chat, 'data');
  return { chat, status: new Promise((resolve) => chat.once('status', ({ code }) => resolve(code))) };
}

const SCENES = {
  async calls() {
    const { port } = await serve();
    const client = clientOf(port);
    const saw = [await call(client, 'Get'), await call(client, 'Miss'), await call(client, 'Late')];
    for (const leave of ['end', 'cancel']) {
      const { chat, status } = await chatting(client);
      chat[leave]();
      saw.push(await status);
    }
    saw.push(await call(client, 'Hang', { deadline: Date.now() + 1000 }));
    client.close();
    return { port, saw };
  },

  /** The first two wait together for the upstream's connection. */
  async relays() {
    const back = (await serve()).port;
    const { port } = await serve({}, clientOf(back));
    const client = clientOf(port);
    const relay = (...names) => Promise.all(names.map((name) => call(client, 'Relay', {}, Buffer.from(name))));
    return { port, back, saw: [await relay('Get', 'Miss'), await relay('Late', 'Get')] };
  },

  async injected() {
    const injector = (await serve()).server.createConnectionInjector(grpc.ServerCredentials.createInsecure());
    const front = net.createServer((socket) => injector.injectConnection(socket));
    await once(front.listen(0, '127.0.0.1'), 'listening');
    const { port } = front.address();
    return { port, saw: await call(clientOf(port), 'Get') };
  },

  async ages() {
    const { port } = await serve({ 'grpc.max_connection_age_ms': 2000 });
    const pings = { 'grpc.keepalive_time_ms': 100, 'grpc.keepalive_permit_without_calls': 1 };
    return { port, saw: await call(clientOf(port, pings), 'Get') };
  },

  async grace() {
    const { port } = await serve({ 'grpc.max_connection_age_ms': 2000, 'grpc.max_connection_age_grace_ms': 100 });
    return { port, saw: await call(clientOf(port), 'Hang') };
  },

  /** A relay stops passing bytes on, as a network that has lost the connection does. */
  async silence() {
    const back = (await serve()).port;
    const sockets = [];
    const relay = net.createServer((socket) => {
      sockets.push(socket.on('error', () => {}));
      socket.pipe(net.connect(back, '127.0.0.1')).pipe(socket);
    });
    await once(relay.listen(0, '127.0.0.1'), 'listening');
    const { port } = relay.address();
    const { status } = await chatting(
      clientOf(port, { 'grpc.keepalive_time_ms': 200, 'grpc.keepalive_timeout_ms': 2000 }),
    );
    sockets[0].unpipe();
    return { port, saw: await status };
  },
};

const played = await Promise.all(Object.entries(SCENES).map(async ([name, play]) => [name, await play()]));
console.log('played', JSON.stringify(Object.fromEntries(played)));
