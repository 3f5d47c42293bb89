import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2';
import { goawayFrame } from '../../http2/index.js';
import { AT_REST, clientLeft, FIN, seen, type Hangup, type Reason } from '../../lifecycle/index.js';
import { errorCode, MAX_OPEN_STREAMS, MAX_STREAM_ID } from '../../model/http2.js';
import { setImmediate, setTimeout } from '../../runtime/clock.js';
import { factsOf, type Limit, type TimedWait } from '../../sockets/wait-timer.js';
import { Lingering } from '../lingering.js';
import type { Link, Phase } from '../link.js';
import { onSocketTimeout, resetSocketTimeout } from '../node-http/socket-timeout.js';
import { limitOf } from '../waits.js';
import { StreamExchange, type StreamCarrier } from './exchange.js';
import { arrivalOf } from './heads.js';
import { Pipe, type PipeListener } from './pipe.js';
import { ResetBudget } from './reset-budget.js';
import { openSession } from './session.js';
import { Wire, type WireListener } from './wire.js';

const NO_ERROR = errorCode('NO_ERROR');
/** The longest wait for the ping that shows that a client has had notice of a GOAWAY. */
const NOTICE_MS = 1000;
/** Room for handlers that outlast their streams, and so escape the limit on streams, as that of a HEAD can. */
const MAX_OUTLASTING = 100;

const ignore = (): void => {};

/** Serves a connection's streams. node:http2 speaks the protocol, and the link keeps the socket. */
export class Http2Connection implements Phase, PipeListener, StreamCarrier, WireListener {
  readonly #wire: Wire;
  readonly #pipe: Pipe;
  readonly #resets: ResetBudget;
  readonly #exchanges = new Set<StreamExchange>();
  /** Undefined while a paused server holds the connection. */
  #session: ServerHttp2Session | undefined;
  #heldInput: Buffer | undefined;
  /** Why the server has asked the client to go away. */
  #leaving: Reason | undefined;
  /** The last stream that will be served, from the moment that this is decided. */
  #lastStream = Infinity;
  #settleDue = false;
  #socketMoved = false;
  #closed = false;

