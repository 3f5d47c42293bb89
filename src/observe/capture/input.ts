// Where an import's bytes come from: a file, a named pipe or standard input.
import { createReadStream, fstatSync, openSync, type Stats } from 'node:fs';
import { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { isatty } from 'node:tty';
import { codeOf, ConntraceError, messageOf, UsageError } from '../../model/errors.js';
import { printable } from '../../model/format.js';
import { decompressed, peek, type Archive } from './decompress.js';

const STDIN = 0;
const CHUNK_BYTES = 256 * 1024;
/** Ctrl-C reaches tcpdump too, which then writes out what it still holds. */
const LAST_WORDS_MS = 1500;

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied (tcpdump often leaves its files to root)',
  EISDIR: 'it is a directory',
};

export class CaptureInput implements Archive {
  /** What messages call it. */
  readonly name: string;
  readonly isPipe: boolean;
  readonly size: number;
  /** Counted before decompression, as `size` is. */
  bytesRead = 0;
  /** Known once its first bytes have been read. */
  compression: string | undefined;
  /** It is compressed, and ended before the compression's own ending. */
  cutOff = false;
  /** It was stopped before it had ended. */
  stopped = false;

  readonly #closing = new AbortController();
  readonly signal: AbortSignal = this.#closing.signal;
  readonly #stream: Readable;
  #chunks: AsyncGenerator<Buffer>;

  /** `-` is standard input. */
  constructor(file: string) {
    this.name = file === '-' ? 'Standard input' : printable(file);
    let fd: number;
    let stats: Stats;
    try {
      fd = file === '-' ? STDIN : openSync(file, 'r');
      stats = fstatSync(fd);
    } catch (error) {
      throw this.#unreadable(error);
    }
    if (isatty(fd)) {
      throw new UsageError(
        `${this.name} is a terminal. Name a file, or pipe a capture in: tcpdump -U -w - port 8080 | conntrace import -`,
      );
    }
    this.isPipe = stats.isFIFO() || stats.isSocket();
    this.size = stats.size;
    // A read of a silent pipe through `fs` cannot be cancelled, and would keep the process from exiting.
    this.#stream = this.isPipe
      ? new Socket({ fd, writable: false })
      : createReadStream('', { fd, highWaterMark: CHUNK_BYTES });
    this.#chunks = decompressed(this.#read(), this);
  }

  /** Its first bytes, decompressed: more of them until `isEnough`, or until it ends. `chunks` still gives them. */
  async head(isEnough: (head: Buffer) => boolean): Promise<Buffer> {
    const [head, whole] = await peek(this.#chunks, isEnough);
    this.#chunks = whole;
    return head;
  }

  /** The capture's bytes, decompressed. For one reader only. */
  chunks(): AsyncGenerator<Buffer> {
    return this.#chunks;
  }

  /** Ends `chunks`: a file at once, a pipe when its writer has had time to finish. */
  stop(): void {
    if (this.isPipe) setTimeout(() => this.#stopReading(), LAST_WORDS_MS).unref();
    else this.#stopReading();
  }

  close(): void {
    this.#stopReading();
    this.#closing.abort();
  }

  #stopReading(): void {
    this.stopped ||= !this.#stream.destroyed && !this.#stream.readableEnded;
    this.#stream.destroy();
  }

  async *#read(): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of this.#stream as AsyncIterable<Buffer>) {
        this.bytesRead += chunk.length;
        yield chunk;
      }
    } catch (error) {
      if (!this.stopped) throw this.#unreadable(error);
    }
  }

  #unreadable(error: unknown): ConntraceError {
    return new ConntraceError(`${this.name} cannot be read: ${REASONS[codeOf(error) ?? ''] ?? messageOf(error)}.`);
  }
}
