import type { Side } from '../../model/terms.js';
import type { Tracer } from '../../recorder/trace/tracer.js';
import type { KeyLog } from '../../tls/index.js';
import type { AlreadyOpen } from './already-open.js';
import { endpointOf } from './endpoint-key.js';
import { Flow, synSeqOf } from './flow.js';
import { FlowIndex, keyOf } from './flow-index.js';
import { LateJoins } from './late-joins.js';
import { Flag, type Segment } from './packet.js';
import { Recent } from './recent.js';

export interface FlowLimits {
  /** Connections followed at once. */
  openFlows: number;
  /** Bytes held out of order, over all connections. */
  heldBytes: number;
}

export const FLOW_LIMITS: FlowLimits = { openFlows: 100_000, heldBytes: 128 * 1024 * 1024 };

/** How long after its acknowledgement a segment may still turn up, as it does in a capture of several queues or ports. */
export const REORDER_MS = 250;
/** Twice the longest pause that common systems leave between two tries of a SYN. */
export const SYN_PATIENCE_MS = 130_000;
/** How long, and for how many closed connections, stragglers are told from a new connection. */
const CLOSED_MS = 120_000;
const CLOSED_FLOWS = 25_000;
const SWEEP_MS = 100;
/** Showing the open connections rewrites the row of each, so the interval grows by this much with every one. */
const SHOW_MS_PER_FLOW = 0.5;

/** How far before the end of a file the next one of the same capture may begin. */
export const overlapAfter = ({ start, end }: { start: number; end: number }): number =>
  Math.min(REORDER_MS, Math.max(0, end - start) / 10);

export type FlowEnd = 'closed' | 'open' | 'evicted' | 'interrupted';

/** All that is kept of a closed connection: enough to know a repeat of its handshake. */
interface Remains {
  synSeq: number | undefined;
  connected: boolean;
}

/** Sorts segments into connections. Its only clock is the capture's. */
export class FlowTable {
  alreadyOpen: AlreadyOpen | undefined;

  readonly #tracer: Tracer;
  readonly #onEnd: (flow: Flow, end: FlowEnd) => void;
  readonly #limits: FlowLimits;
  readonly #keys: KeyLog | undefined;

