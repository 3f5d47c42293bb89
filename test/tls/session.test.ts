import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { KeyLog } from '../../src/tls/index.js';
import { MAX_EARLY_BYTES } from '../../src/tls/session.js';
import { client, head, request, server, serverCloses, watch, type Step } from '../observe/wire/script.js';
import { closeFrame, SWITCHING, UPGRADE } from '../support/websocket.js';
import { dial, keysOf, tlsServer, twoCalls, type Sent } from './converse.js';

const BOTH = ['GET /a 200', 'GET /b 404'];
const read = (steps: readonly Step[], lines: string[]) => watch(steps, 'established', keysOf(lines));
const byteByByte = (steps: Sent[]) =>
  steps.flatMap(({ from, bytes }) => [...bytes].map((byte) => ({ from, bytes: Buffer.of(byte) })));

test.each([
  'TLS_AES_128_GCM_SHA256',
  'TLS_AES_256_GCM_SHA384',
  'TLS_CHACHA20_POLY1305_SHA256',
  'TLS_AES_128_CCM_SHA256',
  'TLS_AES_128_CCM_8_SHA256',
  'ECDHE-ECDSA-AES128-GCM-SHA256',
  'ECDHE-ECDSA-AES256-GCM-SHA384',
  'ECDHE-ECDSA-CHACHA20-POLY1305',
  'ECDHE-ECDSA-AES256-CCM',
  'ECDHE-ECDSA-AES128-CCM8',
  'ECDHE-ECDSA-ARIA256-GCM-SHA384',
])('decrypts %s, and names it as OpenSSL does', async (suite) => {
  const maxVersion = suite.startsWith('TLS_') ? 'TLSv1.3' : 'TLSv1.2';
  // Newer OpenSSLs allow a tag of 8 bytes only at the lowest level.
  const {
    steps,
    lines,
    client: socket,
  } = await twoCalls({ ciphers: `${suite}:${maxVersion === 'TLSv1.3' ? 'DEFAULT:' : ''}@SECLEVEL=0`, maxVersion });
  expect(read(steps, lines)).toMatchObject({
    calls: BOTH,
    state: 'idle_keep_alive',
    record: { protocol: 'http/1.1', tls: { cipher: socket.getCipher().standardName, decryption: 'decrypted' } },
  });
});

describe.each(['TLSv1.3', 'TLSv1.2'] as const)('%s', (maxVersion) => {
  test('reads the same a byte at a time, and behind a PROXY header', async () => {
    const { steps, lines } = await twoCalls({ maxVersion });
    expect(read(byteByByte(steps), lines).record).toEqual(read(steps, lines).record);
    expect(read([client('PROXY UNKNOWN\r\n'), ...steps], lines).calls).toEqual(BOTH);
  });

  test("is decrypted without TCP's handshake, but not without its own", async () => {
    const { steps, lines } = await twoCalls({ maxVersion });
    expect(watch(steps, 'joined', keysOf(lines)).calls).toEqual(BOTH);
    for (const late of [steps.slice(1), [server('the end of a record'), ...steps.slice(-2)]])
      expect(watch(late, 'joined', keysOf(lines))).toMatchObject({ calls: [], decryption: 'no_handshake' });
  });

  test('decrypts a resumed session', async () => {
    const remembers = tlsServer();
    const first = dial(remembers, { maxVersion });
    const [session] = await once(first.client.resume(), 'session');
    const { steps, lines } = await twoCalls({ maxVersion, session }, remembers);
    expect(read(first.steps, first.lines).record.tls).toMatchObject({ resumed: false });
    expect(read(steps, lines)).toMatchObject({ calls: BOTH, record: { tls: { resumed: true } } });
  });

  test('without its key, or with a wrong one, looks as it does to the tap', async () => {
    const { steps, lines } = await twoCalls({ maxVersion });
    const script = [...steps, 5000, ...serverCloses];
    const wrong = lines.map((line) => line.replace(/\w{8}\n/, '00000000\n'));
    const others = (await twoCalls({ maxVersion })).lines;
    const { record } = watch(script);
    expect(record).toMatchObject({ protocol: 'tls', requests: 0, ending: { cause: 'server_closed' } });
    expect(watch(script, 'established', new KeyLog())).toMatchObject({ record, decryption: 'no_key' });
    expect(read(script, others).record).toEqual({ ...record, tls: { ...record.tls, decryption: 'no_key' } });
    expect(read(script, wrong).record).toEqual({ ...record, tls: { ...record.tls, decryption: 'wrong_key' } });
  });

  test('keeps what came before a gap or a damaged record, and fails no request for it', async () => {
    const { steps, lines } = await twoCalls({ maxVersion });
    const { bytes } = steps.at(-1)!;
    const flipped = Buffer.from(bytes.map((byte, at) => (at === 20 ? byte ^ 1 : byte)));
    const ends = [
      ['gap', server.gap(bytes.length)],
      ['damaged', server(flipped)],
      ['damaged', server('no record')],
    ] as const;
    for (const [decryption, end] of ends) {
      const watched = read([...steps.slice(0, -1), end, server(bytes), ...serverCloses], lines);
      expect(watched).toMatchObject({ decryption, calls: ['GET /a 200', 'GET /b null'], cause: 'server_closed' });
      expect(watched.exchanges[1]).toMatchObject({ incomplete: true });
    }
  });

  test('takes the first close_notify for the close, whoever sends the first FIN', async () => {
    const line = await twoCalls({ maxVersion });
    const talk = line.steps.splice(0);
    await line.notify('client');
    expect(read([...talk, 5000, ...line.steps], line.lines).state).toBe('half_closed');
    expect(read([...talk, 5000, ...line.steps, ...serverCloses], line.lines).record).toMatchObject({
      tls: { closeNotify: 'client' },
      ending: { cause: 'client_closed', by: 'client', silenceMs: 5000 },
    });
  });

  test('ends a body without a length at close_notify, and counts one of many records', async () => {
    const line = dial(tlsServer(), { maxVersion });
    await line.say('client', request('GET /'));
    await line.say('server', head(200) + 'x'.repeat(40_000));
    await line.notify('server');
    const { exchanges, cause } = read([...line.steps, client.reset], line.lines);
    expect([exchanges[0], cause]).toMatchObject([{ responseBytes: 40_000, endedAt: 1e6 }, 'response_not_delimited']);
  });
});

