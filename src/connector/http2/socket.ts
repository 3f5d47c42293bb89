import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { EXPRESS_FAILED, EXPRESS_FINAL_HANDLER } from '../../lifecycle/express.js';
import type { Facts } from '../../model/facts.js';
import type { CloseCause } from '../../model/terms.js';
import { clearTimeout, setTimeout } from '../../runtime/clock.js';
import { stackAbove } from '../call-site.js';
import { applicationFacts } from '../intercept.js';

/** What a handler may learn of the connection. Those that its socket lacks are undefined. */
const OF_THE_CONNECTION =
  `address localAddress localFamily localPort remoteAddress remoteFamily remotePort server bytesRead
  bytesWritten encrypted authorized authorizationError alpnProtocol servername exportKeyingMaterial getCertificate getCipher
  getPeerCertificate getPeerX509Certificate getProtocol isSessionReused`.split(/\s+/);
/** Methods that do nothing on a stream's socket: one request has no say over the whole connection. */
const IGNORED = ['ref', 'unref', 'setKeepAlive', 'setNoDelay'];

export interface SocketUser {
  readonly unsentBytes: number;
  /** The application has closed the socket. `gently` lets a response that has ended be sent first. */
  socketClosed(cause: CloseCause, facts: Facts, gently: boolean): void;
  socketTimedOut(): void;
}

/** A stream's `req.socket`. Closing it or timing it concerns that stream alone, and it closes when the stream does. */
export class StreamSocket extends Duplex {
  user: SocketUser | undefined;
  timeout = 0;

  readonly #socket: Socket;
  #timer: NodeJS.Timeout | undefined;

  constructor(socket: Socket) {
    super();
    this.#socket = socket;
  }

  static {
    const { prototype } = StreamSocket;
    const getter = (name: string, get: (this: StreamSocket) => unknown): void =>
      void Object.defineProperty(prototype, name, {
        get,
        // Instrumentation may shadow any of them.
        set(this: StreamSocket, value: unknown) {
          Object.defineProperty(this, name, { value, writable: true, configurable: true });
        },
      });
    for (const name of OF_THE_CONNECTION) {
      getter(name, function () {
        const value: unknown = Reflect.get(this.#socket, name);
        return typeof value === 'function' ? (value.bind(this.#socket) as unknown) : value;
      });
    }
    for (const name of IGNORED) {
      getter(name, function () {
        return () => this;
      });
    }
    getter('writableLength', function () {
      return this.user?.unsentBytes ?? 0;
    });
  }

  setTimeout(ms: number, callback?: () => void): this {
    if (callback) this.once('timeout', callback);
    this.timeout = ms;
    clearTimeout(this.#timer);
    this.#timer = ms > 0 && this.user ? setTimeout(() => this.user?.socketTimedOut(), ms).unref() : undefined;
    return this;
  }

  /** Bytes of the stream have moved. */
  touch(): void {
    this.#timer?.refresh();
  }

  /** The stream is over. */
  release(): void {
    this.user = undefined;
    clearTimeout(this.#timer);
    this.destroy();
  }

  override destroy(error?: Error): this {
    // oxlint-disable-next-line typescript/unbound-method -- only marks a place in the stack
    if (this.user && !this.destroyed) this.#closed(stackAbove(StreamSocket.prototype.destroy), false, error);
    return super.destroy();
  }

  override end(): this {
    // oxlint-disable-next-line typescript/unbound-method -- only marks a place in the stack
    this.#closed(stackAbove(StreamSocket.prototype.end), true);
    return this;
  }

  destroySoon(): void {
    this.end();
  }

  resetAndDestroy(): this {
    return this.destroy();
  }

  override _read(): void {}

  /** Bytes that are meant for HTTP/1's wire would corrupt every stream. */
  override write(): boolean {
    this.destroy(
      Object.assign(new Error('A stream has no socket to write to'), { code: 'ERR_HTTP2_NO_SOCKET_MANIPULATION' }),
    );
    return false;
  }

  #closed(stack: string, gently: boolean, error?: Error): void {
    const byExpress = EXPRESS_FINAL_HANDLER.test(stack.split('\n', 1)[0]!);
    if (byExpress) this.user?.socketClosed('handler_error', EXPRESS_FAILED, gently);
    else this.user?.socketClosed('application_closed', applicationFacts(stack, error), gently);
  }
}
