// The line that makes a request. Reading the stack costs more than all the rest of recording one, so past a certain
// rate a request takes the line of the earlier ones like it. After trouble with one, all like it are read again for a
// while.
import { asRoute } from '../../../model/groups.js';
import type { SetBy } from '../../../model/set-by.js';
import { ASSUMED } from '../../../model/sites.js';

/** Up to this rate, every request's stack is read. A read takes about 100 µs. */
export const READS = { aSecond: 20, atOnce: 1000 };
/** Requests alike must have come from one line this often, and never from another. */
export const AGREEING = 50;
export const DOUBT_MS = 60_000;
const MAX_KINDS = 1000;

export interface Site {
  callSite?: string;
  /** Who made the call to Node, and so gave it its options. */
  setBy?: SetBy;
}

export interface Located extends Site {
  /** Set where the line is assumed. */
  kind?: Kind;
}

/** The requests of one method and route, to one server. */
export class Kind {
  readonly assumed: Located;
  agreeing = 0;
  doubtedAt = -Infinity;

  constructor(readonly site: Site) {
    this.assumed = { callSite: site.callSite && site.callSite + ASSUMED, setBy: site.setBy, kind: this };
  }
}

export class CallSites {
  readonly #kinds = new Map<string, Kind>();
  #reads = READS.atOnce;
  #at = 0;
  #sweptAt = -Infinity;

  constructor(private readonly read: () => Site) {}

  of(server: string, method: string, target: string, now: number): Located {
    const query = target.indexOf('?');
    const name = `${method} ${server}${asRoute(query === -1 ? target : target.slice(0, query))}`;
    const kind = this.#kinds.get(name);
    this.#reads = Math.min(READS.atOnce, this.#reads + ((now - this.#at) * READS.aSecond) / 1000);
    this.#at = now;
    if (this.#reads >= 1) this.#reads--;
    else if (kind && kind.agreeing >= AGREEING && now - kind.doubtedAt >= DOUBT_MS) return kind.assumed;

    const site = this.read();
    if (kind) {
      const agrees = kind.site.callSite === site.callSite && kind.site.setBy === site.setBy;
      kind.agreeing += agrees ? 1 : -Infinity;
    } else {
      if (this.#kinds.size === MAX_KINDS && now - this.#sweptAt >= 1000) this.#makeRoom(now);
      if (this.#kinds.size < MAX_KINDS) this.#kinds.set(name, new Kind(site));
    }
    return site;
  }

  /** Paths that are all different must not push out what is known, least of all that two lines share a route. */
  #makeRoom(now: number): void {
    this.#sweptAt = now;
    for (const [name, { agreeing }] of this.#kinds) if (agreeing === 0) this.#kinds.delete(name);
  }
}
