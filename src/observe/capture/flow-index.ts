import { portOf, type EndpointKey } from './endpoint-key.js';

interface Ends {
  readonly client: EndpointKey;
  readonly server: EndpointKey;
}

const SLOTS = 4096;

/** The same for both directions. */
export const keyOf = (a: EndpointKey, b: EndpointKey): string => (a < b ? a + b : b + a);

const slotOf = (a: EndpointKey, b: EndpointKey): number => (portOf(a) ^ portOf(b)) & (SLOTS - 1);

/** Connections by their two ends, in either order. */
export class FlowIndex<F extends Ends> {
  readonly #byKey = new Map<string, F>();
  /** The last one found for each slot, which spares most packets the making and hashing of a key. */
  readonly #lately = Array.from({ length: SLOTS }, (): F | undefined => undefined);

  get size(): number {
    return this.#byKey.size;
  }

  get(from: EndpointKey, to: EndpointKey): F | undefined {
    const slot = slotOf(from, to);
    const last = this.#lately[slot];
    if (last && (last.client === from ? last.server === to : last.client === to && last.server === from)) return last;
    return (this.#lately[slot] = this.#byKey.get(keyOf(from, to)));
  }

  add(flow: F): void {
    this.#byKey.set(keyOf(flow.client, flow.server), flow);
    this.#lately[slotOf(flow.client, flow.server)] = flow;
  }

  /** Returns whether it had one with these ends. */
  delete({ client, server }: Ends): boolean {
    this.#lately[slotOf(client, server)] = undefined;
    return this.#byKey.delete(keyOf(client, server));
  }

  values(): Iterable<F> {
    return this.#byKey.values();
  }
}
