// What the demo's clients do. All of it is real traffic, and nothing here tells the recorder what to make of it.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectTls } from 'node:tls';
import type { DemoClient } from './client.js';

/** `patient` waits an hour for anything, `hasty` a second or so, and `proxy` stands in front of `patient`. */
export type ServerName = 'patient' | 'hasty' | 'proxy';

export interface Stage {
  connect(server: ServerName, allowHalfOpen?: boolean): Promise<DemoClient>;
}

type Scene = (stage: Stage) => Promise<unknown>;

const times = (count: number, scene: (stage: Stage, index: number) => Promise<unknown>): Scene[] =>
  Array.from({ length: count }, (_, index) => (stage: Stage) => scene(stage, index));

/** The same handler ends the same response, and only the status differs. Resolves with the two clients. */
export async function puzzle(stage: Stage): Promise<{ kept: DemoClient; dropped: DemoClient }> {
  const [kept, dropped] = [await stage.connect('patient'), await stage.connect('patient')];
  await Promise.all([kept.get('/status/200'), dropped.get('/status/400')]);
  await dropped.untilClosed();
  return { kept, dropped };
}

const ORDINARY: Scene[] = [
  ...times(24, async (stage, index) => {
    await sleep(index * 40);
    const client = await stage.connect('hasty');
    for (let count = 0; count <= index % 4; count++) {
      await client.get(`/orders?page=${count + 1}`);
      await sleep(20 + ((index * 37) % 120));
    }
    // The others leave it to the server's keep-alive timeout.
    if (index % 2 === 0) client.socket.end();
    await client.untilClosed();
  }),
  ...times(2, async (stage) => (await stage.connect('hasty')).get('/orders', 'Connection: close')),
  async (stage) => {
    const client = await stage.connect('hasty');
    client.socket.write('GET /orders HTTP/1.0\r\n\r\n');
    await client.untilClosed();
  },
  ...times(3, async (stage) => {
    const client = await stage.connect('hasty');
    while (client.socket.writable) await client.get('/status/200');
  }),
  async (stage) => (await stage.connect('hasty')).untilClosed(),
];

const TROUBLE: Scene[] = [
  // A pool that does not notice the server's idle timeout, and sends on the closed connection.
  ...times(3, async (stage) => {
    const client = await stage.connect('hasty', true);
    await client.get('/orders');
    await client.untilClosed();
    client.send('GET /orders').socket.end();
  }),
  async (stage) => {
    const client = await stage.connect('patient', true);
    await client.get('/legacy');
    await client.untilClosed();
    client.send('GET /orders').socket.end();
  },
  async (stage) => (await stage.connect('patient')).get('/orders', `Cookie: session=${'x'.repeat(20_000)}`),
  async (stage) => {
    const client = await stage.connect('patient');
    client.send('POST /avatar', `Content-Length: ${8 * 2 ** 20}`).socket.write(Buffer.alloc(8 * 2 ** 20));
    await client.untilClosed();
  },
  async (stage) => {
    const secure = connectTls({ socket: (await stage.connect('patient')).socket });
    await new Promise((resolve) => secure.on('error', resolve).on('close', resolve));
    secure.destroy();
  },
  // A 502, whose cause is on another connection.
  async (stage) => {
    const client = await stage.connect('proxy');
    await client.get('/orders');
    await sleep(500);
    await client.send('POST /checkout', 'Content-Length: 0').answer();
    client.socket.end();
  },
  async (stage) => (await stage.connect('patient')).send('GET /crash').untilClosed(),
  async (stage) => {
    const client = await stage.connect('patient');
    await client.get('/events');
    await sleep(300);
    client.socket.resetAndDestroy();
  },
  async (stage) => {
    const client = await stage.connect('hasty');
    client.socket.write('GET /orders HTTP/1.1\r\nHost: de');
    await client.untilClosed();
  },
  async (stage) => (await stage.connect('patient')).get('/orders', 'No colon in this header'),
];

/** Each leaves a connection open, for a reason of its own. */
const LINGERING: Scene[] = [
  async (stage) => (await stage.connect('patient')).send('GET /report'),
  async (stage) => (await stage.connect('patient')).get('/events'),
  async (stage) => (await stage.connect('patient')).send('GET /download'),
  async (stage) => (await stage.connect('patient')).send('POST /upload', 'Content-Length: 200').socket.write('ab'),
];

export const SCENES: readonly Scene[] = [...ORDINARY, ...TROUBLE, ...LINGERING];
