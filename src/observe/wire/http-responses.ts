import {
  bodyDecoder,
  Cursor,
  declaredLength,
  hasToken,
  ParseError,
  ResponseParser,
  responseFraming,
  responseRefusal,
  statusHasBody,
  type BodyDecoder,
  type Framing,
  type ResponseHead,
  upgradeProtocol,
} from '../../http1/index.js';
import { beginsSettings } from '../../http2/index.js';
import { inferred, omenOf, refusalIn, seen, unaskedResponse, SHORT_HINT_MS } from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import { WebSocketTrace } from '../../recorder/trace/tracer.js';
import type { Conversation } from './conversation.js';
import type { Exchange } from './exchange.js';
import { isOurLimit, OBSERVER_LIMITS, readBody, skipBody } from './http-common.js';
import { Http2Reader } from './http2-reader.js';
import type { HttpRequests } from './http-requests.js';
import { beginsResponse, mayBeginResponse } from './sniff.js';

const MAX_PROTOCOL_NAME = 64;

type State =
  | { kind: 'head' }
  | { kind: 'body'; body: BodyDecoder }
  | { kind: 'until_close' }
  /** A request that was not seen may have been a HEAD, so what comes next shows whether there is a body. */
  | { kind: 'body_or_head'; ifBody: State }
  /** Bytes past the end of a body, which were `actual` with them. */
  | { kind: 'surplus'; declared: number; actual: number }
  | { kind: 'lost' };

const HEAD: State = { kind: 'head' };
const UNTIL_CLOSE: State = { kind: 'until_close' };
const LOST: State = { kind: 'lost' };

/** The server's direction of HTTP/1. */
export class HttpResponses {
  readonly #talk: Conversation;
  readonly #requests: HttpRequests;
  readonly #parser = new ResponseParser(OBSERVER_LIMITS);
  #state: State;
  #headBytes = 0;
  #heard: boolean;
  /** The count of missed requests when the last response began. */
  #missedBefore = 0;
  /** The last response's Content-Length, if that framed its body. */
  #declared: number | undefined;

  constructor(talk: Conversation, requests: HttpRequests, midstream: boolean) {
    this.#talk = talk;
    this.#requests = requests;
    this.#state = midstream ? LOST : HEAD;
    this.#heard = midstream;
  }

