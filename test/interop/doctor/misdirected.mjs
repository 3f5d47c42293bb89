// Servers and clients for first-bytes.test.ts, to be traced.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';

const { tls, urls = [], redis } = JSON.parse(readFileSync(0, 'utf8'));
const ok = (_, response) => response.end('ok');

if (tls) {
  const servers = { plain: http.createServer(ok), secure: https.createServer(tls, ok), http2: http2.createServer(ok) };
  await Promise.all(Object.values(servers).map((server) => once(server.listen(0, '127.0.0.1'), 'listening')));
  console.log('ports', JSON.stringify(Object.values(servers).map((server) => server.address().port)));
}

const CLIENTS = {
  fetch: (url) => fetch(url).then((response) => response.text()),
  async get(url) {
    const [response] = await once((url.startsWith('https') ? https : http).get(url), 'response');
    await once(response.resume(), 'end');
  },
  http2: (url) => once(http2.connect(url), 'close'),
};

for (const [how, url] of urls) await CLIENTS[how](url).catch(() => {});
if (redis) net.connect(redis, '127.0.0.1').resume().write('*1\r\n$4\r\nPING\r\n');
