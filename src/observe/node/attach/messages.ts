// What the command and the process that it attaches to say to each other, over a Unix socket: a line of JSON each.
// The command's FIN asks the process to detach, so a command that is killed asks the same.
import type { Socket } from 'node:net';
import { ConntraceError } from '../../../model/errors.js';
import type { Drops } from '../../../model/sink.js';
import type { Endpoint } from '../../../model/terms.js';
import type { RecorderSettings } from '../../../recorder/options.js';

/** What the kernel knew of one of the process's TCP sockets a moment ago. */
export interface Glimpse {
  inode: number;
  peer: Endpoint;
  /** Which ends have sent a FIN. */
  peerClosed: boolean;
  selfClosed: boolean;
  /** Missing without `ss`. `received` and `sent` are the bytes by then, which show whether it is still true. */
  quiet?: { ms: number; received: number; sent: number; spokeLast?: 'process' | 'peer' };
  segmentsSent?: number;
}

export interface Adopted {
  connections: number;
  servers: number;
  /** TCP sockets that it holds, and whose objects were not found. */
  missing: number;
}

export interface ToProcess {
  start: { version: string; settings: RecorderSettings; sqliteAt: string | undefined };
  adopt: Glimpse[];
}

export interface FromProcess {
  started: { service: string };
  adopted: Adopted;
  detached: { drops: Drops };
}

/** The kind of message that the process may send in place of any other. */
const REFUSED = 'refused';

/** A reason that the other end has given. */
export class Refused extends ConntraceError {}

const withPatterns = (_key: string, value: unknown): unknown =>
  value instanceof RegExp ? { pattern: [value.source, value.flags] } : value;

function revive(_key: string, value: unknown): unknown {
  const pattern = (value as { pattern?: [string, string] } | null)?.pattern;
  return pattern ? new RegExp(...pattern) : value;
}

export class Line<Sent, Heard> {
  /** The other end has no more to say. */
  readonly ended: Promise<undefined>;
  readonly #socket: Socket;
  readonly #lines: string[] = [''];
  #wake = (): void => {};
  #over = false;

  constructor(socket: Socket) {
    this.#socket = socket;
    socket.on('error', () => {});
    socket.setEncoding('utf8').on('data', (text: string) => {
      const [rest, ...more] = text.split('\n');
      this.#lines.push(this.#lines.pop()! + rest!, ...more);
      this.#wake();
    });
    this.ended = new Promise((resolve) => {
      const end = (): void => {
        this.#over = true;
        this.#wake();
        resolve(undefined);
      };
      socket.once('end', end).once('close', end);
    });
  }

  say<Kind extends keyof Sent & string>(kind: Kind, value: Sent[Kind]): void {
    this.#write(kind, value);
  }

  refuse(reason: string): void {
    this.#write(REFUSED, reason);
  }

  /** The next message of this kind, or undefined if none will come. One caller at a time. */
  async hear<Kind extends keyof Heard>(kind: Kind): Promise<Heard[Kind] | undefined> {
    for (;;) {
      while (this.#lines.length > 1) {
        const [said, value] = JSON.parse(this.#lines.shift()!, revive) as [string, unknown];
        if (said === REFUSED) throw new Refused(value as string);
        if (said === kind) return value as Heard[Kind];
      }
      if (this.#over) return undefined;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }

  end(): void {
    this.#socket.end();
  }

  #write(kind: string, value: unknown): void {
    if (this.#socket.writable) this.#socket.write(`${JSON.stringify([kind, value], withPatterns)}\n`);
  }
}
