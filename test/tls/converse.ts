// Node's own TLS at both ends of a pair of streams, as a script for the wire decoder and a key log.
import { on, once } from 'node:events';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import type { Side } from '../../src/model/terms.js';
import { KeyLog } from '../../src/tls/index.js';
import { request, response } from '../observe/wire/script.js';
import { TLS } from '../support/tls.js';

export type Sent = { from: Side; bytes: Buffer };

export const tlsServer = (options: tls.TlsOptions = {}) => tls.createServer({ ...TLS.server, ...options });

export function keysOf(lines: readonly string[]) {
  const keys = new KeyLog();
  keys.read(Buffer.from(lines.join('')));
  return keys;
}

export function dial(server: tls.Server, options: tls.ConnectionOptions = {}) {
  const steps: Sent[] = [];
  const lines: string[] = [];
  const end = (from: Side, other: () => Duplex): Duplex =>
    new Duplex({
      read() {},
      write(bytes, _, done) {
        steps.push({ from, bytes: Buffer.from(bytes) });
        other().push(Buffer.from(bytes));
        done();
      },
    });
  const near: Duplex = end('client', () => far);
  const far: Duplex = end('server', () => near);
  const accepted = new Promise<tls.TLSSocket>((resolve) => server.once('secureConnection', resolve));
  server.emit('connection', far);
  const client = tls.connect({ socket: near, ca: TLS.ca, servername: 'localhost', ...options });
  client.on('keylog', (line) => lines.push(String(line)));

  async function say(from: Side, text: string) {
    const [sender, receiver] = from === 'client' ? [client, await accepted] : [await accepted, client];
    let left = Buffer.byteLength(text);
    sender.write(text);
    for await (const [bytes] of on(receiver, 'data')) if ((left -= bytes.length) === 0) return;
  }
  return {
    steps,
    lines,
    client,
    accepted,
    say,
    async call(path: string, status = 200) {
      await say('client', request(`GET ${path}`));
      await say('server', response(status));
    },
    /** Sends close_notify. */
    async notify(from: Side) {
      const [sender, receiver] = from === 'client' ? [client, await accepted] : [await accepted, client];
      receiver.allowHalfOpen = true;
      sender.end();
      await once(receiver.resume(), 'end');
    },
  };
}

/** GET /a is answered 200, and GET /b 404. */
export async function twoCalls(options: tls.ConnectionOptions = {}, server = tlsServer({ ciphers: options.ciphers })) {
  const line = dial(server, options);
  await line.call('/a');
  await line.call('/b', 404);
  return line;
}
