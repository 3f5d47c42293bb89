// What each source records of a scripted connection. An observer is the real decoder, fed with bytes. The two ends write
// to the trace as their sources do, which live.test.ts holds them to.
import { clientLeft, omenOf, seen, ServerHabits, serverLeft, type Reason } from '../../../src/lifecycle/index.js';
import type { Facts } from '../../../src/model/facts.js';
import { otherSide, type CloseCause, type Side, type WaitedOn, type WaitingState } from '../../../src/model/terms.js';
import { WireDecoder } from '../../../src/observe/wire/decoder.js';
import type { ConnectionTrace, ExchangeTrace } from '../../../src/recorder/trace/tracer.js';
import type { Stack } from './stacks.js';

export interface Request {
  method: string;
  path: string;
  version: string;
  headers: Record<string, string>;
  length?: number;
  /** What its headers say against keep-alive. */
  refusal?: 'request_connection_close' | 'http10_no_keep_alive';
  causedBy?: ExchangeTrace;
}

export interface Response {
  status: number;
  length?: number;
  headers?: Record<string, string>;
  /** Why the server says "Connection: close", as it knows it. */
  refusal?: CloseCause;
  facts?: Facts;
}

export interface Close {
  by: Side;
  how: 'fin' | 'rst';
  /** As the side that closed knows it. */
  reason: Reason;
  ignored: boolean;
  crossed: boolean;
}

export interface Witness {
  connected(): void;
  refused(request: Request): void;
  asked(request: Request): void;
  continued(facts: { sent: boolean; tookMs: number }): void;
  uploaded(bytes: number, last: boolean): void;
  answered(response: Response): void;
  downloaded(bytes: number, last: boolean): void;
  blocked(): void;
  closed(close: Close): void;
  inside(side: Side): Inside | undefined;
}

const head = (line: string, headers: Record<string, string | number | undefined | false>) =>
  `${line}\r\n${Object.entries(headers)
    .map(([name, value]) => (value === undefined || value === false ? '' : `${name}: ${value}\r\n`))
    .join('')}\r\n`;

const requestHead = ({ method, path, version, headers, length, refusal }: Request) =>
  head(`${method} ${path} HTTP/${version}`, {
    Host: 'test',
    'Content-Length': length,
    Connection: refusal === 'request_connection_close' && 'close',
    ...headers,
  });

const responseHead = ({ status, length, headers, refusal }: Response) =>
  head(`HTTP/1.1 ${status} Status`, {
    'Content-Length': status !== 101 && length,
    'Transfer-Encoding': length === undefined && 'chunked',
    Connection: refusal ? 'close' : status === 101 && 'upgrade',
    Upgrade: status === 101 && 'echo',
    ...headers,
  });

export class Observer implements Witness {
  readonly decoder: WireDecoder;
  #chunked = false;

  constructor(
    trace: ConnectionTrace,
    readonly source: 'tap' | 'capture',
  ) {
    this.decoder = new WireDecoder(trace, 'connecting');
  }

  connected = () => this.decoder.connected();
  refused = () => this.decoder.connectFailed('ECONNREFUSED');
  asked = (request: Request) => this.#send('client', requestHead(request));
  continued = ({ sent = false }) => sent && this.#send('server', head('HTTP/1.1 100 Continue', {}));
  uploaded = (bytes: number) => this.#send('client', 'x'.repeat(bytes));
  blocked = () => this.decoder.blocked('client', true);
  inside = () => undefined;

  answered(response: Response) {
    this.#chunked = response.length === undefined;
    this.#send('server', responseHead(response));
  }

  downloaded(bytes: number) {
    const body = 'x'.repeat(bytes);
    this.#send('server', this.#chunked ? `${bytes.toString(16)}\r\n${body}\r\n` : body);
  }

  closed({ by, how, ignored, crossed }: Close) {
    if (how === 'rst') return this.decoder.reset(by);
    // Only a capture has the sequence numbers that show a crossing.
    this.decoder.fin(by, crossed && this.source === 'capture');
    if (!ignored) this.decoder.fin(otherSide(by));
  }

  lastLook() {
    if (this.source === 'capture') this.decoder.loseSight();
  }

  #send(from: Side, text: string) {
    this.decoder.data(from, Buffer.from(text));
  }
}