  constructor(readonly link: Link) {
    this.#wire = new Wire(link.trace, this);
    this.#pipe = new Pipe(link, this);
    this.#resets = new ResetBudget(link.host.settings.maxConcurrentStreams);
    link.phase = this;
    link.socket.on('timeout', () => this.#closed || !this.idle || onSocketTimeout(link, undefined));
    resetSocketTimeout(link);
    if (link.host.state === 'paused') link.timer.enter(link.host.waits.held);
    else this.onResume();
  }

  get idle(): boolean {
    return this.#wire.openStreams === 0 && !this.#wire.insideHead && !this.link.output.blocked;
  }

  get sharedWindowShut(): boolean {
    return this.#wire.sharedWindowShut;
  }

  onResume(): void {
    if (this.#session || this.#closed) return;
    const { link } = this;
    this.#session = openSession(this.#pipe, link.host.settings);
    this.#session.on('stream', (stream: ServerHttp2Stream, _: unknown, __: unknown, fields: string[]) =>
      this.#serve(stream, fields),
    );
    link.throttle(false);
    if (this.#heldInput) this.onData(this.#heldInput);
    else this.#settle();
    this.#heldInput = undefined;
    if (link.host.state === 'closing') this.onShutdown();
  }

  onData(chunk: Buffer): void {
    const wire = this.#wire;
    if (!this.#session) {
      this.#heldInput = Buffer.concat([...(this.#heldInput ? [this.#heldInput] : []), chunk]);
      return this.link.throttle(true);
    }
    const { trace, timer, host } = this.link;
    const { requests } = trace;
    wire.data('client', chunk);
    // Even a request that is refused, or has yet to be announced, ends the idle time.
    if (timer.wait?.state === 'idle_keep_alive' && (wire.openStreams > 0 || trace.requests > requests))
      timer.enter(host.waits.handler);
    if (this.#resets.spent) return this.#breakOff('too_many_resets');
    if (wire.openStreams > 2 * MAX_OPEN_STREAMS) return this.#breakOff('too_many_streams');
    this.#pipe.receive(chunk);
    this.#settleSoon();
  }

  onOutput(): void {
    this.#socketMoved = true;
    this.#pipe.pump();
    this.#settleSoon();
  }

  /** No stream can go on without the client's frames, so a FIN is never a half-close. */
  onFin(): void {
    this.#clientLeft(FIN);
    this.#close();
  }

  reasonForLoss(hangup: Hangup): Reason {
    this.#clientLeft(hangup);
    return clientLeft(hangup, AT_REST);
  }

  onTimer(limit: Limit): void {
    const reason = seen(limit.cause, factsOf(limit));
    if (!this.idle || limit.cause === 'server_shutdown') return this.link.cut(limit.cause, reason.facts);
    this.#leaving ??= reason;
    this.#close();
  }

  onShutdown(): void {
    for (const exchange of this.#exchanges) this.#timeDrain(exchange);
    this.#giveNotice('server_shutdown');
  }

  onApplicationEnd(): void {
    this.#close();
  }

  beforeCut(): void {
    this.#sayGoaway(NO_ERROR);
  }

  onRelease(): void {
    this.#stop();
    this.#wire.session.end();
  }

  sent(bytes: Buffer): void {
    this.#wire.data('server', bytes);
    this.#settleSoon();
  }

  blocked(): void {
    this.#settleSoon();
  }

  ended(): void {
    const { closed } = this.#session!;
    setImmediate(() => {
      // Only an error ends a session that nobody has closed, and Node does not always get its own GOAWAY out.
      if (!closed && !this.#closed) this.#sayGoaway(errorCode('PROTOCOL_ERROR'));
      this.#close();
    });
  }

  exchangeOver(exchange: StreamExchange): void {
    this.#exchanges.delete(exchange);
    if (this.link.host.state === 'paused') this.#giveNotice('server_paused');
    this.#settleSoon();
  }

  wasted(): void {
    this.#resets.spend();
  }

  /** As in Tomcat, pings keep an idle connection open. */
  pinged(): void {
    const { timer, host } = this.link;
    if (timer.wait?.state === 'idle_keep_alive') timer.restart(host.waits.idle);
  }

  #serve(stream: ServerHttp2Stream, fields: string[]): void {
    const { timer, host } = this.link;
    const id = stream.id!;
    stream.on('error', ignore);
    if (this.#closed || stream.destroyed) return;
    const hasRoom = this.#exchanges.size < 2 * host.settings.maxConcurrentStreams + MAX_OUTLASTING;
    const welcome = id <= this.#lastStream && hasRoom;
    const followed = welcome ? this.#wire.admit(id, fields) : undefined;
    if (!followed) return stream.resume().close(errorCode('REFUSED_STREAM'));

    timer.enter(host.waits.handler);
    const empty = followed.requestEnded && followed.exchange.requestBytes === 0;
    const exchange = new StreamExchange(this, stream, followed, arrivalOf(fields, empty, host));
    this.#exchanges.add(exchange);
    if (host.state === 'closing') this.#timeDrain(exchange);
    exchange.serve();
  }

  /** The link's own timer cuts the connection. This makes each stream's wait name it. */
  #timeDrain({ timer }: StreamExchange): void {
    timer.impose(limitOf(this.link.host.settings, 'drainTimeout', 'server_shutdown'));
  }

  /** Not at once, since node:http2 may be on the stack, and may have frames to write first. */
  #settleSoon(): void {
    if (this.#settleDue) return;
    this.#settleDue = true;
    setImmediate(() => {
      this.#settleDue = false;
      this.#settle();
    });
  }

  #settle(): void {
    if (this.#closed) return;
    const moved = this.#socketMoved;
    this.#socketMoved = false;
    for (const exchange of this.#exchanges) exchange.refresh(moved);
    if (this.#wire.broken || (this.#leaving && this.idle)) this.#close();
    else if (!this.#closed) this.link.timer.enter(this.#currentWait());
  }

  /** The connection's own wait. While streams wait, with timers of their own, the record shows theirs instead. */
  #currentWait(): TimedWait {
    const { host, trace, output } = this.link;
    const { waits } = host;
    const wire = this.#wire;
    wire.session.idle = waits.idle;
    if (output.blocked) return wire.openStreams > 0 ? waits.handler : waits.writeBlocked;
    if (wire.insideHead) return waits.head;
    if (wire.session.streams.size > 0) return waits.handler;
    return trace.bytesToServer === 0 ? waits.firstByte : waits.idle;
  }

  /** RFC 9113 §6.8: a first GOAWAY that refuses nothing, and the last when the requests that crossed it have come. */
  #giveNotice(cause: 'server_shutdown' | 'server_paused'): void {
    const session = this.#session;
    if (this.#leaving || this.#closed || !session || session.destroyed) return;
    this.#leaving = seen(cause);
    this.#settleSoon();
    const finish = (): void => {
      if (this.#lastStream !== Infinity || this.#closed || session.closed || session.destroyed) return;
      this.#lastStream = this.#wire.lastAdmitted;
      if (this.#lastStream > 0) session.goaway(NO_ERROR, this.#lastStream);
    };
    // nghttp2 takes no new stream after any GOAWAY that it knows of.
    if (this.#wire.lastAllowed !== Infinity || !this.#pipe.interject(goawayFrame(MAX_STREAM_ID, NO_ERROR)))
      return finish();
    session.ping(finish);
    // Timers run before reads, and a request that came in time must not be refused over a stall of our own.
    setTimeout(() => setImmediate(finish), NOTICE_MS).unref();
  }

  /** The last frame, unless the client has been told as much already. */
  #sayGoaway(code: number, debug?: string): void {
    const { lastAdmitted, lastAllowed, broken } = this.#wire;
    if (broken || (code === NO_ERROR && lastAllowed < MAX_STREAM_ID)) return;
    this.#pipe.interject(goawayFrame(Math.min(lastAdmitted, lastAllowed), code, debug));
  }

  #breakOff(debug: string): void {
    this.#sayGoaway(errorCode('ENHANCE_YOUR_CALM'), debug);
    if (this.#wire.broken) return this.#close();
    this.link.cut('invalid_request', { detail: `the client asked too much of the server (${debug})` }, 'rst');
  }

  #clientLeft({ how }: Hangup): void {
    this.#hangUp('client', how === 'rst' ? 'rst' : 'fin');
  }

  #hangUp(by: 'client' | 'server', how: 'fin' | 'rst'): void {
    const wire = this.#wire;
    wire.giveUpAfter();
    if (this.#leaving && wire.openStreams === 0) this.link.trace.blameOn(this.#leaving);
    wire.session.hangup(by, how);
  }

  /** A gentle close. A request that crosses it is still read, to be recorded as refused. */
  #close(): void {
    const { link } = this;
    if (this.#closed) return;
    if (!link.clientEnded) this.#sayGoaway(NO_ERROR);
    this.#hangUp('server', link.host.settings.connectionLinger === 0 ? 'rst' : 'fin');
    this.#stop();
    const listens = !this.#wire.broken && this.#wire.lastAllowed < MAX_STREAM_ID;
    if (!link.closed) Lingering.begin(link, 'done', listens ? (chunk) => this.#wire.data('client', chunk) : undefined);
  }

  #stop(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#wire.giveUpAfter();
    this.#pipe.destroy();
    for (const exchange of this.#exchanges) exchange.connectionEnded();
  }
}
