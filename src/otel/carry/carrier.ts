// Which records each span carries, so that whatever share of the spans arrives can stand by itself.
import { isDeepStrictEqual } from 'node:util';
import { hasFailed } from '../../lifecycle/index.js';
import { isRoutine } from '../../model/causes.js';
import type { Owners } from '../../model/imported.js';
import type { ConnectionRecord, EventRecord, ExchangeRecord, ListenerRecord } from '../../model/records.js';
import { exchangeAttributes, knownMethod } from '../attributes.js';
import type { FinishedSpan } from '../finished-span.js';
import { RIDER_EVENT, riderAttributes, writeRecords, type Carried } from './records.js';

export const MAX_RIDERS = 32;
/** A listener's settings are longer than all the rest of a span, so routine closes repeat them only this often. */
const SETTINGS_EVERY_MS = 10_000;
const MAX_LISTENERS = 1000;

/** A request that has no span of ours, and travels as an event of another. */
export interface Rider {
  exchange: ExchangeRecord;
  events: readonly EventRecord[];
}

export class Carrier {
  /** Set it once any span has been left out, so that nobody takes the others for all. */
  partial = false;
  readonly #riders = new WeakMap<ConnectionRecord, Rider[]>();
  readonly #newestLeftOut = new WeakMap<ConnectionRecord, Rider>();
  readonly #toldListeners = new Map<string, { listener: ListenerRecord; at: number }>();

  /**
   * Holds a request whose span the application made. Returns the riders that should not wait for the connection's span.
   */
  board(connection: ConnectionRecord, rider: Rider): Rider[] | undefined {
    const riders = this.#riders.get(connection) ?? [];
    this.#riders.set(connection, riders);
    const urgent = connection.closedAt === null && hasFailed(rider.exchange);
    return riders.push(rider) === MAX_RIDERS || urgent ? riders.splice(0) : undefined;
  }

  /**
   * For a request that the sampler left out. The doctor judges a close by its last request, so that one is kept as a
   * rider.
   */
  leaveOut(connection: ConnectionRecord, rider: Rider): void {
    this.partial = true;
    if (rider.exchange.number === connection.requests) this.#newestLeftOut.set(connection, rider);
  }

  /** The riders that still wait when their connection ends. */
  remaining(connection: ConnectionRecord, { withLast }: { withLast: boolean }): Rider[] {
    const riders = this.#riders.get(connection)?.splice(0) ?? [];
    const last = this.#newestLeftOut.get(connection);
    return withLast && last?.exchange.number === connection.requests ? [...riders, last] : riders;
  }

  onRequest(span: FinishedSpan, connection: ConnectionRecord, rider: Rider): FinishedSpan {
    return this.#load(span, { connection: besides(rider.exchange, connection, span.endedAt), ...rider });
  }

  onRequests(span: FinishedSpan, connection: ConnectionRecord, riders: readonly Rider[]): FinishedSpan {
    const last = riders.findLast(({ exchange }) => needsWhole(exchange)) ?? riders.at(-1)!;
    return this.#load(span, { connection: besides(last.exchange, connection, span.endedAt) }, riders);
  }

  /** For the span of a connection, or of a wait of one. */
  onConnection(span: FinishedSpan, carried: Carried, riders: readonly Rider[] = []): FinishedSpan {
    const connection = whole(carried.connection, span.endedAt);
    return this.#load(span, { ...carried, connection, listener: this.#ifDue(carried, span.endedAt) }, riders);
  }

  #load(span: FinishedSpan, carried: Carried, riders: readonly Rider[] = []): FinishedSpan {
    const { connection } = carried;
    writeRecords(span.attributes, carried, this.partial);
    for (const { exchange, events } of riders) {
      const shown = exchangeAttributes(connection, exchange, knownMethod(exchange));
      span.addEvent(RIDER_EVENT, exchange.startedAt, riderAttributes(shown, { connection, exchange, events }));
    }
    if (riders.length > 0) span.sortEvents();
    return span;
  }

  #ifDue({ connection, listener }: Carried, at: number): Owners['listener'] {
    if (!listener || connection.closedAt === null || !isRoutine(connection)) return listener;
    const name = `${connection.id.split('-')[0]} ${listener.number}`;
    const told = this.#toldListeners.get(name);
    const fresh = told && Math.abs(at - told.at) < SETTINGS_EVERY_MS && isDeepStrictEqual(told.listener, listener);
    if (fresh) return undefined;
    if (this.#toldListeners.size === MAX_LISTENERS) this.#toldListeners.clear();
    this.#toldListeners.set(name, { listener, at });
    return listener;
  }
}

/** Whether a request's span needs its connection's whole record, since its outcome follows from how that ended. */
const needsWhole = ({ endedAt, outcome }: ExchangeRecord): boolean => endedAt === null || outcome !== 'answered';

function whole(connection: ConnectionRecord, at: number): ConnectionRecord {
  const { closedAt, lastByteAt, wait } = connection;
  if (closedAt !== null) return { ...connection, lastByteAt: null, seenUntil: null, wait: null };
  return { ...connection, seenUntil: Math.max(at, lastByteAt ?? 0, wait?.since ?? 0) };
}

/**
 * The connection's record for a request's span. For an answered request it says only that the connection was open, and
 * between whom, in case the connection's own span never comes.
 */
function besides(exchange: ExchangeRecord, connection: ConnectionRecord, at: number): ConnectionRecord {
  if (needsWhole(exchange)) return whole(connection, at);
  return {
    ...connection,
    tls: connection.tls && {},
    transport: null,
    http2: null,
    websocket: null,
    callSite: exchange.callSite === connection.callSite ? connection.callSite : null,
    requests: exchange.number,
    bytesToServer: 0,
    bytesToClient: 0,
    gaps: 0,
    lastByteAt: null,
    lastStatus: exchange.status,
    lastIdleMs: null,
    maxIdleMs: null,
    wait: null,
    ending: null,
    closedAt: null,
    seenUntil: null,
  };
}
