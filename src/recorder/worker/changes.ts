import type { Exit } from '../../model/exit.js';
import type { ListenerRecord, PoolRecord } from '../../model/records.js';
import type { Stall } from '../../model/stall.js';
import type { LiveConnection } from './live-connection.js';

/** What may wait in memory while the store cannot be written. */
const MAX_ROWS = 100_000;
const MAX_CONNECTIONS = 50_000;
const MAX_OWNERS = 10_000;
const MIN_KNOWN = 1000;

/** What the store has yet to get. */
export class Changes {
  connections: LiveConnection[] = [];
  readonly listeners = new Map<number, ListenerRecord>();
  readonly pools = new Map<number, PoolRecord>();
  /** Every listener and pool that an open connection may belong to, for a new file. */
  readonly #known = { listeners: new Map<number, ListenerRecord>(), pools: new Map<number, PoolRecord>() };
  #forgetAt = MIN_KNOWN;
  /** The store may hold open rows whose closes it will never get. */
  closesLost = false;

  /** The process's current stall, and what is known of its exit. Every write has them. */
  stall: Stall | undefined;
  exit: Exit | undefined;
  /** The stall or the exit has changed, other than by lasting longer, and should not wait for a heartbeat. */
  processChanged = false;

  get empty(): boolean {
    if (this.processChanged) return false;
    return this.connections.length + this.listeners.size + this.pools.size === 0 && !this.closesLost;
  }

  add(live: LiveConnection): void {
    if (live.changed) return;
    live.changed = true;
    this.connections.push(live);
  }

  addListener(listener: ListenerRecord): void {
    this.listeners.set(listener.number, listener);
    this.#known.listeners.set(listener.number, listener);
  }

  addPool(pool: PoolRecord): void {
    this.pools.set(pool.number, pool);
    this.#known.pools.set(pool.number, pool);
  }

  /** The store has begun a new file, which knows nothing of what is open. */
  startOver(open: Iterable<LiveConnection>, at: number): void {
    for (const live of open) this.add(live);
    for (const live of this.connections) live.carryOver(at);
    this.#forget(this.connections);
    for (const [number, listener] of this.#known.listeners) this.listeners.set(number, listener);
    for (const [number, pool] of this.#known.pools) this.pools.set(number, pool);
  }

  /** Bounds what is remembered of listeners and pools, at a cost that is constant for each. */
  forgetUnused(open: Iterable<LiveConnection>): void {
    if (this.#known.listeners.size + this.#known.pools.size > this.#forgetAt)
      this.#forget([...open, ...this.connections]);
  }

  #forget(users: LiveConnection[]): void {
    const { listeners, pools } = this.#known;
    const usedListeners = new Set(users.map(({ record }) => record.listener));
    const usedPools = new Set(users.map(({ record }) => record.pool));
    for (const [number, { closedAt }] of listeners)
      if (closedAt !== null && !usedListeners.has(number)) listeners.delete(number);
    // A pool is told again whenever it is used.
    for (const [number, { queued }] of pools) if (queued === 0 && !usedPools.has(number)) pools.delete(number);
    this.#forgetAt = MIN_KNOWN + 2 * (listeners.size + pools.size) + users.length;
  }

  stored(): void {
    for (const live of this.connections) {
      live.changed = false;
      live.finished = [];
      live.events = [];
    }
    this.connections = [];
    this.listeners.clear();
    this.pools.clear();
    this.closesLost = this.processChanged = false;
  }

  /** How many rows it would take. */
  count(): number {
    return this.connections.reduce((sum, { finished, events }) => sum + 1 + finished.length + events.length, 0);
  }

  /** Drops what is over the bounds, opens and closes last. Returns how many records that was. */
  shed(): number {
    let dropped = 0;
    if (this.count() - this.connections.length > MAX_ROWS) {
      for (const live of this.connections) dropped += live.shed();
    }
    if (this.connections.length > MAX_CONNECTIONS) {
      let excess = this.connections.length - MAX_CONNECTIONS;
      this.connections = this.connections.filter((live) => {
        if (!live.done || excess-- <= 0) return true;
        dropped += 1 + live.shed();
        this.closesLost ||= live.key !== undefined;
        return false;
      });
    }
    for (const owners of [this.listeners, this.pools]) {
      for (const number of owners.keys()) if (owners.size > MAX_OWNERS && owners.delete(number)) dropped++;
    }
    return dropped;
  }
}
