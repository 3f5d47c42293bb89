import {
  bodyDecoder,
  checkRequest,
  Cursor,
  declaredLength,
  expectsContinue,
  ParseError,
  RequestParser,
  requestFraming,
  requestRefusal,
  type BodyDecoder,
  type RequestHead,
} from '../../http1/index.js';
import { shownName } from '../../http1/field-line.js';
import { inferred, seen, type Reason } from '../../lifecycle/index.js';
import type { RequestInfo } from '../../recorder/trace/tracer.js';
import type { Conversation } from './conversation.js';
import type { Exchange, RequestEvidence } from './exchange.js';
import { isOurLimit, OBSERVER_LIMITS, readBody, skipBody } from './http-common.js';
import { beginsRequest } from './sniff.js';

/** What a client may send after asking for a tunnel, before the answer says whether that was still HTTP. */
const MAX_HELD_BYTES = 64 * 1024;
const LINE_FEED = Buffer.from('\n');

type State =
  | { kind: 'head' }
  | { kind: 'body'; body: BodyDecoder; mayTunnel: boolean }
  | { kind: 'held'; bytes: Cursor }
  /** `garbled` is a head that could not be read. It counts as a request only if the server answers it. */
  | {
      kind: 'lost';
      serverHasAnswered: boolean;
      garbled?: { head: RequestHead | undefined; evidence: RequestEvidence };
    };

const HEAD: State = { kind: 'head' };

/** The client's direction of HTTP/1. */
export class HttpRequests {
  /** How often bytes that may hold a request have been missed, since the last request that was seen. */
  missed: number;

  readonly #talk: Conversation;
  readonly #parser = new RequestParser(OBSERVER_LIMITS);
  #state: State;
  #headBytes = 0;

  constructor(talk: Conversation, midstream: boolean) {
    this.#talk = talk;
    this.missed = Number(midstream);
    this.#state = midstream ? { kind: 'lost', serverHasAnswered: true } : HEAD;
  }

  data(bytes: Buffer): void {
    this.#pickUp(bytes);
    const input = new Cursor(bytes);
    while (input.remaining > 0) {
      const state = this.#state;
      if (state.kind === 'head') this.#readHead(input);
      else if (state.kind === 'body') this.#readBody(state, input);
      else if (state.kind === 'held') this.#hold(state.bytes, input);
      else return this.#skip();
    }
  }

  gap(length: number): void {
    const state = this.#state;
    if (state.kind === 'body') {
      const skipped = skipBody(state.body, length);
      this.#talk.uploaded(skipped);
      if (state.body.done) this.#endBody(state);
      if (skipped === length) return;
    } else if (this.#parser.partial) {
      this.#talk.begin(infoOf(this.#parser.partial), { stage: 'sent', headBytes: this.#headBytes });
    }
    this.missed++;
    this.#lose();
  }

  /** The exchange for a response that no complete request is waiting for, if the client has sent anything at all. */
  answeredEarly(): Exchange | undefined {
    const state = this.#state;
    if (state.kind === 'lost' && state.garbled) {
      const { head, evidence } = state.garbled;
      state.garbled = undefined;
      this.#talk.rest('lost');
      return this.#talk.begin(infoOf(head), evidence);
    }
    if (state.kind !== 'head' || !this.#parser.started) return undefined;
    const head = this.#parser.partial;
    // The header that is still arriving is the likeliest to be the one that was too large.
    if (head) this.#parser.read(new Cursor(LINE_FEED));
    const evidence = { stage: 'head', headBytes: this.#headBytes, largestHeader: headerToBlame(head) } as const;
    const exchange = this.#talk.begin(infoOf(head), evidence);
    this.#lose();
    return exchange;
  }

  /** A final response has begun and is no tunnel, or may have begun `unseen`. */
  answered(unseen = false): void {
    const state = this.#state;
    if (state.kind === 'lost') state.serverHasAnswered = true;
    else if (state.kind === 'body') state.mayTunnel &&= this.#talk.current !== this.#talk.sending;
    else if (state.kind === 'held' && this.#talk.current === this.#talk.newest) {
      // An answer that was not seen may have opened the tunnel, whose bytes are no bad request.
      this.#state = unseen ? { kind: 'lost', serverHasAnswered: true } : HEAD;
      this.data(state.bytes.takeRest());
    }
  }

  /** What the client has sent since it asked for an upgrade. Undefined where the end of that request was not seen. */
  takeHeld(): Buffer | undefined {
    return this.#state.kind === 'held' ? this.#state.bytes.takeRest() : undefined;
  }

  /** Looks for a request where the last one's end is not known. */
  #pickUp(bytes: Buffer): void {
    const state = this.#state;
    const talk = this.#talk;
    if (state.kind === 'lost' && beginsRequest(bytes)) {
      // Until the server has answered, what looks like a request is part of a body, or is pipelined behind a request
      // that was not seen.
      if (!state.serverHasAnswered) talk.pipelined = true;
      else {
        if (talk.pipelined) talk.unpair();
        this.#state = HEAD;
      }
    } else if (state.kind === 'body' && talk.sending?.download && talk.sending.stage !== 'body') {
      // A client that was refused before it began its body may leave the body out.
      if (beginsRequest(bytes)) this.#state = HEAD;
    }
  }

  #readHead(input: Cursor): void {
    const talk = this.#talk;
    const available = input.remaining;
    const head = this.#parser.read(input);
    if (head === undefined) {
      if (!this.#parser.started) return;
      this.#headBytes += available;
      talk.headSince ??= talk.now;
    } else if (head instanceof ParseError) this.#garble(head, this.#headBytes + available);
    else this.#begin(head);
  }

  #begin(head: RequestHead): void {
    const talk = this.#talk;
    const framing = requestFraming(head, true);
    const refusal = requestRefusal(head);
    const unframed = framing instanceof ParseError;
    const hasBody = !unframed && framing.kind !== 'none';
    const error = unframed ? framing : (head.flaw ?? checkRequest(head));
    // Servers differ on the lesser faults, so where the request has given another reason to close, a 400 proves little.
    const fault = error && (unframed || !refusal ? seen : inferred)(error.cause, error.facts);
    const stage = !hasBody ? 'sent' : expectsContinue(head) ? 'expecting' : 'body';

    this.#headBytes = this.missed = 0;
    if (!talk.protocol) talk.name(`http/${head.version}`);
    talk.begin(infoOf(head), { stage, headBytes: head.size, largestHeader: headerToBlame(head), refusal, fault });
    const mayTunnel = talk.paired && (head.method === 'CONNECT' || head.upgrade !== undefined);
    if (unframed) this.#refuse(fault!);
    else if (hasBody) this.#state = { kind: 'body', body: bodyDecoder(framing, OBSERVER_LIMITS), mayTunnel };
    else if (mayTunnel) this.#state = { kind: 'held', bytes: new Cursor() };
  }

