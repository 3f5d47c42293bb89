import { upgradeProtocol } from '../http1/index.js';
import type { Facts } from '../model/facts.js';
import type { CloseCause } from '../model/terms.js';
import type { ExchangeTrace } from '../recorder/trace/tracer.js';
import type { WaitTimer } from '../sockets/wait-timer.js';
import { Exchange, type Handover } from './exchange.js';
import { KeepAliveDecision } from './keep-alive-decision.js';
import type { Link } from './link.js';
import { Response, type Chunk } from './node-http/response.js';
import type { OutgoingHead } from './node-http/response-headers.js';
import type { Arrival, Codec } from './protocol.js';
import { byteLength, Reply } from './reply.js';
import { Tunnel } from './tunnel.js';

/** What an exchange needs of its connection. */
export interface Carrier {
  readonly link: Link;
  readonly codec: Codec;
  /** Something has changed that may let the connection go on, or change what it waits for. */
  advance(): void;
  /** The response has ended, and has left or is blocked. No callback of a write will say so. */
  outputChanged(): void;
  /** Stops speaking the protocol, and gives what has been read past the request. */
  leave(): Buffer;
}

/** An exchange that has its connection to itself, from the head to the keep-alive decision. */
export class SerialExchange extends Exchange {
  readonly decision: KeepAliveDecision;
  renegotiating = false;

  readonly #carrier: Carrier;
  #endRecorded = false;

  constructor(carrier: Carrier, arrival: Arrival, trace: ExchangeTrace) {
    const { link } = carrier;
    super(link, link.socket, arrival, trace);
    this.#carrier = carrier;
    this.decision = new KeepAliveDecision(link, trace, this.body);
  }

  get timer(): WaitTimer {
    return this.link.timer;
  }

  write(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined): boolean {
    if (this.link.closed || (this.stage === 'open' && !this.#commit(head))) return false;
    const { output, socket } = this.link;
    this.reply!.writeBody(chunk, encoding, byteLength(chunk, encoding));
    this.#carrier.codec.writeFlush?.();
    output.flushSoon();
    if (output.drained) process.nextTick(() => this.link.phase.onOutput?.());
    return socket.writableLength < socket.writableHighWaterMark;
  }

  end(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined, trailers: readonly string[]): void {
    const length = byteLength(chunk, encoding);
    if (trailers.length > 0) head.wantsChunks = true;
    if (this.link.closed || (this.stage === 'open' && !this.#commit(head, length))) return;
    this.reply!.writeBody(chunk, encoding, length);
    this.#end(trailers);
  }

  /** Gives the socket to the caller, who writes the answer to it. `res` closes unused. Only before the commit. */
  takeSocket(): Handover {
    const { link, req, res } = this;
    const head = this.#carrier.leave();
    req.upgrade = true;
    this.stage = 'over';
    res.destroyed = true;
    Response.leaveSocket(res);
    link.socket.once('close', () => Response.close(res));
    const relayed = this.arrival.event !== 'upgrade' && this.arrival.event !== 'connect';
    Tunnel.begin(link, this.trace, upgradeProtocol(req.method, req.headers.upgrade), relayed, head);
    return { socket: link.socket, head };
  }

  /** Closes the connection after this response. The first reason stays. */
  refuse(cause: CloseCause, facts?: Facts): void {
    this.decision.refuse(cause, facts);
  }

  fail(cause: CloseCause, facts: Facts, status: number, explanation?: string): void {
    if (this.stage === 'over') return;
    if (this.stage === 'committed') return this.cut(cause, facts);
    this.failed = true;
    this.refuse(cause, facts);
    if (this.stage === 'open') {
      this.link.trace.blame(cause, facts);
      this.detach();
      this.answer(status, explanation);
    }
    this.#carrier.advance();
  }

  threw(facts: Facts): void {
    this.trace.event('error', facts);
    if (this.req.upgrade) this.cut('handler_error', facts);
    else this.fail('handler_error', facts, 500);
  }

  cut(cause: CloseCause, facts?: Facts): void {
    this.link.cut(cause, facts);
  }

  setRenegotiating(renegotiating: boolean): void {
    this.renegotiating = renegotiating;
    this.#carrier.advance();
  }

  recordEnd(): void {
    if (!this.#endRecorded) this.trace.endRequest();
    this.#endRecorded = true;
  }

  /** All that was written has left. */
  onDrained(): void {
    if (this.stage === 'committed' && !this.compressor?.resume()) return Response.drained(this.res);
    if (this.stage !== 'ended') return;
    this.stage = 'sent';
    if (!this.body || this.body.hasReader) return;
    this.body.discard();
    this.decision.weighSwallowed();
  }

  protected advance(): void {
    this.#carrier.advance();
  }

  protected writeInterim(status: number, fields: readonly string[]): boolean {
    const written = this.#carrier.codec.writeInterim(status, fields);
    if (written) this.link.output.flush();
    return written;
  }

  #commit(head: OutgoingHead, wholeLength?: number): boolean {
    const { arrival, decision } = this;
    const reply = new Reply(this.link, this.#carrier.codec, this.trace, head, arrival.head.method, wholeLength);
    decision.weighCommit(arrival, reply, wholeLength);
    this.noteRoute();
    try {
      reply.writeHead(decision.refusal === undefined);
    } catch (error) {
      if (this.detached) this.cut('handler_error');
      else this.fail('handler_error', { detail: (error as Error).message }, 500);
      return false;
    }
    this.reply = reply;
    this.stage = 'committed';
    return true;
  }

  #end(trailers: readonly string[]): void {
    const { link, decision } = this;
    const { output } = link;
    decision.weighEnd(this.reply!);
    this.stage = 'ended';
    this.#carrier.codec.writeEnd(trailers, decision.refusal === undefined);
    output.dropOtherCorks();
    output.flushQuietly(decision.refusal === undefined);
    link.countSent();
    link.timer.lift('asyncTimeout');
    this.recordEnd();
    if (output.drained || output.blocked) this.#carrier.outputChanged();
  }
}
