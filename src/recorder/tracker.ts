import { abandon, markCloseLost } from '../model/abandon.js';
import type { Facts } from '../model/facts.js';
import type { ConnectionRecord, ExchangeRecord, ListenerRecord, PoolRecord } from '../model/records.js';
import type { Sink } from '../model/sink.js';
import { CLOSE_CAUSES, CLOSE_MANNERS, CLOSERS, WAITED_ON, WAITING_STATES } from '../model/terms.js';
import type { Changes } from './changes.js';
import { orNull, readOpen, readParse } from './decode.js';
import { NONE, RecordType, Stage, type ExchangeNote, type Note } from './protocol.js';
import type { PathFilter } from './redact.js';
import type { RingReader } from './ring.js';
import { Tracked } from './tracked.js';

export interface TrackerOptions {
  ring: RingReader;
  tag: string;
  service: string;
  paths: PathFilter;
  changes: Changes;
}

/** Assembles the ring's records into connections and exchanges. */
export class Tracker {
  /** Where finished ones go, beside the store. Set it before the first `drain`. */
  sink: Sink | undefined;

  readonly #options: TrackerOptions;
  readonly #ring: RingReader;
  readonly #changes: Changes;
  readonly #open = new Map<number, Tracked>();
  /** During a roll call, the connections that have not answered. */
  #absent: Set<number> | undefined;

  constructor(options: TrackerOptions) {
    this.#options = options;
    this.#ring = options.ring;
    this.#changes = options.changes;
  }

  /** Takes in all that the ring holds. Returns how many records that was. */
  drain(): number {
    return this.#ring.drain(this.#apply);
  }

  *openConnections(): Iterable<ConnectionRecord> {
    for (const { record } of this.#open.values()) yield record;
  }

  /** The process is exiting, and takes its connections with it. */
  processExiting(at: number): void {
    for (const [number, tracked] of this.#open) {
      if (tracked.record.source !== 'capture') abandon(tracked.record, at, 'process_exited', false, {});
      this.#conclude(number, tracked);
    }
  }

  /** Recording stops. The connections stay open in the store, and their spans end here. */
  stop(at: number): void {
    for (const tracked of this.#open.values()) {
      tracked.record.seenUntil ??= at;
      tracked.conclude();
    }
    this.#open.clear();
  }

  #conclude(number: number, tracked: Tracked): void {
    this.#open.delete(number);
    tracked.conclude();
    this.#changes.add(tracked);
  }

  readonly #apply = (type: number): void => {
    const ring = this.#ring;
    if (type >= RecordType.listener) return this.#applyGeneral(type);

