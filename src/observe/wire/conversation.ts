import { ServerHabits, type Omen } from '../../lifecycle/index.js';
import type { Decryption } from '../../model/decryption.js';
import type { Facts } from '../../model/facts.js';
import type { Side } from '../../model/terms.js';
import type { ConnectionTrace, RequestInfo, Wait, WebSocketTrace } from '../../recorder/trace/tracer.js';
import type { KeyLog } from '../../tls/index.js';
import { Exchange, type RequestEvidence } from './exchange.js';
import type { Http2Reader } from './http2-reader.js';
import type { Phase } from './phase.js';

/** What the unanswered requests of one connection may weigh. Past it, responses are no longer paired with them. */
const MAX_QUEUED_WEIGHT = 4 * 1024 * 1024;
const MIN_WEIGHT = 4096;
const weightOf = ({ request }: Exchange): number => Math.max(MIN_WEIGHT, request.headBytes);

const UNSEEN_REQUEST: RequestEvidence = { stage: 'sent', headBytes: 0 };

/** The requests and responses of one connection, whatever the protocol: whose turn it is, and what points to a close. */
export class Conversation {
  /** The time of the event that is being decoded. */
  now: number;
  /** Undefined until a message has shown it. */
  protocol: string | undefined;
  /** Whether the client has ever sent a request before the last was answered. */
  pipelined = false;
  /** The request whose body is under way. */
  sending: Exchange | undefined;
  /** When the first byte came of a head that is not complete yet. */
  headSince: number | undefined;
  /** Takes the bytes that follow an upgrade to a WebSocket. */
  websocket: WebSocketTrace | undefined;
  omen: Omen | undefined;
  omenAt = 0;
  /** When the connection last came to rest. */
  restingSince: number;
  readonly habits = new ServerHabits();
  /** Set from when it speaks HTTP/2, whose streams take no turns. */
  http2: Http2Reader | undefined;
  /** A PROXY header came first. */
  proxied = false;
  /** It is TLS, whatever that carries. */
  encrypted = false;
  decryption: Decryption | undefined;
  /** Who has just sent the first close_notify, until the decoder has acted on it. */
  farewell: Side | undefined;

  /** The phase while no request is under way. */
  #rest: Phase;
  /** Exchanges whose responses have yet to end, oldest first. */
  readonly #queue: Exchange[] = [];
  #queuedWeight = 0;
  #paired = true;
  #countKnown: boolean;
  #shown: Wait | undefined;
  /** The exchange whose byte counts the recorder lacks. */
  #moved: Exchange | undefined;

  constructor(
    readonly trace: ConnectionTrace,
    phase: Phase,
    readonly keys?: KeyLog,
  ) {
    this.now = this.restingSince = trace.now();
    this.#rest = phase;
    this.#countKnown = phase !== 'lost';
  }

  /** The exchange that the server's next bytes belong to. */
  get current(): Exchange | undefined {
    return this.#queue[0];
  }

  get newest(): Exchange | undefined {
    return this.#queue.at(-1);
  }

  /** False once there is no telling which request a response answers. */
  get paired(): boolean {
    return this.#paired;
  }

  get opaque(): boolean {
    return this.#rest === 'opaque';
  }

