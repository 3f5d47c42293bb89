// The timer that `setTimeout` puts on a session or a stream. It closes nothing by itself.
import type { Http2Session, Http2Stream } from 'node:http2';
import { performance, setImmediate } from '../../../runtime/clock.js';
import { bySymbol, type NodeTimer } from '../internals.js';
import type { Setting } from '../observed-socket.js';

export interface Due {
  readonly setting: Setting;
  readonly dueAt: number | undefined;
}

export const dueInMs = (timer: Due | undefined): number | undefined =>
  timer?.dueAt === undefined ? undefined : timer.dueAt - performance.now();

/** Newer versions of undici close a session that has no streams, by a timer of their own. */
export function poolTimerOf(session: Http2Session): Due | undefined {
  const timeout = bySymbol<{ idleTimeout?: NodeTimer | null }>(session, 'http2Session state')?.idleTimeout;
  if (!timeout) return undefined;
  return {
    setting: { setting: 'keepAliveTimeout', limit: timeout._idleTimeout },
    dueAt: timeout._idleStart + timeout._idleTimeout,
  };
}

export class IdleTimer implements Due {
  /** It has fired in this turn of the event loop, so a close that comes now is its doing. */
  fired = false;
  readonly #owner: Http2Session | Http2Stream;
  readonly #timeout: NodeTimer | null | undefined;

  constructor(
    owner: Http2Session | Http2Stream,
    readonly setting: Setting,
  ) {
    this.#owner = owner;
    this.#timeout = bySymbol(owner, 'timeout');
  }

  get heard(): boolean {
    return this.#owner.listenerCount('timeout') > 0;
  }

  /** As `performance.now()` counts. Undefined once it is spent, or if nobody listens. */
  get dueAt(): number | undefined {
    const timeout = this.#timeout;
    if (!timeout || timeout._destroyed || !this.heard) return undefined;
    return timeout._idleStart + this.setting.limit;
  }

  firing(): void {
    this.fired = true;
    setImmediate(() => (this.fired = false));
  }
}

/** Zero where none is set. */
export const timeoutOf = (owner: object): number => (owner as { timeout?: number }).timeout ?? 0;

export const firstDue = (a: IdleTimer | undefined, b: IdleTimer | undefined): IdleTimer | undefined =>
  (a?.dueAt ?? Infinity) <= (b?.dueAt ?? Infinity) ? (a?.dueAt === undefined ? undefined : a) : b;
