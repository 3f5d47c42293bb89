import { deadlineMet, grpcFailure, grpcTimeoutMs, resetEnd, type StreamEnd } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import { roundToMicros } from '../../model/format.js';
import { GRPC_DEADLINE } from '../../model/grpc.js';
import { errorName } from '../../model/http2.js';
import { otherSide, type Role, type Side } from '../../model/terms.js';
import type { Wait } from '../../model/wait.js';
import type { ExchangeTrace, RequestInfo } from './exchange-trace.js';

export interface StreamInfo extends Omit<RequestInfo, 'version' | 'streamId' | 'grpc'> {
  streamId: number;
  /** The request's head ended the stream, so it has no body. True of every push. */
  ended: boolean;
  /** These two headers tell a gRPC call and its deadline. Neither is stored. */
  contentType?: string;
  grpcTimeout?: string;
}

/** Whose window is shut: the stream's own, or the one that all streams of a connection share. */
export type WindowScope = 'stream' | 'connection';

/** What a stream needs of its connection's Http2Trace. */
export interface StreamHost {
  readonly role: Role;
  now(): number;
  pingWaitedMs(by: Side): number | undefined;
  windowOpened(stream: StreamTrace, reader: Side, shutMs: number): void;
  finished(stream: StreamTrace): void;
}

/** A shorter wait for a slot is not worth a record. */
const NOTABLE_SLOT_MS = 10;
const NONE_UNKNOWN: readonly string[] = [];
const QUEUED: Wait = { state: 'stream_queued' };
const READING_BODY: Wait = { state: 'reading_body' };
const IN_HANDLER: Wait = { state: 'in_handler' };
const AWAITING_RESPONSE: Wait = { state: 'awaiting_response' };
const STREAMING: Wait = { state: 'streaming' };
const SWALLOWING: Wait = { state: 'swallowing' };
const UNKNOWN: Wait = { state: 'unknown' };

/**
 * One stream of an Http2Trace. It keeps its exchange's wait current, and is over once both halves have ended or one end
 * has reset it; later calls are ignored. Count body bytes on `exchange`, which also takes routes, facts and events.
 */
export class StreamTrace {
  readonly id: number;
  readonly openedAt: number;
  readonly grpc: boolean;
  /** The headers that an observer could not know. */
  unknown: readonly string[] = NONE_UNKNOWN;

  readonly #host: StreamHost;
  readonly #isHead: boolean;
  readonly #deadlineMs: number | undefined;
  #queued: boolean;
  #requestEnded: boolean;
  #response: 'none' | 'begun' | 'ended' = 'none';
  #status: number | undefined;
  #grpcStatus: string | undefined;
  #declaredBytes: number | undefined;
  #invited = false;
  #over = false;
  /** `lost`: an observer has missed frames, and it may have ended among them. `regained`: it has shown itself since. */
  #sight: 'whole' | 'lost' | 'regained' = 'whole';
  /** For each sender whose window is shut: since when, and the wait that it causes. */
  readonly #shut: Partial<Record<Side, { since: number; wait: Wait }>> = {};
  #told: Wait | undefined;
  #timer: { timer: string; timeoutMs: number; at: number } | undefined;
  #shown: Wait | undefined;

  /** @internal Use `Http2Trace.open`. */
  constructor(
    host: StreamHost,
    readonly exchange: ExchangeTrace,
    info: StreamInfo,
    { grpc, queued }: { grpc: boolean; queued: boolean },
  ) {
    this.#host = host;
    this.id = info.streamId;
    this.openedAt = host.now();
    this.grpc = grpc;
    this.#isHead = info.method === 'HEAD';
    this.#deadlineMs = grpc ? grpcTimeoutMs(info.grpcTimeout) : undefined;
    this.#queued = queued;
    this.#requestEnded = info.ended;
    this.#showWait();
  }

  get over(): boolean {
    return this.#over;
  }

  get pushed(): boolean {
    return this.id % 2 === 0;
  }

  get requestEnded(): boolean {
    return this.#requestEnded;
  }

  get queued(): boolean {
    return this.#queued;
  }

  get responseBegun(): boolean {
    return this.#response !== 'none';
  }

  get responseEnded(): boolean {
    return this.#response === 'ended';
  }

