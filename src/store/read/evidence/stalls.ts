// The stalls that a connection's two ends went through.
import { MAX_SKEW_MS } from '../../../lifecycle/index.js';
import { isLoopback } from '../../../model/terms.js';
import type { Facts } from '../../../model/facts.js';
import { endOfStall, type Stall } from '../../../model/stall.js';
import type { Role } from '../../../model/terms.js';
import { HEARTBEAT_MS, stallOf, type ProcessRow } from '../../processes.js';
import { sql } from '../../statements.js';
import type { Reading } from '../reading.js';
import type { Case } from './cases.js';

const MAX_EVENTS = 200;
const MAX_LATE_ACCEPTS = 20_000;

export interface EndStall extends Stall {
  role: Role;
  service: string;
  process: number;
}

const OWN = `SELECT facts FROM events WHERE connection = ? AND type = 'stall' ORDER BY at DESC LIMIT ${MAX_EVENTS}`;

const LATE_ACCEPTS = `SELECT c.process, c.client_address AS address, c.client_port || ' ' || c.server_port AS ports, e.facts
  FROM events e CROSS JOIN connections c ON c.key = e.connection
  WHERE e.type = 'stall' AND e.facts ->> '$.stall.ms' >= ${MAX_SKEW_MS * 0.9} AND c.role = 'server' AND c.peer IS NULL
  LIMIT ${MAX_LATE_ACCEPTS}`;

const STILL_STALLED = `SELECT p.*, l.port FROM processes p JOIN listeners l ON l.process = p.key
  WHERE p.stall IS NOT NULL AND p.stopped_at IS NULL AND l.closing_since IS NULL`;

export class StallFinder {
  readonly #reading: Reading;
  readonly #own = new Map<Case, EndStall[]>();
  #lateAccepts: Map<string, EndStall> | undefined;
  #stillStalled: (ProcessRow & { port: number })[] | undefined;

  constructor(reading: Reading) {
    this.#reading = reading;
  }

  /** The stalls of its own process, oldest first, and each at its greatest known length. */
  on(one: Case): EndStall[] {
    let stalls = this.#own.get(one);
    if (!stalls) {
      const told = sql<string>(this.#reading.db, OWN).pluck().all(one.key).map(stallIn);
      const all = [...told, one.ending?.facts.stall, one.stalled].filter((stall) => stall !== undefined);
      const longest = new Map(all.sort((a, b) => a.ms - b.ms).map((stall) => [stall.at, stall]));
      stalls = [...longest.values()].sort((a, b) => a.at - b.at).map((stall) => this.#at(one.role, one, stall));
      this.#own.set(one, stalls);
    }
    return stalls;
  }

  /** The stalls of its other end. A server that was blocked for long accepts too late to be paired, or never does. */
  beyond(one: Case): EndStall[] {
    if (one.far) return this.on(one.far);
    if (one.role !== 'client') return [];
    const found = [this.#acceptedLate(one) ?? [], this.#notAccepted(one)].flat();
    return found.filter((stall) => stall.at < one.asOf && endOfStall(stall) > one.openedAt);
  }

  /** The stalls that either end of an open connection is still in. */
  ongoing(one: Case): EndStall[] {
    const ends = [one, one.far].flatMap((end) => (end?.stalled ? this.#at(end.role, end, end.stalled) : []));
    if (one.far || one.role !== 'client') return ends;
    return [...ends, ...this.#notAccepted(one).filter((stall) => endOfStall(stall) > this.#reading.now - HEARTBEAT_MS)];
  }

  #acceptedLate({ client, server }: Case): EndStall | undefined {
    this.#lateAccepts ??= new Map(
      sql<{ process: number; address: string; ports: string; facts: string }>(this.#reading.db, LATE_ACCEPTS)
        .all()
        .map((row) => [`${row.address} ${row.ports}`, this.#at('server', row, stallIn(row.facts)!)]),
    );
    return this.#lateAccepts.get(`${client.address} ${client.port} ${server.port}`);
  }

  #notAccepted(one: Case): EndStall[] {
    const reading = this.#reading;
    this.#stillStalled ??= sql<ProcessRow & { port: number }>(reading.db, STILL_STALLED).all();
    if (!isLoopback(one.server)) return [];
    const space = reading.process(one).pid_space;
    return this.#stillStalled
      .filter((row) => row.port === one.server.port && row.pid_space === space && row.key !== one.process)
      .map((row) => this.#at('server', { process: row.key }, stallOf(row, reading.now)!));
  }

  #at(role: Role, { process }: { process: number }, stall: Stall): EndStall {
    return { ...stall, role, process, service: this.#reading.process({ process }).service };
  }
}

const stallIn = (json: string): Stall | undefined => (JSON.parse(json) as Facts).stall;
