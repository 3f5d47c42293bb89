import type { IncomingMessage } from 'node:http';
import { trailersToPass } from './headers.js';
import type { UpstreamExchange } from './upstream/exchange.js';

/** A body that has gone past this size is not kept for a retry. */
export const MAX_REPLAY_BYTES = 65_536;

/** Streams a request's body to the upstream, and keeps the start of it in case it must be sent again. */
export class Upload {
  #target: UpstreamExchange | undefined;
  #kept: Buffer[] | undefined;
  #bytes = 0;
  #ended = false;

  /** `connection` is the request's Connection header. */
  constructor(
    private readonly req: IncomingMessage,
    private readonly connection: string | undefined,
    mayRepeat: boolean,
  ) {
    this.#kept = mayRepeat ? [] : undefined;
    req.pause().on('data', this.#onData).on('end', this.#onEnd);
  }

  get repeatable(): boolean {
    return this.#kept !== undefined;
  }

  /** A new target first gets all that an earlier one had. */
  flowTo(target: UpstreamExchange): void {
    if (target !== this.#target) {
      this.#target = target;
      if (this.#kept?.length) target.write(Buffer.concat(this.#kept));
      if (this.#ended) this.#onEnd();
    }
    this.req.resume();
  }

  /** Until the next `flowTo`. */
  hold(): void {
    this.req.pause();
  }

  /** What is left of the body is the connector's to discard. */
  stop(): void {
    this.#kept = undefined;
    this.req.off('data', this.#onData).off('end', this.#onEnd);
  }

  readonly #onData = (piece: Buffer): void => {
    this.#bytes += piece.length;
    if (this.#bytes > MAX_REPLAY_BYTES) this.#kept = undefined;
    // A copy, since a small piece can be a view of a large read.
    this.#kept?.push(Buffer.from(piece));
    if (!this.#target!.write(piece)) this.hold();
  };

  readonly #onEnd = (): void => {
    this.#ended = true;
    this.#target?.end(trailersToPass(this.req.rawTrailers, this.connection));
  };
}
