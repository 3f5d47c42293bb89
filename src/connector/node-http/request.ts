import { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { HttpVersion } from '../../http1/index.js';
import { applicationFacts } from '../intercept.js';
import { stackAbove } from '../call-site.js';
import type { Facts } from '../../model/facts.js';
import type { Forwarded } from '../../model/records.js';
import { RELEASE_SIGNAL } from './node-slots.js';

/** A request's head, whatever the protocol. */
export interface IncomingHead {
  readonly method: string;
  readonly target: string;
  readonly version: HttpVersion;
  readonly rawHeaders: string[];
  readonly host?: string;
  readonly userAgent?: string;
  readonly forwarded?: Forwarded;
  readonly traceparent?: string;
}

/** What a request needs of its exchange. */
export interface RequestSource {
  readBody(): void;
  /** Nobody will read the rest. With `facts`, the application wants the connection closed too. */
  abandonBody(facts?: Facts): void;
}

const ZERO = 0x30;

interface FieldSink {
  /** Feeds the lazy `headers`, or once the message is complete, `trailers`. */
  _addHeaderLines(raw: readonly string[], count: number): void;
}

/**
 * Only the header views and the stream come from Node's class. Express replaces a request's prototype with one that
 * descends from that class, so all that is ours is a property of the instance.
 */
export class Request extends IncomingMessage {
  readonly #source: RequestSource;
  upgrade = false;

  constructor(source: RequestSource, socket: Socket, head: IncomingHead, hasBody: boolean) {
    super(socket);
    this.#source = source;
    this.method = head.method;
    this.url = head.target;
    this.httpVersion = head.version;
    this.httpVersionMajor = head.version.charCodeAt(0) - ZERO;
    this.httpVersionMinor = head.version.charCodeAt(2) - ZERO;
    (this as unknown as FieldSink)._addHeaderLines(head.rawHeaders, head.rawHeaders.length);
    this.complete = !hasBody;
    /* oxlint-disable typescript/unbound-method -- they stay methods */
    this._read = Request.prototype._read;
    this._destroy = Request.prototype._destroy;
    /* oxlint-enable typescript/unbound-method */
  }

  /** Undefined for a request that is not the connector's. */
  static sourceOf(req: object): RequestSource | undefined {
    return #source in req ? req.#source : undefined;
  }

  override _read(): void {
    this.#source.readBody();
  }

  override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
    if (!this.readableEnded || !this.complete) {
      this.aborted = true;
      // A pipeline or a loop that gives up on the body clears `socket` first, so that a response can still be sent.
      // oxlint-disable-next-line typescript/unbound-method -- only marks a place in the stack
      this.#source.abandonBody(this.socket ? applicationFacts(stackAbove(this._destroy), error) : undefined);
      this.emit('aborted');
    }
    process.nextTick(() => done(this.listenerCount('error') > 0 ? error : null));
  }
}

export function completeRequest(req: Request, rawTrailers: readonly string[]): void {
  req.complete = true;
  if (rawTrailers.length > 0) (req as unknown as FieldSink)._addHeaderLines(rawTrailers, rawTrailers.length);
  req.push(null);
}

/** The response has been sent, so a later close of the connection does not abort the request's `signal`. */
export function releaseSignal(req: Request & { [RELEASE_SIGNAL]?(): void }): void {
  req[RELEASE_SIGNAL]?.();
}

/** Runs a request that nobody reads to its `end` and `close`. */
export function drainRequest(req: Request): void {
  if (req.listenerCount('data') === 0 && req.listenerCount('readable') === 0) req.resume();
}
