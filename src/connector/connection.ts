import { AsyncResource } from 'node:async_hooks';
import { Cursor, ParseError } from '../http1/index.js';
import { AT_REST, clientLeft, FIN, seen, type Hangup, type Reason } from '../lifecycle/index.js';
import type { Facts } from '../model/facts.js';
import { foreignFacts } from '../model/spoken.js';
import type { CloseCause } from '../model/terms.js';
import { factsOf, type Limit, type TimedWait } from '../sockets/wait-timer.js';
import { dispatch, handlerFailed } from './dispatch.js';
import { SerialExchange, type Carrier } from './serial-exchange.js';
import { isDelivered, isSettled, requestInfo, waitOf } from './exchange-state.js';
import { Lingering, type ClientState } from './lingering.js';
import type { Link, Phase } from './link.js';
import { aborted } from './node-http/node-errors.js';
import type { Arrival, Codec } from './protocol.js';
import type { IncomingHead } from './node-http/request.js';
import { onSocketTimeout, resetSocketTimeout } from './node-http/socket-timeout.js';
import { limitOf } from './waits.js';

/** Pipelined input that is held while a request is served. Reading on lets us see the client leave. */
const MAX_HELD_INPUT_BYTES = 16_384;

const unreadHead = (): IncomingHead => ({ method: '', target: '', version: '1.1', rawHeaders: [] });

/** Serves one request after another: head, handler, response, what is left of the body, keep-alive decision. */
export class Connection implements Phase, Carrier {
  readonly #input = new Cursor();
  readonly #scope = new AsyncResource('conntrace.connection');
  #exchange: SerialExchange | undefined;
  #headStartedAt: number | undefined;
  /** Accepted by a paused server. Node cannot leave it in the backlog, so it waits here. */
  #held: boolean;
  #advancing = false;
  #dispatching = false;
  #outputDue = false;

