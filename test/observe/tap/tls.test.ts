import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { afterAll, beforeAll, describe, test } from 'vitest';
import { listenOnLoopback } from '../../support/raw-client.js';
import { startTapping, to, type Tapping } from '../../support/tap.js';
import { TLS } from '../../support/tls.js';

let tapping: Tapping;
beforeAll(async () => void (tapping = await startTapping()));
afterAll(() => tapping.stop());

async function connect(options: tls.ConnectionOptions, serverOptions: tls.TlsOptions = {}) {
  const server = tls.createServer({ ...TLS.server, ALPNProtocols: ['http/1.1'], ...serverOptions });
  server.once('connection', () => server.close());
  const upstream = await listenOnLoopback(server);
  const port = await tapping.tap(upstream);
  const socket = tls.connect({ host: '127.0.0.1', port, servername: 'localhost', ca: TLS.ca, ...options });
  return { server, socket: socket.on('error', () => {}).resume(), match: to(upstream) };
}

describe.concurrent('TLS through the tap', () => {
  // TLS 1.3 encrypts the server's choice, so all that is known is the offer.
  test.for([
    ['TLSv1.2', 'http/1.1'],
    ['TLSv1.3', 'h2,http/1.1'],
  ] as const)('%s shows its handshake, and the silence before its close', async ([version, alpn], { expect }) => {
    const { server, socket, match } = await connect({ maxVersion: version, ALPNProtocols: ['h2', 'http/1.1'] });
    const [accepted] = await once(server, 'secureConnection');
    accepted.resume().write('hello');
    await once(socket, 'data');
    await sleep(300);
    accepted.end();

    const { protocol, tls: info, close, events } = await tapping.closed(match);
    expect([protocol, info]).toEqual([
      'tls',
      {
        version,
        cipher: expect.stringMatching(/^TLS_.*_GCM_/),
        resumed: false,
        alpn,
        sni: 'localhost',
        handshakeMs: expect.any(Number),
      },
    ]);
    expect(events.map(({ type }) => type)).toContain('tls');
    expect(close).toMatchObject({ cause: 'server_closed', by: 'server', state: 'upgraded' });
    expect(close!.explanation).toMatch(/ (\d{3} ms|[\d.]+ s) after the last byte/);
  });

  test('a server’s alert is named', async ({ expect }) => {
    const { match } = await connect({ maxVersion: 'TLSv1.2' }, { minVersion: 'TLSv1.3' });
    const { close } = await tapping.closed(match);
    expect(close).toMatchObject({ cause: 'tls_handshake_failed', inferred: false });
    expect(close!.explanation).toContain("no version of TLS in common (the server's alert protocol_version)");
  });
});
