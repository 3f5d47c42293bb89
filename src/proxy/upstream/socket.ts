// The socket to the upstream, without the costs and the blind spots of a plain `net.Socket`.
import net, { type Socket } from 'node:net';
import tls, { type SecureContext, type TLSSocket } from 'node:tls';
import { codeOf } from '../../model/errors.js';
import type { TlsInfo } from '../../model/facts.js';
import type { UpstreamSettings } from '../settings.js';

const NOTHING = Buffer.alloc(0);
/** Reads are copied out at once, so every socket can use the same buffer, and none needs a readable stream. */
const READ_BUFFER = Buffer.allocUnsafeSlow(65_536);

type WriteCallback = (error?: Error | null) => void;

/** Opens sockets to one upstream. */
export class Dialer {
  readonly #context: SecureContext | undefined;
  #session: Buffer | undefined;

  constructor(private readonly settings: UpstreamSettings) {
    if (settings.origin.scheme === 'https') this.#context = tls.createSecureContext({ ca: settings.ca });
  }

  get #name(): string {
    return this.settings.serverName ?? this.settings.origin.host;
  }

  dial(onRead: (bytes: Buffer) => void): Socket {
    const { host, port } = this.settings.origin;
    const callback = (size: number): boolean => {
      const bytes = Buffer.allocUnsafe(size);
      READ_BUFFER.copy(bytes, 0, 0, size);
      onRead(bytes);
      return true;
    };
    const options = { host, port, allowHalfOpen: true, onread: { buffer: READ_BUFFER, callback } };
    if (!this.#context) return net.connect(options).setNoDelay();

    const socket = tls.connect({
      ...options,
      secureContext: this.#context,
      servername: net.isIP(this.#name) ? undefined : this.#name,
      checkServerIdentity: (_, certificate) => tls.checkServerIdentity(this.#name, certificate),
      ALPNProtocols: ['http/1.1'],
      session: this.#session,
    });
    socket.on('session', (session: Buffer) => (this.#session = session));
    socket.on('error', () => (this.#session = undefined));
    return socket.setNoDelay();
  }

  describe(socket: TLSSocket, handshakeMs: number): TlsInfo {
    return {
      version: socket.getProtocol() ?? undefined,
      cipher: socket.getCipher().name,
      sni: net.isIP(this.#name) ? undefined : this.#name,
      alpn: socket.alpnProtocol || undefined,
      resumed: socket.isSessionReused(),
      handshakeMs,
    };
  }
}

/**
 * Calls `onEnd` when the peer will send no more, with the error that writing has met, if any. A failed write would
 * otherwise destroy the socket along with its unread input, such as the 413 that explains the failure.
 */
export function watchEnd(socket: Socket, onEnd: (writeError: string | undefined) => void): void {
  let writeError: string | undefined;
  let ended = false;
  const end = (): void => {
    ended = true;
    onEnd(writeError);
  };
  const forgiving =
    (callback: WriteCallback): WriteCallback =>
    (error) => {
      if (error) writeError ??= codeOf(error) ?? 'EIO';
      callback(ended ? error : null);
    };
  const write = socket._write.bind(socket);
  const writev = socket._writev!.bind(socket);
  socket._write = (data, encoding, callback) => write(data, encoding, forgiving(callback));
  socket._writev = (chunks, callback) => writev(chunks, forgiving(callback));

  socket.on('end', () => {
    // Data followed by RST can arrive as a clean end. An empty write sends nothing, but brings the reset out.
    if (!socket.writable || socket.writableLength > 0) return void setImmediate(end);
    if (!(socket instanceof tls.TLSSocket)) return void socket.write(NOTHING, end);
    if (!hasPeer(socket)) writeError ??= 'ENOTCONN';
    end();
  });
}

/** Under TLS an empty write never fails, but a socket that has been reset has no peer. Node would answer from its cache. */
function hasPeer(socket: Socket): boolean {
  const handle = (socket as { _handle?: { getpeername?(into: object): number } })._handle;
  return !handle?.getpeername?.({});
}
