// Connections that have left HTTP/1. Their bytes are not decoded, but their goodbyes say which end chose to close.
import type { Http2Session } from 'node:http2';
import { isCloseFrame } from '../../http1/upgrade.js';
import { otherSide } from '../../model/terms.js';
import { callSite } from './caller.js';
import type { SocketWatch } from './watch.js';
import { guarded } from './fault.js';

export const sessions = new WeakMap<object, SocketWatch>();

export class Tunnel {
  readonly #watch: SocketWatch;
  readonly #protocol: string;
  #goodbye: { by: 'peer' } | { by: 'us'; callSite: string | undefined } | undefined;

  constructor(watch: SocketWatch, protocol: string) {
    this.#watch = watch;
    this.#protocol = protocol;
    watch.trace.update({ protocol });
  }

  /** HTTP/2 moves its bytes in native code, unannounced. */
  get silent(): boolean {
    return this.#protocol === 'h2';
  }

  read(chunk: Buffer): void {
    if (this.#protocol === 'websocket' && isCloseFrame([chunk])) this.#goodbye ??= { by: 'peer' };
  }

  write(data: unknown): void {
    if (this.#protocol === 'websocket' && isCloseFrame(chunksOf(data))) {
      this.#goodbye ??= { by: 'us', callSite: callSite() };
    }
  }

  /** Gives the cause of the close, if a goodbye came before it. */
  explain(): boolean {
    const { trace, side } = this.#watch;
    if (this.#goodbye?.by === 'us') trace.blame('application_closed', { callSite: this.#goodbye.callSite });
    else if (this.#goodbye) trace.blame(`${otherSide(side)}_closed`);
    return this.#goodbye !== undefined;
  }
}

export function watchSession(watch: SocketWatch, session: Http2Session): void {
  sessions.set(session, watch);
  watch.tunnel ??= new Tunnel(watch, 'h2');
  session.once(
    'goaway',
    guarded((code: number) =>
      watch.trace.blame(`${otherSide(watch.side)}_${code === 0 ? 'closed' : 'aborted'}`, {
        detail: code === 0 ? undefined : `it sent GOAWAY with error code ${code}`,
      }),
    ),
  );
}

/** What a socket writes at once: one chunk, or several that were corked. */
export const chunksOf = (data: unknown): unknown[] =>
  Array.isArray(data) ? data.map((write: { chunk: unknown }) => write.chunk) : [data];