  get outOfSight(): boolean {
    return this.#sight === 'lost';
  }

  /** END_STREAM from the client. */
  requestEnd(): void {
    if (this.#over || this.#requestEnded) return;
    this.#requestEnded = true;
    this.exchange.bodyEnd();
    this.#halfEnded('client');
  }

  /** A response's head. One that is all of a gRPC call's answer has its `grpc-status`. Follow that with `responseEnd`. */
  respond(status: number | undefined, contentLength?: number, grpcStatus?: string): void {
    if (this.#over || this.#response !== 'none') return;
    if (status !== undefined && status < 200) {
      if (status === 100 && !this.#invited) this.exchange.event('continue');
      this.#invited ||= status === 100;
      return;
    }
    this.#response = 'begun';
    this.#status = status;
    this.#grpcStatus = grpcStatus;
    if (!this.#isHead && status !== 304 && this.unknown.length === 0) this.#declaredBytes = contentLength;
    this.exchange.commit(status, contentLength);
    this.#showWait();
  }

  /** The response's trailers, of which only this one matters. Follow it with `responseEnd`. */
  trailers(grpcStatus: string | undefined): void {
    this.#grpcStatus = grpcStatus ?? this.#grpcStatus;
  }

  /** END_STREAM from the server. */
  responseEnd(): void {
    if (this.#over || this.#response === 'ended') return;
    this.#response = 'ended';
    const failure = this.#grpcFailure();
    if (failure) this.exchange.addFacts(failure);
    this.exchange.endRequest();
    this.#halfEnded('server');
  }

  /**
   * RST_STREAM, with its code's number. `known` is what the source saw besides: a `callSite`, a `detail`, or the `setting`
   * and `limit` of a timer, which make it a failure and not a choice. `chosen`: a caller gave it up, whatever the code says.
   */
  reset(by: Side, code: number, known?: Facts, chosen = false): void {
    if (this.#over) return;
    // After a whole response, a reset only says that the rest of the request is not needed.
    if (this.#response === 'ended') return this.#finish();
    const reset = { by, code: errorName(code) };
    const { responseBegun, pushed } = this;
    const moment = {
      ageMs: this.#host.now() - this.openedAt,
      responseBegun,
      pushed,
      chosen,
      deadlineMs: this.#deadlineMs,
    };
    this.exchange.event('streamReset', { reset });
    this.abort(resetEnd(reset, { ...moment, pingWaitedMs: this.#host.pingWaitedMs(by) }, known));
  }

  /** It ends unfinished, with no RST_STREAM to say so. */
  abort({ outcome, facts }: StreamEnd): void {
    if (this.#over) return;
    if (this.#response === 'ended') return this.#finish();
    this.#over = true;
    this.exchange.abort(outcome, facts);
    this.#host.finished(this);
  }

  /** `sender` may send no more of its body until the other end makes room. */
  windowShut(sender: Side, scope: WindowScope = 'stream'): void {
    const state = scope === 'stream' ? 'window_shut' : 'connection_window_shut';
    const shut = this.#shut[sender];
    if (this.#over || shut?.wait.state === state) return;
    if (sender === 'client' ? this.#requestEnded : this.#response !== 'begun') return;
    const reader = otherSide(sender);
    const on = reader === this.#host.role ? 'application' : reader;
    this.#shut[sender] = { since: shut?.since ?? this.#host.now(), wait: { state, on } };
    this.#showWait();
  }

  /** The wait that `windowShut` began, while it lasts. */
  shutWindow(sender: Side): Wait | undefined {
    return this.#shut[sender]?.wait;
  }

  windowOpened(sender: Side): void {
    const shut = this.#shut[sender];
    if (this.#over || !shut) return;
    this.#shut[sender] = undefined;
    this.#host.windowOpened(this, otherSide(sender), this.#host.now() - shut.since);
    this.#showWait();
  }

  /** For a source that knows better what the stream waits for, or which timer ends that. It holds until `undefined`. */
  wait(wait: Wait | undefined, dueInMs?: number): void {
    this.#told = wait;
    if (wait) this.#shown = undefined;
    this.#showWait(dueInMs);
  }

  /** The timer that runs whatever the stream waits for. A gRPC call's deadline is shown instead where that comes first. */
  timer(timer: { setting: string; limit: number } | undefined, dueInMs = 0): void {
    this.#timer = timer && { timer: timer.setting, timeoutMs: timer.limit, at: this.#host.now() + dueInMs };
    this.#shown = undefined;
    this.#showWait();
  }

  /** For a source that counts every byte, just before `responseEnd`. A client refuses a body of another length. */
  checkLength(): void {
    const [declared, actual] = [this.#declaredBytes, this.exchange.responseBytes];
    if (this.#over || this.#sight !== 'whole' || declared === undefined || declared === actual) return;
    this.exchange.addFacts({ mismatch: { side: 'server', declared, actual } });
  }

  cannotKnow(headers: readonly string[]): void {
    if (this.#over || headers.every((name) => this.unknown.includes(name))) return;
    this.unknown = [...new Set([...this.unknown, ...headers])];
    this.exchange.addFacts({ unknownHeaders: this.unknown.join(' ') });
  }

  /** Frames have passed unseen, which may have ended it. */
  loseSight(): void {
    if (this.#over) return;
    if (this.#response === 'ended') return this.#finish();
    this.#sight = 'lost';
    this.#shut.client = this.#shut.server = undefined;
    this.#showWait();
  }

  /** The server has sent more of it. */
  regainSight(): void {
    if (this.#sight !== 'lost') return;
    this.#sight = 'regained';
    this.#showWait();
  }

  /** It is followed no further, and its outcome is not known. */
  abandon(): void {
    if (this.#over) return;
    if (this.#response !== 'ended') this.exchange.loseSight();
    this.#finish();
  }

  /** @internal One end has given the connection up for dead, so nothing that follows can complete it. */
  forsake(): void {
    if (this.#response !== 'ended') this.#over = true;
  }

  /** @internal It turns out to wait for a slot. */
  holdBack(): void {
    this.#queued = true;
    this.#showWait();
  }

  /** @internal A slot has come free for it. */
  admit(): void {
    this.#queued = false;
    const slotMs = roundToMicros(this.#host.now() - this.openedAt);
    if (slotMs >= NOTABLE_SLOT_MS) this.exchange.addFacts({ slotMs });
    this.#showWait();
  }

  #grpcFailure(): Facts | undefined {
    const status = this.#grpcStatus;
    if (status === undefined && this.unknown.includes('grpc-status')) return undefined;
    const isCall = this.grpc || (status !== undefined && this.unknown.includes('content-type'));
    const failure = isCall ? grpcFailure(status, this.#status) : undefined;
    return failure && { ...failure, ...deadlineMet(failure, this.#host.now() - this.openedAt, this.#deadlineMs) };
  }

  #halfEnded(sender: Side): void {
    this.windowOpened(sender);
    if (this.#response === 'ended' && (this.#requestEnded || this.#sight !== 'whole')) this.#finish();
    else this.#showWait();
  }

  #finish(): void {
    this.#over = true;
    this.exchange.keepAlive();
    this.#host.finished(this);
  }

  #currentWait(): Wait {
    if (this.#queued) return QUEUED;
    if (this.#sight === 'lost') return UNKNOWN;
    const unusual = this.#told ?? (this.#shut.server ?? this.#shut.client)?.wait;
    if (unusual) return unusual;
    if (this.#response !== 'none') return this.#response === 'begun' ? STREAMING : SWALLOWING;
    if (!this.#requestEnded) return READING_BODY;
    return this.#host.role === 'server' ? IN_HANDLER : AWAITING_RESPONSE;
  }

  #showWait(dueInMs?: number): void {
    const wait = this.#currentWait();
    if (this.#over || wait === this.#shown) return;
    this.#shown = wait;
    const [timer, deadlineMs] = [this.#timer, this.#deadlineMs];
    if (wait.timeoutMs || (!timer && deadlineMs === undefined)) return this.exchange.wait(wait, dueInMs);
    const deadlineAt = this.openedAt + (deadlineMs ?? Infinity);
    const first =
      timer && timer.at < deadlineAt ? timer : { timer: GRPC_DEADLINE, timeoutMs: deadlineMs, at: deadlineAt };
    const { state, on } = wait;
    this.exchange.wait({ state, on, timer: first.timer, timeoutMs: first.timeoutMs }, first.at - this.#host.now());
  }
}
