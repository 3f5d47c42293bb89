// Compressed and rotated files through the command, with the real zstd, xz, bzip2 and lz4.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test, vi } from 'vitest';
import { CaptureInput } from '../../src/observe/capture/input.js';
import { Conversation } from '../observe/capture/support/conversation.js';
import { pcapOf } from '../observe/capture/support/files.js';
import { storyOf } from '../observe/capture/support/importing.js';
import { runCli } from '../support/cli.js';
import { readDb, tempDb, tempDir } from '../support/recording.js';

const BYTES = Buffer.from(createHash('shake256', { outputLength: 200_000 }).digest('hex'));
/** In small blocks, so that half of a file holds some whole ones. */
const FLAGS = { zstd: [], xz: ['-0'], bzip2: ['-1'], lz4: ['-B4'] };
const packed = (program: string, input: Buffer) =>
  execFileSync(program, ['-c', ...FLAGS[program]], { input, stdio: 'pipe' });

function saved(bytes: Buffer, name = 'in', folder = tempDir()) {
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

async function read(bytes: Buffer) {
  const input = new CaptureInput(saved(bytes));
  const chunks = [];
  for await (const chunk of input.chunks()) chunks.push(chunk);
  input.close();
  return { bytes: Buffer.concat(chunks), cutOff: input.cutOff };
}

const children = () => readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8');

describe.each(Object.keys(FLAGS))('%s', (program) => {
  test('is read whole, also where two files were joined', async () => {
    const file = packed(program, BYTES);
    const { bytes, cutOff } = await read(Buffer.concat([file, file]));
    expect([bytes.equals(Buffer.concat([BYTES, BYTES])), cutOff]).toEqual([true, false]);
  });

  test('that is cut off gives what it has, and says so', async () => {
    const file = packed(program, BYTES);
    const { bytes, cutOff } = await read(file.subarray(0, file.length >> 1));
    expect([bytes.length > 50_000, bytes.equals(BYTES.subarray(0, bytes.length)), cutOff]).toEqual([true, true, true]);
  });

  test('that is damaged is an error', async () => {
    await expect(read(packed(program, BYTES).fill(0, 9000, 9100))).rejects.toThrow(`in is a damaged ${program} file: `);
  });

  test('that is closed early leaves no process', async () => {
    const input = new CaptureInput(saved(packed(program, Buffer.concat([BYTES, Buffer.alloc(2_000_000)]))));
    const before = children();
    await input.head(({ length }) => length > 0);
    expect(children()).not.toBe(before);
    input.close();
    await vi.waitUntil(() => children() === before, 20_000);
  });
});

const talk = new Conversation().open();
const PARTS = ['/a', '/b', '/c', '/d'].map((path) => pcapOf(talk.exchange(path).packets.splice(0)));

function storiesIn(db: string) {
  const { list, show } = readDb(db);
  return list().map(({ id, service }) => `${service}: ${storyOf(show(id))}`);
}

describe.concurrent('conntrace import', () => {
  test('reads compressed standard input', async () => {
    const db = tempDb();
    expect(await runCli(['import', '-', '--db', db], { input: packed('xz', PARTS[0]) })).toMatchObject({ code: 0 });
    expect(storiesIn(db)).toEqual(['capture: GET /a 200; open idle_keep_alive']);
  });

  test('says what to install', async () => {
    const { code, stderr } = await runCli(['import', saved(packed('xz', PARTS[0]))], { env: { PATH: tempDir() } });
    expect({ code, stderr }).toEqual({ code: 1, stderr: expect.stringContaining('Install it: apt install xz-utils') });
  });

  test('takes a set as a running tcpdump leaves it, with a file twice, and again without adding to it', async () => {
    const [cwd, db] = [tempDir(), tempDb()];
    const files = {
      'c.pcap4': Buffer.alloc(0),
      'c.pcap3': PARTS[3],
      'c.pcap2.gz': gzipSync(PARTS[2]),
      'c.pcap2': PARTS[2],
      'c.pcap1.lz4': packed('lz4', PARTS[1]),
      'c.pcap.zst': packed('zstd', PARTS[0]),
    };
    for (const [name, bytes] of Object.entries(files)) saved(bytes, name, cwd);
    for (let round = 0; round < 2; round++) {
      expect(await runCli(['import', ...Object.keys(files), '--db', db], { cwd })).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/^Imported 1 connection and 4 requests from 15 packets in 4 files/),
        stderr:
          'Passing over c.pcap4, which holds no packets.\nPassing over c.pcap2, whose packets are in c.pcap2.gz.\n',
      });
      expect(storiesIn(db)).toEqual(['c.pcap: GET /a 200, GET /b 200, GET /c 200, GET /d 200; open idle_keep_alive']);
    }
  });

  test('goes on past a damaged file and a missing one, and names both', async () => {
    const [cwd, db] = [tempDir(), tempDb()];
    const parts = [Buffer.concat([PARTS[0], Buffer.alloc(16, 0xff)]), PARTS[1], undefined, PARTS[3]];
    for (const [n, bytes] of parts.entries()) if (bytes) saved(bytes, `c.pcap${n}`, cwd);
    const { code, stderr } = await runCli(['import', 'c.pcap0', 'c.pcap1', 'c.pcap3', '--db', db], { cwd });
    expect(code).toBe(1);
    expect(stderr).toMatch(/c\.pcap0 is damaged at byte[^]*A file is missing between c\.pcap1 and c\.pcap3/);
    expect(storiesIn(db)).toEqual(['c.pcap: GET /a 200, GET /b 200, GET /d 200; gap; open idle_keep_alive']);
  });
});
