// Where conntrace's files are. A bundler copies this module into the application's own file, and leaves behind what is
// only named by its path: the threads' code, and with it SQLite's binding, the migrations and the dashboard's page.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { UnavailableError } from './unavailable.js';

/** The version in package.json. A bundle talks to the installed copy through shared memory, so the two must agree. */
export const VERSION = '0.1.0';

// A CommonJS bundle has no import.meta.
const HERE = import.meta.url ? fileURLToPath(import.meta.url) : __filename;

/** The folder that our frames on a stack are in. In a bundle they cannot be told from the application's. */
export const OWN_CODE: string | undefined = /^(.*[\\/])runtime[\\/]installation\.[jt]s$/.exec(HERE)?.[1];

let root: string | undefined;

/** A file of the installed package, such as `dist/register.js`. */
export const installed = (path: string): string => join((root ??= findPackage()), path);

/** Loads a file or a dependency of the installed package. */
export const requireInstalled = (name: string): unknown => createRequire(installed('package.json'))(name);

function findPackage(): string {
  // Some bundlers write in the path that this file had when they read it.
  const present = existsSync(HERE);
  if (OWN_CODE && present) return dirname(OWN_CODE);
  const bundle = present ? HERE : resolve(process.argv[1] ?? 'bundle');
  const load = createRequire(bundle);
  let manifest: string;
  try {
    manifest = load.resolve('conntrace/package.json');
  } catch {
    throw new UnavailableError(
      `A bundle cannot hold conntrace's recorder. Install conntrace ${VERSION} where ${bundle} can import it.`,
    );
  }
  const { version } = load(manifest) as { version: string };
  if (version === VERSION) return dirname(manifest);
  throw new UnavailableError(`${bundle} was bundled with conntrace ${VERSION}, but ${version} is installed beside it.`);
}
