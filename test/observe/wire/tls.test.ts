import { once } from 'node:events';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import { beforeAll, expect, test } from 'vitest';
import { answer, client, clientCloses, everySplit, server, serverCloses, watch } from './script.js';

const record = (type: number, body: Buffer) =>
  Buffer.concat([Buffer.of(type, 3, 3, body.length >> 8, body.length), body]);
const OFFER = { sni: 'example.test', alpn: 'h2,http/1.1' };

/** Node's own ClientHello, written to no socket. */
let hello: Buffer;
beforeAll(async () => {
  const socket: Duplex = new Duplex({ read() {}, write: (bytes) => void socket.emit('written', bytes) });
  const written = once(socket, 'written');
  const secure = tls.connect({ socket, servername: OFFER.sni, ALPNProtocols: OFFER.alpn.split(',') });
  [hello] = await written;
  secure.destroy();
});

test('reads a ClientHello wherever the packets are cut', () => {
  for (const split of everySplit([client(hello)])) {
    expect(watch(split)).toMatchObject({ state: 'tls_handshake', record: { protocol: 'tls', tls: OFFER } });
  }
});

test('reads a ClientHello that spans records', () => {
  const parts = [hello.subarray(5, 7), hello.subarray(7, 100), hello.subarray(100)];
  expect(watch([client(...parts.map((part) => record(22, part)))]).record.tls).toEqual(OFFER);
});

test('says why a handshake ended, as far as that shows', () => {
  expect(watch([client(hello), answer(400), ...clientCloses]).cause).toBe('tls_on_plain_port');
  expect(watch([client(hello), server('welcome\r\n'), ...clientCloses]).cause).toBe('tls_on_plain_port?');
  expect(watch([client(hello), ...serverCloses]).cause).toBe('tls_handshake_failed');
  expect(watch([client(hello), server.gap(3000), ...serverCloses]).cause).toBe('server_closed');
});

test('counts a closing alert as bytes, but not as the end of the silence', () => {
  const [data, alert] = [record(23, Buffer.alloc(50)), record(23, Buffer.alloc(19))];
  const closed = watch([client(data), 5000, server(alert), client(alert), ...serverCloses], 'joined').record;
  expect(closed).toMatchObject({ bytesToServer: 79, bytesToClient: 24, ending: { silenceMs: 5000 } });
  const pinged = watch([server(alert), 5000, client(data), 700, ...serverCloses], 'joined').record;
  expect(pinged).toMatchObject({ bytesToClient: 24, ending: { silenceMs: 700 } });
});
