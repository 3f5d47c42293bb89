// How a process ended, as far as that was seen.
import { formatDuration } from './format.js';

export interface Exit {
  /** When it ended, or else was last seen alive. */
  at: number;
  code?: number;
  /** Whether `process.exit` was called, and where. */
  called?: boolean;
  callSite?: string;
  /** An error that nothing caught, by its name and its code. Never its message. */
  error?: { name: string; code?: string; rejection: boolean };
  /** The last signal to stop that the program's own handler got. */
  heard?: { signal: string; at: number };
  /** The signal that killed it, as its parent saw. */
  killedBy?: string;
}

/** An exit this soon after a signal is the handler's answer to it. */
const AT_ONCE_MS = 1000;
/** A process that outlived a signal by this long had not taken it for an order to stop. */
const LONGEST_DRAIN_MS = 600_000;

/** The signal that it was asked to stop with, if any, and how long it then went on. */
export function stopSignal({ heard, at }: Exit): { signal: string; afterMs: number } | undefined {
  const afterMs = Math.max(0, at - (heard?.at ?? -Infinity));
  return heard && afterMs <= LONGEST_DRAIN_MS ? { signal: heard.signal, afterMs } : undefined;
}

const errorPhrase = ({ name, code, rejection }: NonNullable<Exit['error']>): string =>
  `${rejection ? 'an unhandled rejection' : 'an uncaught exception'} (${code ? `${name}, ${code}` : name})`;

/** "exited on SIGTERM", "was killed by SIGKILL 10 s after SIGTERM". */
export function exitVerb(exit: Exit): string {
  const { killedBy, error, code, called } = exit;
  const stop = stopSignal(exit);
  const later = stop && stop.afterMs >= AT_ONCE_MS && ` ${formatDuration(stop.afterMs)} after ${stop.signal}`;
  if (killedBy) {
    const soon = stop && stop.signal !== killedBy && ` just after ${stop.signal}`;
    return `was killed by ${killedBy}${later || soon || ''}`;
  }
  if (error) return `${called ? 'exited after' : 'crashed on'} ${errorPhrase(error)}${later || ''}`;
  if (code === undefined) return `died${stop ? later || ` just after ${stop.signal}` : ''}`;
  return `exited${stop ? later || ` on ${stop.signal}` : ''}`;
}

/** "process.exit(0) at app.js:10", "code 1", or nothing. */
export function exitManner({ called, callSite, code }: Exit): string {
  if (called) return `process.exit(${code ?? ''})${callSite ? ` at ${callSite}` : ''}`;
  return code === undefined ? '' : `code ${code}`;
}

/** Words to follow "the process": "exited on SIGTERM, with code 0". */
export function exitPhrase(exit: Exit): string {
  const manner = exitManner(exit);
  return (
    exitVerb(exit) + (manner && `${exit.called ? ', by' : exit.error || exit.heard ? ', with' : ' with'} ${manner}`)
  );
}
