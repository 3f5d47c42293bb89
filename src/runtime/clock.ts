// The real clock, for code that shares a thread with an application. That application's tests may put fake timers in
// place of the globals, and ours must neither be counted among its timers nor wait for it to advance them.
import { performance as real } from 'node:perf_hooks';

export const { clearInterval, clearTimeout, queueMicrotask, setImmediate, setInterval, setTimeout } = globalThis;

export const nextTick = process.nextTick.bind(process);

export const performance = { now: real.now.bind(real), timeOrigin: real.timeOrigin };

/** `Date.now()`. */
export const wallClock: () => number = Date.now;

const nanoseconds = process.hrtime.bigint.bind(process.hrtime);

/** Milliseconds that never step, and that are the same on every thread. */
export const hostClock = (): number => Number(nanoseconds()) / 1e6;
