// A key log on disk or in a pipe, which its program may still be writing.
import { closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import { codeOf, ConntraceError, messageOf, UsageError } from '../../model/errors.js';
import { formatBytes, formatCount, formatNumber, printable } from '../../model/format.js';
import { KeyLog, KeyLogReader, MAX_SESSIONS } from '../../tls/index.js';
import { delayed } from './delayed.js';
import type { CaptureInput } from './input.js';

export const MAX_KEY_LOG_BYTES = 256 * 1024 * 1024;
/** How long piped packets wait for their keys: a program may write a key a moment after it has used it. */
const KEY_LAG_MS = 500;
const CHUNK_BYTES = 256 * 1024;
const HEAD_BYTES = 4096;

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
};

/** No message quotes the file, since any of it may be a secret. */
export class KeyFile {
  readonly keys = new KeyLog();

  readonly #path: string;
  readonly #name: string;
  readonly #reader = new KeyLogReader(this.keys);
  readonly #chunk = Buffer.alloc(CHUNK_BYTES);
  #pipe: Socket | undefined;
  #inode: number | undefined;
  #offset = 0;
  #head = '';

  private constructor(path: string) {
    this.#path = path;
    this.#name = `The key log ${printable(path)}`;
  }

  /** `growing`: the capture is being made now, so the log may be empty yet, or not there. */
  static async open(path: string, growing: boolean): Promise<KeyFile> {
    const file = new KeyFile(path);
    try {
      await file.#load(growing);
    } catch (error) {
      if (error instanceof ConntraceError) throw error;
      const code = codeOf(error) ?? '';
      if (growing && code === 'ENOENT') return file;
      throw new UsageError(`${file.#name} cannot be read: ${REASONS[code] ?? messageOf(error)}.`);
    }
    return file;
  }

  /** The capture's bytes, each chunk after the keys that it needs. */
  async *ahead(input: Pick<CaptureInput, 'isPipe' | 'chunks'>): AsyncGenerator<Buffer> {
    for await (const chunk of input.isPipe ? delayed(input.chunks(), KEY_LAG_MS) : input.chunks()) {
      try {
        if (!this.#pipe) this.#catchUp();
      } catch {
        // The key file is yet to be made, or is being rotated. The summary counts the connections that had no key.
      }
      yield chunk;
    }
  }

  close(): void {
    this.#pipe?.destroy();
  }

  /** What was wrong with the log. */
  warnings(): string[] {
    const { damaged } = this.#reader;
    const warnings: string[] = [];
    if (!this.#pipe && this.#inode === undefined) warnings.push(`${this.#name} never came to exist.`);
    if (damaged) {
      const lines = formatCount(damaged.count, 'damaged line');
      warnings.push(`${this.#name} has ${lines}, from line ${formatNumber(damaged.firstLine)}.`);
    }
    if (this.keys.forgotten > 0) {
      warnings.push(`${this.#name} has more than ${formatNumber(MAX_SESSIONS)} sessions. The oldest were let go.`);
    }
    return warnings;
  }

  async #load(growing: boolean): Promise<void> {
    const stats = statSync(this.#path);
    if (stats.isFIFO()) {
      // Opening a pipe waits for its writer, unless it is told not to.
      const fd = openSync(this.#path, constants.O_RDONLY | constants.O_NONBLOCK);
      const pipe = (this.#pipe = new Socket({ fd, writable: false }));
      pipe.on('error', () => {});
      pipe.on('data', (chunk: Buffer) => {
        this.#take(chunk);
        if (!growing && this.#offset > MAX_KEY_LOG_BYTES) pipe.destroy(this.#tooLarge());
      });
      pipe.on('end', () => this.#reader.end());
      if (growing) return;
      await finished(pipe);
    } else {
      if (!stats.isFile()) throw new UsageError(`${this.#name} is ${stats.isDirectory() ? 'a directory' : 'no file'}.`);
      if (stats.size > MAX_KEY_LOG_BYTES) throw this.#tooLarge();
      this.#catchUp();
      if (!growing) this.#reader.end();
    }
    if (this.keys.size === 0 && (!growing || this.#offset >= HEAD_BYTES || this.#isPem)) throw this.#keyless();
  }

  /** Reads what has been added. A file that was replaced or emptied is read from its start. */
  #catchUp(): void {
    const fd = openSync(this.#path, constants.O_RDONLY | constants.O_NONBLOCK);
    try {
      const { ino, size } = fstatSync(fd);
      if (this.#inode !== undefined && (ino !== this.#inode || size < this.#offset)) {
        this.#reader.end();
        this.#offset = 0;
      }
      this.#inode = ino;
      while (this.#offset < size) {
        const length = readSync(fd, this.#chunk, 0, CHUNK_BYTES, this.#offset);
        if (length === 0) break;
        this.#take(this.#chunk.subarray(0, length));
      }
    } finally {
      closeSync(fd);
    }
  }

  #take(bytes: Buffer): void {
    if (this.#offset === 0) this.#head = bytes.toString('latin1', 0, HEAD_BYTES);
    this.#offset += bytes.length;
    this.#reader.push(bytes);
  }

  get #isPem(): boolean {
    return this.#head.includes('-----BEGIN ');
  }

  #tooLarge(): UsageError {
    return new UsageError(
      `${this.#name} is larger than ${formatBytes(MAX_KEY_LOG_BYTES)}. Give the part that was written during the capture.`,
    );
  }

  #keyless(): UsageError {
    const { damaged } = this.#reader;
    let what = 'holds no line such as "CLIENT_RANDOM <random> <secret>"';
    if (this.#offset === 0) what = 'is empty';
    else if (damaged) what = `holds no whole key: line ${formatNumber(damaged.firstLine)} is cut short or altered`;
    else if (this.#isPem) what = 'is a certificate or a private key, and neither decrypts a session';
    else if (this.#head.startsWith('\x1f\x8b')) what = 'is gzipped, and must be unpacked first';
    return new UsageError(
      `${this.#name} ${what}. curl and browsers write a key log where SSLKEYLOGFILE says, and Node with --tls-keylog=FILE.`,
    );
  }
}
