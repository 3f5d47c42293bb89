// A server for other programs' clients, the connector beside it, and a client of the server on port UPSTREAM.
import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import { createServer } from '../../../../dist/index.js';

const echo = async (request, response) => response.end(`${request.url} ${(await text(request)).length}`);

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return { port: server.address().port };
}

const played = {
  curl: await listen(http2.createSecureServer({ ...JSON.parse(process.env.TLS), allowHTTP1: true }, echo)),
  nghttp: await listen(http2.createServer(echo)),
  h2load: await listen(http2.createServer({ settings: { maxConcurrentStreams: 128 } }, echo)),
  connector: await listen(createServer({ http2: true }, echo)),
  nghttpd: { port: Number(process.env.UPSTREAM) },
};

for (const [{ port }, paths] of [
  [played.connector, ['/']],
  [played.nghttpd, ['/page', '/missing']],
]) {
  const session = http2.connect(`http://127.0.0.1:${port}`);
  for (const path of paths) await text(session.request({ ':path': path }));
  session.close();
}
console.log('played', JSON.stringify(played));
