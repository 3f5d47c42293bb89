import { accessSync, constants } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';

/** Where Red Hat keeps ss, and older Debians tcpdump. An ordinary user's PATH lacks them. */
const SYSTEM_FOLDERS = ['/usr/sbin', '/sbin'];

function isRunnable(file: string): boolean {
  try {
    accessSync(file, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Never from the working folder, since these commands are often run as root. */
export const findProgram = (name: string): string | undefined =>
  [...(process.env.PATH ?? '').split(delimiter).filter(isAbsolute), ...SYSTEM_FOLDERS]
    .map((folder) => join(folder, name))
    .find(isRunnable);
