import { Channel } from './channel.js';
import { ConnectionTrace, type ConnectionInfo } from './connection-trace.js';
import { ListenerTrace, PoolTrace, type ListenerInfo, type PoolInfo } from './owner-traces.js';

export type { ConnectionInfo, ConnectionTrace } from './connection-trace.js';
export type { ExchangeTrace, RequestInfo } from './exchange-trace.js';
export { Http2Trace } from './http2-trace.js';
export { Windows } from './http2-windows.js';
export type { StreamInfo, StreamTrace, WindowScope } from './stream-trace.js';
export type { ListenerInfo, ListenerTrace, PoolInfo, PoolTrace } from './owner-traces.js';
export { WebSocketTrace, type Written } from './websocket-trace.js';
export type { Wait } from '../../model/wait.js';

/** All that a source knows of the recorder. */
export class Tracer {
  /** For what a source would otherwise never tell. These run as the process exits, and must not throw. */
  readonly beforeExit = new Set<() => void>();
  readonly #channel: Channel;
  #connections = 0;
  #owners = 0;
  #joining: { agoMs: number; trace?: ConnectionTrace } | undefined;

  constructor(
    channel: Channel,
    /** Whether the user has asked for `traceparent` to be added to outgoing requests. */
    readonly propagate: boolean = false,
  ) {
    this.#channel = channel;
  }

  /** False without a recorder, and after its close. */
  get recording(): boolean {
    return this.#channel.recording;
  }

  /** Whether spans are being exported. */
  get exporting(): boolean {
    return this.#channel.spans !== undefined;
  }

  /** The names of the headers that can name a span, in lower case. */
  get spanHeaders(): readonly string[] {
    return this.#channel.propagation.names;
  }

  /** What to add to `performance.now()` to get epoch milliseconds. */
  clockOrigin(): number {
    return this.#channel.clockOrigin();
  }

  /** A connection was accepted, or an outgoing one begun. Follow it with a `wait`. */
  open(info: ConnectionInfo): ConnectionTrace {
    const joining = this.#joining;
    const trace = new ConnectionTrace(this.#channel, ++this.#connections, info, joining?.agoMs);
    if (joining) {
      [joining.trace, this.#joining] = [trace, undefined];
      trace.update({ transport: { joinedLate: true } });
      trace.addFacts({ joinedLate: true });
      trace.event('gap', { joinedLate: true, detail: 'it was open before the recording began' });
    }
    return trace;
  }

  /** `tell` opens one connection that was there before, and says how it has stood for the last `agoMs`. */
  joinLate(agoMs: number, tell: () => void): void {
    const joining: { agoMs: number; trace?: ConnectionTrace } = (this.#joining = { agoMs });
    try {
      tell();
    } finally {
      this.#joining = undefined;
      joining.trace?.toPresent();
    }
  }

  listener(info: ListenerInfo): ListenerTrace {
    return new ListenerTrace(this.#channel, ++this.#owners, info);
  }

  pool(info: PoolInfo): PoolTrace {
    return new PoolTrace(this.#channel, ++this.#owners, info);
  }
}

/** For a server that was given no recorder. Its traces keep their rules and record nothing. */
export const UNTRACED: Tracer = new Tracer(new Channel('00000000'));
