import { expect, test } from 'vitest';
import { eventually, get, send, startProgram } from './harness.js';

const PROGRAM = `
  const http = require('node:http');
  const call = (res) => http.get({ host: '127.0.0.1', port: server.address().port }, (inner) => inner.pipe(res));
  const server = http.createServer((req, res) => {
    if (req.url === '/now') call(res);
    else if (req.url === '/later') setImmediate(call, res);
    else res.end();
  });
  server.listen(0, '127.0.0.1', () => console.log('port', server.address().port));`;

test('requests are still joined after so many without a call that contexts were no longer followed', async () => {
  const app = startProgram(['-e', PROGRAM]);
  const port = await app.printed('port');
  const close = 'Connection: close\r\n';
  const quiet = await send(port, get('/').repeat(5000) + get('/', close));
  await quiet.ended;
  for (const path of ['/now', '/later']) {
    const client = await send(port, get(path, close));
    await eventually(async () => expect((await app.closed(client.port)).exchanges[0].upstream).toHaveLength(1));
  }
  expect(await app.closed(quiet.port)).toMatchObject({ requests: 5001, gaps: 0 });
  await app.stop();
});
