import { Duplex } from 'node:stream';
import { markOwn } from '../../sockets/own.js';
import type { Link } from '../link.js';

/** The most that is written at once. Frames count as sent when the kernel has taken the piece that ends them. */
const PIECE_BYTES = 65_536;

export interface PipeListener {
  /** These bytes have left. Called from within node:http2, which must not be entered again from here. */
  sent(bytes: Buffer): void;
  /** The client has stopped reading its socket. */
  blocked(): void;
  /** node:http2 has no more to say. */
  ended(): void;
}

/**
 * What node:http2 has in place of the socket, which it would read and close out of our sight. The link stays the socket's
 * owner, and every frame passes through here.
 */
export class Pipe extends Duplex {
  readonly #link: Link;
  readonly #listener: PipeListener;
  /** The rest of node:http2's write, of which the first `waiting` bytes are in the socket's buffer. */
  #writing: { bytes: Buffer; waiting: number; done(): void } | undefined;
  #begun = false;

  constructor(link: Link, listener: PipeListener) {
    super();
    markOwn(this);
    this.#link = link;
    this.#listener = listener;
  }

  receive(chunk: Buffer): void {
    if (!this.push(chunk)) this.#link.throttle(true);
  }

  /** Puts in a frame of our own. False if SETTINGS has yet to go first, or a frame is half written. */
  interject(frame: Buffer): boolean {
    if (!this.#begun || this.#writing || this.#link.closed) return false;
    this.#send(frame);
    this.#listener.sent(frame);
    return true;
  }

  /** Goes on with a write, as far as the client reads. */
  pump(): void {
    const writing = this.#writing;
    if (!writing) return;
    while (!this.destroyed && !this.#link.output.blocked) {
      const { bytes, waiting } = writing;
      if (waiting > 0) this.#listener.sent(bytes.subarray(0, waiting));
      writing.bytes = bytes.subarray(waiting);
      writing.waiting = Math.min(writing.bytes.length, PIECE_BYTES);
      if (writing.waiting === 0) {
        this.#writing = undefined;
        return writing.done();
      }
      this.#send(writing.bytes.subarray(0, writing.waiting));
    }
    this.#listener.blocked();
  }

  override _read(): void {
    this.#link.throttle(false);
  }

  override _writev(chunks: { chunk: Buffer }[], done: () => void): void {
    const bytes = chunks.length === 1 ? chunks[0]!.chunk : Buffer.concat(chunks.map(({ chunk }) => chunk));
    this.#begun = true;
    this.#writing = { bytes, waiting: 0, done };
    this.pump();
  }

  override _final(done: () => void): void {
    done();
    this.#listener.ended();
  }

  #send(bytes: Buffer): void {
    const link = this.#link;
    link.output.add(bytes, undefined, bytes.length);
    link.output.flush();
    link.countSent();
  }
}
