import {
  Pace,
  PROMPT_MS,
  type Body,
  type Omen,
  type Reason,
  type RequestSeen,
  type RequestStage,
} from '../../lifecycle/index.js';
import type { Facts } from '../../model/facts.js';
import type { CloseCause } from '../../model/terms.js';
import type { ExchangeTrace } from '../../recorder/trace/tracer.js';

/** What a request's head showed. */
export interface RequestEvidence {
  readonly stage: RequestStage;
  readonly headBytes: number;
  readonly largestHeader?: string;
  /** What it said against keep-alive. */
  readonly refusal?: CloseCause;
  /** What is wrong with it by the RFCs. The server may be more tolerant. */
  readonly fault?: Reason;
}

/** One request and its response, as an observer sees them. */
export class Exchange {
  stage: RequestStage;
  fault: Reason | undefined;
  readonly upload: Pace;
  /** Its place on the connection, where that is known. */
  number: number | undefined;
  /** The idle time before it. Undefined for a connection's first, and for one that was pipelined. */
  reusedAfterMs: number | undefined;
  requestBytes = 0;
  requestLength: number | undefined;

  /** Set once the server has sent any of its answer, an interim one too. */
  acknowledged = false;
  /** Set once the final response has begun. */
  download: Pace | undefined;
  status: number | undefined;
  responseBytes = 0;
  responseLength: number | undefined;
  /** What the final response said against keep-alive, and what that means for the connection. */
  responseRefusal: CloseCause | undefined;
  omen: Omen | undefined;
  /** The end of its response was not seen, and will not be. */
  lost = false;
  /** Only its response shows that there was a request. */
  unseen = false;

  /** How much of the body had come when the server answered without the rest. */
  #takenBytes: number | undefined;
  #stalledBeforeAnswer = false;

  /** There is no `trace` for a response that no request asked for. */
  constructor(
    readonly trace: ExchangeTrace | undefined,
    readonly method: string | null,
    readonly request: RequestEvidence,
    readonly startedAt: number,
    now: number,
  ) {
    this.stage = request.stage;
    this.fault = request.fault;
    this.upload = new Pace(now);
  }

  get requestBody(): Body {
    return { declared: this.requestLength, actual: this.requestBytes };
  }

  get responseBody(): Body {
    return { declared: this.responseLength, actual: this.responseBytes };
  }

  seenAt(now: number): RequestSeen {
    const { number, stage, fault } = this;
    const { refusal, headBytes, largestHeader } = this.request;
    const stalled = stage === 'body' && this.upload.hasStalled(now);
    return { number, stage, refusal, fault, headBytes, largestHeader, ageMs: now - this.startedAt, stalled };
  }

  /** The server has sent a 100. */
  invite(now: number): void {
    if (this.stage !== 'expecting') return;
    this.stage = 'invited';
    this.trace?.event('continue', { sent: true, tookMs: now - this.upload.lastByteAt });
    this.upload.lastByteAt = now;
  }

  /** Request bytes have come after the head, of which `bodyBytes` are not framing. */
  uploaded(bodyBytes: number, now: number): void {
    if (this.stage === 'expecting') {
      const tookMs = now - this.upload.lastByteAt;
      // A client need not wait at all, and then it has lost nothing.
      if (tookMs >= PROMPT_MS && !this.download) this.trace?.event('continue', { sent: false, tookMs });
      this.upload.lastByteAt = now;
    }
    this.stage = 'body';
    this.upload.moved(now);
    this.requestBytes += bodyBytes;
    if (this.trace) this.trace.requestBytes = this.requestBytes;
  }

  /** An HTTP/0.9 response has no status. */
  commit(status: number | undefined, length: number | undefined, now: number): void {
    this.status = status;
    this.responseLength = length;
    this.download = new Pace(now);
    if (this.stage === 'body') {
      this.#takenBytes = this.requestBytes;
      this.#stalledBeforeAnswer = this.upload.hasStalled(now);
    }
    if (status !== undefined) this.trace?.commit(status, length);
  }

  downloaded(bodyBytes: number, now: number): void {
    this.download?.moved(now);
    this.responseBytes += bodyBytes;
    if (this.trace) this.trace.responseBytes = this.responseBytes;
  }

  /** What a close cost this request's body. `heldUp`: the server was not reading, so a pause is not the client's. */
  uploadFacts(now: number, heldUp: boolean): Facts | undefined {
    if (this.stage !== 'body') return undefined;
    const { requestLength: declared, requestBytes: actual, status } = this;
    const taken = this.#takenBytes;
    const stalled = taken === undefined ? this.upload.hasStalled(now) : this.#stalledBeforeAnswer && taken === actual;
    if (stalled && !heldUp)
      return declared === undefined ? undefined : { mismatch: { side: 'client', declared, actual } };
    if (!this.download) return undefined;
    // The least that it can be: the server need not have read what had reached it.
    const unreadBytes = (declared ?? actual) - (taken ?? 0);
    return unreadBytes > 0 ? { status, unreadBytes } : { status };
  }
}
