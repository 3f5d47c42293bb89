import { abandon, markCloseLost } from '../../model/abandon.js';
import type { Exit } from '../../model/exit.js';
import type { Facts } from '../../model/facts.js';
import type { ConnectionRecord, ExchangeRecord, ListenerRecord, PoolRecord } from '../../model/records.js';
import type { Sink, Waiter } from '../../model/sink.js';
import { CLOSE_CAUSES, CLOSE_MANNERS, CLOSERS } from '../../model/terms.js';
import type { Changes } from './changes.js';
import { orNull, readOpen, readParse, readWait } from './decode.js';
import { NONE, RecordType, Stage, type ExchangeNote, type Note, type StallNews } from '../protocol.js';
import type { PathFilter } from './redact.js';
import type { RingReader } from '../ring.js';
import { LiveConnection } from './live-connection.js';
import { OwnerBook } from './owners.js';
import { parseScrubbed } from './scrub.js';
import { Stalls } from './stalls.js';
import { StrayBytes } from './stray-bytes.js';

export interface AssemblerOptions {
  ring: RingReader;
  tag: string;
  service: string;
  paths: PathFilter;
  changes: Changes;
  vitals: Float64Array;
  stallMs: number;
}

/** The records with which a response can begin or go on. */
const ANSWERING = new Set<number>([RecordType.commit, RecordType.route, RecordType.endRequest]);

/** Assembles the ring's records into connections and exchanges. */
export class Assembler {
  /** Where finished ones go, beside the store. Set it before the first `drain`. */
  sink: Sink | undefined;

  /** Listeners and pools, which are noted only if there is a sink. */
  readonly owners = new OwnerBook();

  readonly stalls: Stalls;

  readonly #options: AssemblerOptions;
  readonly #ring: RingReader;
  readonly #changes: Changes;
  readonly #strayBytes = new StrayBytes();
  readonly #open = new Map<number, LiveConnection>();
  /** During a roll call, the connections that have not answered. */
  #absent: Set<number> | undefined;

