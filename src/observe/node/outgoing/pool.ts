import type { PoolInfo, PoolTrace, Tracer } from '../../../recorder/trace/tracer.js';
import { resetOnDetach } from '../patches/undo.js';

/** Origins remembered for one agent. A crawler's global agent meets them without end. */
const MAX_ORIGINS = 1000;

export type Use = 'active' | 'idle' | 'none';

/** The connections that one agent or dispatcher keeps to one origin. */
export class Pool {
  readonly trace: PoolTrace;
  readonly origin: string;
  /** The trace reads this object at each update, so settings that are learnt late can be added to it. */
  readonly settings: PoolInfo['settings'];
  #active = 0;
  #idle = 0;
  #queued = 0;

  constructor(tracer: Tracer, info: PoolInfo) {
    this.origin = info.origin;
    this.settings = info.settings;
    this.trace = tracer.pool(info);
  }

  get idle(): number {
    return this.#idle;
  }

  get queued(): number {
    return this.#queued;
  }

  set queued(count: number) {
    this.#queued = count;
    this.#publish();
  }

  move(from: Use, to: Use): void {
    this.#active += Number(to === 'active') - Number(from === 'active');
    this.#idle += Number(to === 'idle') - Number(from === 'idle');
    this.#publish();
  }

  #publish(): void {
    this.trace.update(this.#active, this.#idle, this.#queued);
  }
}

let pools = new WeakMap<object, Map<string, Pool>>();
resetOnDetach(() => (pools = new WeakMap()));

export function poolOf(tracer: Tracer, owner: object, origin: string, describe: () => Omit<PoolInfo, 'origin'>): Pool {
  let byOrigin = pools.get(owner);
  if (!byOrigin) pools.set(owner, (byOrigin = new Map()));
  let pool = byOrigin.get(origin);
  if (!pool) {
    if (byOrigin.size === MAX_ORIGINS) byOrigin.delete(byOrigin.keys().next().value!);
    byOrigin.set(origin, (pool = new Pool(tracer, { ...describe(), origin })));
  }
  return pool;
}
