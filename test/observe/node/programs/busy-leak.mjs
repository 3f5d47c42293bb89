// Makes calls faster than their stacks are read, and then begins to leave responses unread.
import { once } from 'node:events';
import http from 'node:http';

const server = http.createServer((_request, response) => response.end('ok'));
await once(server.listen(0, '127.0.0.1'), 'listening');
const options = { host: '127.0.0.1', port: server.address().port, agent: new http.Agent({ keepAlive: true }) };

function call(reads) {
  return new Promise((done) => {
    http.get(options, (response) => (reads ? response.resume().on('end', done) : done())); // site: call
  });
}

await Promise.all(Array.from({ length: 8 }, () => call(true)));
for (let count = 0; count < Number(process.argv[2]); count++) await call(true);
for (let count = 0; count < 5; count++) await call(false);
console.log('leaked 5');
