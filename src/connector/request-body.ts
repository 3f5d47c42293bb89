import { ParseError, type BodyDecoder, type Cursor } from '../http1/index.js';
import type { Body } from '../lifecycle/index.js';
import type { Facts } from '../model/facts.js';
import type { ExchangeTrace } from '../recorder/trace/tracer.js';
import { completeRequest, type Request } from './node-http/request.js';

/** Moves a request's body from the connection to the handler, or to nowhere once the handler has no use for it. */
export class RequestBody {
  /** `unasked` until the handler first reads; `full` while it reads more slowly than the client sends. */
  demand: 'unasked' | 'wanted' | 'full' | 'discard' = 'unasked';
  done = false;

  readonly #decoder: BodyDecoder;
  readonly #req: Request;
  readonly #trace: ExchangeTrace | undefined;
  readonly #allowedTrailers: readonly string[];
  /** Undefined for a chunked body. */
  readonly #length: number | undefined;
  #discarded = 0;
  #saving: { limit: number; done(saved: boolean): void } | undefined;

  /** A stream needs no `trace`, since its frames are counted as they pass. */
  constructor(
    decoder: BodyDecoder,
    req: Request,
    trace: ExchangeTrace | undefined,
    allowedTrailers: readonly string[],
  ) {
    this.#decoder = decoder;
    this.#req = req;
    this.#trace = trace;
    this.#allowedTrailers = allowedTrailers;
    this.#length = decoder.owed || undefined;
  }

  get bytes(): number {
    return this.#decoder.bytes;
  }

  /** Whether the handler has a listener for it, even a paused one. */
  get hasReader(): boolean {
    const req = this.#req;
    return !req.destroyed && (req.listenerCount('data') > 0 || req.listenerCount('readable') > 0);
  }

  /** What has come or is known to be coming, and will not reach the handler. */
  get unreadBytes(): number {
    const req = this.#req;
    if (this.demand === 'discard') return this.#discarded + this.#decoder.owed;
    const reading = this.hasReader && (req.readableFlowing === true || req.listenerCount('readable') > 0);
    return reading ? 0 : req.readableLength + this.#decoder.owed;
  }

  get progress(): Body {
    return { declared: this.#length, actual: this.bytes };
  }

  /** For a body that stopped short of its Content-Length. */
  get shortfall(): Facts {
    const declared = this.#length;
    return declared === undefined ? {} : { mismatch: { side: 'client', declared, actual: this.bytes } };
  }

  get saving(): boolean {
    return this.#saving !== undefined;
  }

  /** Keeps the rest in the request, whether or not the handler reads, unless that comes to more than `limit`. */
  save(limit: number, done: (saved: boolean) => void): void {
    this.#saving = { limit, done };
    this.#checkSaved();
  }

  discard(): void {
    if (this.demand === 'discard') return;
    this.demand = 'discard';
    this.#discarded = this.#req.readableLength;
  }

  /** Takes all of the body that `input` holds. One read from the socket bounds how far that overfills the request. */
  read(input: Cursor): ParseError | undefined {
    const decoder = this.#decoder;
    const before = decoder.bytes;
    for (let piece = decoder.read(input); piece; piece = decoder.read(input)) {
      if (piece instanceof ParseError) return piece;
      if (this.#trace) this.#trace.requestBytes = decoder.bytes;
      if (this.demand === 'discard') this.#discarded += piece.length;
      else this.#deliver(piece);
    }
    if (decoder.done) this.#complete();
    else if (decoder.bytes > before) this.#trace?.progress();
    this.#checkSaved();
    return undefined;
  }

  #checkSaved(): void {
    const saving = this.#saving;
    if (!saving) return;
    const fits = this.#req.readableLength + this.#decoder.owed <= saving.limit;
    if (fits && !this.done) return;
    this.#saving = undefined;
    saving.done(fits);
  }

  #deliver(piece: Buffer): void {
    if (!this.#req.push(piece) && this.demand !== 'discard' && !this.#saving) this.demand = 'full';
  }

  #complete(): void {
    this.done = true;
    this.#trace?.bodyEnd();
    const all = this.#decoder.rawTrailers;
    const names = this.#allowedTrailers;
    const allowed = names.includes('*')
      ? all
      : all.filter((_, at) => names.includes(all[at - (at % 2)]!.toLowerCase()));
    if (!this.#req.destroyed) completeRequest(this.#req, allowed);
  }
}
