import { open } from 'node:fs/promises';
import type { ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import { codeOf } from '../model/errors.js';
import { exchangeOf } from './exchange.js';

/** Offsets in bytes. Both are included, as in a Range header. */
export interface FileRange {
  start?: number;
  end?: number;
}

/**
 * Ends `res` with a file, or a range of it, in constant memory. It sets Content-Length; the status and the other
 * headers are the caller's. If the file cannot be sent, it rejects and leaves `res` as it was. It resolves once the
 * response has left, or the client has.
 */
export async function sendFile(res: ServerResponse, path: string | URL, range: FileRange = {}): Promise<void> {
  const file = await open(path);
  try {
    const stats = await file.stat();
    if (!stats.isFile()) throw Object.assign(new Error(`${String(path)} is not a regular file`), { code: 'EISDIR' });
    const { start, length } = within(stats.size, range);
    if (res.destroyed) return;
    if (!res.headersSent) res.setHeader('Content-Length', length);
    exchangeOf(res.req)?.compressor?.bypass();
    const nothing = length === 0 || res.req.method === 'HEAD';
    await pipeline(nothing ? [] : file.createReadStream({ start, end: start + length - 1, autoClose: false }), res);
  } catch (error) {
    if (codeOf(error) !== 'ERR_STREAM_PREMATURE_CLOSE') throw error;
  } finally {
    await file.close();
  }
}

function within(size: number, { start = 0, end = Infinity }: FileRange): { start: number; length: number } {
  const whole = Number.isSafeInteger(start) && (Number.isSafeInteger(end) || end === Infinity);
  if (whole && start >= 0 && start <= end && (start < size || start === 0)) {
    return { start, length: Math.min(end + 1, size) - start };
  }
  const error = new RangeError(`A file of ${size} bytes has no range from ${start} to ${end}`);
  throw Object.assign(error, { code: 'ERR_OUT_OF_RANGE', statusCode: 416 });
}
