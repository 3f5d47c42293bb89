import type { Http2Stream, IncomingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import type { Facts } from '../../../model/facts.js';
import { formatBytes } from '../../../model/format.js';
import { LIMIT_NAMES, type Http2Limits } from '../../../model/http2.js';
import { otherSide, type Side } from '../../../model/terms.js';
import type { StreamTrace, Wait } from '../../../recorder/trace/tracer.js';
import { nextTick, setImmediate } from '../../../runtime/clock.js';
import {
  ENHANCE_YOUR_CALM,
  hasBacklog,
  nativeOf,
  NO_ERROR,
  ownWindowShut,
  PROTOCOL_ERROR,
  sentEnd,
  WriteWatch,
} from '../../../sockets/http2.js';
import { callSite, whoCalls } from '../caller.js';
import { errorFacts } from '../error-facts.js';
import { guarded } from '../fault.js';
import { hiddenField } from '../hidden-field.js';
import { toLength, type NodeError } from '../internals.js';
import { deadlineBehind } from '../outgoing/deadlines.js';
import { fieldIn, fieldsOf } from './heads.js';
import { dueInMs, firstDue, IdleTimer, timeoutOf } from './timer.js';

const END_STREAM = 1;
const IDLE = 1;
const WRITE_BLOCKED: Wait = { state: 'write_blocked' };
/** The wait of a response that moves only as fast as its reader takes it, for each end's record. */
const PACED: Record<Side, Wait> = {
  server: { state: 'streaming', on: 'client' },
  client: { state: 'streaming', on: 'application' },
};

/** What a stream needs of its session. */
export interface StreamOwner {
  readonly side: Side;
  /** Whether streams are now ending with the connection, and not by themselves. */
  readonly over: boolean;
  readonly peerLimits: Http2Limits;
  /** The setting behind a stream's `setTimeout`. */
  readonly streamTimer: string;
  now(): number;
  /** Body bytes have been handed to Node. */
  wrote(bytes: number): void;
  peerReset(): void;
}

/** How the connection stands, at a look. */
export interface Traffic {
  unexplainedBytes: number;
  socketFull: boolean;
  windowShut: boolean;
}

/** One stream of a session. The patches call the public methods. */
export class ObservedStream {
  /** Its events come in the context of a request that it was not made for. */
  disowned = false;
  readonly serving: boolean;

  readonly #owner: StreamOwner;
  /** What the peer's Content-Length has promised. */
  #expectedBytes: number | undefined;
  #read = 0;
  #written = 0;
  #lookedAt = 0;
  #readAtLook = 0;
  #writes: WriteWatch | undefined;
  #wasBacklogged = false;
  #heldBy: Wait | undefined;
  #timer: IdleTimer | undefined;
  #dueAt: number | undefined;
  #outlived = false;
  #peerEnded = false;
  #trailersDue = false;
  /** `closing`: this end has called close() or destroy(). `lingering`: its reset waits for its last write. */
  #stage: 'open' | 'closing' | 'lingering' | 'closed' = 'open';

  constructor(
    owner: StreamOwner,
    readonly stream: Http2Stream,
    readonly trace: StreamTrace,
    expectedBytes?: number,
  ) {
    this.#owner = owner;
    this.serving = owner.side === 'server';
    this.#expectedBytes = expectedBytes;
  }

  /** For a stream that Node has had for a moment before it was shown. */
  catchUp(peerEnded: boolean): void {
    if (peerEnded) this.peerEnding();
    this.timerSet();
  }

  /** Before the stream's listeners hear of an event. */
  emitting(event: unknown, headers: IncomingHttpHeaders, flags: number): void {
    if (event === 'finish') this.#flushed();
    else if (event === 'timeout') this.#timedOut();
    else if (event === 'frameError') this.#unsendable();
    else if (this.serving) return;
    else if (event === 'response' || event === 'push' || event === 'headers') {
      const status = toLength(headers[':status'] as string | undefined);
      this.#expectedBytes = toLength(headers['content-length']);
      this.trace.respond(status, this.#expectedBytes, headers['grpc-status'] as string | undefined);
      if (flags & END_STREAM) this.#responseEnd();
    } else if (event === 'trailers') {
      this.trace.trailers(headers['grpc-status'] as string | undefined);
      this.#responseEnd();
    }
  }

  /** The peer's END_STREAM. Node also ends the readable side of a stream that has closed without one. */
  peerEnding(): void {
    if (this.#stage !== 'open' || this.#peerEnded) return;
    this.#peerEnded = true;
    this.#count();
    if (this.serving) this.trace.requestEnd();
    // A head or trailers that came with it have yet to be emitted.
    else nextTick(endResponse, this);
  }

  /** A server has sent its response's head, or may have, by writing. */
  responded(options?: { endStream?: boolean; waitForTrailers?: boolean }): void {
    const { trace } = this;
    const stream = this.stream as ServerHttp2Stream;
    if (options?.waitForTrailers) this.#trailersDue = true;
    if (!this.serving || trace.responseBegun || !stream.headersSent) return;
    const headers = stream.sentHeaders;
    const length = toLength(fieldIn(headers, 'content-length'));
    const status = toLength(fieldIn(headers, ':status'));
    trace.respond(status, length, trace.grpc && options?.endStream ? fieldIn(headers, 'grpc-status') : undefined);
    // No window can hold a head back.
    if (options?.endStream) this.#responseEnd();
  }

  sentTrailers(): void {
    this.#trailersDue = false;
    if (this.serving && this.trace.grpc) this.trace.trailers(fieldIn(this.stream.sentTrailers, 'grpc-status'));
  }

  /** Node also clears the timer as a stream closes, which is the last moment at which nghttp2 knows the stream. */
  timerSet(): void {
    const { stream } = this;
    if (!stream.closed) {
      const limit = timeoutOf(stream);
      this.#timer = limit > 0 ? new IdleTimer(stream, { setting: this.#owner.streamTimer, limit }) : undefined;
    } else if (this.#stage === 'open') this.#closedByWire();
  }

  /** `close()` is being called. Without a code, it lets a response that has been ended go out first. */
  closing(code: number | undefined): void {
    const { stream } = this;
    if (!this.#endsHere(this.#stage === 'open')) return;
    if (code || !this.serving || !stream.writableEnded || !this.trace.responseBegun) return;
    if (stream.writableFinished) this.#responseEnd();
    else this.#stage = 'lingering';
  }

  closed(): void {
    if (this.#stage !== 'closing') return;
    // Some versions end the stream and flush it ahead of the reset, which then comes too late to cut anything.
    if (this.serving && this.trace.responseBegun && this.#sentAll()) this.#responseEnd();
    this.#reset(undefined, false);
  }

  destroying(): void {
    this.#endsHere(this.#stage === 'open' || this.#stage === 'lingering');
  }

  /** The code that Node sends for an error says nothing of why a client gave up. */
  destroyed(error: NodeError | undefined): void {
    if (this.#stage === 'closing') this.#reset(error, !this.serving);
  }

  /** Records an end that has passed unannounced. */
  settle(): void {
    const { stream, trace } = this;
    if (trace.over) return;
    this.#count();
    this.responded();
    if (!this.serving) {
      if (trace.responseBegun && (this.#peerEnded || this.#read === this.#expectedBytes)) this.#responseEnd();
    } else if (stream.writableEnded && trace.responseBegun && !trace.responseEnded) {
      if (sentEnd(stream) || (stream.writableFinished && stream.bufferSize === 0 && !this.#trailersDue))
        this.#responseEnd();
    }
  }

  /** Four times a second: bytes, windows and timers, of which Node announces nothing. */
  look(traffic: Traffic | undefined, sessionTimer: IdleTimer | undefined): void {
    const { stream, trace } = this;
    this.settle();
    if (trace.over) return;
    if (this.#read + this.#written !== this.#lookedAt) trace.exchange.progress();
    this.#lookedAt = this.#read + this.#written;
    const timer = firstDue(this.#timer, sessionTimer);
    if (timer?.dueAt !== this.#dueAt) trace.timer(timer?.setting, dueInMs(timer));
    this.#dueAt = timer?.dueAt;
    if (!traffic) return;

    const { side } = this.#owner;
    const usedUp = ownWindowShut(stream);
    const unread = usedUp && this.#read === this.#readAtLook;
    if (unread) trace.windowShut(otherSide(side));
    else trace.windowOpened(otherSide(side));
    this.#readAtLook = this.#read;

    const stalled = !trace.queued && (this.#writes ??= new WriteWatch()).stalled(stream, traffic.unexplainedBytes);
    const socketFull = stalled && traffic.socketFull;
    const backlogged = this.serving ? hasBacklog(stream) : usedUp;
    const paced = backlogged && this.#wasBacklogged && !stalled && !unread;
    this.#wasBacklogged = backlogged;
    const heldBy = socketFull ? WRITE_BLOCKED : paced ? PACED[side] : undefined;
    if (heldBy !== this.#heldBy) trace.wait((this.#heldBy = heldBy));
    if (stalled && !socketFull) trace.windowShut(side, traffic.windowShut ? 'connection' : 'stream');
    else trace.windowOpened(side);
  }

  /** Whether nghttp2 has yet to send its head. */
  get unsent(): boolean {
    return this.stream.state.state === IDLE;
  }

  #endsHere(isOpen: boolean): boolean {
    if (!isOpen || this.trace.over || this.#owner.over) return false;
    this.settle();
    this.#stage = 'closing';
    return true;
  }

  #reset(error: NodeError | undefined, chosen: boolean): void {
    const { stream, trace } = this;
    this.#stage = 'closed';
    if (trace.over) return;
    trace.reset(this.#owner.side, stream.rstCode, trace.responseEnded ? undefined : this.#reasonFor(error), chosen);
  }

  #count(): void {
    const handle = nativeOf(this.stream);
    if (!handle) return;
    const { bytesRead = 0, bytesWritten = 0 } = handle;
    const { exchange } = this.trace;
    this.#owner.wrote(bytesWritten - this.#written);
    this.#read = bytesRead;
    this.#written = bytesWritten;
    exchange.requestBytes = this.serving ? bytesRead : bytesWritten;
    exchange.responseBytes = this.serving ? bytesWritten : bytesRead;
  }

  #responseEnd(): void {
    const { trace } = this;
    if (trace.over || trace.responseEnded) return;
    this.#count();
    trace.checkLength();
    trace.responseEnd();
  }

  /** All that this end wrote has gone to the socket, or for a file is about to. */
  #flushed(): void {
    this.responded();
    if (this.serving) {
      if (this.#stage === 'lingering') this.#responseEnd();
      if (this.#stage === 'lingering') this.trace.reset('server', NO_ERROR);
    } else if (!this.stream.closed) {
      this.#count();
      this.trace.requestEnd();
    }
  }

  /** The timer only emits an event, so the stream may well outlive it. */
  #timedOut(): void {
    const [timer, { trace, stream }] = [this.#timer, this];
    if (!timer) return;
    timer.firing();
    const [at, heard] = [this.#owner.now(), timer.heard];
    const check = guarded(() => {
      if (trace.over || stream.closed || this.#owner.over || this.#outlived) return;
      this.#outlived = true;
      trace.exchange.event('timeout', timer.setting);
      trace.exchange.addFacts({ timerFired: { ...timer.setting, at, heard } });
    });
    setImmediate(check);
  }

  /** nghttp2 would not send a head. It gives a request up, and Node then resets a response. */
  #unsendable(): void {
    const detail = `Node would not send the ${this.serving ? 'response' : 'request'}'s head, which is probably larger than maxSendHeaderBlockLength`;
    if (this.serving) this.trace.abort({ outcome: 'unanswered', facts: { detail } });
    else this.trace.abort({ outcome: this.trace.responseBegun ? 'cut' : 'refused', facts: { detail } });
  }

  /** nghttp2 forgets a stream of which both halves have ended. */
  #sentAll(): boolean {
    return this.stream.destroyed || this.unsent || sentEnd(this.stream);
  }

  /** Both halves have ended, or the peer has reset it, or nghttp2 has. */
  #closedByWire(): void {
    const { stream, trace } = this;
    this.#stage = 'closed';
    if (trace.over || this.#owner.over) return;
    const { localClose, remoteClose } = stream.state;
    this.#count();
    this.responded();
    if (localClose && this.serving) this.#responseEnd();
    else if (localClose) trace.requestEnd();
    if (trace.over) return;
    const end = guarded(() => {
      if (!this.serving) this.settle();
      this.#wasReset(stream.rstCode, remoteClose === 1);
    });
    if (this.serving) end();
    else nextTick(end);
  }

  /** A reset that arrives closes the peer's half, and so does a body of the wrong length. */
  #wasReset(code: number, peerClosed: boolean): void {
    const { trace } = this;
    const { side } = this.#owner;
    const declared = this.#expectedBytes;
    if (trace.over) return;
    if (code === PROTOCOL_ERROR && declared !== undefined && declared !== this.#read) {
      const mismatch = { side: otherSide(side), declared, actual: this.#read };
      trace.reset(side, code, { mismatch, detail: `the ${otherSide(side)}'s body did not match its Content-Length` });
    } else if (!peerClosed && (code === PROTOCOL_ERROR || code === ENHANCE_YOUR_CALM)) {
      const fault = code === PROTOCOL_ERROR ? 'a frame that broke the protocol' : 'more than its limits allow';
      trace.reset(side, code, { detail: `Node did so by itself, as the ${otherSide(side)} had sent ${fault}` });
    } else {
      if (this.serving) this.#owner.peerReset();
      trace.reset(otherSide(side), code, code === ENHANCE_YOUR_CALM ? this.#oversize() : undefined);
    }
  }

  /** Undefined unless the head that this end sent was over the peer's limit, which counts 32 bytes more for each field. */
  #oversize(): Facts | undefined {
    const limit = this.#owner.peerLimits.maxHeaderListSize ?? Infinity;
    const size = fieldsOf(this.stream.sentHeaders).reduce((sum, text) => sum + text.length + 16, 0);
    if (size <= limit) return undefined;
    return {
      detail: `the head had ${formatBytes(size)}, and its ${LIMIT_NAMES.maxHeaderListSize} is ${formatBytes(limit)}`,
    };
  }

  /** Why the code now running gives the stream up. */
  #reasonFor(error: NodeError | undefined): Facts {
    if (this.#timer?.fired) return { ...this.#timer.setting, callSite: callSite() };
    if (this.trace.grpc) {
      // The call has told its deadline, which says more than the library's timer or line.
      const site = callSite();
      return { callSite: site?.includes('node_modules') ? undefined : site };
    }
    if (this.serving) return { callSite: callSite(), code: errorFacts(error).code };
    const caller = whoCalls();
    const site = caller.callSite ?? callSite();
    const detail = error && 'its caller had given it up';
    return { callSite: site, ...(deadlineBehind(caller, error, {})?.facts ?? { detail }) };
  }
}

const endResponse = guarded((stream: ObservedStream) => stream.settle());

export const observedStreams = hiddenField<Http2Stream, ObservedStream>();

export const observedStream = (stream: object | undefined): ObservedStream | undefined => observedStreams.get(stream);
