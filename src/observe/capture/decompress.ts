import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { finished, pipeline } from 'node:stream/promises';
import { codeOf, ConntraceError, messageOf } from '../../model/errors.js';
import { printable } from '../../model/format.js';
import { COMPRESSION_MAGIC_BYTES, compressionOf, type Compression, type NodeDecoder } from './compressions.js';
import { COPY_AS_BINARY } from './wrong-file.js';

/** What zlib, zstd, xz, bzip2 and lz4 say of input that stops too soon. */
const CUT_OFF = /unexpected end|premature end|ends unexpectedly|unfinished stream|cannot read/i;
const MAX_COMPLAINT_LENGTH = 1000;

/** The input that is being read, which is told what its bytes turn out to be. */
export interface Archive {
  readonly name: string;
  /** Once aborted, no program is left running. */
  readonly signal: AbortSignal;
  compression: string | undefined;
  cutOff: boolean;
}

/** Goes by the first bytes, not by a file's name. An archive that is cut off yields all it has. */
export async function* decompressed(chunks: AsyncGenerator<Buffer>, archive: Archive): AsyncGenerator<Buffer> {
  const [head, whole] = await peek(chunks, ({ length }) => length >= COMPRESSION_MAGIC_BYTES);
  const compression = compressionOf(head);
  if (!compression) return yield* whole;
  const { name } = compression;
  archive.compression = name;

  try {
    // A program is asked first, since it works on another core.
    const child = await started(compression, archive);
    const decoder = child ? undefined : compression.inNode?.();
    if (child) yield* throughProgram(whole, child, archive.signal);
    else if (decoder) yield* throughNode(whole, decoder);
    else {
      throw new ConntraceError(
        `${archive.name} is compressed with ${name}, and there is no ${name} on the PATH. Install it: ` +
          `apt install ${compression.program?.debianPackage}, dnf install ${name} or brew install ${name}`,
      );
    }
  } catch (error) {
    if (error instanceof ConntraceError) throw error;
    if (CUT_OFF.test(messageOf(error))) archive.cutOff = true;
    else throw new ConntraceError(`${archive.name} is a damaged ${name} file: ${messageOf(error)}. ${COPY_AS_BINARY}`);
  }
}

/** Reads until `isEnough`, or to the end. Returns those bytes, and all of the bytes from the start. */
export async function peek(
  chunks: AsyncGenerator<Buffer>,
  isEnough: (head: Buffer) => boolean,
): Promise<[head: Buffer, whole: AsyncGenerator<Buffer>]> {
  let head: Buffer = Buffer.alloc(0);
  while (!isEnough(head)) {
    const next = await chunks.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield head;
    yield* chunks;
  }
  return [head, whole()];
}

/** Undefined where there is no such program. */
async function started(
  { name, program }: Compression,
  archive: Archive,
): Promise<ChildProcessWithoutNullStreams | undefined> {
  if (!program) return undefined;
  // Detached, so that Ctrl-C does not take what it still holds. Should we die, it ends at its closed pipes.
  const child = spawn(name, program.args, { detached: true, windowsHide: true, env: { ...process.env, LC_ALL: 'C' } });
  try {
    await once(child, 'spawn');
    return child;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new ConntraceError(`${archive.name} needs ${name}, which could not be started: ${messageOf(error)}.`);
  }
}

async function* throughProgram(
  chunks: AsyncIterable<Buffer>,
  child: ChildProcessWithoutNullStreams,
  signal: AbortSignal,
): AsyncGenerator<Buffer> {
  const end = (): void => {
    child.kill('SIGKILL');
    child.stdout.destroy();
  };
  signal.addEventListener('abort', end);
  let complaint = '';
  child.stderr.on('data', (text: Buffer) => (complaint = (complaint + text.toString()).slice(0, MAX_COMPLAINT_LENGTH)));
  const closed = new Promise((resolve) => child.once('close', resolve));

  let unreadable: ConntraceError | undefined;
  async function* input(): AsyncGenerator<Buffer> {
    try {
      yield* chunks;
    } catch (error) {
      if (error instanceof ConntraceError) unreadable = error;
    }
  }
  // A program that stops reading gives its reason itself.
  pipeline(input, child.stdin).catch(() => {});

  try {
    if (signal.aborted) return;
    yield* child.stdout as AsyncIterable<Buffer>;
    await closed;
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    signal.removeEventListener('abort', end);
    end();
  }
  if (unreadable) throw unreadable;
  if (signal.aborted || child.exitCode === 0) return;
  if (child.signalCode) throw new ConntraceError(`${child.spawnfile} was ended by ${child.signalCode}.`);
  throw new Error(gistOf(complaint) || `its program exited with ${child.exitCode}`);
}

/** The first line, without the names and numbers that come before its words. */
const gistOf = (complaint: string): string =>
  printable(
    complaint
      .trim()
      .split('\n')[0]!
      .replace(/^.*: +/, ''),
  ).replace(/[\s.;]+$/, '');

/** Step by step rather than piped: a stream that fails discards the output that it still holds. */
async function* throughNode(chunks: AsyncIterable<Buffer>, { stream, stepBytes }: NodeDecoder): AsyncGenerator<Buffer> {
  const output: Buffer[] = [];
  stream.on('data', (bytes: Buffer) => output.push(bytes));
  let stepDone = (): void => {};
  const failure = finished(stream)
    .catch((error: unknown) => error)
    .finally(() => stepDone());

  try {
    for await (const chunk of chunks) {
      for (let at = 0; at < chunk.length && !stream.destroyed; at += stepBytes) {
        await new Promise<void>((resolve) => {
          stepDone = resolve;
          stream.write(chunk.subarray(at, at + stepBytes), () => resolve());
        });
        yield* output.splice(0);
      }
      if (stream.destroyed) break;
    }
    stream.end();
    const error = await failure;
    yield* output;
    if (error) throw error;
  } finally {
    stream.destroy();
  }
}
