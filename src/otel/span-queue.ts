// Not the SDK's BatchSpanProcessor: that has one request out at a time, which caps the rate at a batch for each round
// trip, and it tells nobody what it drops.
import type { ReadableSpan } from '@opentelemetry/sdk-trace-base';
import { messageOf } from '../model/errors.js';
import type { SinkHost } from '../model/sink.js';
import { MAX_REQUESTS, type Collector } from './collector.js';
import { positiveSetting } from './wanted.js';

/** A span is made only as it is sent, since its record takes a fraction of the memory. */
type PendingSpan = () => ReadableSpan;

const TOO_FAST = 'spans came faster than they could be encoded; a sampler would keep a fair share of them';

/** Batches spans for a collector. Each span is either taken by it or counted as dropped, once. */
export class SpanQueue {
  readonly #collector: Collector;
  readonly #host: SinkHost;
  readonly #capacity: number;
  readonly #batchSize: number;
  readonly #delayMs: number;
  /** Batches that wait for an answer, each with its size. */
  readonly #requests = new Map<Promise<void>, number>();
  readonly #waiting: PendingSpan[] = [];
  /** How many of the waiting spans must leave even in a batch that is not full. */
  #due = 0;
  #flushes = 0;
  /** The backlog began, or grew, while the thread was left to store records. */
  #gaveWay = false;
  #timer: NodeJS.Timeout | undefined;
  #lastRefusal: string | undefined;

  constructor(collector: Collector, env: NodeJS.ProcessEnv, host: SinkHost) {
    this.#collector = collector;
    this.#host = host;
    this.#capacity = positiveSetting(env, 'OTEL_BSP_MAX_QUEUE_SIZE') ?? 32_768;
    this.#batchSize = Math.min(collector.batchSize, this.#capacity);
    this.#delayMs = positiveSetting(env, 'OTEL_BSP_SCHEDULE_DELAY') ?? 1000;
  }

  add(span: PendingSpan): void {
    if (this.#waiting.length >= this.#capacity) return this.#dropped(1, this.#trouble());
    if (this.#waiting.push(span) >= this.#batchSize) this.#send();
    this.#sendLater();
  }

  /** Resolves once each span added so far has been taken or dropped. */
  async flush(): Promise<void> {
    this.#flushes++;
    this.#sendAll();
    while (this.#due > 0) await Promise.race(this.#requests.keys());
    this.#flushes--;
    await Promise.all(this.#requests.keys());
  }

  /** Counts all that the collector has not confirmed as dropped. */
  abandon(): void {
    clearTimeout(this.#timer);
    let count = this.#waiting.splice(0).length;
    for (const size of this.#requests.values()) count += size;
    this.#requests.clear();
    this.#due = 0;
    if (count > 0) this.#dropped(count, this.#lastRefusal ?? `${this.#collector.name} had not taken them by shutdown`);
  }

  #sendLater(): void {
    this.#timer ??= setTimeout(() => this.#sendAll(), this.#delayMs).unref();
  }

  #sendAll(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#due = this.#waiting.length;
    this.#send();
  }

  #send(): void {
    while (this.#requests.size < MAX_REQUESTS && (this.#due > 0 || this.#waiting.length >= this.#batchSize)) {
      // A span costs five times what storing its record does, so spans wait, and are the first to be dropped.
      if (this.#flushes === 0 && this.#host.isPressed()) {
        this.#gaveWay = true;
        return this.#sendLater();
      }
      const batch = this.#waiting.splice(0, this.#batchSize);
      this.#due = Math.max(0, this.#due - batch.length);
      this.#gaveWay &&= this.#waiting.length >= this.#batchSize;
      const spans = this.#make(batch);
      if (spans.length > 0) this.#track(this.#collector.send(spans), spans.length);
    }
  }

  #make(batch: PendingSpan[]): ReadableSpan[] {
    const spans: ReadableSpan[] = [];
    for (const make of batch) {
      try {
        spans.push(make());
      } catch (error) {
        this.#dropped(1, `a span could not be made: ${messageOf(error)}`);
      }
    }
    return spans;
  }

  #track(answer: ReturnType<Collector['send']>, size: number): void {
    const request: Promise<void> = answer.then((refusal) => {
      if (!this.#requests.delete(request)) return;
      this.#lastRefusal = refusal?.reason;
      if (refusal) this.#dropped(refusal.spans, refusal.reason);
      this.#send();
    });
    this.#requests.set(request, size);
  }

  #trouble(): string {
    return this.#lastRefusal ?? (this.#gaveWay ? TOO_FAST : `${this.#collector.name} is down or too slow`);
  }

  #dropped(count: number, reason: string): void {
    this.#host.dropped('spans', count, reason);
  }
}
