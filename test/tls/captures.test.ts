// Real programs' TLS, through the command.
import { appendFileSync, readdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { diagnose } from '../../src/doctor/diagnose.js';
import { Importer, KeyFile } from '../../src/observe/capture/index.js';
import { MAX_KEY_LOG_BYTES } from '../../src/observe/capture/key-file.js';
import { runCli, startCli } from '../support/cli.js';
import { readDb, startRecording, tempDir, type Recording } from '../support/recording.js';
import { TLS } from '../support/tls.js';
import { keysOf } from './converse.js';

const file = (name: string) => fileURLToPath(new URL(`captures/${name}`, import.meta.url));
const TSHARK = JSON.parse(readFileSync(file('tshark.json'), 'utf8'));
const KEYS = ['curl-nginx.keys', 'openssl-nginx.keys'].map((name) => readFileSync(file(name), 'utf8')).join('');

function keyLog(text: string | Buffer) {
  const path = join(tempDir(), 'keys.log');
  writeFileSync(path, text);
  return path;
}

test('reads what tshark reads, and stores no key', async () => {
  const cwd = tempDir();
  const { stdout, stderr } = await runCli(['import', ...Object.keys(TSHARK).map(file), '--keylog', keyLog(KEYS)], {
    cwd,
  });
  expect(stderr).toBe('');
  expect(stdout).toMatch(/Decrypted \d+ of \d+ TLS connections\.\n +1 {2}not decrypted: only TLS 1\.3 and/);

  const expected = structuredClone(TSHARK);
  // tshark also reads CBC, and it shows early data that the server refused.
  Object.assign(expected['curl-nginx.pcap'].at(-1), { requests: [], statuses: [], closeNotify: null });
  for (const refused of expected['openssl-nginx.pcap'].slice(4, 6)) refused.requests.shift();
  const db = readDb(join(cwd, 'conntrace.db'));
  const found = db
    .list()
    .toReversed()
    .map(({ id }) => {
      const { client, exchanges, tls } = db.show(id);
      return {
        clientPort: client.port,
        requests: exchanges.map(({ method, path }) => `${method} ${path}`),
        statuses: exchanges.map(({ status }) => status),
        closeNotify: tls?.closeNotify ?? null,
      };
    });
  const byPort = (a: { clientPort: number }, b: { clientPort: number }) => a.clientPort - b.clientPort;
  expect(found.sort(byPort)).toEqual((Object.values(expected).flat() as typeof found).sort(byPort));

  const stored = Buffer.concat(readdirSync(cwd).map((name) => readFileSync(join(cwd, name))));
  const secrets = KEYS.match(/\w{64,}/g)!;
  expect(secrets.filter((hex) => stored.includes(hex) || stored.includes(Buffer.from(hex, 'hex')))).toEqual([]);
});

/** Imports a capture in pieces, and stores what it has after each. */
async function importInto({ recorder }: Recording, name: string, keys: string, pieceBytes = Infinity) {
  const importer = new Importer(recorder, name, undefined, keysOf([keys]));
  const bytes = readFileSync(file(name));
  for (let at = 0; at < bytes.length; at += pieceBytes) {
    importer.push(bytes.subarray(at, at + pieceBytes));
    await recorder.flush();
  }
  importer.close();
  await recorder.flush();
}

test.each([Infinity, 2000])(
  'a second import adds the requests if it has keys, and takes none away if not (%d)',
  async (pieceBytes) => {
    const recording = await startRecording({ maxAge: -1 }, { lossless: true });
    const counts: number[][] = [];
    for (const keys of ['', KEYS, '']) {
      await importInto(recording, 'curl-nginx.pcap', keys, pieceBytes);
      const requests = recording.query((store) => store.requests({}, { limit: 100 }));
      counts.push([recording.list().filter(({ close }) => close).length, requests.length]);
    }
    await recording.stop();
    expect(counts).toEqual([
      [9, 0],
      [9, 13],
      [9, 13],
    ]);
  },
);

test('explains an alert that was encrypted, also without the key that a refusing server never logs', async () => {
  const lines = readFileSync(file('refused.keys'), 'utf8').split('\n');
  for (const kept of [lines, lines.filter((line) => !line.startsWith('CLIENT_TRAFFIC'))]) {
    const recording = await startRecording({ maxAge: -1 }, { lossless: true });
    await importInto(recording, 'refused.pcap', kept.join('\n'));
    await recording.stop();
    expect(recording.query((store) => diagnose(store).findings)).toMatchObject([
      { rule: 'tls_rejected', summary: expect.stringContaining("the server's alert certificate_required") },
    ]);
  }
});

test('reads a key log that is written while the capture is piped in', async () => {
  const path = join(tempDir(), 'keys.log');
  const cli = startCli(['import', '-', '--keylog', path]);
  const [first, second] = ['curl-nginx', 'openssl-nginx'].map((name) => readFileSync(file(`${name}.pcap`)));
  const db = readDb(join(cli.cwd, 'conntrace.db'));
  const half = KEYS.indexOf('\n', readFileSync(file('curl-nginx.keys')).length) + 30;
  writeFileSync(path, KEYS.slice(0, half));
  cli.child.stdin.write(first);
  await db.closed(TSHARK['curl-nginx.pcap'].at(-1).clientPort);
  appendFileSync(path, KEYS.slice(half));
  cli.child.stdin.end(second.subarray(24));
  expect(await cli.exited).toMatchObject({ stdout: expect.stringContaining('Decrypted 15 of 16 TLS'), code: 0 });
});

test.each([
  ['', 'is empty'],
  [TLS.server.key, 'is a certificate or a private key'],
  [KEYS.match(/^[A-Z].{120}/m)![0], 'holds no whole key: line 1 is cut short'],
  ['hunter2\n', 'holds no line such as'],
])('refuses a file without keys, and quotes none of it (%#)', async (text, reason) => {
  const { message } = await KeyFile.open(keyLog(text), false).catch((error) => error);
  expect(message).toContain(reason);
  expect(message).not.toMatch(/hunter2|[\da-f]{16}/);
});

test('refuses a key log that is missing or too large, unless it is yet to be written', async () => {
  const path = keyLog(KEYS);
  truncateSync(path, MAX_KEY_LOG_BYTES + 1);
  await expect(KeyFile.open(path, false)).rejects.toThrow('is larger than 256 MB');
  await expect(KeyFile.open(`${path}.1`, false)).rejects.toThrow('there is no such file');
  expect((await KeyFile.open(`${path}.1`, true)).warnings()).toEqual([expect.stringContaining('never came to exist')]);
});
