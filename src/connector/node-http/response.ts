import type { IncomingMessage, OutgoingHttpHeader } from 'node:http';
import type { Socket } from 'node:net';
import { CRLF, fieldLines } from '../../http1/index.js';
import type { Facts } from '../../model/facts.js';
import { stackAbove } from '../call-site.js';
import { applicationFacts } from '../intercept.js';
import * as errors from './node-errors.js';
import { CORKED, ERRORED } from './node-slots.js';
import { ResponseHeadBuilder } from './response-head.js';
import { fieldsOfLines, flatFields, type HeaderList, type OutgoingHead } from './response-headers.js';

export type Chunk = string | Uint8Array;
type Callback = (error?: Error | null) => void;

/** What a response needs of its exchange. */
export interface ResponseSink {
  /** The first of `write` and `end` commits `head`. False asks the handler to wait for `drain`. */
  write(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined): boolean;
  end(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | undefined, trailers: readonly string[]): void;
  interim(status: number, fields: readonly string[]): void;
  destroy(facts: Facts): void;
}

/** Libraries that drain a server tell a busy socket by this. */
type ServedSocket = Socket & { _httpMessage?: unknown };

const NO_TRAILERS: readonly string[] = [];
const INTERIM_LINE = /^HTTP\/1\.1 (1\d\d) .*\r\n/;

/**
 * node:http's ServerResponse without its buffering. `write` and `end` go straight to the sink. Node's own, called from
 * the prototype, get there through `_send` and `_finish`. The methods live on the instance: see the base class.
 */
export class Response extends ResponseHeadBuilder {
  declare socket: ServedSocket;
  declare [CORKED]: number;
  declare [ERRORED]: Error | null;
  declare _closed: boolean;
  declare _trailer: string;
  // Node's getters for these would look at its own buffers.
  override writableFinished = false;
  override writableNeedDrain = false;
  override writableLength = 0;

  readonly #sink: ResponseSink;
  #callbacks: Callback[] | undefined;
  /** From Node's own `end`. It emits `finish`. */
  #onFinish: Callback | undefined;

  /** `keepAlive` is whether the request allows it. */
  constructor(sink: ResponseSink, req: IncomingMessage, socket: ServedSocket, keepAlive: boolean) {
    super(req, keepAlive);
    this.#sink = sink;
    this.socket = socket;
    socket._httpMessage = this;
    const own = Response.prototype as this;
    /* oxlint-disable typescript/unbound-method -- they stay methods */
    this.write = own.write;
    this.end = own.end;
    this.addTrailers = own.addTrailers;
    this.writeEarlyHints = own.writeEarlyHints;
    this.setTimeout = own.setTimeout;
    this.cork = own.cork;
    this.uncork = own.uncork;
    this.destroy = own.destroy;
    this._send = own._send;
    this._finish = own._finish;
    this._writeRaw = own._writeRaw;
    /* oxlint-enable typescript/unbound-method */
  }

  /** The socket goes on without this response. */
  static leaveSocket(res: Response): void {
    if (res.socket?._httpMessage === res) res.socket._httpMessage = null;
  }

  /** All that was written has left. */
  static drained(res: Response): void {
    res.writableLength = 0;
    res.#callBack();
    if (!res.writableNeedDrain || res.finished) return;
    res.writableNeedDrain = false;
    res.emit('drain');
  }

