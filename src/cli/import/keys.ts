import { statSync } from 'node:fs';
import { UsageError } from '../../model/errors.js';
import { KeyFile } from '../../observe/capture/index.js';
import { parseFile } from '../../recorder/options.js';

/** `captures` have been found readable. One that is a pipe may be live, and its key log still to be written. */
export function openKeyFile(given: string, captures: readonly string[]): Promise<KeyFile> {
  if (given === '-') throw new UsageError('--keylog takes a file or a named pipe. Standard input is for the capture.');
  const piped = captures.some((file) => file === '-' || statSync(file, { throwIfNoEntry: false })?.isFIFO());
  return KeyFile.open(parseFile(given, '--keylog'), piped);
}
