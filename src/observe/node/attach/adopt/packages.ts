// Which client library a socket belongs to. Nobody saw it dialled, but the library's own listeners are on it.
import { readFileSync } from 'node:fs';
import { protocolOfPackage } from '../../../../model/protocols.js';
import type { NodeSocket } from '../../internals.js';
import { packageOf } from '../../limits.js';

/** A shorter function could be anyone's. */
const MIN_SOURCE = 60;
const MAX_FILES = 1000;

export class Packages {
  #files: { name: string; text: string }[] | undefined;
  readonly #bySource = new Map<string, string | undefined>();

  of(socket: NodeSocket): string | undefined {
    for (const listener of ['data', 'error', 'close', 'end'].flatMap((event) => socket.listeners(event))) {
      const source = Function.prototype.toString.call(listener);
      if (source.length < MIN_SOURCE) continue;
      if (!this.#bySource.has(source)) {
        this.#files ??= loadedClients();
        this.#bySource.set(source, this.#files.find(({ text }) => text.includes(source))?.name);
      }
      const name = this.#bySource.get(source);
      if (name) return name;
    }
    return undefined;
  }
}

function loadedClients(): { name: string; text: string }[] {
  const { cache } = process.getBuiltinModule('node:module').createRequire(import.meta.url);
  return Object.keys(cache)
    .filter((file) => /\.c?js$/.test(file) && protocolOfPackage(packageOf(file)))
    .slice(0, MAX_FILES)
    .flatMap((file) => {
      try {
        return { name: packageOf(file)!, text: readFileSync(file, 'utf8') };
      } catch {
        // A deploy has removed it.
        return [];
      }
    });
}
