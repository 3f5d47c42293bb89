// The command's side: gets the process to call, starts its recorder, and in the end asks it to leave.
import { fork, type ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { ConntraceError } from '../../../model/errors.js';
import { formatDuration, formatEndpoint } from '../../../model/format.js';
import type { RecorderSettings } from '../../../recorder/options.js';
import { installed, VERSION } from '../../../runtime/installation.js';
import { glimpsesOf } from './glimpses.js';
import type { Orders, Outcome } from './inspector/doorman.js';
import { Meeting } from './meeting.js';
import { Line, Refused, type Adopted, type FromProcess, type ToProcess } from './messages.js';
import { isAnother } from './target/access.js';
import { birthOf } from './target/status.js';
import { GUEST, type Target } from './target/vet.js';

export interface Arrival extends Adopted {
  service: string;
  /** Its user had the inspector open, and still has. */
  inspectorStays: boolean;
}

/** `late`: it has not answered, and detaches when it next can. */
export type Departure = FromProcess['detached'] | 'exited' | 'late';

/** The longest that a recorder takes to start or to stop, on top of the wait for the event loop. */
const RECORDER_MS = 10_000;
/** How long the command waits at its end for the inspector to be closed, which is nearly always enough. */
const CLOSING_MS = 1000;
const LATE = Symbol('late');

const within = <T>(ms: number, work: Promise<T>): Promise<T | typeof LATE> =>
  Promise.race([work, sleep(ms, LATE, { ref: false })]);

export class Visit {
  readonly #target: Target;
  readonly #patienceMs: number;
  readonly #meeting: Meeting;
  readonly #helpers: ChildProcess[] = [];
  #outcome: Promise<Outcome> | undefined;
  #socket: Socket | undefined;
  #line: Line<ToProcess, FromProcess> | undefined;

  /** `patienceMs` is how long to wait for the process's event loop. */
  constructor(target: Target, patienceMs: number) {
    this.#target = target;
    this.#patienceMs = patienceMs;
    this.#meeting = new Meeting(target);
  }

  /** Resolves if the process ends. */
  get ended(): Promise<unknown> {
    return this.#line!.ended;
  }

  async begin(settings: RecorderSettings): Promise<Arrival> {
    const { pid, birth, inspector } = this.#target;
    const sqliteAt = await this.#lendSqlite();
    const call = { guest: GUEST, path: await this.#meeting.open() };
    const orders: Orders = { pid, birth, inspector, call, folder: this.#meeting.ours('.') };
    const outcome = (this.#outcome = this.#ask<Outcome>('observe/node/attach/inspector/doorman.js', [
      JSON.stringify(orders),
    ]));
    const entered = await this.#await(outcome, 0);
    if (entered.is !== 'entered') throw this.#failure(explain(entered));

    this.#socket = await this.#await(this.#meeting.caller, 0);
    const line = (this.#line = new Line<ToProcess, FromProcess>(this.#socket));
    line.say('start', { version: VERSION, settings, sqliteAt });
    const { service } = await this.#await(line.hear('started'), RECORDER_MS);
    this.#meeting.close();
    const glimpses = await glimpsesOf(pid);
    line.say('adopt', glimpses);
    // It takes them a few at a time, between the program's own work.
    const adopted = await this.#await(line.hear('adopted'), RECORDER_MS + glimpses.length * 5);
    return { ...adopted, service, inspectorStays: entered.theirs };
  }

  async detach(): Promise<Departure> {
    this.#line!.end();
    const last = await within(this.#patienceMs + RECORDER_MS, this.#line!.hear('detached'));
    return last === LATE ? 'late' : (last ?? 'exited');
  }

  /** May be called at any stage. What has begun in the process, or in a helper, comes to its end without us. */
  async close(): Promise<void> {
    this.#meeting.close();
    this.#socket?.destroy();
    if (this.#outcome)
      await within(
        CLOSING_MS,
        this.#outcome.catch(() => {}),
      );
    for (const helper of this.#helpers) {
      if (helper.connected) helper.disconnect();
      helper.unref();
    }
  }

  async #await<T>(work: Promise<T | undefined>, moreMs: number): Promise<T> {
    const { pid, birth } = this.#target;
    const result = await within(this.#patienceMs + moreMs, work).catch((error: unknown) => {
      throw error instanceof Refused ? this.#failure(error.message) : error;
    });
    if (result !== undefined && result !== LATE) return result;
    if (result === undefined || birthOf(pid) !== birth) throw this.#failure(explain({ is: 'gone' }));
    throw this.#failure(
      `It has not answered in ${formatDuration(this.#patienceMs + moreMs)}, so its event loop is probably blocked. ` +
        'Nothing will be traced, and if its inspector opens late, it is closed at once. ' +
        `Give a longer --timeout, or run "conntrace inspect --pid ${pid}", which needs no help from it.`,
    );
  }

  #failure(reason: string): ConntraceError {
    return new ConntraceError(`Could not attach to process ${this.#target.pid}. ${reason}`);
  }

  /** A binding serves one major version, and Node has a SQLite of its own only from 22.16. */
  async #lendSqlite(): Promise<string | undefined> {
    const { version, user } = this.#target;
    const [major = 0, minor = 0] = version.split('.').map(Number);
    const hasOwn = major > 23 || (major === 22 && minor >= 16);
    if (hasOwn || major === Number.parseInt(process.versions.node)) return undefined;
    const as = isAnother(user) ? [JSON.stringify(user)] : [];
    const { failed } = await this.#ask<{ failed?: string }>('store/sqlite/lender.js', [
      this.#meeting.ours('sqlite'),
      ...as,
    ]);
    if (failed) throw this.#failure(failed);
    return this.#meeting.give('sqlite');
  }

  /** Starts a process that outlives this one if it must, and gives its first message. */
  #ask<Answer>(module: string, args: string[]): Promise<Answer> {
    const env = { ...process.env, NODE_OPTIONS: '' };
    const helper = fork(installed(`dist/${module}`), args, {
      detached: true,
      stdio: 'ignore',
      execArgv: [],
      cwd: '/',
      env,
    });
    this.#helpers.push(helper);
    return new Promise((resolve, reject) => {
      helper.once('message', resolve).on('error', reject);
      helper.once('close', () => reject(this.#failure(`conntrace's ${module} ended without a word.`)));
    });
  }
}

function explain(outcome: Exclude<Outcome, { is: 'entered' }>): string {
  switch (outcome.is) {
    case 'gone':
      return 'It has ended.';
    case 'unsafe':
      return 'It no longer catches SIGUSR1, so none was sent.';
    case 'ignored':
      return (
        'It was sent SIGUSR1, and opened no inspector. Either the program has a handler of its own for that signal, ' +
        "which has now run, or the inspector's port is taken, which it then says on its standard error."
      );
    case 'exposed':
      return `Its inspector opened on ${formatEndpoint(outcome.at)}, beyond loopback, and was closed again at once.`;
    case 'unreachable':
      return (
        `It began to listen on ${formatEndpoint(outcome.at)}, but did not answer there as an inspector does. ` +
        'If that is its inspector, it is STILL OPEN, and its standard error has the address to close it by.'
      );
    case 'failed':
      return outcome.reason;
  }
}
