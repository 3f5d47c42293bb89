import type { IncomingMessage } from 'node:http';
import { TLSSocket, type PeerCertificate } from 'node:tls';
import { boundOf } from '../http1/index.js';
import { ConntraceError } from '../model/errors.js';
import { exchangeOf } from './exchange.js';
import { describeTls } from './handshake.js';
import { StreamExchange } from './http2/exchange.js';
import { aborted } from './node-http/node-errors.js';
import type { SerialExchange } from './serial-exchange.js';

/**
 * The client's certificate, asking for one now if the handshake did not. Undefined if the client has none. Whether it
 * is trusted is then in `req.socket.authorized`. Asking takes TLS 1.2, and a body of at most `maxSavePostSize`.
 */
export async function requestClientCertificate(req: IncomingMessage): Promise<PeerCertificate | undefined> {
  const exchange = exchangeOf(req) as SerialExchange | StreamExchange | undefined;
  const socket = exchange?.link.socket;
  if (!exchange || !(socket instanceof TLSSocket)) {
    throw new ConntraceError('requestClientCertificate needs a request to a server that has the tls option');
  }
  const { link } = exchange;
  if (link.closed) throw aborted();
  if (certificateOf(socket) || link.host.settings.tls?.requestCert) return certificateOf(socket);
  if (exchange.stage !== 'open') throw new ConntraceError('A client certificate must be asked for before the response');
  if (socket.getProtocol() === 'TLSv1.3') {
    throw new ConntraceError("TLS 1.3 cannot renegotiate: set tls.requestCert, or tls.maxVersion to 'TLSv1.2'");
  }
  if (exchange instanceof StreamExchange) {
    exchange.requireHttp1('the handler asked for a client certificate, and HTTP/2 allows no renegotiation');
    throw aborted();
  }

  await saveBody(exchange);
  const startedAt = link.trace.now();
  await renegotiate(exchange, socket);
  link.trace.update({ tls: describeTls(socket) });
  exchange.trace.event('tls', { tookMs: link.trace.now() - startedAt, detail: 'a client certificate was asked for' });
  return certificateOf(socket);
}

function certificateOf(socket: TLSSocket): PeerCertificate | undefined {
  const certificate = socket.getPeerCertificate();
  return certificate?.raw ? certificate : undefined;
}

/** The handshake's messages queue behind the body, so that must be out of the way first. */
function saveBody(exchange: SerialExchange): Promise<void> {
  const { body, link } = exchange;
  const limit = link.host.settings.maxSavePostSize;
  return whileConnected(exchange, (done) => {
    if (!body || body.done) return done();
    body.save(boundOf(limit), (saved) => {
      const message = `The request's body is too large to keep during a renegotiation: maxSavePostSize is ${limit}`;
      done(saved ? undefined : Object.assign(new ConntraceError(message), { statusCode: 413 }));
    });
    if (body.saving) exchange.readBody();
  });
}

async function renegotiate(exchange: SerialExchange, socket: TLSSocket): Promise<void> {
  exchange.setRenegotiating(true);
  try {
    await whileConnected(exchange, (done) =>
      socket.renegotiate({ requestCert: true, rejectUnauthorized: false }, done),
    );
  } finally {
    exchange.setRenegotiating(false);
  }
}

function whileConnected({ res }: SerialExchange, start: (done: (error?: Error | null) => void) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    res.once('close', () => reject(aborted()));
    start((error) => (error ? reject(error) : resolve()));
  });
}
