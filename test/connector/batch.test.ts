// Requests that arrive in one turn of the event loop are served together. None of that may show.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import type { RequestHandler } from '../../src/connector/index.js';
import { get, useConnector } from './harness.js';

const serve = useConnector();

async function sendTogether(handler: RequestHandler, requests: string[]) {
  const served = await serve({}, handler);
  const clients = [];
  for (const _ of requests) clients.push((await Promise.all([served.send(), once(served.server, 'connection')]))[0]);
  clients.forEach((client, index) => client.send(requests[index]!));
  return { ...served, clients };
}

test('each of many clients gets its own responses, and its bytes are counted', async () => {
  const requests = Array.from({ length: 40 }, (_, index) => get(`/${index}/a`) + get(`/${index}/b`));
  const { clients, waiting } = await sendTogether((req, res) => res.end(`<${req.url}>`), requests);
  for (const [index, client] of clients.entries()) {
    expect((await client.until('/b>')).match(/<.*?>/g)).toEqual([`</${index}/a>`, `</${index}/b>`]);
  }
  expect((await waiting('idle_keep_alive', clients[0])).bytesToClient).toBe(clients[0]!.received.length);
});

test.for([
  ['write', /ok\+$/],
  ['end', /ok\+$/],
  ['destroy', /ok$/],
] as const)('a response leaves before a later %s on its socket', async ([action, wire]) => {
  const handler = (req, res) => res.end('ok') && req.socket[action](action === 'destroy' ? undefined : '+');
  const { clients } = await sendTogether(handler, [get(), get(), get()]);
  for (const client of clients) expect(await client.until(wire)).toMatch(/^HTTP/);
});

test('a shutdown that one handler begins does not drop the requests that have been read', async () => {
  const served = await sendTogether((_req, res) => served.server.close() && res.end('ok'), [get(), get(), get()]);
  for (const client of served.clients) expect(await client.until(/ok$/)).toContain('Connection: close');
});

test('responses that have ended still leave when a later handler exits the process', async () => {
  const program = `
    import { connect } from 'node:net';
    import { createServer } from 'conntrace';
    const [sockets, clients] = [[], []];
    let served = 0;
    const server = createServer((req, res) => (++served === 3 ? process.exit() : res.end('ok')));
    server.on('connection', (socket) => sockets.push(socket) === 3 && setTimeout(send, 50));
    server.listen(0, '127.0.0.1', () => [1, 2, 3].map(() => clients.push(connect(server.address().port, '127.0.0.1'))));
    function send() {
      for (const client of clients) client.write(${JSON.stringify(get())});
    }
    server.once('request', () => process.on('exit', () => console.log(sockets.filter((each) => each.bytesWritten).length)));`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', program]);
  expect(stdout).toBe('2\n');
});
