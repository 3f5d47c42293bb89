// Where the process finds the command: a socket that only its user can call, in a place that it sees.
import { once } from 'node:events';
import { chmodSync, chownSync, mkdtempSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { basename, join } from 'node:path';
import { ConntraceError } from '../../../model/errors.js';
import { asSeenBy, isAnother, seesTheSame } from './target/access.js';
import type { Target } from './target/vet.js';

/** Folders for the socket, whose path must be short. A container may have only the second to write in. */
const PLACES = ['/tmp', '/dev/shm'];

export class Meeting {
  /** The folder as the process sees it, and as we do. A service often has a /tmp of its own. */
  readonly #theirs: string;
  readonly #ours: string;
  readonly #target: Target;
  readonly #server = createServer({ allowHalfOpen: true });

  /** The process, once it has called. */
  readonly caller: Promise<Socket> = new Promise((resolve) => this.#server.once('connection', resolve));

  constructor(target: Target) {
    this.#target = target;
    [this.#theirs, this.#ours] = makeFolder(target.pid);
  }

  /** Returns the path for the process to call. */
  async open(): Promise<string> {
    await once(this.#server.listen(this.ours('line')), 'listening');
    return this.give('line');
  }

  ours(name: string): string {
    return join(this.#ours, name);
  }

  /** Lets the process use a socket that has been made here. Returns its path for that process. */
  give(name: string): string {
    const { user } = this.#target;
    chmodSync(this.ours(name), 0o600);
    if (isAnother(user)) chownSync(this.ours(name), user.uid, user.gid);
    // Others may pass through, but neither list nor change what is in it.
    chmodSync(this.#ours, 0o711);
    return join(this.#theirs, name);
  }

  close(): void {
    this.#server.close();
    rmSync(this.#ours, { recursive: true, force: true });
  }
}

function makeFolder(pid: number): [theirs: string, ours: string] {
  for (const place of PLACES) {
    try {
      // Not through /proc if we see the same folder, so that it can be removed after the process has ended.
      const ours = mkdtempSync(join(seesTheSame(pid, place) ? place : asSeenBy(pid, place), 'conntrace-attach-'));
      return [join(place, basename(ours)), ours];
    } catch {
      // It is missing, or read-only.
    }
  }
  throw new ConntraceError(
    `Not attaching to process ${pid}. It has neither ${PLACES.join(' nor ')} to put a socket in.`,
  );
}
