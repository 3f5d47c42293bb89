// All of one service's spans in a range of time. Jaeger has no cursor, and its stores differ in which traces they give
// when there are too many, so a window that comes back full is cut up until every piece comes back whole.
import { ConntraceError } from '../../model/errors.js';
import { formatBytes, formatCount, formatTime } from '../../model/format.js';
import { DAY_MS } from '../../model/values.js';
import { FORMAT_TAG } from '../carry/records.js';
import { MAX_DOCUMENT_BYTES } from './documents.js';
import type { TracedSpan } from './formats.js';
import type { JaegerApi, Query } from './jaeger-api.js';

const PAGE_TRACES = 1000;
/** For a single millisecond, which cannot be cut up. */
const MAX_TRACES = 10_000;
/** A gateway may give fewer than were asked for without a word, but hardly fewer than this. */
const LEAST_CAP = 20;
const MAX_SLICES = 16;
const MAX_OVERSIZED = 32;
const PROBE_TRACES = 20;
/** How long before the range a connection may have opened and still be found. */
const LOOK_BACK_MS = 7 * DAY_MS;
const LOOK_BACK_STEP = 8;

export interface Range {
  /** Whole epoch milliseconds. */
  since: number;
  until: number;
}

export interface Page {
  spans: TracedSpan[];
  /** How much of the range is done, from 0 to 1. */
  done: number;
}

type Search = Omit<Query, 'limit' | 'service'>;

export class JaegerSearch {
  /** How Jaeger's limits cut the result, if they did: the first such place. */
  cut: string | undefined;
  readonly #api: Pick<JaegerApi, 'search'>;
  readonly #service: string;
  readonly #range: Range;
  /** The highest limit that Jaeger has not refused. */
  #allowed = MAX_TRACES;
  #oversized = 0;

  constructor(api: Pick<JaegerApi, 'search'>, service: string, range: Range) {
    this.#api = api;
    this.#service = service;
    this.#range = range;
  }

  /** Newest first. A span may come more than once. */
  async *pages(): AsyncGenerator<Page> {
    const { since, until } = this.#range;
    // The search below cannot match the spans of other versions, so a few of any kind are fetched to notice those.
    yield this.#page((await this.#ask({ from: since, to: until }, PROBE_TRACES)) ?? [], until);
    yield* this.#whole({ from: since, to: until, tags: FORMAT_TAG });
    try {
      yield* this.#lookBack(since);
    } catch (error) {
      // Not every store takes a search by duration, or over days.
      if (!(error instanceof ConntraceError)) throw error;
      this.cut ??= `connections that opened before ${formatTime(since)} could not be searched for (${error.message})`;
    }
  }

  /**
   * Jaeger searches by a span's start, and a connection may have opened long before. This search goes without
   * FORMAT_TAG, since Cassandra cannot combine a tag with a duration.
   */
  async *#lookBack(since: number): AsyncGenerator<Page> {
    for (let near = 0, far = 1000; near < Math.min(LOOK_BACK_MS, since); near = far, far *= LOOK_BACK_STEP) {
      yield* this.#whole({
        from: Math.max(0, since - Math.min(far, LOOK_BACK_MS)),
        to: since - near,
        minDurationMs: near,
      });
    }
  }

  async *#whole(search: Search): AsyncGenerator<Page> {
    const windows = [search];
    const cap = new HiddenCap();
    for (let window; (window = windows.pop()) && this.#oversized < MAX_OVERSIZED;) {
      const narrowest = window.to - window.from <= 1;
      const limit = narrowest ? MAX_TRACES : PAGE_TRACES;
      const spans = await this.#ask(window, limit);
      const traces = new Set(spans?.map(({ trace }) => trace));
      const atLimit = !spans || traces.size >= Math.min(limit, this.#allowed);
      const atCap = cap.mayHaveCut(traces);
      if (!narrowest && (atLimit || atCap)) windows.push(...slices(window, this.#own(spans ?? [])));
      else if (!spans) this.cut ??= tooLarge(window);
      else if (atLimit) this.cut ??= tooMany(traces.size, window);
      else if (atCap) cap.suspect = tooMany(traces.size, window);
      yield this.#page(spans ?? [], windows.at(-1)?.to ?? search.from);
    }
    if (this.#oversized >= MAX_OVERSIZED) this.cut ??= tooLarge(search);
    if (cap.proven) this.cut ??= cap.suspect;
  }

  /** Undefined where the answer is too large to hold. */
  async #ask(search: Search, wanted: number): Promise<TracedSpan[] | undefined> {
    for (;;) {
      const limit = Math.min(wanted, this.#allowed);
      const answer = await this.#api.search({ ...search, service: this.#service, limit });
      if (answer === 'limit too high') this.#allowed = Math.floor(limit / 2);
      else if (answer === 'too large') {
        this.#oversized++;
        return undefined;
      } else {
        const warning = answer.spans
          .flatMap(({ warnings }) => warnings)
          .find((text) => /more than \d+ spans/.test(text));
        const complaint = answer.errors[0] ?? (warning && 'a trace has more spans than its max_trace_size');
        if (complaint) this.cut ??= complaint;
        return answer.spans;
      }
    }
  }

  #own(spans: TracedSpan[]): TracedSpan[] {
    return spans.filter(({ resource }) => resource['service.name'] === this.#service);
  }

  #page(spans: TracedSpan[], reached: number): Page {
    const { since, until } = this.#range;
    return {
      spans: this.#own(spans).filter(({ start, end }) => start <= until && end >= since),
      done: Math.min(1, (until - reached) / (until - since)),
    };
  }
}

/**
 * Notices a limit on traces that is lower than the one asked for. No answer can be larger than that limit, so only the
 * largest so far may have met it.
 */
class HiddenCap {
  /** What was cut, if there is such a limit. */
  suspect: string | undefined;
  #first: ReadonlySet<string> | undefined;
  #largest = LEAST_CAP;
  #firstLacked = false;

  mayHaveCut(traces: ReadonlySet<string>): boolean {
    const first = (this.#first ??= traces);
    this.#firstLacked ||= [...traces].some((trace) => !first.has(trace));
    this.#largest = Math.max(this.#largest, traces.size);
    return traces.size === this.#largest;
  }

  /** The answer for the whole range left traces out, and none since has been larger. */
  get proven(): boolean {
    return this.#firstLacked && this.#first?.size === this.#largest;
  }
}

/** Oldest first. Where the spans that came back lie close together, the rest are likely as dense. */
function slices(window: Search, spans: readonly TracedSpan[]): Search[] {
  const { from, to } = window;
  const starts = spans.map(({ start }) => start).filter((start) => start >= from && start <= to);
  starts.sort((a, b) => a - b);
  const [oldest, newest] = [Math.floor(starts[0] ?? from), Math.ceil(starts.at(-1) ?? to)];
  const width = Math.max(1, Math.floor((newest - oldest) / 2));
  const edges = Array.from({ length: MAX_SLICES }, (_, index) => newest - index * width).filter(
    (at) => at > from && at < to,
  );
  if (edges.length === 0) edges.push(from + 1);
  return [...edges, from].map((edge, index) => ({ ...window, from: edge, to: edges[index - 1] ?? to })).reverse();
}

const tooMany = (traces: number, { from }: Search): string =>
  `it gives at most ${formatCount(traces, 'trace')} at once, and that many start in the millisecond at ${formatTime(from)}`;

const tooLarge = ({ from }: Search): string =>
  `its traces from ${formatTime(from)} come in answers of more than ${formatBytes(MAX_DOCUMENT_BYTES)}`;