  #readBody(state: State & { kind: 'body' }, input: Cursor): void {
    const { body } = state;
    const before = body.bytes;
    const error = readBody(body, input);
    this.#talk.uploaded(body.bytes - before);
    if (body.done) this.#endBody(state);
    else if (error && isOurLimit(error)) this.#lose();
    else if (error) this.#refuse((this.#talk.sending!.fault = seen(error.cause, error.facts)));
  }

  #endBody({ mayTunnel }: State & { kind: 'body' }): void {
    this.#talk.endUpload(true);
    this.#state = mayTunnel ? { kind: 'held', bytes: new Cursor() } : HEAD;
  }

  #hold(held: Cursor, input: Cursor): void {
    if (held.remaining + input.remaining > MAX_HELD_BYTES) this.#lose();
    else held.append(Buffer.from(input.takeRest()));
  }

  #garble(error: ParseError, headBytes: number): void {
    const talk = this.#talk;
    const head = this.#parser.partial;
    const fault = isOurLimit(error) ? undefined : seen(error.cause, error.facts);
    const evidence = { stage: 'sent', headBytes, largestHeader: error.header, fault } as const;
    // On a connection that has shown no HTTP, these bytes may be valid in another protocol.
    if (fault && talk.protocol) this.#refuse(fault);
    else this.#lose();
    this.#state = { kind: 'lost', serverHasAnswered: false, garbled: { head, evidence } };
    talk.rest('garbled');
  }

  /** For a fault after which the request's end cannot be found. A server may close on it without a word. */
  #refuse(fault: Reason): void {
    this.#talk.report(fault.facts!);
    this.#talk.foresee({ reason: inferred(fault.cause, fault.facts), fits: 'server', inRequest: true });
    this.#lose();
  }

  #lose(): void {
    this.#parser.reset();
    this.#headBytes = 0;
    this.#talk.headSince = undefined;
    this.#talk.endUpload(false);
    this.#talk.rest('lost');
    this.#state = { kind: 'lost', serverHasAnswered: false };
  }

  /** Bytes that are passed over may be a request, so the connection is no longer known to be idle. */
  #skip(): void {
    if (this.#talk.phase === 'idle') this.#talk.rest('lost');
  }
}

function infoOf(head: RequestHead | undefined): RequestInfo {
  if (!head) return { method: null, target: null, version: null };
  const { method, target, version, traceparent, host, userAgent, rawHeaders } = head;
  return { method, target, version, contentLength: declaredLength(head), traceparent, host, userAgent, rawHeaders };
}

function headerToBlame(head: RequestHead | undefined): string | undefined {
  if (!head) return undefined;
  const fields = head.rawHeaders;
  let largest = 0;
  for (let at = 2; at < fields.length; at += 2) if (fields[at + 1]!.length > fields[largest + 1]!.length) largest = at;
  // The first line can be what makes a head large.
  return (fields[largest + 1]?.length ?? 0) > head.target.length ? shownName(fields[largest]) : undefined;
}