/** The record that one end makes. */
export class Inside implements Witness {
  trace!: ConnectionTrace;
  exchange: ExchangeTrace | undefined;
  state: WaitingState = 'unknown';
  #request: Request | undefined;
  #response: Response | undefined;
  readonly #habits = new ServerHabits();
  #since = 0;
  #idleMs: number | undefined;

  constructor(
    readonly side: Side,
    readonly stack: Stack,
    readonly open: () => ConnectionTrace,
    readonly callSite?: string,
  ) {}

  inside = (side: Side) => (side === this.side ? this : undefined);

  get idleSince() {
    return this.state === 'idle_keep_alive' ? this.#since : Infinity;
  }

  waitIn(state: WaitingState, on?: WaitedOn) {
    const [timer, timeoutMs] = this.stack.timers[state] ?? [];
    if (state !== this.state) this.#since = this.trace.now();
    this.state = state;
    this.trace.wait({ state, on, timer, timeoutMs });
  }

  connected() {
    this.trace = this.open();
    this.waitIn('awaiting_first_byte');
  }

  refused({ method, path, version }: Request) {
    if (this.side === 'server') return;
    this.trace = this.open();
    this.waitIn('connecting');
    this.trace.parse({ method, target: path, version });
    this.trace.blame('connect_failed', { code: 'ECONNREFUSED' });
    this.trace.close();
  }

