// A server's handler blocks its event loop, so a keep-alive ping goes unanswered. As gRPC's clients do, the client cancels
// its call and drops the connection.
// Right answer: the blocked handler, and not the network or the ping's timeout.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeSync } from 'node:fs';
import http2 from 'node:http2';
import { setTimeout as sleep } from 'node:timers/promises';

if (process.argv[2] === 'server') {
  const server = http2.createServer((request, response) => {
    if (request.url === '/report') {
      writeSync(1, 'blocked');
      readFileSync(0);
      server.close();
    }
    response.end();
  });
  server.listen(0, '127.0.0.1', () => writeSync(1, String(server.address().port)));
} else {
  const server = spawn(process.execPath, [process.argv[1], 'server'], { stdio: ['pipe', 'pipe', 'inherit'] });
  const [port] = await once(server.stdout, 'data');
  const session = http2.connect(`http://127.0.0.1:${port}`);
  await once(session.request().resume(), 'close');
  const call = session.request({ ':path': '/report' });
  await once(server.stdout, 'data');
  session.ping(() => {});
  await sleep(1200);
  call.close(http2.constants.NGHTTP2_CANCEL);
  session.destroy();
  server.stdin.end();
}
