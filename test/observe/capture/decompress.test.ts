import { createHash } from 'node:crypto';
import { constants, gunzipSync, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { decompressed } from '../../../src/observe/capture/decompress.js';
import { cut } from './support/files.js';

const TEXT = createHash('shake256', { outputLength: 100_000 }).digest('hex');
const ZIPPED = gzipSync(TEXT);

async function unzip(file: Buffer, sizes = [1, 50_000]) {
  async function* chunks() {
    yield* cut(file, sizes);
  }
  const result = { name: 'in.gz', signal: new AbortController().signal, text: '', cutOff: false, largest: 0 };
  for await (const chunk of decompressed(chunks(), result)) {
    result.text += chunk.toString('latin1');
    result.largest = Math.max(result.largest, chunk.length);
  }
  return result;
}

test.each([
  ['plain bytes', Buffer.from(TEXT), TEXT],
  ['no bytes', Buffer.alloc(0), ''],
  ['gzip', ZIPPED, TEXT],
  ['two gzip files joined', Buffer.concat([ZIPPED, ZIPPED]), TEXT + TEXT],
  ['gzip with zeros after it', Buffer.concat([ZIPPED, Buffer.alloc(200_000)]), TEXT],
])('%s come out whole', async (_, file, text) => {
  expect(await unzip(file)).toMatchObject({ text, cutOff: false });
});

test.each([5, 40_000, ZIPPED.length - 4])('gzip that is cut off at byte %i gives all that it holds', async (length) => {
  const file = ZIPPED.subarray(0, length);
  const text = gunzipSync(file, { finishFlush: constants.Z_SYNC_FLUSH }).toString();
  expect(await unzip(file)).toMatchObject({ text, cutOff: true });
});

test.each([3, 10, 60_000])('gzip that is damaged at byte %i is an error that says so', async (at) => {
  await expect(unzip(Buffer.from(ZIPPED).fill(0xff, at, at + 4))).rejects.toThrow('in.gz is a damaged gzip file: ');
});

test('what expands a thousand times comes in small pieces', async () => {
  const { text, largest } = await unzip(gzipSync(Buffer.alloc(4_000_000)));
  expect(text).toHaveLength(4_000_000);
  expect(largest).toBeLessThanOrEqual(256 * 1024);
});
