// Tells the kinds of file apart, by their first bytes and never by their names.
import { statSync } from 'node:fs';
import { basename } from 'node:path';
import { UsageError } from '../../model/errors.js';
import { CaptureInput, isCapture, refuseWrongFile } from '../../observe/capture/index.js';
import { looksLikeJson } from '../../otel/import/index.js';
import { note } from '../terminal.js';
import type { Job } from './job.js';

export type Kind = 'capture' | 'recording' | 'spans';

const SQLITE = 'SQLite format 3\0';
/** Less than the header of any capture, which may be all that a live pipe has for a long time. */
const HEAD_BYTES = SQLITE.length;

async function kindOf(input: CaptureInput): Promise<Kind> {
  const head = await input.head(({ length }) => length >= HEAD_BYTES);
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

/** Leaves out what `*.db*` names beside the recordings: their logs, and the file that is imported into. */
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
      kinds.push(input && (await kindOf(input)));
    } finally {
      input?.close();
    }
  }
  return kinds;
}

export async function importFile(file: string, job: Job): Promise<void> {
  const input = new CaptureInput(file);
  const stop = (): void => input.stop();
  job.signal.addEventListener('abort', stop);
  try {
    const kind = await kindOf(input);
    if (kind === 'spans') await (await import('./spans.js')).importSpanFile(input, job);
    else if (kind === 'recording') {
      const inPlace = file !== '-' && !input.isPipe && !input.compression;
      await (await import('./recording.js')).importRecording(input, inPlace ? file : undefined, job);
    } else await (await import('./capture.js')).importCapture(input, file === '-' ? 'capture' : basename(file), job);
  } finally {
    job.signal.removeEventListener('abort', stop);
    input.close();
  }
}
