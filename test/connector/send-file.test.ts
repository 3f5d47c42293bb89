import { once } from 'node:events';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { sendFile } from '../../src/connector/index.js';
import { tempDir } from '../support/recording.js';
import { doNothing, get, useConnector } from './harness.js';

const serve = useConnector();

function fileWith(content: string, size = content.length) {
  const path = join(tempDir(), 'file');
  writeFileSync(path, content);
  truncateSync(path, size);
  return path;
}

describe.concurrent('sendFile', () => {
  test.for([
    ['0123456789', undefined, '0123456789'],
    ['0123456789', { start: 2, end: 4 }, '234'],
    ['0123456789', { start: 9, end: 99 }, '9'],
    ['0123456789', { end: 0 }, '0'],
    ['', undefined, ''],
  ] as const)('sends %j in the range %o with its length, and keeps the connection', async ([content, range, body]) => {
    const { receive, waiting } = await serve({ compression: 'force' }, doNothing);
    const { client, res } = await receive(get('/', 'Accept-Encoding: gzip\r\n'));
    await sendFile(res, fileWith(content), range);
    await client.until(new RegExp(`Content-Length: ${body.length}\r\n\r\n${body}$`));
    expect((await waiting('idle_keep_alive')).exchanges[0]!.responseBytes).toBe(body.length);
  });

  test('answers HEAD with the length alone', async () => {
    const { client, res } = await (await serve({}, doNothing)).receive('HEAD / HTTP/1.1\r\nHost: a\r\n\r\n');
    await sendFile(res, fileWith('abc'));
    expect(await client.until('\r\n\r\n')).toMatch(/Content-Length: 3\r\n\r\n$/);
  });

  test('rejects what it cannot send, and leaves the response to the caller', async () => {
    const { res } = await (await serve({}, doNothing)).receive();
    await expect(sendFile(res, join(tempDir(), 'missing'))).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(sendFile(res, tempDir())).rejects.toThrow('is not a regular file');
    for (const range of [{ start: 3 }, { start: -1 }, { start: 2, end: 1 }, { end: NaN }]) {
      await expect(sendFile(res, fileWith('abc'), range)).rejects.toMatchObject({ statusCode: 416 });
    }
    expect([res.headersSent, res.getHeaderNames()]).toEqual([false, []]);
  });

  test('buffers little for a client that does not read, and resolves when that leaves', async () => {
    const { receive, waiting } = await serve({}, doNothing);
    const { client, req, res } = await receive();
    client.socket.pause();
    const sent = sendFile(res, fileWith('', 1 << 30));
    await waiting('write_blocked');
    expect(req.socket.writableLength).toBeLessThan(200_000);
    client.socket.destroy();
    await sent;
  });

  test('closes the connection when the file shrinks under it', async () => {
    const { receive, closed } = await serve({}, doNothing);
    const { client, res } = await receive();
    const path = fileWith('', 1 << 30);
    const sent = sendFile(res, path);
    await once(client.socket, 'data');
    truncateSync(path, 0);
    await sent;
    expect((await closed()).close).toMatchObject({
      cause: 'invalid_response',
      facts: { mismatch: { declared: 1 << 30 } },
    });
  });
});