  data(bytes: Buffer): void {
    const talk = this.#talk;
    if (!this.#heard && talk.current && beginsSettings(bytes)) return this.#onlyHttp2();
    this.#heard = true;
    this.#pickUp(bytes);
    const input = new Cursor(bytes);
    while (input.remaining > 0 && !talk.opaque) {
      if (talk.http2) return talk.http2.data('server', input.takeRest());
      const state = talk.paired ? this.#state : LOST;
      if (state.kind === 'head') this.#readHead(input);
      else if (state.kind === 'body') this.#readBody(state.body, input);
      else if (state.kind === 'body_or_head') this.#state = state.ifBody;
      else if (state.kind === 'until_close') talk.downloaded(input.takeRest().length);
      else if (state.kind === 'surplus') this.#noteSurplus(state.declared, state.actual + input.takeRest().length);
      else return this.#lose();
    }
    if (this.#state.kind === 'body_or_head') talk.loseResponse();
    talk.websocket?.data('server', input.takeRest());
  }

  gap(length: number): void {
    const talk = this.#talk;
    const state = talk.paired ? this.#state : LOST;
    if (state.kind === 'until_close') return talk.downloaded(length);
    if (state.kind === 'body') {
      const skipped = skipBody(state.body, length);
      talk.downloaded(skipped);
      if (state.body.done) this.#end();
      if (skipped === length) return;
    } else if (state.kind === 'head' && (this.#parser.partial?.status ?? 0) >= 200) {
      const exchange = talk.current ?? (this.#askedAgain ? talk.beginUnseen() : undefined);
      if (exchange) talk.acknowledge(exchange);
      exchange?.commit(this.#parser.partial!.status, undefined, talk.now);
      this.#missedBefore = this.#requests.missed;
    }
    this.#lose();
  }

  fin(): void {
    if (this.#state === UNTIL_CLOSE && this.#talk.paired) this.#end();
  }

  /** The client has sent more since the last response began, and the capture lacks it. */
  get #askedAgain(): boolean {
    return this.#requests.missed > this.#missedBefore;
  }

  /** Looks for a response where the last one's end is not known. */
  #pickUp(bytes: Buffer): void {
    if (this.#state.kind === 'body_or_head') this.#settleBody(this.#state.ifBody, bytes);
    const { kind } = this.#state;
    const exchange = this.#talk.current;
    if (kind === 'surplus' && (exchange || beginsResponse(bytes))) this.#state = HEAD;
    if (kind !== 'lost') return;
    if (!beginsResponse(bytes)) {
      // An earlier response is still coming, so this request did not wait for it.
      if (exchange && !exchange.lost && !mayBeginResponse(bytes)) this.#talk.pipelined = true;
      return;
    }
    if (exchange?.lost && exchange.download && this.#askedAgain) this.#talk.leaveLost();
    // Within a response that was lost, a status line is part of the body, unless all that was lost may be a 100.
    else if (exchange?.lost && (exchange.download || exchange.request.stage !== 'expecting')) return;
    else if (exchange) exchange.lost = false;
    this.#state = HEAD;
  }

  #settleBody(ifBody: State, next: Buffer): void {
    const exchange = this.#talk.current;
    if (exchange?.lost && !mayBeginResponse(next)) {
      exchange.lost = false;
      this.#state = ifBody;
    } else {
      this.#talk.leaveLost();
      this.#state = LOST;
    }
  }

  #readHead(input: Cursor): void {
    const available = input.remaining;
    const head = this.#parser.read(input);
    if (head === undefined) {
      if (this.#parser.started) this.#headBytes += available;
      return;
    }
    const headBytes = this.#headBytes + available;
    this.#headBytes = 0;
    if (!(head instanceof ParseError)) return this.#respond(head);
    this.#parser.reset();
    input.clear();
    this.#notAResponse(head, headBytes);
  }

  #respond(head: ResponseHead): void {
    const talk = this.#talk;
    if (!talk.protocol) talk.name(`http/${head.version}`);
    const exchange = talk.current ?? this.#requests.answeredEarly() ?? this.#unasked(head.status);
    const framing = responseFraming(head, exchange.method ?? 'GET');
    talk.acknowledge(exchange);
    if (head.status < 200 && head.status !== 101) {
      if (head.status === 100) exchange.invite(talk.now);
    } else if (framing instanceof ParseError) {
      exchange.commit(head.status, undefined, talk.now);
      this.#invalid(framing);
    } else if (head.status === 101 && hasToken(head.upgrade, 'h2c')) this.#upgradeToHttp2(exchange);
    else if (framing.kind === 'tunnel') this.#tunnel(exchange, head);
    else this.#commit(exchange, head, framing);
  }

  #commit(exchange: Exchange, head: ResponseHead, framing: Framing): void {
    const talk = this.#talk;
    const { status } = head;
    const response = {
      status,
      refusal: responseRefusal(head, framing),
      saysClose: hasToken(head.connection, 'close'),
      lastAllowed: talk.habits.oneRequestLeft,
    };
    this.#declared = exchange.method !== 'HEAD' && statusHasBody(status) ? declaredLength(head) : undefined;
    exchange.responseRefusal = refusalIn(response);
    exchange.omen = omenOf(exchange.seenAt(talk.now), response);
    // A close is described by the state and the silence at the moment of its cause, so a timeout is blamed at once.
    if (exchange.omen?.timedOut) talk.trace.blameOn(exchange.omen.reason);
    exchange.commit(status, this.#declared, talk.now);
    this.#readHint(head.keepAlive);
    this.#missedBefore = this.#requests.missed;
    this.#requests.answered();

    if (!talk.paired) return;
    if (framing.kind === 'none') this.#end();
    else if (!exchange.trace) this.#lose();
    else {
      const ifBody: State =
        framing.kind === 'close' ? UNTIL_CLOSE : { kind: 'body', body: bodyDecoder(framing, OBSERVER_LIMITS) };
      this.#state = exchange.unseen ? { kind: 'body_or_head', ifBody } : ifBody;
    }
  }

  #readHint(hint: string | undefined): void {
    const { habits, trace } = this.#talk;
    habits.hinted(hint);
    const { hintedMs = Infinity } = habits;
    if (hintedMs <= SHORT_HINT_MS) trace.addFacts({ hintedMs });
  }

  #tunnel(exchange: Exchange, { status, upgrade }: ResponseHead): void {
    const talk = this.#talk;
    exchange.commit(status, undefined, talk.now);
    exchange.trace?.event('upgrade', { protocol: status === 101 ? upgrade?.slice(0, MAX_PROTOCOL_NAME) : 'tunnel' });
    talk.endUpload(false);
    exchange.trace?.endRequest();
    exchange.trace?.keepAlive();
    talk.goOpaque();
    if (status !== 101 || upgradeProtocol(undefined, upgrade) !== 'websocket') return;
    talk.websocket = new WebSocketTrace(talk.trace);
    const early = this.#requests.takeHeld();
    if (early) talk.websocket.data('client', early);
    else talk.websocket.gap('client');
  }

  /** The 101 is only an interim answer: the real one follows in HTTP/2. */
  #upgradeToHttp2({ trace, method }: Exchange): void {
    const talk = this.#talk;
    const early = this.#requests.takeHeld();
    trace?.event('upgrade', { protocol: 'h2c' });
    const reader = talk.goHttp2(new Http2Reader(talk.trace, early && trace ? [] : ['client']));
    if (trace) reader.upgraded(trace, method);
    if (early) reader.data('client', early);
  }

  #onlyHttp2(): void {
    const talk = this.#talk;
    const facts = { detail: 'the request was HTTP/1, and the server speaks only HTTP/2 on this port' };
    talk.trace.blame('invalid_request', facts);
    talk.current!.trace?.abort('unanswered', facts);
    talk.goOpaque();
  }