    const number = ring.number();
    const at = ring.number();
    const bytesToServer = ring.number();
    const bytesToClient = ring.number();
    const tracked = type === RecordType.open ? this.#announced(number, at) : this.#open.get(number);
    if (!tracked) return;
    tracked.moved(at, bytesToServer, bytesToClient);
    if (!tracked.changed) this.#changes.add(tracked);
    if (type >= RecordType.parse) this.#applyToExchange(type, tracked, at);
    else this.#applyToConnection(type, tracked, number, at);
  };

  #announced(number: number, at: number): Tracked {
    const record = readOpen(this.#ring, this.#options.tag, number, this.#options.service);
    const { requests, gaps, protocol, client, server } = record;
    let tracked = this.#open.get(number);
    const missedSome = gaps > (tracked?.traceGaps ?? 0);
    if (tracked) Object.assign(tracked.record, { protocol, client, server });
    else this.#open.set(number, (tracked = new Tracked(record, this.sink)));
    if (missedSome) tracked.gap(at, requests, gaps);
    this.#absent?.delete(number);
    return tracked;
  }

  #applyToConnection(type: number, tracked: Tracked, number: number, at: number): void {
    const ring = this.#ring;
    if (type === RecordType.wait) {
      const state = WAITING_STATES[ring.integer()]!;
      const on = ring.integer();
      const timeoutMs = ring.number();
      const dueAt = ring.number();
      const deadline = dueAt === NONE ? null : { timer: ring.string(), timeoutMs, at: dueAt };
      tracked.wait(at, state, on === NONE ? undefined : WAITED_ON[on], deadline);
    } else if (type === RecordType.note) {
      const note = JSON.parse(ring.string()) as Note;
      if ('update' in note) Object.assign(tracked.record, note.update);
      else tracked.event({ type: note.event, at, exchange: null, facts: note.facts });
    } else if (type === RecordType.ending) this.#applyEnding(tracked, number, at);
  }

  #applyEnding(tracked: Tracked, number: number, at: number): void {
    const ring = this.#ring;
    const cause = CLOSE_CAUSES[ring.integer()]!;
    const inferred = ring.integer() === 1;
    const by = CLOSERS[ring.integer()]!;
    const how = CLOSE_MANNERS[ring.integer()]!;
    const stage = ring.integer();
    const json = ring.string();
    if (stage !== Stage.lostSight || tracked.record.ending) {
      tracked.ending(at, { cause, inferred, by, how, facts: json ? (JSON.parse(json) as Facts) : {} });
    }
    if (stage === Stage.closed) tracked.closed(at);
    if (stage !== Stage.closing) this.#conclude(number, tracked);
  }

  #applyToExchange(type: number, tracked: Tracked, at: number): void {
    const ring = this.#ring;
    const number = ring.integer();
    const requestBytes = ring.number();
    const responseBytes = ring.number();
    if (type === RecordType.parse) return this.#begin(tracked, readParse(ring, number, at));

    const status = type === RecordType.commit ? ring.integer() : NONE;
    if (status !== NONE) tracked.answered(number, status);
    const exchange = tracked.find(number);
    if (!exchange) return;
    exchange.requestBytes = requestBytes;
    exchange.responseBytes = responseBytes;
    switch (type) {
      case RecordType.bodyEnd:
        exchange.bodyEndedAt = at;
        break;
      case RecordType.commit:
        exchange.committedAt = at;
        exchange.status = status;
        exchange.responseLength = orNull(ring.number());
        break;
      case RecordType.endRequest:
        exchange.endedAt = at;
        break;
      case RecordType.keepAlive: {
        const refusal = ring.integer();
        exchange.decidedAt = at;
        exchange.refusal = refusal === NONE ? null : CLOSE_CAUSES[refusal]!;
        tracked.finish(exchange);
        break;
      }
      case RecordType.route:
        exchange.route = ring.string();
        break;
      case RecordType.exchangeNote: {
        const note = JSON.parse(ring.string()) as ExchangeNote;
        if ('adopted' in note) Object.assign(exchange, { trace: note.adopted, sampled: note.sampled });
        else tracked.event({ type: note.event, at, exchange: number, facts: note.facts });
      }
    }
  }

  #begin(tracked: Tracked, exchange: ExchangeRecord): void {
    const path = exchange.path && this.#options.paths.apply(exchange.path);
    exchange.path = path ?? null;
    tracked.begin(exchange.number, exchange.startedAt, path === undefined ? undefined : exchange);
  }

  #applyGeneral(type: number): void {
    if (type === RecordType.listener) this.#changes.addListener(JSON.parse(this.#ring.string()) as ListenerRecord);
    else if (type === RecordType.pool) this.#changes.addPool(JSON.parse(this.#ring.string()) as PoolRecord);
    else if (type === RecordType.rollCall) this.#absent = new Set(this.#open.keys());
    else this.#endRollCall();
  }

  #endRollCall(): void {
    for (const number of this.#absent ?? []) {
      const tracked = this.#open.get(number);
      if (!tracked) continue;
      markCloseLost(tracked.record);
      this.#conclude(number, tracked);
    }
    this.#absent = undefined;
    this.#changes.closesLost = true;
  }
}
