import type { ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { boundOf, Cursor } from '../../http1/index.js';
import type { Facts } from '../../model/facts.js';
import { errorCode } from '../../model/http2.js';
import type { CloseCause } from '../../model/terms.js';
import type { StreamTrace } from '../../recorder/trace/tracer.js';
import { factsOf, WaitTimer, type Limit, type TimedWait } from '../../sockets/wait-timer.js';
import { dispatch, handlerFailed } from '../dispatch.js';
import { Exchange } from '../exchange.js';
import type { Link } from '../link.js';
import { aborted } from '../node-http/node-errors.js';
import { Response, type Chunk } from '../node-http/response.js';
import type { OutgoingHead } from '../node-http/response-headers.js';
import { timeoutIsHeard } from '../node-http/socket-timeout.js';
import { byteLength, Reply } from '../reply.js';
import { limitOf } from '../waits.js';
import { areValid, fieldBytes, type StreamArrival } from './heads.js';
import { StreamSocket, type SocketUser } from './socket.js';
import { SLICE_BYTES, StreamWriter } from './writer.js';

type ResetName = Parameters<typeof errorCode>[0];

/** With no close to tell of it, a stream's own record must say what went wrong. */
const DETAILS: Partial<Record<CloseCause, string>> = {
  application_closed: 'the application gave it up',
  async_timeout: 'the handler had not ended its response in time',
  read_timeout: "the client had stopped sending the request's body",
  server_paused: 'the server was paused',
  invalid_response: "the handler's body differs from its Content-Length",
};

/** What a stream needs of its connection. */
export interface StreamCarrier {
  readonly link: Link;
  readonly sharedWindowShut: boolean;
  exchangeOver(exchange: StreamExchange): void;
}

/** An exchange on a stream. What would close an HTTP/1 connection ends only the stream. */
export class StreamExchange extends Exchange implements SocketUser {
  declare readonly arrival: StreamArrival;
  readonly timer: WaitTimer;

  readonly #stream: ServerHttp2Stream;
  /** What the frames have shown of it. */
  readonly #seen: StreamTrace;
  readonly #socket: StreamSocket;
  readonly #writer: StreamWriter;
  readonly #carrier: StreamCarrier;
  #received = 0;
  #sent = 0;

  constructor(carrier: StreamCarrier, stream: ServerHttp2Stream, seen: StreamTrace, arrival: StreamArrival) {
    const { link } = carrier;
    const socket = new StreamSocket(link.socket);
    super(link, socket as unknown as Socket, arrival, seen.exchange);
    this.#stream = stream;
    this.#seen = seen;
    this.#socket = socket;
    this.#carrier = carrier;
    this.#writer = new StreamWriter(stream, () => this.#guarded(() => this.#onDrained()));
    this.timer = new WaitTimer(seen, (limit) => this.#onTimer(limit));
    socket.user = this;
    stream.on('close', () => stream.rstCode && this.#onReset());
    if (arrival.body) this.#listenForBody();
    else stream.resume();
  }

  get unsentBytes(): number {
    return this.#writer.unsentBytes;
  }

  serve(): void {
    const { settings, state, events } = this.link.host;
    const { fault, expectsContinue, event } = this.arrival;
    if (fault) return this.fail(fault.cause, fault.facts, fault.status, fault.detail);
    if (state === 'paused') return this.fail('server_paused', {}, 503);
    this.timer.enter(this.#currentWait());
    this.timer.impose(limitOf(settings, 'asyncTimeout', 'async_timeout'));
    if (events.timeout > 0) this.#socket.setTimeout(events.timeout);
    if (expectsContinue && event === 'request' && settings.continueResponseTiming === 'immediately')
      this.interim(100, []);
    dispatch(this);
    if (this.stage === 'open') this.noteRoute();
  }

  /** Catches up with the frames that have passed. `socketMoved`: the client has read some of what waited for it. */
  refresh(socketMoved = false): void {
    const seen = this.#seen;
    if (this.stage === 'over') return;
    if (seen.over && !seen.responseEnded) return this.#lose('client_aborted');
    if (this.stage === 'ended' && seen.responseEnded) this.#guarded(() => this.#onSent());
    if (this.stage === 'sent' && this.#isSettled()) return this.#conclude();
    // Once the request is all here, what node:http2 holds of it is small, and would be lost with the connection.
    if (this.body?.demand === 'full' && !seen.requestEnded) this.#stream.pause();
    else this.#stream.resume();

    const wait = this.#currentWait();
    const { requestBytes, responseBytes } = this.trace;
    const [received, sent] = [requestBytes > this.#received, responseBytes > this.#sent];
    [this.#received, this.#sent] = [requestBytes, responseBytes];
    if (received || sent) this.#socket.touch();
    const wrote = sent || (socketMoved && wait.state === 'write_blocked');
    if (wait.cause === 'read_timeout' ? received : wait.cause === 'write_timeout' && wrote) this.timer.restart(wait);
    else this.timer.enter(wait);
  }

  /** A response that has left in this turn is not lost with its connection. */
  connectionEnded(): void {
    if (this.stage !== 'ended' || !this.#seen.responseEnded) return this.#lose();
    process.nextTick(() => {
      this.refresh();
      this.#lose();
    });
  }

  write(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined): boolean {
    if (this.stage === 'over' || (this.stage === 'open' && !this.#commit(head))) return false;
    this.reply!.writeBody(chunk, encoding, byteLength(chunk, encoding));
    this.#writer.flushSoon();
    if (this.#obstacle()) this.timer.enter(this.#currentWait());
    return this.unsentBytes < SLICE_BYTES;
  }

  end(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined, trailers: readonly string[]): void {
    const length = byteLength(chunk, encoding);
    this.#writer.isBrief = trailers.length === 0 && length <= SLICE_BYTES && length >= (head.length ?? 0);
    if (this.stage === 'over' || (this.stage === 'open' && !this.#commit(head, length))) return;
    this.reply!.writeBody(chunk, encoding, length);
    const mismatch = this.reply!.mismatch();
    if (mismatch && mismatch.actual < mismatch.declared) return this.cut('invalid_response', { mismatch });
    if (mismatch) this.trace.addFacts({ mismatch });
    this.stage = 'ended';
    this.#writer.end(trailers);
    this.timer.lift('asyncTimeout');
    // With no body to send, it may have left already, and no frame would follow to say so.
    if (this.#seen.responseEnded) process.nextTick(() => this.refresh());
    else this.timer.enter(this.#currentWait());
  }

  fail(cause: CloseCause, facts: Facts, status: number, explanation?: string): void {
    if (this.stage === 'committed') return this.cut(cause, facts);
    this.failed = true;
    if (this.stage !== 'open') return this.advance();
    this.trace.event('error', { detail: DETAILS[cause], ...facts, status });
    this.lostTo = cause;
    this.detach();
    this.answer(status, explanation);
  }

  threw(facts: Facts): void {
    const open = this.stage === 'open';
    if (!open) this.trace.event('error', facts);
    // After the commit the stream is reset, and the sentence for a reset already names the call site.
    const place = open && facts.callSite ? ` at ${facts.callSite}` : '';
    this.fail(
      'handler_error',
      { ...facts, detail: `the handler failed${place}${facts.detail ? ` (${facts.detail})` : ''}` },
      500,
    );
  }

  cut(cause: CloseCause, facts?: Facts): void {
    // Over HTTP/1 the kernel would have a small response by now, and would deliver it.
    if (this.stage === 'sent' || (this.stage === 'ended' && this.unsentBytes <= SLICE_BYTES && !this.#obstacle())) {
      this.failed = true;
      this.advance();
    } else this.#reset(cause === 'read_timeout' ? 'ENHANCE_YOUR_CALM' : 'INTERNAL_ERROR', cause, facts);
  }

  /** Asks the client to send the request again over HTTP/1.1. */
  requireHttp1(detail: string): void {
    this.#reset('HTTP_1_1_REQUIRED', 'application_closed', { detail });
  }

  socketClosed(cause: CloseCause, facts: Facts, gently: boolean): void {
    if (!gently || this.responding) this.cut(cause, facts);
  }

  socketTimedOut(): void {
    const facts = { setting: 'socket.timeout', limit: this.#socket.timeout };
    this.trace.event('timeout', facts);
    const heard = timeoutIsHeard(this.link, this, this.#socket as unknown as Socket);
    this.#socket.emit('timeout');
    if (!heard) this.cut('socket_timeout', facts);
  }

  protected advance(): void {
    process.nextTick(() => this.refresh());
  }

  protected writeInterim(status: number, fields: readonly string[]): boolean {
    return this.#writer.writeInterim(status, fields);
  }

  #commit(head: OutgoingHead, wholeLength?: number): boolean {
    // The stream has been reset, and `refresh` is about to learn of it.
    if (this.#stream.closed || this.#stream.destroyed) return false;
    const reply = new Reply(this.link, this.#writer, undefined, head, this.arrival.head.method, wholeLength);
    this.#writer.isBrief &&= wholeLength !== undefined;
    this.noteRoute();
    try {
      reply.writeHead(true);
    } catch (error) {
      this.fail('handler_error', { detail: `HTTP/2 cannot carry the response: ${(error as Error).message}` }, 500);
      return false;
    }
    this.reply = reply;
    this.stage = 'committed';
    this.#seen.respond(head.status, head.length);
    if (wholeLength === undefined) this.timer.enter(this.#currentWait());
    return true;
  }

  #listenForBody(): void {
    const stream = this.#stream;
    stream.on('data', (piece: Buffer) => this.#read(piece));
    stream.on('trailers', (_: unknown, __: unknown, fields: string[]) => this.#onTrailers(fields));
    stream.on('end', () => this.#onRequestEnd());
  }

  #read(piece?: Buffer): void {
    const body = this.body!;
    if (this.stage === 'over' || this.failed) return;
    if (piece) this.bodyArrived();
    this.#guarded(() => body.read(new Cursor(piece)));
    this.refresh();
  }

  #onTrailers(fields: string[]): void {
    const limit = this.link.host.settings.maxTrailerSize;
    const refuse = (detail: string, more?: Facts): void =>
      this.fail('invalid_request', { detail, ...more }, 400, detail);
    if (fieldBytes(fields) > boundOf(limit)) refuse('the trailers are too large', { setting: 'maxTrailerSize', limit });
    else if (!areValid(fields)) refuse('the trailers have a character that is not allowed');
    else this.arrival.body!.rawTrailers = fields;
  }

  /** Node also ends the body of a stream that has been reset, which must not pass for whole. */
  #onRequestEnd(): void {
    const body = this.arrival.body!;
    if (this.#stream.rstCode || !this.#seen.requestEnded || body.owed !== 0) return;
    body.done = true;
    this.#read();
  }

  #onReset(): void {
    this.refresh();
    this.#lose('invalid_request');
  }

  #onDrained(): void {
    if (this.stage !== 'committed') return;
    this.timer.enter(this.#currentWait());
    if (!this.compressor?.resume()) Response.drained(this.res);
  }

  #onSent(): void {
    this.stage = 'sent';
    if (this.body?.hasReader === false) this.body.discard();
    this.announceSent();
  }

  /** Whether the rest of the request is of no use to the handler, and not worth discarding either. */
  #isUnwanted(): boolean {
    const { body } = this;
    if (!body || this.failed) return true;
    const limit = boundOf(this.link.host.settings.maxSwallowSize);
    return body.demand === 'discard' && (this.bodyHeldBack || body.unreadBytes > limit);
  }

  #isSettled(): boolean {
    const { body } = this;
    const seen = this.#seen;
    // The end of a body that has all come is still on its way through node:http2.
    if (seen.over) return !body || body.done || this.failed || !seen.requestEnded;
    return this.link.host.state === 'closing' && (this.#isUnwanted() || body!.demand === 'discard');
  }

  /** After a whole response, NO_ERROR asks the client to send no more of its request (RFC 9113 §8.1). */
  #conclude(): void {
    if (this.body?.done === false) process.nextTick(() => this.req.destroy(aborted()));
    this.#retire();
    if (this.#seen.over) return;
    this.#seen.reset('server', errorCode('NO_ERROR'));
    this.#stream.close();
  }

  #reset(name: ResetName, cause: CloseCause, facts?: Facts): void {
    if (this.stage === 'over') return;
    this.noteRoute();
    this.#seen.reset('server', errorCode(name), { detail: DETAILS[cause], ...facts });
    this.#stream.close(errorCode(name));
    this.#lose(cause);
  }

  /** The stream, or else with no `cause` its connection, has gone from under it. */
  #lose(cause?: CloseCause): void {
    if (this.stage === 'over') return;
    this.lostTo = cause;
    this.noteRoute();
    this.detach();
    this.#retire();
    // After a reset with NO_ERROR, Node would wait for ever for its writes to finish.
    if (cause && !this.#stream.rstCode) this.#stream.destroy();
  }

  #retire(): void {
    this.stage = 'over';
    this.timer.stop();
    this.#stream.resume();
    this.#socket.release();
    this.#carrier.exchangeOver(this);
  }

  #onTimer(limit: Limit): void {
    const { link } = this;
    const { cause } = limit;
    const facts = factsOf(limit);
    if (limit === link.host.waits.unwanted) return this.#conclude();
    if (cause === 'write_timeout' && link.output.blocked && link.output.advanced()) return this.refresh(true);
    this.trace.event('timeout', facts);
    // No reset can reach a client that does not read its socket.
    if (cause === 'server_shutdown' || (cause === 'write_timeout' && link.output.blocked)) link.cut(cause, facts);
    else if (cause === 'write_timeout') this.#reset('ENHANCE_YOUR_CALM', cause, facts);
    else if (cause === 'async_timeout') this.fail(cause, facts, 500);
    else this.fail(cause, facts, 408);
  }

  /** What would hold up the response's next bytes. */
  #obstacle(): TimedWait | undefined {
    const { waits } = this.link.host;
    if (this.link.output.blocked) return waits.writeBlocked;
    if (this.#seen.shutWindow('server')?.state === 'window_shut') return waits.windowShut;
    return this.#carrier.sharedWindowShut ? waits.connectionWindowShut : undefined;
  }

  #currentWait(): TimedWait {
    const { stage, body } = this;
    const { waits } = this.link.host;
    const obstacle = (stage === 'ended' || this.unsentBytes > 0) && stage !== 'sent' && this.#obstacle();
    if (obstacle) return obstacle;
    if (stage === 'ended') return this.timer.wait?.timer ? waits.streaming : (this.timer.wait ?? waits.handler);
    // Some clients, curl 7 among them, lose a response that a reset follows at once.
    if (stage === 'sent' && this.#isUnwanted()) return waits.unwanted;
    const demand = body?.done === false && !this.#seen.requestEnded ? body.demand : undefined;
    if (demand === 'wanted') return waits.body;
    if (stage === 'sent') return demand === 'discard' ? waits.swallowing : waits.bodyAbandoned;
    if (demand === 'full') return this.#seen.shutWindow('client') ?? waits.bodyBackedUp;
    return stage === 'open' ? waits.handler : waits.streaming;
  }

  /** For what calls the application's listeners. */
  #guarded(act: () => void): void {
    try {
      act();
    } catch (error) {
      handlerFailed(this, error);
    }
  }
}
