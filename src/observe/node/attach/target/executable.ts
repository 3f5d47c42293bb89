// What a process runs, told from its executable's bytes. A name or a title can be anything, and to run the file with
// --version could start a second copy of somebody's server.
import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { unlessGone } from '../../../kernel/proc.js';
import { textOf } from './status.js';

export type Runtime =
  /** The version is missing in a build without the inspector. */
  { name: 'Node'; version: string | undefined } | { name: 'Electron' | 'Bun' | 'Deno' | undefined };

const MARKS = {
  /** What the inspector calls itself, before its version. */
  inspector: 'node.js/v',
  /** `node::Start`, which the executable has or calls. */
  start: '_ZN4node5StartEiPPc',
  Electron: 'ELECTRON_RUN_AS_NODE',
  Bun: 'BUN_INSPECT',
  Deno: 'DENO_DIR',
};

const CHUNK_BYTES = 8 * 1024 * 1024;
const MAX_BYTES = 512 * 1024 * 1024;
/** Holds any mark and the version after it. */
const OVERLAP_BYTES = 64;

const known = new Map<string, Runtime>();

/** The link leads to the file that was started, even if that has since been deleted or replaced. */
export function runtimeOf(pid: number): Runtime {
  const file = `/proc/${pid}/exe`;
  const stats = unlessGone(() => statSync(file));
  if (!stats) return { name: undefined };
  const key = `${stats.dev} ${stats.ino}`;
  if (!known.has(key)) known.set(key, identify(pid, file));
  return known.get(key)!;
}

function identify(pid: number, file: string): Runtime {
  const found = search(file, ['inspector', 'start', 'Electron']);
  if (found.has('Electron')) return { name: 'Electron' };
  if (!found.has('start')) return { name: [...search(file, ['Bun', 'Deno']).keys()][0] };
  // Linux distributions keep nearly all of Node in a library.
  const library = /^(\S+) .* (\/.*\/libnode\.so[.\d]*)( \(deleted\))?$/m.exec(textOf(pid, 'maps'));
  const libraryFile =
    library && (library[3] ? `/proc/${pid}/map_files/${library[1]}` : `/proc/${pid}/root${library[2]}`);
  const version = (libraryFile ? search(libraryFile, ['inspector']) : found).get('inspector');
  return { name: 'Node', version: version || undefined };
}

/** The marks that the file has, each with the version that follows it, if one does. */
function search<Name extends keyof typeof MARKS>(file: string, names: Name[]): Map<Name, string> {
  const found = new Map<Name, string>();
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES + OVERLAP_BYTES);
  const descriptor = openSync(file, 'r');
  try {
    for (
      let at = 0, length;
      at < MAX_BYTES && (length = readSync(descriptor, buffer, 0, buffer.length, at));
      at += CHUNK_BYTES
    ) {
      const chunk = buffer.subarray(0, length);
      for (const name of names.filter((each) => !found.get(each))) {
        const index = chunk.indexOf(MARKS[name]);
        if (index !== -1)
          found.set(name, /v(\d+\.\d+\.\d+)\D/.exec(chunk.toString('latin1', index, index + OVERLAP_BYTES))?.[1] ?? '');
      }
    }
  } finally {
    closeSync(descriptor);
  }
  return found;
}