  constructor(options: AssemblerOptions) {
    this.#options = options;
    this.#ring = options.ring;
    this.#changes = options.changes;
    this.stalls = new Stalls({ ...options, open: this.#open });
  }

  /** Takes in all that the ring holds. Returns how many records that was. */
  drain(): number {
    return this.#ring.drain(this.#apply);
  }

  live(): Iterable<LiveConnection> {
    return this.#open.values();
  }

  *openConnections(): Iterable<ConnectionRecord> {
    for (const { record } of this.#open.values()) yield record;
  }

  *waiters(): Iterable<Waiter> {
    for (const { record: connection, inFlight } of this.#open.values()) {
      if (connection.source !== 'capture') connection.stalled = this.#changes.stall;
      for (const exchange of inFlight) if (exchange.wait) yield { connection, exchange, wait: exchange.wait };
      if (connection.wait?.exchange === null) yield { connection, exchange: undefined, wait: connection.wait };
    }
  }

  /** The process is exiting, and takes its connections with it. */
  processExiting(at: number): void {
    for (const [number, live] of this.#open) {
      if (live.record.source !== 'capture')
        abandon(live.record, at, 'process_exited', false, { exit: this.#changes.exit });
      this.#conclude(number, live);
    }
  }

  /** Recording stops. The connections stay open in the store, and their spans end here. */
  stop(at: number): void {
    for (const live of this.#open.values()) {
      live.record.seenUntil ??= at;
      live.conclude();
    }
    this.#open.clear();
  }

  #conclude(number: number, live: LiveConnection): void {
    this.#open.delete(number);
    live.conclude();
    this.#changes.add(live);
  }

  readonly #apply = (type: number): void => {
    const ring = this.#ring;
    if (type >= RecordType.listener) return this.#applyGeneral(type);

    const number = ring.number();
    const at = ring.number();
    const bytesToServer = ring.number();
    const bytesToClient = ring.number();
    const live = type === RecordType.open ? this.#announced(number, at) : this.#open.get(number);
    if (!live) return;
    if (this.stalls.recent) this.stalls.stirred(live, ANSWERING.has(type));
    this.stalls.last = live;
    live.moved(at, bytesToServer, bytesToClient);
    if (!live.changed) this.#changes.add(live);
    if (type >= RecordType.parse) this.#applyToExchange(type, live, at);
    else this.#applyToConnection(type, live, number, at);
  };

  #announced(number: number, at: number): LiveConnection {
    const record = readOpen(this.#ring, this.#options.tag, number, this.#options.service);
    const { requests, gaps } = record;
    let live = this.#open.get(number);
    const missedSome = gaps > (live?.traceGaps ?? 0);
    if (live) live.announced(record);
    else this.#open.set(number, (live = new LiveConnection(record, this.sink)));
    if (missedSome) live.gap(at, requests, gaps);
    this.#absent?.delete(number);
    return live;
  }

  #applyToConnection(type: number, live: LiveConnection, number: number, at: number): void {
    const ring = this.#ring;
    if (type === RecordType.wait) live.wait(at, readWait(ring));
    else if (type === RecordType.note) {
      const note = parseScrubbed(ring.string()) as Note;
      if ('update' in note) live.update(note.update);
      else live.event({ type: note.event, at, exchange: null, facts: note.facts });
    } else if (type === RecordType.ending) this.#applyEnding(live, number, at);
  }

  #applyEnding(live: LiveConnection, number: number, at: number): void {
    const ring = this.#ring;
    const cause = CLOSE_CAUSES[ring.integer()]!;
    const inferred = ring.integer() === 1;
    const by = CLOSERS[ring.integer()]!;
    const how = CLOSE_MANNERS[ring.integer()]!;
    const stage = ring.integer();
    const json = ring.string();
    if (stage !== Stage.lostSight || live.record.ending) {
      const facts = json ? (parseScrubbed(json) as Facts) : {};
      const stall = this.stalls.recent && !live.record.ending && this.stalls.closing(live);
      live.ending(at, { cause, inferred, by, how, facts: stall ? { ...facts, stall } : facts });
    }
    if (stage === Stage.closed) live.closed(at);
    if (stage !== Stage.closing) this.#conclude(number, live);
  }

  #applyToExchange(type: number, live: LiveConnection, at: number): void {
    const ring = this.#ring;
    const number = ring.integer();
    const requestBytes = ring.number();
    const responseBytes = ring.number();
    if (type === RecordType.parse) return this.#begin(live, readParse(ring, number, at));

    const status = type === RecordType.commit ? ring.integer() : NONE;
    if (status !== NONE) live.answered(number, status);
    const exchange = live.find(number);
    if (!exchange) return;
    exchange.requestBytes = requestBytes;
    exchange.responseBytes = responseBytes;
    switch (type) {
      case RecordType.bodyEnd:
        exchange.bodyEndedAt = at;
        break;
      case RecordType.commit:
        exchange.committedAt = at;
        exchange.status = orNull(status);
        exchange.responseLength = orNull(ring.number());
        break;
      case RecordType.endRequest:
        exchange.endedAt = at;
        break;
      case RecordType.keepAlive: {
        const refusal = ring.integer();
        exchange.decidedAt = at;
        exchange.refusal = refusal === NONE ? null : CLOSE_CAUSES[refusal]!;
        if (this.stalls.recent) this.stalls.answered(live, exchange);
        live.finish(exchange);
        break;
      }
      case RecordType.exchangeWait:
        live.waitIn(exchange, at, readWait(ring));
        break;
      case RecordType.route:
        exchange.route = ring.string();
        break;
      case RecordType.exchangeNote: {
        const note = parseScrubbed(ring.string()) as ExchangeNote;
        if (this.stalls.recent && 'aborted' in note) this.stalls.tell(live, exchange);
        if ('adopted' in note) Object.assign(exchange, { trace: note.adopted, sampled: note.sampled });
        else if ('streamId' in note) exchange.streamId = note.streamId;
        else if ('forwarded' in note) exchange.forwarded = note.forwarded;
        else if ('outOfSight' in note) exchange.incomplete = true;
        else if ('aborted' in note) live.trouble(exchange, at, note.aborted, note.facts);
        else live.event({ type: note.event, at, exchange: number, facts: note.facts });
      }
    }
  }

  #begin(live: LiveConnection, exchange: ExchangeRecord): void {
    this.#strayBytes.hide(live, exchange);
    const path = exchange.path && this.#options.paths.apply(exchange.path);
    exchange.path = path ?? null;
    live.begin(exchange.number, exchange.startedAt, path === undefined ? undefined : exchange);
    this.stalls.begun(live, exchange.startedAt, path === undefined ? undefined : exchange);
  }

  #applyGeneral(type: number): void {
    if (type === RecordType.listener) {
      const listener = parseScrubbed(this.#ring.string()) as ListenerRecord;
      this.#changes.addListener(listener);
      if (this.sink) this.owners.addListener(listener);
    } else if (type === RecordType.pool) {
      const pool = parseScrubbed(this.#ring.string()) as PoolRecord;
      this.#changes.addPool(pool);
      if (this.sink) this.owners.addPool(pool);
    } else if (type === RecordType.stall) this.stalls.heard(JSON.parse(this.#ring.string()) as StallNews);
    else if (type === RecordType.caughtUp) this.stalls.recent = undefined;
    else if (type === RecordType.exit) {
      this.#changes.exit = parseScrubbed(this.#ring.string()) as Exit;
      this.#changes.processChanged = true;
    } else if (type === RecordType.rollCall) this.#absent = new Set(this.#open.keys());
    else this.#endRollCall();
  }

  #endRollCall(): void {
    for (const number of this.#absent ?? []) {
      const live = this.#open.get(number);
      if (!live) continue;
      markCloseLost(live.record);
      this.#conclude(number, live);
    }
    this.#absent = undefined;
    this.#changes.closesLost = true;
  }
}
