// System calls between the steps of a request leave the CPU's caches cold, and each write wakes a client. So a busy
// server reads all that has come, then runs the handlers, and then writes the responses that they ended on the spot.
import { performance, setImmediate } from '../runtime/clock.js';

/** How many responses may wait for the handlers after them, and for how long. A handler that blocks makes it longer. */
const MAX_HELD = 32;
const MAX_HOLD_MS = 1;

interface Reader {
  catchUp(): void;
}

interface Writer {
  flushHeld(): void;
}

let readers: Reader[] = [];
let writers: Writer[] = [];
let moreToServe = false;
let heldSince = 0;
let flushesAtExit = false;

/** Has `reader` catch up later in this turn of the event loop. */
export function serveSoon(reader: Reader): void {
  if (readers.push(reader) === 1) setImmediate(serve);
}

/** True if `writer` will be flushed before the current task ends. A lone request is never held. */
export function holdWrite(writer: Writer): boolean {
  if (!moreToServe) return false;
  if (writers.push(writer) === 1) heldSince = performance.now();
  if (!flushesAtExit) process.on('exit', flush);
  return (flushesAtExit = true);
}

function serve(): void {
  const batch = readers;
  readers = [];
  let next = 0;
  try {
    while (next < batch.length) {
      const reader = batch[next++]!;
      moreToServe = next < batch.length;
      reader.catchUp();
      if (writers.length >= MAX_HELD || (writers.length > 0 && performance.now() - heldSince > MAX_HOLD_MS)) flush();
    }
  } finally {
    moreToServe = false;
    flush();
    // Only after a throw, which an application may choose to survive.
    for (const reader of batch.slice(next)) serveSoon(reader);
  }
}

function flush(): void {
  const held = writers;
  writers = [];
  for (const writer of held) writer.flushHeld();
}