  asked(request: Request) {
    const { method, path, version, headers, length, causedBy } = (this.#request = request);
    this.#response = undefined;
    this.#idleMs = this.state === 'idle_keep_alive' ? this.trace.now() - this.#since : undefined;
    this.trace.bytesToServer += requestHead(request).length;
    this.exchange = this.trace.parse({
      method,
      target: path,
      version,
      contentLength: length,
      rawHeaders: this.side === 'server' ? Object.entries(headers).flat() : undefined,
      causedBy,
      callSite: this.callSite,
    });
    if (length) this.waitIn('reading_body', this.stack.name === 'proxy' ? 'client' : undefined);
    else this.#awaitAnswer();
  }

  continued(facts: Facts) {
    this.exchange!.event('continue', facts);
  }

  uploaded(bytes: number, last: boolean) {
    this.trace.bytesToServer += bytes;
    this.exchange!.requestBytes += bytes;
    if (!last) return this.exchange!.progress();
    this.exchange!.bodyEnd();
    this.#awaitAnswer();
  }

  answered(response: Response) {
    this.#response = response;
    this.#habits.replied(0, this.#idleMs);
    this.#habits.hinted(response.headers?.['Keep-Alive']);
    this.trace.bytesToClient += responseHead(response).length;
    this.exchange!.commit(response.status, response.length);
    this.waitIn('streaming');
  }

  downloaded(bytes: number, last: boolean) {
    const exchange = this.exchange!;
    this.trace.bytesToClient += bytes;
    exchange.responseBytes += bytes;
    if (!last) return exchange.progress();
    exchange.endRequest();
    exchange.keepAlive(this.#refusal);
    if (this.#response!.status === 101) this.waitIn('upgraded');
    else this.waitIn(this.side === 'server' && this.#unsentBytes > 0 ? 'swallowing' : 'idle_keep_alive');
  }

  blocked() {
    if (this.side === 'server') this.waitIn('write_blocked');
    else this.waitIn('response_unread', this.stack.name === 'proxy' ? 'client' : undefined);
  }

  closed({ by, how, reason, ignored, crossed }: Close) {
    const { trace, side, stack } = this;
    const { cause, facts, certainty } =
      by === side ? reason : side === 'server' ? this.#clientLeft(how) : this.#serverLeft(how);
    trace.blame(cause, facts, certainty);
    trace.shut(by, how);
    // Node destroys a socket at its idle timeout, so it hears of no request after that.
    const lingers = stack.name === 'connector' || cause === 'application_closed';
    if (crossed && side === 'server' && lingers) trace.addFacts({ requestCrossed: true });
    if (ignored && by !== side) this.waitIn('half_closed');
    else trace.close();
  }

  get #unsentBytes() {
    return (this.#request?.length ?? 0) - (this.exchange?.requestBytes ?? 0);
  }

  get #refusal() {
    return this.side === 'server' ? this.#response?.refusal : this.#omen?.reason.cause;
  }

  get #omen() {
    if (!this.#response?.refusal) return undefined;
    return omenOf(
      { number: this.trace.requests, stage: 'sent', refusal: this.#request!.refusal },
      { status: this.#response.status, refusal: 'response_connection_close', saysClose: true, lastAllowed: false },
    );
  }

  #awaitAnswer() {
    this.waitIn(this.side === 'server' ? 'in_handler' : 'awaiting_response');
  }

  #clientLeft(how: Close['how']): Reason {
    const { state, exchange } = this;
    if (['awaiting_first_byte', 'idle_keep_alive', 'upgraded'].includes(state))
      return clientLeft({ how }, { at: 'rest' });
    const body = { declared: this.#request!.length, actual: exchange!.requestBytes };
    if (state === 'reading_body') return clientLeft({ how }, { at: 'exchange', body });
    const sinceRequestMs = this.trace.now() - this.#since;
    return clientLeft({ how }, { at: 'awaiting', responseBegun: this.#response !== undefined, sinceRequestMs });
  }

  #serverLeft(how: Close['how']): Reason {
    const { state } = this;
    const habits = this.#habits;
    const waitedMs = this.trace.now() - this.#since;
    const refusal = this.#omen?.reason;
    if (state === 'idle_keep_alive' && refusal) {
      const unreadBytes = (this.stack.name === 'proxy' && this.#unsentBytes) || undefined;
      return { ...refusal, facts: { ...refusal.facts, unreadBytes } };
    }
    if (state === 'upgraded') return serverLeft({ how }, { at: 'rest' });
    if (state === 'idle_keep_alive') return serverLeft({ how }, { at: 'idle', idleMs: waitedMs, habits });
    const idleMs = state === 'awaiting_response' ? this.#idleMs : undefined;
    return serverLeft(
      { how },
      { at: 'unanswered', reuse: idleMs === undefined ? undefined : { idleMs, waitedMs, habits } },
    );
  }
}

/** Our proxy, with a client of its own for each upstream connection. The script's "client" is its upstream side. */
export class Proxy implements Witness {
  #back: Inside;
  #request: Request | undefined;

  constructor(
    readonly front: Inside,
    readonly dial: () => Inside,
    readonly releaseFront: () => unknown,
  ) {
    this.#back = dial();
  }

  inside = (side: Side) => this.#back.inside(side);
  connected = () => this.#both((end) => end.trace ?? end.connected());
  continued = (facts: Facts) => this.#both((end) => end.continued(facts));
  uploaded = (bytes: number, last: boolean) => this.#both((end) => end.uploaded(bytes, last));
  downloaded = (bytes: number, last: boolean) => this.#both((end) => end.downloaded(bytes, last));
  blocked = () => this.#both((end) => end.blocked());
  refused = (request: Request) => this.#back.refused(request);

  asked(request: Request) {
    this.front.asked(request);
    this.#back.asked((this.#request = { ...request, causedBy: this.front.exchange }));
  }

  answered(response: Response) {
    this.front.answered({ ...response, refusal: undefined });
    this.#back.answered(response);
  }

  closed(close: Close) {
    const [front, back] = [this.front, this.#back];
    const busy = back.state !== 'idle_keep_alive';
    if (busy && close.reason.cause === 'application_closed' && close.by === 'client') {
      front.closed(close);
      return back.closed({ ...close, reason: seen('client_aborted', { connection: front.trace.id }) });
    }
    back.closed(close);
    if (!busy) return void this.releaseFront();
    if (back.state === 'streaming') {
      const reason = seen('server_aborted', { connection: back.trace.id });
      return front.closed({ by: 'server', how: 'fin', reason, ignored: false, crossed: false });
    }
    if (close.crossed && this.#request!.method === 'GET') {
      this.#back = this.dial();
      this.#back.connected();
      this.#back.asked(this.#request!);
      this.#both((end) => end.exchange!.event('retry', { connection: back.trace.id }));
      this.answered({ status: 200, length: 2 });
      return this.downloaded(2, true);
    }
    const status = close.by === 'client' ? 504 : 502;
    front.exchange!.event('error', { connection: back.trace.id, status });
    front.answered({ status, length: 2 });
    front.downloaded(2, true);
  }

  #both(tell: (end: Inside) => unknown) {
    tell(this.front);
    tell(this.#back);
  }
}