  #unasked(status: number): Exchange {
    const talk = this.#talk;
    const { phase } = talk;
    const timeout = unaskedResponse(status, phase !== 'unused');
    if (this.#requests.missed > 0 && (phase === 'lost' || !timeout)) return talk.beginUnseen();
    if (phase === 'lost')
      talk.trace.event('gap', { status, detail: `a ${status} answered a request that was not seen` });
    else if (timeout) talk.trace.blameOn(timeout);
    else talk.report({ status, detail: `the server sent a ${status} that no request asked for` });
    return talk.beginUnasked();
  }

  #readBody(body: BodyDecoder, input: Cursor): void {
    const before = body.bytes;
    const error = readBody(body, input);
    this.#talk.downloaded(body.bytes - before);
    if (error) this.#invalid(error);
    else if (body.done) this.#end();
  }

  #end(): void {
    this.#state = HEAD;
    this.#talk.endResponse();
  }

  #notAResponse(error: ParseError, length: number): void {
    const talk = this.#talk;
    const exchange = talk.current;
    if (!talk.protocol) talk.goOpaque();
    else if (exchange?.request.refusal === 'http09') {
      talk.acknowledge(exchange);
      exchange.commit(undefined, undefined, talk.now);
      exchange.omen = { reason: seen('http09'), fits: 'any', inRequest: true };
      talk.downloaded(length);
      this.#state = UNTIL_CLOSE;
    } else if (talk.phase === 'idle' && this.#declared !== undefined) {
      const facts = { detail: 'a response is longer than its Content-Length' };
      talk.report(facts);
      talk.foresee({ reason: inferred('invalid_response', facts), fits: 'client' });
      this.#noteSurplus(this.#declared, this.#declared + length);
    } else this.#invalid(error);
  }

  #noteSurplus(declared: number, actual: number): void {
    this.#state = { kind: 'surplus', declared, actual };
    this.#talk.trace.addFacts({ mismatch: { side: 'server', declared, actual } });
  }

  #invalid(error: ParseError): void {
    this.#lose(isOurLimit(error) ? undefined : error.facts);
    if (isOurLimit(error)) return;
    this.#talk.report(error.facts);
    this.#talk.foresee({ reason: inferred(error.cause, error.facts), fits: 'client' });
  }

  #lose(broken?: Facts): void {
    this.#parser.reset();
    this.#headBytes = 0;
    this.#state = LOST;
    this.#talk.loseResponse(broken);
    this.#requests.answered(!broken);
  }
}