  readonly #flows = new FlowIndex<Flow>();
  /** The flows that hold segments back, and those whose SYN is unanswered, in order of their latest try. */
  readonly #holding = new Set<Flow>();
  readonly #connecting = new Set<Flow>();
  /** Those that were open at a break in the capture and have been silent since, with the time of that break. */
  readonly #interrupted = new Map<string, { flow: Flow; at: number }>();
  #closed = new Recent<Remains>(CLOSED_FLOWS);
  readonly #lateJoins = new LateJoins((segments, firstFrom) => {
    const flow = this.#open(segments[0]!, firstFrom);
    for (const segment of segments) if (!flow.closed) this.#update(flow, () => flow.add(segment));
  });

  #heldBytes = 0;
  #sweptAt = 0;
  #agedAt = 0;
  #shownAt = 0;

  constructor(
    tracer: Tracer,
    onEnd: (flow: Flow, end: FlowEnd) => void,
    limits: FlowLimits = FLOW_LIMITS,
    keys?: KeyLog,
  ) {
    this.#tracer = tracer;
    this.#onEnd = onEnd;
    this.#limits = limits;
    this.#keys = keys;
  }

  add(segment: Segment): void {
    if (this.#interrupted.size > 0 && !segment.icmp) this.#resume(segment);
    const isSyn = (segment.flags & (Flag.syn | Flag.rst)) === Flag.syn;
    const flow = isSyn ? this.#flowForSyn(segment) : this.#flows.get(segment.from, segment.to);
    if (flow) this.#update(flow, () => flow.add(segment));
    else if (!isSyn) this.#joinLate(segment);

    if (this.#heldBytes > this.#limits.heldBytes) {
      for (const holder of this.#holding) this.#update(holder, () => holder.flush());
    }
  }

  /** The capture has reached `time`. */
  advance(time: number): void {
    if (Math.abs(time - this.#sweptAt) < SWEEP_MS) return;
    this.#sweptAt = time;
    this.#lateJoins.resolveBefore(time);
    for (const flow of this.#holding) this.#update(flow, () => flow.settle(time - REORDER_MS));
    for (const flow of this.#connecting) {
      if (time - flow.lastPacketAt < SYN_PATIENCE_MS) break;
      this.#update(flow, () => flow.abandon());
    }
    if (Math.abs(time - this.#agedAt) >= CLOSED_MS) {
      this.#agedAt = time;
      this.#closed.age();
    }
  }

  /** For someone who is watching: shows every connection that has carried data, and how long each has waited. */
  showAsOf(time: number): void {
    this.#lateJoins.resolveActive();
    if (time - this.#shownAt < this.#flows.size * SHOW_MS_PER_FLOW) return;
    this.#shownAt = time;
    for (const flow of this.#flows.values()) flow.showAsOf(time);
  }

  /** The capture ends at `time`. */
  end(time: number): void {
    this.#lateJoins.resolveBefore(Infinity);
    for (const flow of this.#flows.values()) this.#loseSight(flow, time, 'open');
    for (const { flow, at } of this.#interrupted.values()) this.#loseSight(flow, at, 'interrupted');
  }

  /**
   * What comes after `time` does not follow on: a file is missing, or time runs backwards. A connection that is not
   * heard of again may have ended unseen, so its silence counts only until here.
   */
  interrupt(time: number): void {
    this.#lateJoins.resolveBefore(Infinity);
    for (const flow of this.#holding) this.#update(flow, () => flow.flush());
    for (const flow of this.#connecting) this.#loseSight(flow, time, 'interrupted');
    for (const flow of this.#flows.values()) {
      this.#flows.delete(flow);
      this.#interrupted.set(keyOf(flow.client, flow.server), { flow, at: time });
    }
  }

  /**
   * An `interrupt` for when time runs backwards. Closed connections are forgotten, or an earlier part of one would be
   * dropped as a straggler.
   */
  rewind(time: number): void {
    this.interrupt(time);
    this.#closed = new Recent(CLOSED_FLOWS);
  }

  #resume(segment: Segment): void {
    const key = keyOf(segment.from, segment.to);
    const { flow, at } = this.#interrupted.get(key) ?? {};
    if (!flow || at === undefined) return;
    // A packet dated before the flow's last is either an earlier part of the flow, or its next under a clock that was
    // set back.
    if (segment.time < flow.lastPacketAt && !flow.goesOnWith(segment)) return this.#loseSight(flow, at, 'interrupted');
    this.#interrupted.delete(key);
    this.#flows.add(flow);
  }

  /**
   * For a segment of a connection whose handshake was not captured. If the kernel listed the connection as open, its
   * ends are known, and even a lone FIN or RST is taken as its close.
   */
  #joinLate(segment: Segment): void {
    const { from, to, flags, length, time } = segment;
    const key = keyOf(from, to);
    if (this.#closed.get(key)) return;
    // A single byte may be the filler in a keep-alive probe.
    const speaks = !segment.icmp && (length > 1 || (flags & (Flag.fin | Flag.rst)) !== 0);
    const known = speaks && this.alreadyOpen?.find(endpointOf(from), endpointOf(to), time);
    if (!known) return this.#lateJoins.add(key, segment);
    const flow = this.#open(segment, known.from);
    if (known.finished) flow.fin(known.finished, false, time);
    this.#update(flow, () => flow.add(segment));
  }

  #flowForSyn(syn: Segment): Flow | undefined {
    const key = keyOf(syn.from, syn.to);
    this.#lateJoins.resolve(key);
    const flow = this.#flows.get(syn.from, syn.to);
    if (flow && !flow.isReplacedBy(syn)) return flow;
    if (flow) this.#update(flow, () => flow.abandon());
    else if (repeats(syn, this.#closed.get(key))) return undefined;

    const opened = this.#open(syn, syn.flags & Flag.ack ? 'server' : 'client');
    this.#lateJoins.noteServer(opened.server);
    return opened;
  }

  #open(first: Segment, from: Side): Flow {
    if (this.#flows.size + this.#interrupted.size >= this.#limits.openFlows) this.#evict();
    const flow = new Flow(this.#tracer, first, from, this.#keys);
    this.#flows.add(flow);
    this.alreadyOpen?.recorded(endpointOf(flow.client), endpointOf(flow.server));
    return flow;
  }

  /** Every change to a flow goes through here, which keeps the sets and the total true. */
  #update(flow: Flow, change: () => void, end: FlowEnd = 'closed'): void {
    const { heldBytes, connecting } = flow;
    change();
    const { closed } = flow;
    const nowHeld = closed ? 0 : flow.heldBytes;
    this.#heldBytes += nowHeld - heldBytes;
    if (nowHeld > 0) this.#holding.add(flow);
    else if (heldBytes > 0) this.#holding.delete(flow);

    if (connecting) this.#connecting.delete(flow);
    if (flow.connecting && !closed) this.#connecting.add(flow);

    if (!closed) return;
    const key = keyOf(flow.client, flow.server);
    if (!this.#flows.delete(flow)) this.#interrupted.delete(key);
    if (end === 'closed') this.#closed.set(key, { synSeq: flow.synSeq, connected: !flow.connecting });
    this.#onEnd(flow, end);
  }

  #loseSight(flow: Flow, time: number, end: FlowEnd): void {
    // The segments that the flow holds back may include its close.
    this.#update(flow, () => flow.finish());
    if (!flow.closed && flow.endsInDoubt) this.#update(flow, () => flow.abandon());
    if (!flow.closed) this.#update(flow, () => flow.loseSight(time), end);
  }

  /** Lets go of the tenth that has been silent longest, so that the sort is rare. Those from before a break go first. */
  #evict(): void {
    if (this.#interrupted.size > 0) {
      const oldest = [...this.#interrupted.values()].slice(0, Math.ceil(this.#limits.openFlows / 10));
      for (const { flow, at } of oldest) this.#loseSight(flow, at, 'interrupted');
      return;
    }
    const flows = [...this.#flows.values()].sort((a, b) => a.lastPacketAt - b.lastPacketAt);
    for (const flow of flows.slice(0, Math.ceil(flows.length / 10))) this.#loseSight(flow, this.#sweptAt, 'evicted');
  }
}

/** Some clients repeat a SYN that was refused, and a server repeats its answer when it has missed the reset. */
function repeats(syn: Segment, closed: Remains | undefined): boolean {
  return !!closed && closed.synSeq === synSeqOf(syn) && (!closed.connected || (syn.flags & Flag.ack) !== 0);
}
