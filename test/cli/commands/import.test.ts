import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { Conversation, get, merged, START } from '../../observe/capture/support/conversation.js';
import { captured, pcap, pcapOf } from '../../observe/capture/support/files.js';
import { storyOf } from '../../observe/capture/support/importing.js';
import { LINKS } from '../../observe/capture/support/packets.js';
import { CLI, runCli, startCli, startNode } from '../../support/cli.js';
import { readDb, tempDb, tempDir } from '../../support/recording.js';

const FILE_HEADER_BYTES = 24;
const ONE = new Conversation().open().exchange().close('client').packets;

function storiesIn(db: string) {
  const { list, show } = readDb(db);
  return list()
    .reverse()
    .map(({ id }) => storyOf(show(id)));
}

function saved(content: Uint8Array | string) {
  const file = join(tempDir(), 'in.pcap');
  writeFileSync(file, content);
  return file;
}

async function importing(file: string, ...flags: string[]) {
  const db = tempDb();
  return { db, ...(await runCli(['import', file, '--db', db, ...flags])) };
}

describe.concurrent('conntrace import', () => {
  // One run of a node:http server on loopback, recorded by `tcpdump -i any` and by `tcpdump -i lo` in nanoseconds.
  test.for(['any.pcap', 'lo.pcapng.gz'])('explains the recorded %s, and sums it up', async (name) => {
    const file = fileURLToPath(new URL(`../../observe/capture/recorded/${name}`, import.meta.url));
    const { code, stdout, stderr, db } = await importing(file);
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(storiesIn(db)).toEqual([
      'GET / 200, GET /chunked 200, GET /missing 404; client_closed by client fin',
      'GET / 200; keep_alive_timeout by server fin',
      'GET / 200; request_connection_close by server fin',
      'GET /cut 200; server_aborted by server rst',
      'GET /hang ?; open awaiting_response',
      'connect_failed by server rst',
    ]);
    expect(stdout).toMatch(/^Imported 6 connections and 7 requests from \d+ packets/);
    expect(stdout).toMatch(/^ +1 +keep_alive_timeout +idle timeout$/m);
    expect(stdout).toMatch(/^ +1 +open +still open when the capture ended$/m);
    expect(stdout).toContain(`conntrace doctor --db ${db}\n`);
  });

  test('a file imported again, gzipped from standard input, is there once and is not live', async () => {
    const bytes = pcapOf(merged(new Conversation().open().exchange().wait(99).ack('client')));
    const { db } = await importing(saved(bytes), '--max-age', '1h');
    expect(await runCli(['import', '-', '--db', db], { input: gzipSync(bytes) })).toMatchObject({ code: 0 });
    expect(readDb(db).list()).toMatchObject([{ requests: 1, close: null, asOf: new Date(START + 105).toISOString() }]);
  });

  test.for([
    ['pcap', pcapOf(ONE).subarray(0, -10)],
    ['gzip', gzipSync(pcapOf(ONE)).subarray(0, -8)],
  ])('a %s file that is cut off imports what it has, with a warning', async ([, bytes]) => {
    const { code, stderr, db } = await importing(saved(bytes));
    expect(code).toBe(0);
    expect(stderr).toMatch(/^conntrace: warning: .*in\.pcap is cut off/);
    expect(storiesIn(db)).toEqual(['GET / 200; client_closed by client fin']);
  });

  test('a damaged file fails, and keeps what came before the damage', async () => {
    const { code, stderr, db } = await importing(saved(Buffer.concat([pcapOf(ONE), Buffer.alloc(16, 0xff)])));
    expect(code).toBe(1);
    expect(stderr).toContain('a packet claims 4,294,967,295 bytes');
    expect(storiesIn(db)).toEqual(['GET / 200; client_closed by client fin']);
  });

  test.for([
    ['the -w option is missing', () => saved('04:05:06.1 IP 192.0.2.1.50000 > 192.0.2.2.80: Flags [S], seq 1\n')],
    ['there is no such file', () => join(tempDir(), 'missing.pcap')],
    ['it is a directory', tempDir],
  ])('says "%s", and makes no store', async ([message, file]) => {
    const { code, stdout, stderr, db } = await importing(file());
    expect({ code, stdout, made: existsSync(db) }).toEqual({ code: 1, stdout: '', made: false });
    expect(stderr).toMatch(new RegExp(`^conntrace: .*${message}.*\n$`));
  });

  test('an empty pipe, as a tcpdump that could not start leaves it, is an error', async () => {
    const { code, stderr } = await importing('-');
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('Standard input is empty') });
  });

  test('says what a capture could not show', async () => {
    const short = pcap(captured(ONE, LINKS.Ethernet, 96));
    const { stdout, stderr } = await importing(saved(Buffer.concat([short, pcap(captured(ONE), { linkType: 147 })])));
    expect(stderr).toContain('The snap length cut 2 packets short');
    expect(stdout).toContain('9  link type 147: may hold TCP');
  });

  test('says so when the capture does not fit in --max-size', async () => {
    const talks = Array.from({ length: 1500 }, (_, n) =>
      new Conversation({ port: 20_000 + n, time: START + n }).exchange(`/${'x'.repeat(900)}`).reset('client'),
    );
    const { code, stderr } = await importing(saved(pcapOf(merged(...talks))), '--max-size', '1MB');
    expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringContaining('did not fit in 1 MB') });
  });

  test('live input shows as it comes, and Ctrl-C keeps what tcpdump writes on its way out', async () => {
    const db = tempDb();
    const talk = new Conversation({ time: Date.now() }).open().send('client', get('/first'));
    const { child, exited } = startCli(['import', '-', '--db', db]);
    child.stdin.write(pcapOf(talk.packets.splice(0)));
    await readDb(db).waiting('awaiting_response');

    const last = pcapOf(talk.reset('server').packets).subarray(FILE_HEADER_BYTES);
    child.kill('SIGINT');
    child.stdin.write(last);
    expect(await exited).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('1 connection') });
    expect(storiesIn(db)).toEqual(['GET /first ?; server_aborted by server rst']);
  });

  test('with --dashboard, the page outlives the import until Ctrl-C', async () => {
    const { said, stop } = startCli(['import', saved(pcapOf(ONE)), '--dashboard', '0']);
    const [url] = await said(/http:\S+/);
    await said(/stays up until Ctrl-C/);
    expect(await (await fetch(new URL('api/connections', url))).text()).toContain('client_closed');
    expect(await stop('SIGINT')).toMatchObject({ code: 0 });
  });

  test('shows progress on a terminal, and wipes it at the end', async () => {
    const terminal = 'data:text/javascript,process.stderr.isTTY = true';
    const { child, said, exited } = startNode(['--import', terminal, CLI, 'import', '-']);
    child.stdin.write(pcapOf(ONE));
    await said(/Read \d+ bytes: 9 packets, 1 connection closed/);
    child.stdin.end();
    expect((await exited).stderr.endsWith('\r\x1b[K')).toBe(true);
  });
});
