// Tells the kinds of file apart, by their first bytes and never by their names.
import { statSync } from 'node:fs';
import { basename } from 'node:path';
import { ConntraceError, UsageError } from '../../model/errors.js';
import { CaptureInput, isCapture, refuseWrongFile } from '../../observe/capture/index.js';
import { looksLikeJson } from '../../otel/import/index.js';
import { note } from '../terminal.js';
import type { Job } from './job.js';

/** A file is `empty` from when tcpdump opens it until it has a buffer's worth to write. */
export type Kind = 'capture' | 'recording' | 'spans' | 'empty';

const SQLITE = 'SQLite format 3\0';
/** Shorter than any capture's header, since that header may be all that a live pipe has for a long time. */
const HEAD_BYTES = SQLITE.length;

async function kindOf(input: CaptureInput, mayBeEmpty = false): Promise<Kind> {
  const head = await input.head(({ length }) => length >= HEAD_BYTES);
  if (mayBeEmpty && head.length === 0) return 'empty';
  if (input.cutOff && !input.stopped && head.length < HEAD_BYTES) {
    throw new ConntraceError(`${input.name} is cut off, so early that ${input.compression} can unpack none of it.`);
  }
  if (head.toString('latin1', 0, SQLITE.length) === SQLITE) return 'recording';
  // A capture may well have JSON in it.
  if (!isCapture(head) && looksLikeJson(head)) return 'spans';
  // The capture's reader can tell more of a pipe, once more has come.
  if (!input.isPipe) refuseWrongFile(input.name, head);
  return 'capture';
}

function statOf(file: string): ReturnType<typeof statSync> {
  try {
    return statSync(file);
  } catch {
    // Opening it gives the reason.
    return undefined;
  }
}

/**
 * Leaves out what a pattern such as `*.db*` matches beside the recordings: their logs, and the file that is imported
 * into.
 */
export function withoutBystanders(files: string[], db: string): string[] {
  const target = statOf(db);
  const isTarget = (file: string): boolean => {
    const stats = target && file !== '-' ? statOf(file) : undefined;
    return !!stats && stats.dev === target!.dev && stats.ino === target!.ino;
  };
  const named = [...new Set(files)].filter((file) => !/-(wal|shm)$/.test(file) || !files.includes(file.slice(0, -4)));
  const sources = named.filter((file) => !isTarget(file));
  if (sources.length === 0)
    throw new UsageError(`${named[0]} is the file that is imported into. Name another with --db.`);
  if (sources.length < named.length)
    note(`Passing over ${named.find(isTarget)}, which is the file that is imported into.`);
  return sources;
}

/** Refuses a wrong file before anything is stored. A pipe can be read only once, so its kind stays unknown. */
export async function checkFiles(files: readonly string[]): Promise<(Kind | undefined)[]> {
  const kinds: (Kind | undefined)[] = [];
  for (const file of files) {
    const stats = statOf(file);
    const input =
      file === '-' || (stats && !stats.isFile() && !stats.isDirectory()) ? undefined : new CaptureInput(file);
    try {
      kinds.push(input && (await kindOf(input, files.length > 1)));
    } finally {
      input?.close();
    }
  }
  if (kinds.every((kind) => kind === 'empty')) await checkFiles(files.slice(0, 1));
  return kinds;
}

/** Opens a file for `use`. Ctrl-C ends its input early, so that `use` can finish with what it has. */
export async function withInput<T>(
  file: string,
  { signal }: Job,
  use: (input: CaptureInput) => Promise<T>,
): Promise<T> {
  const input = new CaptureInput(file);
  const stop = (): void => input.stop();
  signal.addEventListener('abort', stop);
  try {
    return await use(input);
  } finally {
    signal.removeEventListener('abort', stop);
    input.close();
  }
}

export const importFile = (file: string, job: Job): Promise<void> =>
  withInput(file, job, async (input) => {
    const kind = await kindOf(input);
    if (kind === 'spans') await (await import('./spans.js')).importSpanFile(input, job);
    else if (kind === 'recording') {
      const inPlace = file !== '-' && !input.isPipe && !input.compression;
      await (await import('./recording.js')).importRecording(input, inPlace ? file : undefined, job);
    } else await (await import('./capture.js')).importCapture(input, file === '-' ? 'capture' : basename(file), job);
  });
