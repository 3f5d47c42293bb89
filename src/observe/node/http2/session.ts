import type { Http2Session, Http2Stream, Settings } from 'node:http2';
import { ResetAllowance, type Hangup } from '../../../lifecycle/index.js';
import type { Facts } from '../../../model/facts.js';
import { MAX_OPEN_STREAMS, type Http2Limits } from '../../../model/http2.js';
import { misspoken } from '../../../model/spoken.js';
import { otherSide, type Side, type WaitingState } from '../../../model/terms.js';
import { Http2Trace, type StreamInfo, type StreamTrace, type Tracer } from '../../../recorder/trace/tracer.js';
import { kernelQueue, tcpOf } from '../../../sockets/handle.js';
import {
  FLOW_CONTROL_ERROR,
  hasStopped,
  INTERNAL_ERROR,
  limitsIn,
  NO_ERROR,
  PROTOCOL_ERROR,
} from '../../../sockets/http2.js';
import { callSite, whoCalls } from '../caller.js';
import { countRequest } from '../context.js';
import { errorFacts } from '../error-facts.js';
import type { NodeError } from '../internals.js';
import type { ObservedSocket, SocketUser } from '../observed-socket.js';
import { deadlineBehind } from '../outgoing/deadlines.js';
import { undoOn } from '../patches/undo.js';
import { refreshSoon } from '../revisit.js';
import { requestIn, type Fields } from './heads.js';
import { ObservedStream, observedStreams, type StreamOwner, type Traffic } from './stream.js';
import { dueInMs, IdleTimer, poolTimerOf, timeoutOf, type Due } from './timer.js';

/** Writes that have not moved for this long are held up, and not just under way. */
const STALL_LOOK_MS = 200;
/** About what the heads and frame headers of one stream take, compressed. */
const HEAD_BYTES = 64;
/** nghttp2's own numbers for what it will not go on after. */
const BAD_PREFACE = -903;
const BROKE_FLOW_CONTROL = -524;

const heedPing = (): void => {};

/** A node:http2 session, on a socket that has its own observer. The patches call the public methods. */
export class ObservedSession implements SocketUser, StreamOwner {
  readonly side: Side;
  /** The connection is ending, and its streams with it. */
  over = false;

  /** Whether the session belongs to one of undici's pools. */
  protected pooled = false;

  readonly #http2: Http2Trace;
  readonly #streams = new Map<StreamTrace, ObservedStream>();
  readonly #peer: Side;
  readonly #limits: Record<Side, Http2Limits> = { client: {}, server: {} };
  /** Node makes a new object of them at each change. Undefined until the peer has been heard. */
  #peerSettings: Settings | undefined;
  #timer: IdleTimer | undefined;
  /** What the recorder was last told of the wait between streams. */
  #idle: { state: WaitingState; dueAt: number | undefined } | undefined;
  #goaway = false;
  /** The peer's GOAWAY is being emitted. */
  #told = false;
  #resets: ResetAllowance | undefined;
  #look = { at: 0, socketBytes: 0, explainedBytes: 0 };

