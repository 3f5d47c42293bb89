import type { Socket } from 'node:net';
import { clearInterval, setInterval } from '../runtime/clock.js';
import { holdWrite } from './batch.js';
import { kernelQueue, sentBytes } from '../sockets/handle.js';

/** Up to this length, joining a body to its head costs less than a vectored write. */
const MAX_JOINED_BYTES = 16_384;
const TLS_RECORD_BYTES = 16_384;
/** A large write reports only its end, so its progress is looked for this often. */
const PROGRESS_MS = 250;

/** A connection's outgoing bytes. All that is added before a `flush` leaves in one write. */
export class Output {
  /** The kernel will take no more until the client reads. */
  blocked = false;
  /** Of a response that waits for the rest of its batch. */
  heldBytes = 0;

  readonly #socket: Socket;
  readonly #tcp: Socket;
  readonly #onProgress: () => void;
  #text = '';
  #corked = false;
  #flushDue = false;
  #pendingWrites = 0;
  #poll: NodeJS.Timeout | undefined;
  #sentAtPoll = 0;

  /** `onProgress` is called, never synchronously, when bytes have left or `blocked` has changed. */
  constructor(socket: Socket, tcp: Socket, onProgress: () => void) {
    this.#socket = socket;
    this.#tcp = tcp;
    this.#onProgress = onProgress;
  }

  get drained(): boolean {
    return this.#pendingWrites === 0;
  }

  /** Adds text in which a character is a byte. */
  addText(latin1: string): void {
    this.#text += latin1;
  }

  /** `length` is in bytes. */
  add(data: string | Uint8Array, encoding: BufferEncoding | undefined, length: number): void {
    if (typeof data === 'string' && length === data.length && length <= MAX_JOINED_BYTES && isPlain(encoding)) {
      this.#text += data;
      return;
    }
    this.#cork();
    this.#writeText();
    this.#write(data, encoding);
  }

  flush(): void {
    this.#writeText();
    if (this.#corked) {
      this.#corked = false;
      this.#socket.uncork();
    }
    this.#noteBlocked();
  }

  /**
   * For the end of a response. If this leaves the output drained, `onProgress` is not called, which spares a turn of
   * the queue. With `mayHold`, the bytes count as sent though they may wait for the rest of a batch.
   */
  flushQuietly(mayHold: boolean): void {
    if (this.#corked || this.#socket !== this.#tcp || this.#text === '') return this.flush();
    // A second response does not join the first, or a client that never reads could pile them up.
    if (mayHold && this.heldBytes === 0 && this.drained && holdWrite(this)) this.heldBytes = this.#text.length;
    else this.#writeQuietly();
  }

  /** As in node:http, the end of a response undoes the corks that its handler has put on the socket. */
  dropOtherCorks(): void {
    const ours = this.#corked ? 1 : 0;
    while (this.#socket.writableCorked > ours) this.#socket.uncork();
  }

  flushHeld(): void {
    if (this.heldBytes > 0) this.#writeQuietly();
  }

  /** Flushes when the current task ends, so that several small writes share a packet. */
  flushSoon(): void {
    this.#cork();
    this.#writeText();
    if (this.#flushDue) return;
    this.#flushDue = true;
    process.nextTick(() => {
      this.#flushDue = false;
      const was = this.blocked;
      this.flush();
      if (this.blocked !== was) this.#onProgress();
    });
  }

  /** Whether part of a blocked write has left since this was last asked. */
  advanced(): boolean {
    const before = this.#sentAtPoll;
    this.#sentAtPoll = sentBytes(this.#tcp);
    return this.#sentAtPoll > before;
  }

  #cork(): void {
    if (this.#corked) return;
    this.#corked = true;
    this.#socket.cork();
  }

  #takeText(): string {
    const text = this.#text;
    this.#text = '';
    this.heldBytes = 0;
    return text;
  }

  #writeText(): void {
    if (this.#text !== '') this.#write(this.#takeText(), 'latin1');
  }

  #writeQuietly(): void {
    const socket = this.#socket;
    const text = this.#takeText();
    if (!socket.writable) return;
    socket.write(text, 'latin1');
    if (socket.errored) this.#pendingWrites++;
    else if (socket.writableLength > 0) this.#write('', 'latin1');
    this.#noteBlocked();
  }

  #write(data: string | Uint8Array, encoding: BufferEncoding | undefined): void {
    if (!this.#socket.writable) return;
    this.#pendingWrites++;
    this.#socket.write(data, encoding, this.#onWritten);
  }

  readonly #onWritten = (error?: Error | null): void => {
    // Node reports a write that a close cut short as a success.
    if (error || (this.blocked && this.#socket.destroyed)) return;
    this.#pendingWrites--;
    if (!this.#corked || this.drained) this.#noteBlocked();
    this.#onProgress();
  };

  #noteBlocked(): void {
    const waiting = this.drained ? 0 : this.#socket.writableLength;
    // TLS finishes even a small write in a later turn, with no help from the client.
    const blocked =
      waiting > 0 && (this.#socket === this.#tcp || waiting > TLS_RECORD_BYTES || kernelQueue(this.#tcp) > 0);
    if (blocked && !this.blocked) this.advanced();
    this.blocked = blocked;
    if (blocked) this.#poll ??= setInterval(() => this.#lookForProgress(), PROGRESS_MS).unref();
  }

  #lookForProgress(): void {
    if (!this.blocked || this.#socket.destroyed) {
      clearInterval(this.#poll);
      this.#poll = undefined;
    } else if (this.advanced()) this.#onProgress();
  }
}

const isPlain = (encoding: BufferEncoding | undefined): boolean =>
  encoding === undefined || encoding === 'utf8' || encoding === 'latin1';
