import type { Socket } from 'node:net';
import type { CloseCause, CloseManner } from '../model/terms.js';
import type { ExchangeTrace } from '../recorder/tracer.js';
import type { Link, Phase } from './link.js';

const STATUS_LINE = /^HTTP\/1\.\d (\d{3})/;
const STATUS_LINE_LENGTH = 12;

/** After `upgrade` or `connect`, the socket is the application's. This only watches it. */
export class Tunnel implements Phase {
  readonly idle = false;

  readonly #link: Link;
  readonly #trace: ExchangeTrace;
  readonly #protocol: string;
  #answered = false;

  private constructor(link: Link, trace: ExchangeTrace, protocol: string) {
    this.#link = link;
    this.#trace = trace;
    this.#protocol = protocol;
  }

  /** `offer` is the request's Upgrade header. */
  static begin(link: Link, trace: ExchangeTrace, offer = ''): void {
    const tunnel = new Tunnel(link, trace, protocolOf(offer));
    link.phase = tunnel;
    link.handOver();
    tunnel.#observe(link.socket);
    if (link.clientEnded) tunnel.onFin();
  }

  causeOfLoss(how: CloseManner): CloseCause {
    if (!this.#answered) return 'client_aborted';
    return how === 'rst' ? 'client_reset' : 'client_closed';
  }

  onFin(): void {
    const { trace, watch, host } = this.#link;
    trace.blame('client_closed');
    trace.shut('client', 'fin');
    watch.enter(host.waits.upgradedHalfClosed);
  }

  onApplicationEnd(): void {
    const { trace, watch, host } = this.#link;
    trace.shut('server', 'fin');
    watch.enter(host.waits.upgradedHalfClosed);
  }

  /** A `data` listener would start the flow before the application is ready, so this looks in further down. */
  #observe(socket: Socket): void {
    const link = this.#link;
    const [push, write] = [socket.push.bind(socket), socket._write.bind(socket)];
    const writev = socket._writev!.bind(socket);
    socket.push = (chunk: unknown, encoding) => {
      link.countReceived();
      link.trace.progress();
      return push(chunk, encoding);
    };
    socket._write = (chunk: string | Buffer, encoding, done) => {
      write(chunk, encoding, done);
      this.#onWritten(chunk);
    };
    socket._writev = (chunks, done) => {
      writev(chunks, done);
      this.#onWritten(chunks[0]!.chunk as string | Buffer);
    };
  }

  #onWritten(chunk: string | Buffer): void {
    const link = this.#link;
    link.countSent();
    if (this.#answered || chunk.length === 0) return link.trace.progress();

    const trace = this.#trace;
    const status = Number(STATUS_LINE.exec(chunk.slice(0, STATUS_LINE_LENGTH).toString())?.[1]);
    if (status === 100) return;
    this.#answered = true;
    if (status) trace.commit(status);
    if (!status || status < 300) trace.event('upgrade', { protocol: this.#protocol });
    trace.endRequest();
    trace.keepAlive();
    if (link.trace.shutBy === 'unknown') link.watch.enter(link.host.waits.upgraded);
  }
}

/** The first protocol that the client offers, and only if it looks like one: the header is the client's text. */
const protocolOf = (upgrade: string): string => /^[\w./+-]{1,32}/.exec(upgrade)?.[0].toLowerCase() ?? 'unknown';