test('follows a HelloRetryRequest', async () => {
  const { steps, lines } = await twoCalls({ ecdhCurve: 'X25519:P-384' }, tlsServer({ ecdhCurve: 'P-384' }));
  expect(steps[1].bytes.toString('hex', 11, 15)).toBe('cf21ad74');
  expect(read(steps, lines).calls).toEqual(BOTH);
});

test('follows a renegotiation, as far as there are keys', async () => {
  const line = dial(tlsServer(), { maxVersion: 'TLSv1.2' });
  await line.call('/a');
  await new Promise((resolve) => line.client.renegotiate({}, resolve));
  await line.call('/b', 404);
  expect(line.lines).toHaveLength(2);
  expect(read(line.steps, line.lines)).toMatchObject({ calls: BOTH, decryption: 'decrypted' });
  expect(read(line.steps, line.lines.slice(0, 1))).toMatchObject({ calls: ['GET /a 200'], decryption: 'rekeyed' });
});

test('says that a CBC suite is not read', async () => {
  const { steps, lines } = await twoCalls({ ciphers: 'ECDHE-ECDSA-AES128-SHA256', maxVersion: 'TLSv1.2' });
  expect(read(steps, lines)).toMatchObject({ calls: [], state: 'upgraded', decryption: 'unsupported' });
});

test("reads the server's choice of protocol, and a WebSocket's close", async () => {
  const line = dial(tlsServer({ ALPNProtocols: ['http/1.1'] }), { ALPNProtocols: ['h2', 'http/1.1'] });
  await line.say('client', UPGRADE);
  await line.say('server', SWITCHING);
  (await line.accepted).write(closeFrame('server', 1009));
  await once(line.client, 'data');
  expect(read([...line.steps, ...serverCloses], line.lines).record).toMatchObject({
    tls: { alpn: 'http/1.1' },
    websocket: { server: { closeCode: 1009 } },
  });
});

test('holds only so much early data', () => {
  const offer = client(
    Buffer.from(`160301003301 00002f 0303${'00'.repeat(32)}00 00021301 0100 0004002a0000`.replaceAll(' ', ''), 'hex'),
  );
  const record = client(Buffer.from('1703033f80', 'hex'), Buffer.alloc(0x3f80));
  const sent = (count: number) => watch([offer, ...Array(count).fill(record)], 'established', new KeyLog()).decryption;
  expect([sent(MAX_EARLY_BYTES / 0x4000 - 1), sent(MAX_EARLY_BYTES / 0x4000)]).toEqual([undefined, 'too_early']);
});
