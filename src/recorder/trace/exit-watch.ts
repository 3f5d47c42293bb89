// Learns how the process ends, and changes nothing of it. A listener for a signal would keep that signal from killing the
// process, and libraries count an event's listeners to decide who exits. So events are seen through `process.emit`.
import { types } from 'node:util';
import type { Exit } from '../../model/exit.js';
import { siteIn, stack } from '../../runtime/call-site.js';
import { performance, wallClock } from '../../runtime/clock.js';

/** Those that a supervisor or a terminal stops a program with. nodemon's is SIGUSR2. */
const STOP_SIGNALS = new Set<unknown>(['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR2', 'SIGBREAK']);
/** A handler of uncaught errors may flush its logs before it exits. A later exit has a reason of its own. */
const LAST_WORDS_MS = 2000;

let heard: Exit['heard'];
let uncaught: { error: Exit['error']; at: number } | undefined;
let ranOut = false;

/** Whether the event loop has run out of work before. From then on, whatever wakes it has `beforeExit` emitted again. */
export const hasRunOut = (): boolean => ranOut;

/** `onSignal` gets what is known so far, since a process that is then killed can tell no more. Returns how to stop. */
export function watchExit(onSignal: (exit: Exit) => void): () => void {
  let watching = true;
  function see(event: unknown, first: unknown, second: unknown): void {
    if (event === 'uncaughtExceptionMonitor' || event === 'unhandledRejection') {
      const rejection = event === 'unhandledRejection' || second === 'unhandledRejection';
      uncaught = { error: { ...nameOf(first), rejection }, at: performance.now() };
    } else if (event === 'beforeExit') ranOut = true;
    else if (STOP_SIGNALS.has(event) && first === event) {
      heard = { signal: event as string, at: wallClock() };
      onSignal({ at: heard.at, heard });
    }
  }
  const own = Object.getOwnPropertyDescriptor(process, 'emit');
  // An inherited method is looked up at each call, so that a later patch of it, such as node:domain's, still applies.
  const holder = (own ? { emit: Reflect.get(process, 'emit') } : Object.getPrototypeOf(process)) as {
    emit(...args: unknown[]): boolean;
  };
  function emit(this: unknown, ...args: unknown[]): boolean {
    try {
      if (watching) see(args[0], args[1], args[2]);
    } catch {
      // The program must get its event.
    }
    return holder.emit.apply(this, args);
  }
  Reflect.defineProperty(process, 'emit', { value: emit, writable: true, configurable: true });
  return () => {
    watching = false;
    heard = uncaught = undefined;
    // Whoever has wrapped ours since goes on calling it.
    if (Reflect.get(process, 'emit') !== emit) return;
    if (own) Reflect.defineProperty(process, 'emit', own);
    else Reflect.deleteProperty(process, 'emit');
  };
}

/** Call it in an 'exit' listener, where a call of `process.exit` is still on the stack. */
export function exitNow(code: number): Exit {
  // Node takes a code as text, and a program may emit the event itself.
  const exit: Exit = { at: wallClock(), code: Number(code) || 0, heard };
  try {
    addReason(exit, stack());
  } catch {
    // The program must end as it would have.
  }
  return exit;
}

function addReason(exit: Exit, frames: NodeJS.CallSite[]): void {
  const call = frames.findIndex((frame) => frame.getFileName() === 'node:internal/process/per_thread');
  if (call >= 0) Object.assign(exit, { called: true, callSite: siteIn(frames.slice(call)) });
  const crashed = frames.some((frame) => frame.getFileName() === 'node:internal/process/execution');
  if (uncaught && (crashed || (exit.code !== 0 && performance.now() - uncaught.at < LAST_WORDS_MS))) {
    exit.error = uncaught.error;
  }
}

/** Only what looks like an identifier is kept: a program can put anything in these. */
function nameOf(thrown: unknown): { name: string; code?: string } {
  if (!types.isProxy(thrown) && thrown instanceof DOMException) return { name: identifier(thrown.name) ?? 'Error' };
  if (!types.isNativeError(thrown)) return { name: 'not an Error' };
  const named = identifier(plain(thrown, 'name'));
  const name = (named !== 'Error' && named) || identifier(plain(plain(thrown, 'constructor'), 'name')) || 'Error';
  const code = plain(thrown, 'code');
  return typeof code === 'string' && /^[A-Z][A-Z\d_]{1,47}$/.test(code) ? { name, code } : { name };
}

const identifier = (value: unknown): string | undefined =>
  typeof value === 'string' && /^[a-z_$][\w$]{0,63}$/i.test(value) ? value : undefined;

/** A property, unless reading it would run the program's code. */
function plain(value: unknown, name: string): unknown {
  for (let holder = value; holder && !types.isProxy(holder); holder = Object.getPrototypeOf(holder)) {
    const property = Object.getOwnPropertyDescriptor(holder, name);
    if (property) return property.value;
  }
  return undefined;
}