  get phase(): Phase {
    const exchange = this.#queue[0];
    if (exchange) {
      if (exchange.lost || !exchange.trace) return 'lost';
      if (exchange.download) return 'responding';
      return exchange.stage === 'body' || exchange.stage === 'invited' ? 'body' : 'unanswered';
    }
    if (this.opaque) return 'opaque';
    if (!this.#paired) return 'lost';
    if (this.sending?.stage === 'body') return 'swallowing';
    return this.headSince === undefined ? this.#rest : 'head';
  }

  name(protocol: string): void {
    if (!this.protocol) this.trace.update({ protocol: (this.protocol = protocol) });
  }

  /** Sets the phase for when no request is under way. */
  rest(phase: Phase): void {
    this.#rest = phase;
    this.restingSince = this.now;
    if (phase === 'lost') this.#countKnown = false;
  }

  /** Nothing more can be decoded. */
  goOpaque(): void {
    this.http2?.session.end();
    this.http2 = undefined;
    this.#forgetQueue();
    this.sending = this.headSince = undefined;
    this.rest('opaque');
  }

  /** All that follows goes to `reader`. */
  goHttp2(reader: Http2Reader): Http2Reader {
    this.#forgetQueue();
    this.protocol = 'http/2';
    return (this.http2 = reader);
  }

  /** A request's head is complete, or is all that there will be of it. */
  begin(info: RequestInfo, evidence: RequestEvidence): Exchange {
    const startedAt = this.headSince ?? this.now;
    this.headSince = undefined;
    if (this.sending) this.endUpload(false);
    this.leaveLost();
    const reused = this.phase === 'idle';

    info.startedAt = startedAt;
    const exchange = new Exchange(this.trace.parse(info), info.method, evidence, startedAt, this.now);
    exchange.requestLength = info.contentLength;
    if (this.#countKnown) exchange.number = this.trace.requests;
    if (reused) exchange.reusedAfterMs = startedAt - this.restingSince;
    if (evidence.stage !== 'sent' && evidence.stage !== 'head') this.sending = exchange;
    this.pipelined ||= this.#queue.length > 0;
    this.#enqueue(exchange);
    return exchange;
  }

  /** The client has sent again. One that does not pipeline has had the whole of the last response. */
  leaveLost(): void {
    if (this.current?.lost) this.#dequeue().trace?.keepAlive();
  }

  /** For a response to a request that the capture lacks. It begins with the response, and so shows no time of the server's. */
  beginUnseen(): Exchange {
    const exchange = this.begin({ method: null, target: null, version: null }, UNSEEN_REQUEST);
    exchange.acknowledged = exchange.unseen = true;
    exchange.trace?.addFacts({ requestUnseen: true });
    this.omen = undefined;
    return exchange;
  }

  /** For a response that no request asked for. It is not counted. */
  beginUnasked(): Exchange {
    const exchange = new Exchange(undefined, null, UNSEEN_REQUEST, this.now, this.now);
    this.#enqueue(exchange);
    return exchange;
  }

  uploaded(bodyBytes: number): void {
    this.sending?.uploaded(bodyBytes, this.now);
    this.#moved = this.sending;
  }

  /** The request's body is `complete`, or no more of it will be seen. */
  endUpload(complete: boolean): void {
    const exchange = this.sending;
    if (!exchange) return;
    this.sending = this.#moved = undefined;
    exchange.stage = 'sent';
    if (complete) exchange.trace?.bodyEnd();
    if (this.newest === exchange || !this.#paired) return;
    exchange.trace?.keepAlive();
    this.restingSince = this.now;
  }

  /** The server has shown that it has this request. */
  acknowledge(exchange: Exchange): void {
    if (exchange.acknowledged || !exchange.trace) return;
    exchange.acknowledged = true;
    this.omen = undefined;
    this.habits.replied(this.now - exchange.startedAt, exchange.reusedAfterMs);
  }

  downloaded(bodyBytes: number): void {
    this.current?.downloaded(bodyBytes, this.now);
    this.#moved = this.current;
  }

  /** The current response is complete. */
  endResponse(): void {
    const exchange = this.#dequeue();
    const refusal = exchange.request.refusal ?? exchange.responseRefusal;
    if (this.#moved === exchange) this.#moved = undefined;
    exchange.trace?.endRequest();
    // While the request's body is still being sent, it is too early to say that the connection is kept alive.
    if (refusal || exchange !== this.sending) exchange.trace?.keepAlive(refusal);
    if (exchange.omen) this.foresee(exchange.omen);
    if (this.#rest !== 'garbled') this.rest('idle');
    this.#shown = undefined;
  }

  /** What becomes of the requests under way may not be seen, through no fault of either end. */
  loseSight(): void {
    this.http2?.session.loseSight();
    for (const exchange of this.#queue) exchange.trace?.loseSight();
  }

  /** The end of the current response will not be seen. Where it is `broken`, which says how, its client cannot find that either. */
  loseResponse(broken?: Facts): void {
    const exchange = this.current;
    this.rest('lost');
    if (!exchange || exchange.lost) return;
    exchange.lost = true;
    if (broken) exchange.trace?.abort(exchange.download ? 'cut' : 'unanswered', broken);
    else exchange.trace?.loseSight();
    // The response may have been cut short unseen, so the reason that it gave for the close is no longer certain.
    if (exchange.omen) this.foresee({ reason: { ...exchange.omen.reason, certainty: 'inferred' }, fits: 'server' });
    if (this.pipelined) this.unpair();
  }

  /** Requests are still recorded from here on, but without responses: a wrong status is worse than none. */
  unpair(): void {
    if (!this.#paired) return;
    this.#paired = false;
    this.loseSight();
    this.#forgetQueue();
    this.trace.event('gap', { detail: 'from here on, responses cannot be matched to the pipelined requests' });
  }

  /** What the server has announced stands until it answers another request. */
  foresee(omen: Omen): void {
    if (this.omen?.fits === 'any') return;
    this.omen = omen;
    this.omenAt = this.now;
  }

  /** More bytes have come. A side that means to close may first see its message through. */
  renewOmen(): void {
    if (this.omen && (this.phase === 'swallowing' || this.current?.lost)) this.omenAt = this.now;
  }

  /** Bytes that cannot be decoded. They need not end the connection, so they are an event of their own. */
  report(facts: Facts): void {
    this.trace.event('error', facts);
  }

  /** Tells the recorder what has changed, in as few records as will do. */
  show(wait: Wait): void {
    const moved = this.#moved?.trace;
    this.#moved = undefined;
    moved?.progress();
    if (wait !== this.#shown) this.trace.wait((this.#shown = wait));
    else if (!moved) this.trace.progress();
  }

  #enqueue(exchange: Exchange): void {
    if (!this.#paired) return exchange.trace?.loseSight();
    this.#queue.push(exchange);
    this.#queuedWeight += weightOf(exchange);
    if (this.#queuedWeight > MAX_QUEUED_WEIGHT) this.unpair();
  }

  #dequeue(): Exchange {
    const exchange = this.#queue.shift()!;
    this.#queuedWeight -= weightOf(exchange);
    return exchange;
  }

  #forgetQueue(): void {
    this.#queue.length = this.#queuedWeight = 0;
  }
}