  constructor(
    readonly link: Link,
    readonly codec: Codec,
  ) {
    this.#held = link.host.state === 'paused';
    link.phase = this;
    link.socket.on('timeout', () => this.#isServing() && onSocketTimeout(link, this.#exchange));
    resetSocketTimeout(link);
    link.timer.enter(this.#currentWait());
  }

  get idle(): boolean {
    const exchange = this.#exchange;
    return exchange ? exchange.stage === 'sent' && exchange.body?.demand === 'discard' : !this.codec.headStarted;
  }

  get finWouldMislead(): boolean {
    return this.#exchange?.stage === 'committed' && !this.#exchange.reply!.delimited;
  }

  #isServing(): boolean {
    return this.link.phase === this && !this.link.closed;
  }

  onData(chunk: Buffer): void {
    const { timer } = this.link;
    const before = timer.wait!;
    const exchange = this.#exchange;
    this.#input.append(chunk);
    this.advance();
    if (timer.wait !== before || exchange !== this.#exchange) return;
    if (before.cause === 'read_timeout') timer.restart(before);
    else if (before.state === 'reading_head') this.link.trace.progress();
  }

  onFin(): void {
    const { trace, output } = this.link;
    const exchange = this.#exchange;
    if (exchange && this.#endIfDelivered(exchange)) trace.blameOn(this.reasonForLoss(FIN));
    // Whether this is a half-close or the client has left is not known yet, so there may be no cause to give.
    if (exchange?.responding || output.blocked) trace.shut('client', 'fin');
    this.advance();
  }

  onOutput(): void {
    const { output, timer, host } = this.link;
    const exchange = this.#exchange;
    if (!exchange) return;
    if (exchange.stage === 'committed' || output.blocked) exchange.trace.progress();
    if (timer.wait === host.waits.clientHalfClosed || (timer.wait === host.waits.writeBlocked && output.blocked)) {
      timer.restart(timer.wait);
    }
    const ending = output.drained && exchange.stage === 'ended';
    try {
      if (output.drained) exchange.onDrained();
      if (!ending) return;
      // Decide first, so that what a `finish` listener does to the socket is seen to come after the response.
      if (isSettled(exchange)) this.#conclude(exchange);
      exchange.announceSent();
    } catch (error) {
      handlerFailed(exchange, error);
    } finally {
      this.advance();
    }
  }

  /**
   * `finish` must not fire inside `end`, so it waits for the next tick, or only for the handler to return if we are in
   * the middle of calling that.
   */
  outputChanged(): void {
    if (this.#dispatching && !this.#exchange?.body) this.#outputDue = true;
    else process.nextTick(() => this.link.phase.onOutput?.());
  }

  onResume(): void {
    this.#held = false;
    this.advance();
  }

  onTimer(limit: Limit): void {
    const { link } = this;
    const { cause } = limit;
    const facts = factsOf(limit);
    const exchange = this.#exchange;
    if (cause === 'header_timeout') return this.#reject(cause, facts, 408);
    if (cause === 'read_timeout') return exchange!.fail(cause, { ...facts, ...exchange!.body!.shortfall }, 408);
    if (cause === 'async_timeout') return exchange!.fail(cause, facts, 500);
    if (cause === 'client_aborted') link.trace.blame(cause, facts, 'inferred');
    if (exchange || !this.idle) return link.cut(cause, facts);
    link.trace.blame(cause, facts);
    this.#close(link.trace.requests > 0 ? 'idle' : 'done');
  }

  reasonForLoss(hangup: Hangup): Reason {
    const exchange = this.#exchange;
    if (!exchange) return clientLeft(hangup, this.idle && this.link.output.drained ? AT_REST : { at: 'exchange' });
    const { decision, body } = exchange;
    if (isDelivered(exchange)) return decision.refusal ? seen(decision.refusal) : clientLeft(hangup, AT_REST);
    return clientLeft(hangup, { at: 'exchange', body: body?.progress });
  }

  beforeClose(): void {
    const exchange = this.#exchange;
    if (!exchange) return;
    exchange.noteRoute();
    this.#endIfDelivered(exchange);
    if (!exchange.responding && !this.link.output.blocked && isSettled(exchange)) this.#decide(exchange);
  }

  onApplicationEnd(): void {
    // A response that has ended is seen out first.
    if (this.#exchange?.stage !== 'ended') this.#close(this.idle && this.link.trace.requests > 0 ? 'idle' : 'done');
  }

  onClose(): void {
    this.#dropExchange();
  }

  leave(): Buffer {
    this.#exchange = undefined;
    this.link.timer.lift('asyncTimeout');
    return this.#input.takeRest();
  }

  advance(): void {
    if (this.#advancing) return;
    this.#advancing = true;
    try {
      while (this.#isServing() && this.#step());
    } finally {
      this.#advancing = false;
    }
    if (this.link.clientEnded && this.#isServing()) this.#onInputEnded();
    if (!this.#isServing()) return;

    const input = this.#input;
    const body = this.#exchange?.body;
    const awaited = body?.done === false ? body.demand : undefined;
    if (input.remaining === 0) input.clear();
    if (awaited === 'wanted' || awaited === 'discard') this.codec.askForBody?.();
    this.link.throttle(awaited === 'full' || input.remaining > MAX_HELD_INPUT_BYTES);
    this.link.timer.enter(this.#currentWait());
  }

  /** True if it is worth another step. */
  #step(): boolean {
    const exchange = this.#exchange;
    if (!exchange) return this.#input.remaining > 0 && !this.#held && this.#readHead();
    const { body } = exchange;
    if (body && !body.done) this.#readBody(exchange);
    if (exchange.stage !== 'sent' || !isSettled(exchange)) return false;
    this.#conclude(exchange);
    return true;
  }

  #readHead(): boolean {
    const { bytes } = this.#input;
    const arrival = this.codec.readHead(this.#input);
    if (!arrival) {
      this.#headStartedAt = this.codec.headStarted ? (this.#headStartedAt ?? this.link.trace.now()) : undefined;
      return false;
    }
    if (arrival instanceof ParseError) {
      const { cause, facts, status, detail } = arrival;
      const isFirst = cause === 'invalid_request' && this.link.trace.requests === 0;
      this.#reject(cause, (isFirst && foreignFacts('client', bytes, 'http')) || facts, status, detail);
    } else {
      // Without this scope, a request would see the AsyncLocalStorage of the one before it in its batch or its
      // pipeline.
      this.#scope.runInAsyncScope(() => this.#serve(arrival));
    }
    return true;
  }

  #readBody(exchange: SerialExchange): void {
    const body = exchange.body!;
    if (exchange.failed) return this.#input.clear();
    if (this.#input.remaining > 0) exchange.bodyArrived();
    try {
      const error = body.read(this.#input);
      if (error) exchange.fail(error.cause, error.facts, error.status, error.detail);
    } catch (error) {
      handlerFailed(exchange, error);
    }
    if (!exchange.responding) exchange.decision.weighSwallowed();
  }

  #begin(arrival: Arrival): SerialExchange {
    const trace = this.link.trace.parse(requestInfo(arrival, this.#headStartedAt));
    this.#headStartedAt = undefined;
    return (this.#exchange = new SerialExchange(this, arrival, trace));
  }

  #serve(arrival: Arrival): void {
    const { link } = this;
    const { settings, waits, state } = link.host;
    const { event } = arrival;
    const exchange = this.#begin(arrival);
    if (state === 'paused') return exchange.fail('server_paused', { status: 503 }, 503);
    this.codec.prepare?.(exchange.req);
    // Told before the call, so that a handler that blocks the event loop shows as one.
    link.timer.restart(waits.handler);
    if (event === 'upgrade' || event === 'connect') return dispatch(exchange, exchange.takeSocket());
    if (settings.asyncTimeout > 0) link.timer.impose(limitOf(settings, 'asyncTimeout', 'async_timeout'));
    if (arrival.expectsContinue && event === 'request' && settings.continueResponseTiming === 'immediately') {
      exchange.interim(100, []);
    }
    this.#dispatching = true;
    dispatch(exchange);
    this.#dispatching = false;
    if (exchange.stage === 'open') exchange.noteRoute();
    if (!this.#outputDue) return;
    this.#outputDue = false;
    this.onOutput();
  }

  /** Answers a head that will not reach the handler. */
  #reject(cause: CloseCause, facts: Facts, status: number, explanation?: string): void {
    this.link.trace.blame(cause, facts);
    const head = this.codec.partialHead ?? unreadHead();
    const exchange = this.#begin({ head, body: undefined, refusal: cause, expectsContinue: false, event: 'request' });
    exchange.fail(cause, facts, status, explanation);
  }

  #decide({ decision, body, bodyHeldBack }: SerialExchange): void {
    const { timer, host } = this.link;
    if (host.state === 'closing') decision.refuse('server_shutdown');
    decision.record();
    this.codec.onDecision?.(!decision.refusal);
    // Before the blame, so that the close is not told as one in the middle of the response.
    timer.restart(body?.done === false && !bodyHeldBack ? host.waits.swallowing : host.waits.idle);
    decision.blame(bodyHeldBack);
  }

  #conclude(exchange: SerialExchange): void {
    const { link } = this;
    // A client that had closed, and not just half-closed, has answered our response with a reset.
    if (link.clientEnded) link.checkForReset();
    this.#decide(exchange);
    const sending = exchange.failed || exchange.body?.done === false || this.#input.remaining > 0;
    if (exchange.body?.done === false) process.nextTick(() => exchange.req.destroy(aborted()));
    exchange.stage = 'over';
    this.#exchange = undefined;
    if (exchange.decision.refusal) this.#close(sending ? 'sending' : 'done');
    else if (link.socket.writableEnded) this.#close(sending ? 'sending' : 'idle');
    else resetSocketTimeout(link);
  }

  /** The client has sent its FIN, and all that came before it has been read, as far as it can be. */
  #onInputEnded(): void {
    const { trace } = this.link;
    const exchange = this.#exchange;
    if (exchange ? exchange.body?.done !== false || exchange.stage === 'ended' : this.#input.remaining > 0) return;
    if (exchange?.failed) return;
    const reason = this.reasonForLoss(FIN);
    trace.blameOn(reason);
    trace.shut('client', 'fin');
    if (exchange?.responding) exchange.fail(reason.cause, {}, 400, 'the request ended inside its body');
    else this.#close('done');
  }

  /** A client that has every byte of a response does not wait for the handler to end it. */
  #endIfDelivered(exchange: SerialExchange): boolean {
    const unended = exchange.stage === 'committed' && exchange.body?.done !== false;
    if (!unended || !this.link.output.drained || !isDelivered(exchange)) return false;
    exchange.recordEnd();
    this.link.timer.enter(this.link.host.waits.idle);
    return true;
  }

  #close(client: ClientState): void {
    this.#input.clear();
    this.#dropExchange();
    if (!this.link.closed) Lingering.begin(this.link, client);
  }

  #dropExchange(): void {
    const exchange = this.#exchange;
    if (!exchange) return;
    this.#exchange = undefined;
    exchange.stage = 'over';
    exchange.detach();
  }

  #currentWait(): TimedWait {
    if (this.#exchange) return waitOf(this.#exchange);
    const { waits } = this.link.host;
    if (this.#held) return waits.held;
    if (this.codec.headStarted) return waits.head;
    return this.link.trace.requests === 0 && !this.codec.pinged ? waits.firstByte : waits.idle;
  }
}
