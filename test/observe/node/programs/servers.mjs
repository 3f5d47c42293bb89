// Stock servers with various settings, all with the same routes.
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { pipeline, Readable } from 'node:stream';
import { WebSocketServer } from 'ws';

const tls = JSON.parse(process.env.TLS);

const routes = {
  '/': (req, res) => res.end('ok'),
  '/hang': () => {},
  '/slow': (req, res) => setTimeout(() => res.end('ok'), 100),
  '/echo': (req, res) => req.pipe(res),
  '/read': (req, res) => req.resume().on('end', () => res.end('ok')),
  '/half-read': async (req, res) => {
    for await (const chunk of req) if (chunk) break;
    res.end('ok');
  },
  '/stream': (req, res) => res.write('first'),
  '/huge': (req, res) => res.end(Buffer.alloc(32 << 20)),
  '/close': (req, res) => res.setHeader('Connection', 'close').end('ok'),
  '/refuse': (req, res) => res.writeHead(413, { Connection: 'close' }).end(),
  '/long': (req, res) => res.setHeader('Content-Length', 2).end('too long'),
  '/unended': (req, res) => res.setHeader('Content-Length', 2).write('ok'),
  '/undelimited': (req, res) => {
    res.removeHeader('Transfer-Encoding');
    res.write('o');
    res.end('k');
  },
  '/destroy': (req) => req.socket.destroy(), // site: destroy
  '/destroy-response': (req, res) => res.destroy(), // site: destroy-response
  '/destroy-request': (req) => req.destroy(), // site: destroy-request
  '/reset': (req) => req.socket.resetAndDestroy(), // site: reset
  '/end': (req, res) => res.end('ok', () => req.socket.end()), // site: end
  '/end-at-once': (req, res) => res.end('ok') && req.socket.end(), // site: end-at-once
  '/foreign-error': (req, res) => {
    const error = Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET', syscall: 'read' });
    res.destroy(error); // site: foreign-error
  },
  '/broken-pipe': (req, res) => pipeline(Readable.from(failing()), res, () => {}),
  '/hurry': () => Object.assign(servers.swept, { headersTimeout: 100, requestTimeout: 200 }),
  '/own-timer': (req) => req.setTimeout(100),
  '/shut-down': (req, res) => res.end('ok', () => req.socket.server.close()), // site: shut-down
  '/cut-all': (req) => {
    req.socket.server.closeAllConnections(); // site: cut-all
    req.socket.server.close();
  },
  '/cut-idle': (req, res) => res.end('ok', () => req.socket.server.closeIdleConnections()), // site: cut-idle
};

async function* failing() {
  yield 'first';
  throw new Error('no more');
}

const handle = (req, res) => routes[req.url](req, res);
const serve = (options = {}, settings = {}) => Object.assign(http.createServer(options, handle), settings);
const patient = { keepAliveTimeout: 100_000 };

const servers = {
  plain: serve(patient),
  brief: serve({ keepAliveTimeout: 100 }),
  swept: serve({ connectionsCheckingInterval: 100 }),
  timed: serve({}, { timeout: 200 }),
  capped: serve(patient, { maxRequestsPerSocket: 2 }),
  single: serve({}, { maxConnections: 1 }),
  endless: serve({ keepAliveTimeout: 0 }),
  closing: serve(patient),
  cutting: serve(patient),
  trimming: serve(patient),
  choosy: serve().on('checkContinue', handle),
  upgrading: serve(),
  secure: https.createServer(tls, handle),
  impatient: https.createServer({ ...tls, handshakeTimeout: 100 }, handle),
  h2c: http2.createServer((req, res) => {
    res.end('ok');
    if (req.url === '/bye') req.stream.session.close(); // site: bye
  }),
  h2: http2.createSecureServer({ ...tls, allowHTTP1: true }, handle),
};

new WebSocketServer({ server: servers.upgrading, path: '/ws' }).on(
  'connection',
  (socket) => socket.on('message', () => socket.close()), // site: ws-close
);

const ports = {};
for (const [name, server] of Object.entries(servers)) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  ports[name] = server.address().port;
}
console.log('ports', JSON.stringify(ports));
