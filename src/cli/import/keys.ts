import { statSync } from 'node:fs';
import { UsageError } from '../../model/errors.js';
import { KeyFile } from '../../observe/capture/index.js';
import { parseFile } from '../../recorder/options.js';

/** If one of the `captures` is a pipe it may be live, and the key log may have yet to be written. */
export function openKeyFile(given: string, captures: readonly string[]): Promise<KeyFile> {
  if (given === '-') throw new UsageError('--keylog takes a file or a named pipe. Standard input is for the capture.');
  const piped = captures.some((file) => file === '-' || statSync(file, { throwIfNoEntry: false })?.isFIFO());
  return KeyFile.open(parseFile(given, '--keylog'), piped);
}
