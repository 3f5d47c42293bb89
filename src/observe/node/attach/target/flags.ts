// How a Node process was started, as far as that still shows.
import { realpathSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { nodeFlags, type Flag } from '../../launch/node-flags.js';
import { fromEnvFiles } from '../../launch/node-options.js';
import { linkOf, textOf } from './status.js';

export interface InspectorAddress {
  host: string;
  /** Undefined where it may have been given in arguments that are gone. */
  port: number | undefined;
}

const DEFAULT_PORT = 9229;
const OPENS = /^--inspect(-brk|-brk-node|-wait)?$/;
const PLACES = /^--(inspect|debug)-port$/;

export class Invocation {
  /** A program that sets `process.title` writes over its arguments. */
  readonly retitled: boolean;
  readonly words: string[];
  readonly #flags: Flag[];

  constructor(
    commandLine: string,
    environment: string,
    readonly cwd: string,
  ) {
    this.words = commandLine.replace(/\0+$/, '').split('\0');
    this.retitled = this.words.length === 1;
    const command = ['node', ...this.words.slice(1)];
    const own = /(?:^|\0)NODE_OPTIONS=([^\0]*)/.exec(environment)?.[1];
    const flags = nodeFlags(command, own || fromEnvFiles(nodeFlags(command, ''), cwd));
    this.#flags = flags.map((flag) => ({ ...flag, name: flag.name.replaceAll('_', '-') }));
  }

  static of(pid: number): Invocation {
    return new Invocation(textOf(pid, 'cmdline'), textOf(pid, 'environ'), linkOf(pid, 'cwd') || '/');
  }

  /** The last one with such a name, which is the one that counts. */
  flag(name: RegExp): Flag | undefined {
    return this.#flags.findLast((flag) => name.test(flag.name));
  }

  get opensInspector(): boolean {
    return this.flag(OPENS) !== undefined;
  }

  /** Each flag may give a host, a port or both, and leaves the other as it was. */
  get inspector(): InspectorAddress {
    const address: InspectorAddress = { host: '127.0.0.1', port: this.retitled ? undefined : DEFAULT_PORT };
    for (const { name, value, attached } of this.#flags) {
      if (!value || !(PLACES.test(name) || (attached && OPENS.test(name)))) continue;
      const [, host, port] = /^\d+$/.test(value) ? ['', '', value] : /^(.*?)(?::(\d+))?$/s.exec(value)!;
      if (host) address.host = host.replace(/^\[(.*)\]$/, '$1');
      if (port) address.port = Number(port);
    }
    return address;
  }

  /** The first argument that is a file, by its real path. */
  get script(): string | undefined {
    const preloads = this.#flags.flatMap(({ name, value }) =>
      /^(-r|--require|--import|--env-file)$/.test(name) ? value : [],
    );
    for (const word of this.words.slice(1).filter((each) => !each.startsWith('-') && !preloads.includes(each))) {
      try {
        return realpathSync(resolve(this.cwd, word));
      } catch {
        // It is a flag's value, or a script named without its extension.
      }
    }
    return undefined;
  }

  /** Never its other arguments, which may hold secrets. */
  get name(): string {
    return basename(this.script ?? this.words[0]!.split(' ', 1)[0]!);
  }
}