  /** The whole response has left. */
  static finish(res: Response): void {
    res.writableNeedDrain = false;
    res.writableFinished = true;
    Response.drained(res);
    Response.leaveSocket(res);
    if (res.#onFinish) res.#onFinish();
    else res.emit('finish');
    Response.close(res);
  }

  static close(res: Response): void {
    if (res._closed) return;
    res.destroyed = res._closed = true;
    Response.leaveSocket(res);
    if (res.#callbacks) res.#callBack(errors.destroyed());
    res.emit('close');
  }

  override write(chunk: Chunk, encoding?: BufferEncoding | Callback | null, callback?: Callback | null): boolean {
    if (typeof encoding === 'function') [encoding, callback] = [undefined, encoding];
    checkChunk(chunk, encoding);
    if (this.finished || this.destroyed) {
      this.#refuseWrite(callback);
      return false;
    }
    if (!this.strictContentLength) return this.#write(chunk, encoding, callback);
    Response.settle(this);
    return super.write(chunk, encoding, callback);
  }

  override end(
    chunk?: Chunk | Callback | null,
    encoding?: BufferEncoding | Callback | null,
    callback?: Callback | null,
  ): this {
    if (typeof chunk === 'function') [chunk, encoding, callback] = [undefined, undefined, chunk];
    else if (typeof encoding === 'function') [encoding, callback] = [undefined, encoding];
    if (this.finished) {
      if (chunk) this.#refuseWrite(callback);
      else if (this.writableFinished) callback?.(errors.alreadyFinished());
      else if (callback) this.once('finish', callback);
      return this;
    }
    if (chunk) checkChunk(chunk, encoding);
    const head = Response.settle(this);
    if (this.strictContentLength) return super.end(chunk, encoding, callback) as this;
    if (typeof callback === 'function') this.once('finish', callback);
    this.finished = true;
    this.#end(head, chunk || '', encoding);
    return this;
  }

  addTrailers(trailers: HeaderList): void {
    this._trailer = fieldLines(flatFields(trailers));
  }

  writeEarlyHints({ link, ...others }: Record<string, OutgoingHttpHeader>, callback?: Callback): void {
    const links = [link ?? []].flat().join(', ');
    if (links !== '') this.#interim(103, flatFields({ Link: links, ...others }), callback);
  }

  setTimeout(ms: number, callback?: () => void): this {
    if (callback) this.on('timeout', callback);
    if (!this.closed) this.socket.setTimeout(ms);
    return this;
  }

  /** Writes of one task leave together anyway, so corking only counts. */
  cork(): void {
    this[CORKED]++;
  }

  uncork(): void {
    if (this[CORKED] > 0) this[CORKED]--;
  }

  destroy(error?: Error): this {
    if (this.destroyed) return this;
    this.destroyed = true;
    this[ERRORED] = error ?? null;
    // oxlint-disable-next-line typescript/unbound-method -- only marks a place in the stack
    this.#sink.destroy(applicationFacts(stackAbove(Response.prototype.destroy), error));
    return this;
  }

  /** Node's `write`, `end` and `flushHeaders` send through this. */
  _send(chunk: Chunk, encoding?: BufferEncoding | null, callback?: Callback | null): boolean {
    return !this.finished && !this.destroyed && this.#write(chunk, encoding, callback);
  }

  /** Node's `end` calls this last, having sent its last chunk with the callback that finishes the response. */
  _finish(): void {
    if (this.destroyed) return;
    this.#onFinish = this.#callbacks?.pop();
    this.#end(Response.settle(this), '', undefined);
  }

  /** Node's methods for the 1xx responses write their text through this. */
  _writeRaw(data: Chunk, encoding?: BufferEncoding | Callback, callback?: Callback): boolean {
    if (typeof encoding === 'function') [encoding, callback] = [undefined, encoding];
    const line = typeof data === 'string' && data.endsWith(CRLF + CRLF) ? INTERIM_LINE.exec(data) : null;
    if (!line) return this.socket.write(data, encoding, callback);
    this.#interim(Number(line[1]), fieldsOfLines(line.input.slice(line[0].length)), callback);
    return true;
  }

  #write(chunk: Chunk, encoding: BufferEncoding | null | undefined, callback: Callback | null | undefined): boolean {
    const head = Response.settle(this);
    if (typeof callback === 'function') (this.#callbacks ??= []).push(callback);
    const more = this.#sink.write(head, chunk, encoding || undefined);
    this.writableLength = this.socket.writableLength;
    if (!more) this.writableNeedDrain = true;
    return more;
  }

  #end(head: OutgoingHead, chunk: Chunk, encoding: BufferEncoding | null | undefined): void {
    if (this.destroyed) return;
    this[CORKED] = 0;
    this.#sink.end(head, chunk, encoding || undefined, this._trailer ? fieldsOfLines(this._trailer) : NO_TRAILERS);
    this.emit('prefinish');
  }

  #interim(status: number, fields: readonly string[], callback: Callback | undefined): void {
    this.#sink.interim(status, fields);
    if (callback) process.nextTick(callback);
  }

  #callBack(error?: Error): void {
    const callbacks = this.#callbacks;
    this.#callbacks = undefined;
    if (callbacks) for (const callback of callbacks) callback(error);
  }

  #refuseWrite(callback: Callback | null | undefined): void {
    const error = this.finished ? errors.writeAfterEnd() : errors.destroyed();
    const audible = !this.destroyed;
    process.nextTick(() => {
      callback?.(error);
      if (audible && this.listenerCount('error') > 0) this.emit('error', error);
    });
  }
}

function checkChunk(chunk: unknown, encoding: string | null | undefined): void {
  if (typeof chunk === 'string') {
    if (encoding && !Buffer.isEncoding(encoding)) throw errors.unknownEncoding(encoding);
  } else if (!ArrayBuffer.isView(chunk)) throw errors.invalidChunkType(chunk);
}
