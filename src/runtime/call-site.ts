// The stack as frames, without running any of the application's hooks for it.
import { findSourceMap } from 'node:module';
import { sep } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { OWN_CODE } from './installation.js';

/** `fetch` alone is some twenty frames deep. */
const MAX_FRAMES = 40;
/** A frame names a CommonJS file by its path, and an ES module by its URL. */
const OUR_FOLDERS = OWN_CODE ? [OWN_CODE, pathToFileURL(OWN_CODE).href] : [];
const START_FOLDER = startFolder();

export const isNode = (file: string): boolean => file.startsWith('node:');

const isForeign = (file: string | null | undefined): boolean =>
  !!file && !OUR_FOLDERS.some((folder) => file.startsWith(folder));

function startFolder(): string {
  try {
    return process.cwd() + sep;
  } catch {
    // It has been removed.
    return '';
  }
}

/** The application's nearest frame as `file:line`, or without one a library's. */
export function siteIn(frames: NodeJS.CallSite[]): string | undefined {
  let library: NodeJS.CallSite | undefined;
  for (const frame of frames) {
    const file = frame.getFileName()!;
    if (isNode(file)) continue;
    if (!file.includes('node_modules')) return describe(frame);
    if (!/[\\/]undici[\\/]/.test(file)) library ??= frame;
  }
  return library && describe(library);
}

function describe(frame: NodeJS.CallSite): string {
  let file = frame.getFileName()!;
  let line = frame.getLineNumber() ?? 0;
  // Node has maps only under --enable-source-maps.
  const entry = findSourceMap(file)?.findEntry(line - 1, (frame.getColumnNumber() ?? 1) - 1);
  if (entry && 'originalSource' in entry) [file, line] = [entry.originalSource, entry.originalLine + 1];
  if (file.startsWith('file:')) file = fileURLToPath(file);
  return `${file.startsWith(START_FOLDER) ? file.slice(START_FOLDER.length) : file}:${line}`;
}

/** The frames that are not ours. Empty under --frozen-intrinsics. */
export function stack(): NodeJS.CallSite[] {
  const prepare: unknown = Reflect.get(Error, 'prepareStackTrace');
  const limit = Error.stackTraceLimit;
  const holder: { stack?: unknown } = {};
  try {
    Reflect.set(Error, 'prepareStackTrace', (_: Error, frames: NodeJS.CallSite[]) => frames);
    Reflect.set(Error, 'stackTraceLimit', MAX_FRAMES);
    Error.captureStackTrace(holder, stack);
    const frames = Array.isArray(holder.stack) ? (holder.stack as NodeJS.CallSite[]) : [];
    return frames.filter((frame) => isForeign(frame.getFileName()));
  } finally {
    Reflect.set(Error, 'prepareStackTrace', prepare);
    Reflect.set(Error, 'stackTraceLimit', limit);
  }
}
