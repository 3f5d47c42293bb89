import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Address } from '../model/values.js';

/** A client that does exactly what a scene tells it to, however unwise. */
export class DemoClient {
  /** Its own port, by which its connection is found in the recording. */
  readonly port: number;
  /** Resolves when the server has closed its side. */
  readonly ended: Promise<void>;

  private constructor(readonly socket: Socket) {
    this.port = socket.localPort!;
    this.ended = new Promise((resolve) => socket.on('end', resolve).on('close', () => resolve()));
    // Several scenes are meant to end in a reset.
    socket.on('error', () => {});
  }

  static async connect(server: Address, allowHalfOpen = false): Promise<DemoClient> {
    const socket = connect({ ...server, allowHalfOpen, noDelay: true });
    await once(socket, 'connect');
    return new DemoClient(socket);
  }

  /** Sends a request's head. */
  send(request: string, ...headers: string[]): this {
    this.socket.write([`${request} HTTP/1.1`, 'Host: demo', ...headers, '\r\n'].join('\r\n'));
    return this;
  }

  /** Resolves with the first bytes of an answer, or with the close. The rest is read and thrown away. */
  answer(): Promise<void> {
    return Promise.race([this.ended, new Promise<void>((resolve) => this.socket.once('data', () => resolve()))]);
  }

  get(path: string, ...headers: string[]): Promise<void> {
    return this.send(`GET ${path}`, ...headers).answer();
  }

  /** Reads until the server closes. */
  untilClosed(): Promise<void> {
    this.socket.resume();
    return this.ended;
  }
}