  constructor(
    protected readonly tracer: Tracer,
    protected readonly socket: ObservedSocket,
    readonly session: Http2Session,
  ) {
    this.side = socket.side;
    this.#peer = otherSide(socket.side);
    this.#http2 = new Http2Trace(socket.trace, socket.side, (stream) => this.#streams.delete(stream));
    socket.user = this;
    refreshSoon(socket);
    undoOn(this, ObservedSession.#release);
  }

  static #release(this: void, observed: ObservedSession): void {
    observed.over = true;
    observed.session.removeListener('ping', heedPing);
    for (const { stream } of observed.#streams.values()) observedStreams.set(stream, undefined);
  }

  get ready(): boolean {
    return this.over || !this.session.connecting;
  }

  get peerLimits(): Http2Limits {
    return this.#limits[this.#peer];
  }

  get streamTimer(): string {
    return this.pooled ? 'headersTimeout or bodyTimeout' : 'stream.setTimeout';
  }

  get busy(): boolean {
    return this.#streams.size > 0;
  }

  /** The peer has begun a stream, or this server a push. */
  accept(stream: Http2Stream, fields: Fields, ended: boolean): ObservedStream | undefined {
    if (this.over) return undefined;
    const serving = this.side === 'server';
    const info = requestIn(fields, stream.id!, ended || stream.id! % 2 === 0, this.tracer.exporting);
    if (serving) countRequest();
    if (serving) info.rawHeaders = fields;
    const observed = this.follow(stream, this.open(info), serving ? info.contentLength : undefined);
    observed.catchUp(serving && hasEnded(stream));
    return observed;
  }

  /** For a session that was open before tracing began. */
  adopt(streams: Iterable<Http2Stream>): ObservedStream[] {
    this.timerSet();
    if (!this.session.connecting && !this.session.pendingSettingsAck) this.#settingsAgreed();
    return [...streams]
      .filter(({ closed }) => !closed)
      .map((stream) => {
        const serving = this.side === 'server';
        const ended = serving ? hasEnded(stream) : stream.writableFinished;
        const trace = this.open({ streamId: stream.id!, method: null, target: null, ended });
        trace.cannotKnow([':method', ':path', 'content-type', ...(serving ? [] : [':status'])]);
        if (!serving && stream.readableDidRead) trace.respond(undefined);
        const observed = this.follow(stream, trace);
        observed.catchUp(hasEnded(stream));
        return observed;
      });
  }

  /** Before the session's listeners hear of an event. */
  emitting(event: unknown, first: unknown, second: unknown, third: unknown): void {
    if (this.over) return;
    if (event === 'connect') this.timerSet();
    else if (event === 'localSettings') this.#settingsAgreed();
    else if (event === 'timeout') this.#timer?.firing();
    else if (event === 'ping') {
      this.#http2.ping(this.#peer);
      this.#http2.pingAnswered(this.#peer);
    } else if (event === 'goaway') {
      this.#goaway = this.#told = true;
      this.#http2.goaway(this.#peer, first as number, second as number, third as Buffer | undefined);
    }
  }

  emitted(): void {
    this.#told = false;
  }

  /** Node tells of pings only while they are listened for, and each then restarts the timer, if there is one. */
  timerSet(): void {
    const { session } = this;
    if (this.over) return;
    const limit = timeoutOf(session);
    const ofServer = limit === timeoutOf((session as { server?: object }).server ?? {});
    const setting = ofServer ? 'server.timeout' : 'session.setTimeout';
    // A listener may clear the timer before it closes the session.
    if (limit > 0) this.#timer = new IdleTimer(session, { setting, limit });
    session.removeListener('ping', heedPing);
    if (limit === 0) session.on('ping', heedPing);
    refreshSoon(this.socket);
  }

  pinged(): void {
    if (!this.over) this.#http2.ping(this.side);
  }

  pingAnswered(): void {
    if (!this.over) this.#http2.pingAnswered(this.side);
  }

  /** `goaway()` has been called, by itself or by `close()`. */
  sentGoaway(code: number, lastStream: number, debug?: Uint8Array, known?: Facts): void {
    if (this.over) return;
    // Node sends the GOAWAY only if the session goes on to connect.
    if (!this.ready) return void (this.#goaway = true);
    const { trace } = this.socket;
    const facts = this.#goaway && code === NO_ERROR ? undefined : { callSite: callSite(), ...known };
    if (this.#timer?.fired && !this.busy && !this.#goaway) {
      const cause = this.side === 'server' ? 'keep_alive_timeout' : 'pool_idle_timeout';
      trace.blame(cause, { ...facts, ...this.#timer.setting });
    }
    this.#goaway = true;
    const last = lastStream > 0 ? lastStream : this.session.state.lastProcStreamID;
    this.#http2.goaway(this.side, code, last, debug, facts);
  }

  /** `destroy()` is being called. Node sends a GOAWAY, and then a FIN. */
  destroying(reason: unknown, given: unknown): void {
    const { trace } = this.socket;
    if (this.over || this.session.destroyed) return;
    const error = reason instanceof Error ? (reason as NodeError) : undefined;
    const timer = this.#timer?.fired ? this.#timer.setting : undefined;
    if (!this.ready) {
      if (timer) trace.blame('connect_failed', { ...timer, callSite: callSite() });
      else this.socket.blameCaller(error);
      return this.ending();
    }
    this.socket.refresh();
    const byNghttp2 = error?.code === 'ERR_HTTP2_ERROR' || error?.code === 'ERR_HTTP2_TOO_MANY_INVALID_FRAMES';
    if (byNghttp2) this.#gaveUp(error);
    else if (this.#told) this.#dropStreams();
    else if (!trace.cause) {
      if (timer && this.busy) trace.blame('socket_timeout', { ...timer, callSite: callSite() });
      else if (this.side === 'client' && this.busy) this.#blameDeadline(error);
      const code = typeof reason === 'number' ? reason : typeof given === 'number' ? given : undefined;
      if (this.busy && !trace.cause) trace.addFacts({ callSite: callSite() });
      this.sentGoaway(code ?? (reason ? INTERNAL_ERROR : NO_ERROR), 0, undefined, errorFacts(error));
    }
    this.#http2.hangup(this.side, 'fin');
    this.ending();
  }

  look(): void {
    const { session } = this;
    if (this.over) return;
    this.#readSettings();
    const timer = this.#timer?.dueAt === undefined ? undefined : this.#timer;
    const traffic = this.#traffic();
    for (const stream of this.#streams.values()) stream.look(traffic, timer);
    if (!this.#goaway && !session.destroyed && hasStopped(session)) this.#gaveUp(undefined);
    this.#http2.catchUp();

    this.#showIdle(timer ?? (this.pooled ? poolTimerOf(session) : undefined));
  }

  socketClosing(): void {
    if (this.over || !this.#told) return;
    this.#dropStreams();
    this.#http2.hangup(this.side, 'fin');
  }

  peerLeft({ how }: Hangup): void {
    if (this.over) return;
    this.#http2.hangup(this.#peer, how === 'rst' ? 'rst' : 'fin');
    this.ending();
  }

  ending(): void {
    if (!this.over) this.#http2.end();
    this.over = true;
    this.#streams.clear();
  }

  now(): number {
    return this.socket.trace.now();
  }

  wrote(bytes: number): void {
    this.#look.explainedBytes += bytes;
  }

  peerReset(): void {
    (this.#resets ??= new ResetAllowance()).spend(this.now());
  }

  protected open(info: StreamInfo): StreamTrace {
    const http2 = this.#http2;
    if (http2.streams.size >= MAX_OPEN_STREAMS) http2.streams.values().next().value!.abandon();
    this.#readSettings();
    this.wrote(HEAD_BYTES);
    return http2.open(info);
  }

  protected follow(stream: Http2Stream, trace: StreamTrace, expectedBytes?: number): ObservedStream {
    const observed = new ObservedStream(this, stream, trace, expectedBytes);
    if (!trace.over) this.#streams.set(trace, observed);
    observedStreams.set(stream, observed);
    return observed;
  }

  #readSettings(): void {
    if (this.#peerSettings && this.#peerSettings !== this.session.remoteSettings) this.#peerSettingsChanged();
  }

  #showIdle(timer: Due | undefined): void {
    const { trace } = this.socket;
    const state = this.side === 'server' && trace.bytesToServer === 0 ? 'awaiting_first_byte' : 'idle_keep_alive';
    if (state === this.#idle?.state && timer?.dueAt === this.#idle.dueAt) return;
    this.#idle = { state, dueAt: timer?.dueAt };
    const limit = { timer: timer?.setting.setting, timeoutMs: timer?.setting.limit };
    this.#http2.idle = { state: 'idle_keep_alive', ...limit };
    if (!this.busy) trace.wait({ state, ...limit }, dueInMs(timer));
  }

  /** The peer has acknowledged our settings, and so has sent its own. */
  #settingsAgreed(): void {
    this.#tellLimits(this.side, this.session.localSettings);
    this.#peerSettingsChanged();
    refreshSoon(this.socket);
  }

  #peerSettingsChanged(): void {
    if (this.session.destroyed) return;
    this.#tellLimits(this.#peer, (this.#peerSettings = this.session.remoteSettings));
    if (this.side === 'client') this.#http2.holdBack((stream) => this.#streams.get(stream)?.unsent === true);
  }

  #tellLimits(side: Side, settings: Settings): void {
    this.#http2.settings(side, (this.#limits[side] = limitsIn(settings, this.#limits[side])));
  }

  /** Undefined if the last such look was too recent to show a stall. */
  #traffic(): Traffic | undefined {
    const { trace, socket } = this.socket;
    const last = this.#look;
    const at = trace.now();
    if (!this.busy || at - last.at < STALL_LOOK_MS) return undefined;
    for (const stream of this.#streams.values()) stream.settle();
    const socketBytes = this.side === 'server' ? trace.bytesToClient : trace.bytesToServer;
    this.#look = { at, socketBytes, explainedBytes: 0 };
    return {
      unexplainedBytes: socketBytes - last.socketBytes - last.explainedBytes,
      socketFull: kernelQueue(tcpOf(socket)) > 0,
      windowShut: (this.session.state.remoteWindowSize ?? Infinity) <= 0,
    };
  }

  /** nghttp2 has ended the session by itself. Node does not say with which code, and without `error` not even that. */
  #gaveUp(error: NodeError | undefined): void {
    const { trace } = this.socket;
    const { errno } = (error ?? {}) as { errno?: number };
    const code = errorFacts(error).code;
    this.#goaway = true;
    if (errno === BAD_PREFACE) {
      return trace.blame('invalid_request', {
        ...misspoken('other', 'http/2'),
        code,
        detail: "the client's first bytes were not HTTP/2's preface",
      });
    }
    if (this.side === 'client' && !this.#peerSettings && trace.bytesToClient > 0) {
      return trace.blame('invalid_response', {
        ...misspoken('http/2', 'other'),
        code,
        detail: 'the server does not speak HTTP/2 on this port',
      });
    }
    const flooded = this.#resets?.exceeded === true;
    const detail = flooded
      ? 'Node sent it by itself, as the client had reset more streams than streamResetBurst allows'
      : 'Node sent it by itself over a frame that it would not accept, and does not tell the exact code';
    const sent = flooded ? INTERNAL_ERROR : errno === BROKE_FLOW_CONTROL ? FLOW_CONTROL_ERROR : PROTOCOL_ERROR;
    trace.blame('goaway_error', { code, detail, openStreams: this.#streams.size || undefined }, 'inferred');
    this.#http2.goaway(this.side, sent);
  }

  /** A graceful GOAWAY lets streams finish, but some clients, such as undici 6, give them up as they hear of it. */
  #dropStreams(): void {
    if (this.socket.trace.cause || this.side === 'server') return;
    const detail = "the client gave it up at the server's graceful GOAWAY, which would have let it finish";
    for (const stream of this.#streams.keys())
      stream.abort({ outcome: stream.responseBegun ? 'cut' : 'unanswered', facts: { detail } });
  }

  #blameDeadline(error: NodeError | undefined): void {
    // A deadline that is only inferred does not count: a library's timer may as well be that of a ping.
    const deadline = deadlineBehind(whoCalls(), error, {});
    if (deadline?.certainty === 'seen') this.socket.trace.blame('request_timeout', deadline.facts);
  }
}

/** Whether Node has had all that the peer will send, read or not. */
const hasEnded = (stream: Http2Stream): boolean =>
  !stream.closed && (stream as { _readableState?: { ended?: boolean } })._readableState?.ended === true;
