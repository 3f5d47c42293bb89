import type { ClientHttp2Stream } from 'node:http2';
import { isGrpc } from '../../../lifecycle/index.js';
import type { RequestInfo, StreamInfo, StreamTrace } from '../../../recorder/trace/tracer.js';
import { performance, setImmediate } from '../../../runtime/clock.js';
import { callSite, whoCalls } from '../caller.js';
import { originWithoutSite, type Origin } from '../context.js';
import { bySymbol, rawHeader, type NodeError } from '../internals.js';
import { deadlineBehind } from '../outgoing/deadlines.js';
import { joinTrace, traceFields } from '../outgoing/trace-context.js';
import { fieldsOf, requestIn, type Fields } from './heads.js';
import { ObservedSession } from './session.js';

const MAX_WAITING = 4096;

/** Node's own form of a header block: one string, and how many fields it has. */
export type HeaderList = [text: string, count: number];

/** A request, from when it is made until it has its stream id. */
interface Call {
  fields: Fields;
  origin: Origin;
  queuedMs?: number;
  disowned: boolean;
  trace?: StreamTrace;
}

/** The sessions with requests that wait for the connection, for a process that exits meanwhile. */
export const stillConnecting = new Set<ClientSession>();

export class ClientSession extends ObservedSession {
  /** The call to `request()` that is under way. */
  #making: Call | undefined;
  /** Oldest first, which is the order in which Node sends them. */
  readonly #waiting = new Map<ClientHttp2Stream, Call>();
  /** How many gRPC calls have begun in the turn in which the server was first heard. Undefined outside that turn. */
  #released: number | undefined;
  #heard = false;

  /** `request()` is being called. */
  requesting(headers: unknown): void {
    const { session } = this;
    this.#making = undefined;
    if (this.over || session.closed || session.destroyed) return;
    const fields = fieldsOf(headers);
    const handed = this.socket.takeCall();
    this.pooled ||= handed !== undefined;
    const origin = handed?.origin ?? originWithoutSite();
    const disowned = this.#wasReleased(fields, origin);
    if (disowned) origin.causedBy = undefined;
    this.#making = { fields, origin, queuedMs: handed?.queuedMs, disowned };
  }

  /** It has returned. */
  requested(stream: ClientHttp2Stream): void {
    const call = this.#making;
    this.#making = undefined;
    if (!call || stream.destroyed) return;
    if (!stream.pending) this.#start(stream, call);
    else if (this.#waiting.size < MAX_WAITING) {
      this.#waiting.set(stream, call);
      stillConnecting.add(this);
    }
  }

  /** A stream that has waited for the connection has its id. */
  sent(stream: ClientHttp2Stream): void {
    const call = this.#take(stream);
    if (call && !this.over) this.#start(stream, call);
  }

  /**
   * The head that is going to nghttp2, with its span named. It is done this late because the span's id comes from the
   * request's place on the connection.
   */
  stamp([text, count]: HeaderList, ended: boolean): HeaderList {
    const call = this.#making ?? this.#waiting.values().next().value;
    if (!call || call.trace || this.over) return [text, count];
    call.trace = this.#open(call, this.session.state.nextStreamID!, ended);
    const added = traceFields(call.trace.exchange, call.origin, (name) => rawHeader(call.fields, name) !== undefined);
    // Each name and value ends in a zero, and each field in a byte of flags.
    const more = added.map((each, at) => (at % 2 === 0 ? `${each}\0` : `${each}\0\0`));
    return [text + more.join(''), count + added.length / 2];
  }

  /** The code now running gives up a stream that has not left. */
  withdrawing(stream: ClientHttp2Stream, error: NodeError | undefined): void {
    const call = this.#take(stream);
    if (!call) return;
    const exchange = this.socket.trace.parse(this.#unsent(call));
    const deadline = deadlineBehind(whoCalls(), error, {});
    if (error?.code === 'ERR_HTTP2_GOAWAY_SESSION')
      exchange.abort('refused', { code: error.code, detail: 'its session was closed before it had connected' });
    else {
      const facts = { callSite: callSite(), ...deadline?.facts };
      exchange.abort(deadline ? 'refused' : 'cancelled', {
        ...facts,
        detail: 'its caller gave up before its session had connected',
      });
    }
  }

  /** Requests that never left show on the connection that failed them. */
  recordWaiting(): void {
    for (const stream of this.#waiting.keys()) this.socket.trace.parse(this.#unsent(this.#take(stream)!));
  }

  override emitting(event: unknown, first: unknown, second: unknown, third: unknown): void {
    super.emitting(event, first, second, third);
    if (event === 'connect') this.#making = undefined;
    if (event !== 'remoteSettings' || this.#heard) return;
    this.#heard = true;
    this.#released = 0;
    setImmediate(() => (this.#released = undefined));
  }

  override ending(): void {
    this.recordWaiting();
    super.ending();
  }

  /**
   * grpc-js holds calls back until the server has been heard, and then starts them all in the context of the one for
   * which it dialled. That one is the first, unless it is long over and a timer has dialled again.
   */
  #wasReleased(fields: Fields, { causedBy }: Origin): boolean {
    if (this.#released === undefined || !isGrpc(rawHeader(fields, 'content-type'))) return false;
    return this.#released++ > 0 || causedBy?.over === true;
  }

  #take(stream: ClientHttp2Stream): Call | undefined {
    const call = this.#waiting.get(stream);
    if (this.#waiting.delete(stream) && this.#waiting.size === 0) stillConnecting.delete(this);
    return call;
  }

  #start(stream: ClientHttp2Stream, call: Call): void {
    const trace = call.trace ?? this.#open(call, stream.id!, stream.writableEnded && stream.bufferSize === 0);
    const observed = this.follow(stream, trace);
    observed.disowned = call.disowned;
    // Node sends a stream that was closed while it waited, and resets it at once.
    if (stream.closed) trace.reset('client', stream.rstCode);
    else observed.catchUp(false);
  }

  #open(call: Call, streamId: number, ended: boolean): StreamTrace {
    const trace = this.open(this.#describe(call, streamId, ended));
    joinTrace(trace.exchange, call.origin, this.socket.trace);
    return trace;
  }

  #describe({ fields, origin, queuedMs }: Call, streamId: number, ended: boolean): StreamInfo {
    const { exporting } = this.tracer;
    const info = requestIn(fields, streamId, ended, exporting);
    if (exporting) info.host ??= bySymbol(this.session, 'authority');
    info.earlyMs = performance.now() - origin.calledAt;
    info.queuedMs = queuedMs;
    info.causedBy = origin.causedBy;
    info.callSite = origin.callSite;
    return info;
  }

  #unsent(call: Call): RequestInfo {
    const info = this.#describe(call, 0, true);
    return { ...info, version: '2', streamId: undefined, grpc: isGrpc(info.contentType), unsent: true };
  }
}
