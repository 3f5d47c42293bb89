import { constants } from 'node:crypto';
import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { createServer, type Certificate, type Server, type TlsOptions, type TLSSocket } from 'node:tls';
import {
  certificateRefused,
  AT_REST,
  clientLeft,
  FIN,
  hangupInHandshake,
  IN_HANDSHAKE,
  type Hangup,
  type Reason,
} from '../lifecycle/index.js';
import { tlsRefusal } from '../model/codes/index.js';
import { codeOf, messageOf, UsageError } from '../model/errors.js';
import type { Facts, TlsInfo } from '../model/facts.js';
import { foreignFacts } from '../model/spoken.js';
import { setImmediate } from '../runtime/clock.js';
import type { Link, Phase } from './link.js';
import { tcpOf } from '../sockets/handle.js';
import { markOwn } from '../sockets/own.js';
import { tlsFacts } from '../sockets/tls-facts.js';
import { factsOf, type Limit } from '../sockets/wait-timer.js';

/** For Node's handshake timer, which cannot be turned off. The link's own timer ends a stalled handshake. */
const NEVER_MS = 2 ** 31 - 1;
const MAX_SUSPECTS = 256;

/** Takes accepted connections through the TLS handshake. */
export class TlsGate {
  /** Never listens: it holds the certificates and the ticket keys. */
  readonly server: Server;
  readonly #handshakes = new WeakMap<Socket, Handshake>();
  /** Addresses whose last connection began with what is neither TLS nor HTTP. */
  readonly #suspects = new Set<string | undefined>();

  constructor(
    options: TlsOptions,
    http2: boolean,
    events: EventEmitter,
    onSecure: (link: Link, socket: TLSSocket) => void,
  ) {
    this.server = markOwn(tlsServer(options, http2));
    this.server.on('secureConnection', (socket) => {
      const handshake = this.#handshakes.get(tcpOf(socket))!;
      if (handshake.link.closed) return void socket.destroy();
      handshake.succeed(socket);
      onSecure(handshake.link, socket);
      events.emit('secureConnection', socket);
    });
    this.server.on('tlsClientError', (error, socket) => {
      const handshake = this.#handshakes.get(tcpOf(socket));
      if (handshake && tlsRefusal({ code: codeOf(error) }, 'server')?.notTls) {
        if (this.#suspects.size === MAX_SUSPECTS) this.#suspects.clear();
        this.#suspects.add(handshake.link.tcp.remoteAddress);
      }
      handshake?.fail(error, socket);
      socket.destroy();
      events.emit('tlsClientError', error, socket);
    });
  }

  admit(link: Link): void {
    const handshake = new Handshake(link);
    this.#handshakes.set(link.tcp, handshake);
    if (this.#suspects.delete(link.tcp.remoteAddress)) this.#listenFirst(handshake);
    else this.server.emit('connection', link.tcp);
  }

  /** TLS keeps the bytes that it refuses to itself, so those of a suspect are read first, and then put back. */
  #listenFirst(handshake: Handshake): void {
    const { tcp } = handshake.link;
    const left = (): void => handshake.onFin();
    tcp.once('end', left).once('data', (chunk: Buffer) => {
      handshake.foreign = foreignFacts('client', chunk, 'tls');
      tcp.off('end', left).pause().unshift(chunk);
      this.server.emit('connection', tcp);
    });
    tcp.resume();
  }
}

function tlsServer(options: TlsOptions, http2: boolean): Server {
  if (!options.pfx && !options.SNICallback && !options.pskCallback && !(options.key && options.cert)) {
    throw new UsageError('tls needs key and cert, or pfx, SNICallback or pskCallback');
  }
  const alpn = options.ALPNCallback ? {} : { ALPNProtocols: [...(http2 ? ['h2'] : []), 'http/1.1', 'http/1.0'] };
  // A resumed session would skip the certificate that a renegotiation is there to ask for.
  const secureOptions = (options.secureOptions ?? 0) | constants.SSL_OP_NO_SESSION_RESUMPTION_ON_RENEGOTIATION;
  try {
    return createServer({ ...alpn, ...options, secureOptions, handshakeTimeout: NEVER_MS });
  } catch (error) {
    throw new UsageError(`tls cannot be used: ${messageOf(error)}`, { cause: error });
  }
}

class Handshake implements Phase {
  readonly idle = true;
  /** The client's first bytes were another protocol's. */
  foreign: Facts | undefined;
  readonly #startedAt: number;

  constructor(readonly link: Link) {
    this.#startedAt = link.trace.now();
    link.phase = this;
    link.timer.enter(link.host.waits.handshake);
    // The TLS socket reports why a moment after the one under it has closed.
    link.tcp.once('close', () => link.phase === this && setImmediate(() => setImmediate(() => link.release())));
  }

  /** A client that sent nothing began no handshake: it is a port check, most likely. */
  get #begun(): boolean {
    return this.link.tcp.bytesRead > 0;
  }

  reasonForLoss(hangup: Hangup): Reason {
    return clientLeft(hangup, this.#begun ? IN_HANDSHAKE : AT_REST);
  }

  /** Heard only before TLS has taken the socket. */
  onFin(): void {
    const { link } = this;
    link.trace.blameOn(this.reasonForLoss(FIN));
    link.trace.shut('client', 'fin');
    link.release();
    link.tcp.destroy();
  }

  onTimer(limit: Limit): void {
    if (!this.#begun) return this.link.cut('connection_timeout', factsOf(limit));
    const detail = `the client had not finished it within ${limit.timer}`;
    this.link.cut(limit.cause, { ...factsOf(limit), detail });
  }

  succeed(socket: TLSSocket): void {
    const { trace } = this.link;
    const handshakeMs = trace.now() - this.#startedAt;
    // With this, a client's FIN is a half-close, as it is without TLS.
    socket.allowHalfOpen = true;
    this.link.countReceived();
    this.link.countSent();
    trace.update({ tls: { ...describeTls(socket), handshakeMs } });
    trace.event('tls', { tookMs: handshakeMs });
  }

  fail(error: Error, socket: TLSSocket): void {
    const { link } = this;
    const hangup = hangupInHandshake(error as NodeJS.ErrnoException);
    if (socket.authorizationError) {
      link.trace.blameOn(certificateRefused(String(socket.authorizationError)));
      link.trace.shut('server', 'fin');
    } else if (hangup.how !== 'none') {
      link.trace.blameOn(this.reasonForLoss(hangup));
      link.trace.shut('client', hangup.how);
    } else {
      link.trace.blame('tls_handshake_failed', { ...tlsFailure(error), ...this.foreign });
      link.trace.shut('server', 'fin');
    }
    link.release();
  }
}

function tlsFailure(error: Error & { reason?: string }): Facts {
  const code = codeOf(error);
  if (code === 'ERR_SSL_HTTP_REQUEST')
    return { code, detail: 'the client sent plain HTTP; check for http:// in its URL' };
  const alert = /alert (.+)/.exec(error.reason ?? '')?.[1];
  return { code, detail: alert ? `the client refused it with the alert "${alert}"` : error.reason };
}

const oneLine = (name: Certificate | undefined): string =>
  Object.entries(name ?? {})
    .map(([part, value]) => `${part}=${String(value)}`)
    .join(', ');

export function describeTls(socket: TLSSocket): TlsInfo {
  const certificate = socket.getPeerCertificate();
  return {
    ...tlsFacts(socket),
    clientCertificate: !certificate?.raw
      ? undefined
      : {
          subject: oneLine(certificate.subject),
          issuer: oneLine(certificate.issuer),
          authorized: socket.authorized,
        },
  };
}
